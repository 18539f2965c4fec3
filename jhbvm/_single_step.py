"""One step, for a loop of the user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._arguments import checks
from ._arguments.layout import Layout, as_arrays
from ._arguments.method import HBVM
from ._arguments.solver import resolve_method, suited_to
from ._driver.holding import constant
from ._driver.model import flat_field
from ._driver.state import check_state, require_finite
from ._status import succeeded
from ._step.equation import Field, Solver, Step
from ._step.tangent import lone_step
from ._tracing import trees
from ._tracing.cache import compile_once
from ._tracing.kernel import fused
from ._tracing.poison import poison
from ._tracing.trees import Tree


class StepInfo(NamedTuple):
    ok: Array
    status: Array
    iterations: Array


def step(
    f: Callable[[Any, Any, Any, Any], Any],
    t: Any,
    y: Any,
    z: Any,
    h: Any,
    args: Any = None,
    *,
    method: HBVM | None = None,
) -> tuple[Any, StepInfo]:
    """Take one step of size h from y at time t, with z held.

    Returns the next state and an `info` with `.ok`, `.status` and `.iterations`. A failed step does
    not raise: its state is NaN, and so are its derivatives.

    >>> y, info = jhbvm.step(lambda t, y, z, args: -z, 0.0, 1.0, 2.0, 0.25, method=jhbvm.HBVM(2, 2))
    >>> print(y, info.ok)
    0.5 True
    """
    checks.function(f, "f", "t, y, z, args")
    y, layout = check_state(y, "y")
    require_finite(y, "y")
    t, h = checks.reals(t, "t", 0), checks.reals(h, "h", 0)
    checks.holds(checks.is_finite, t, message="t must be finite, but is {}.")
    checks.holds(checks.is_finite, h, message="h must be finite, but is {}.")
    return _step(f, args, layout, *resolve_method(method, layout), t, y, as_arrays(z, "z"), h)


@compile_once
def _step(
    f: Any,
    args: Any,
    layout: Layout,
    solver: Solver,
    linear_solve: Any,
    t: Any,
    y: Tree,
    z: Tree,
    h: Any,
) -> tuple[Tree, StepInfo]:
    t, h, y = jnp.asarray(t, float), jnp.asarray(h, float), layout.flatten(y, "y")
    z = jax.tree.map(jnp.asarray, z)
    field = Field(*flat_field(f, linear_solve, args, layout, z), start=t, held=constant(z))
    problem, solver = Step(field, jnp.zeros_like(t), y, h), suited_to(solver, field.f, y.size)

    def advance(problem: Step) -> tuple[Array, StepInfo]:
        guess = jnp.zeros((solver.scheme.s, layout.size), layout.dtype)
        y, outcome = lone_step(solver, problem, guess)
        return y, StepInfo(succeeded(outcome.status), outcome.status, outcome.work.iterations)

    zero = jnp.zeros((), int)
    following, info = fused(advance, problem, trees.shapes_of((y, StepInfo(zero == 0, zero, zero))))
    return layout.unflatten(poison(following, ~info.ok, problem)), info
