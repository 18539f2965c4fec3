"""The user's functions, traced with `args` as functions of flat states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._driver.problem import Problem
from .._inspect.closure import Closure
from .._inspect.user import with_checks_apart
from .._layout import Layout, as_arrays
from .._memory.base import Held
from .._memory.sampled import Triggered
from .._method.method import Method
from .._trees import Tree


def flat_field(
    method: Method, f: Callable[..., Tree], linear_solve: Any, args: Any, layout: Layout, z: Tree
) -> tuple[Closure, Closure | None]:
    t, y = jnp.zeros((), float), jnp.zeros(layout.size, layout.dtype)

    def solve(t: Array, y: Array, z: Tree, c: Array, v: Array) -> Array:
        x = linear_solve(t.astype(y.dtype), layout.unflatten(y), z, args, c, layout.unflatten(v))
        return layout.flatten(x, "The result of linear_solve")

    trace, field = method.tuning.trace, on_flat(f, args, layout)
    traced = trace(lambda *x: layout.flatten(field(*x), "The result of f"), t, y, z)
    return with_checks_apart(traced), linear_solve and trace(solve, t, y, z, y[0], y)


def on_flat(fn: Callable[..., Tree], args: Any, layout: Layout) -> Callable[..., Tree]:
    """For a function of (t, y, z, args)."""
    return lambda t, y, z: fn(t.astype(y.dtype), layout.unflatten(y), z, args)


def traced(problem: Problem, method: Method, held: tuple[Held, ...], y: Array) -> Problem:
    layout, args, trace, t = problem.layout, problem.args, method.tuning.trace, jnp.zeros(())
    z = jax.eval_shape(lambda: problem.memory.source(held, t)(t))
    f, linear_solve = flat_field(method, problem.f, problem.linear_solve, args, layout, z)

    def traced_part(part: Any) -> Any:
        def jump(n: Array, t: Array, y: Array) -> Array:
            after = part.jump(n, t.astype(y.dtype), layout.unflatten(y), args)
            return layout.flatten(after, "The result of jump")

        new = part._replace(jump=part.jump and trace(jump, jnp.zeros((), int), t, y))
        if not isinstance(part, Triggered):
            return new
        condition = on_flat(part.condition, args, layout)
        return new._replace(condition=trace(lambda *x: _number(condition(*x)), t, y, z))

    if problem.integrand is not None:
        flat = on_flat(problem.integrand, args, layout)
        tree = trace(lambda *x: as_arrays(flat(*x), "The result of integral"), t, y, z)
        own = Layout.of(jax.eval_shape(tree, t, y, z), layout.dtype)
        if own.size == 0:
            raise ValueError("integral must return at least one number.")
        integrand = Closure.of(lambda *x: own.flatten(tree(*x), "The result of integral"), t, y, z)
        problem = problem._replace(integrand=with_checks_apart(integrand), integral_layout=own)
    memory = problem.memory._replace(parts=tuple(map(traced_part, problem.memory.parts)))
    return problem._replace(f=f, linear_solve=linear_solve, args=None, snapshot=None, memory=memory)


def _number(value: Any) -> Array:
    value = as_arrays(value, "The result of condition")
    is_one = isinstance(value, Array | np.ndarray | int | float) and jnp.size(value) == 1
    if not is_one or jnp.result_type(value).kind not in "fi":
        raise TypeError(
            "condition must return one real number that crosses zero, such as y - 1 and not y > 1, "
            f"but returns {jax.tree.map(jax.typeof, value)}. For several, use a tuple of Events."
        )
    return jnp.asarray(value, float).reshape(())
