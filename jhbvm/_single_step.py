"""One step, for a loop of the user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._autodiff.nan import nan_where
from ._inputs import checks
from ._inputs.cache import compile_once
from ._inputs.flat import flat_field
from ._inputs.functions import traced_field
from ._inputs.method import HBVM, check_method, suited_to, turns_are_few
from ._inputs.state import check_state
from ._inspect.dependence import reads_time
from ._layout import Layout, as_arrays
from ._method.derivative import single_step
from ._method.equation import Step
from ._method.field import Constant, Field
from ._method.linalg import eps_of
from ._method.method import Method
from ._method.step import accuracy_for
from ._status import Stats, Status, first_failure, succeeded
from ._trees import Tree


class StepInfo(NamedTuple):
    """How one step went."""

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
    t, h = checks.reals(t, "t", 0), checks.reals(h, "h", 0)
    checks.holds(checks.is_finite, "t must be finite, but is {}.", t)
    checks.holds(checks.is_finite, "h must be finite, but is {}.", h)
    z, (checked, linear_solve) = as_arrays(z, "z"), check_method(method, layout)
    turns_are_few(checked, h)
    return _step(traced_field(f, linear_solve, args, layout, z), layout, checked, (t, y, z, h))


@compile_once
def _step(functions: Tree, layout: Layout, method: Method, data: Tree) -> tuple[Tree, StepInfo]:
    """Take the step on a flat state, and return what `step` does."""
    (f, linear_solve), (t, y, z, h) = functions, data
    t, h, y = jnp.asarray(t, float), jnp.asarray(h, float), layout.flatten(y, "y")
    z = jax.tree.map(jnp.asarray, z)
    field = Field(*flat_field(method, f, linear_solve, layout, z), start=t, held=Constant(z))
    problem, method = Step(field, jnp.zeros_like(t), y, h), suited_to(method, field.f, y.size)
    guess = jnp.zeros((method.basis.s, y.size), y.dtype)
    advance = method.tuning.native(single_step)
    following, solved = advance(method, problem, accuracy_for(problem), guess, jnp.asarray(True))
    is_unresolved = reads_time(field.f) and (h != 0) & (eps_of(y) * jnp.abs(t) > jnp.abs(h))
    status = first_failure((is_unresolved, Status.TIME_UNRESOLVED), (True, solved.status))
    info = StepInfo(succeeded(status), status, Stats(*solved.work).iterations)
    return layout.unflatten(nan_where(~info.ok, following, (problem, method))), info
