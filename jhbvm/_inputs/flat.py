"""The user's functions, as functions of flat states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._driver.problem import Problem
from .._inspect.closure import Closure
from .._inspect.user import with_checks_apart
from .._layout import Layout
from .._memory.base import Held, Memories
from .._memory.sampled import Triggered
from .._method.method import Method
from .._trees import Tree


def flat_field(
    method: Method,
    f: Callable[..., Tree],
    linear_solve: Any,
    layout: Layout,
    z: Tree,
    memory: Memories | None = None,
) -> tuple[Closure, Closure | None]:
    t, y = jnp.zeros((), float), jnp.zeros(layout.size, layout.dtype)

    def slope(t: Array, y: Array, z: Tree) -> Array:
        own = layout.flatten(on_flat(f, layout, memory)(t, y, z), "The result of f")
        if memory is None or not layout.hidden:
            return own
        each = memory.structure.flatten_up_to(z)
        moments = [memory.parts[i].rates(each[i], y) for i in memory.having("modes")]
        return jnp.concatenate([own[: layout.shown], *moments])

    def solve(t: Array, y: Array, z: Tree, c: Array, v: Array) -> Array:
        x = on_flat(linear_solve, layout, memory)(t, y, z, c, layout.unflatten(v))
        x = layout.flatten(x, "The result of linear_solve")
        return _with_hidden_of(v, x, layout)

    trace = method.tuning.trace
    traced = with_checks_apart(trace(slope, t, y, z))
    return traced, linear_solve and trace(solve, t, y, z, y[0], y)


def on_flat(
    fn: Callable[..., Tree], layout: Layout, memory: Memories | None
) -> Callable[..., Tree]:
    """For a function of (t, y, z, …)."""

    def flat(t: Array, y: Array, z: Tree, *rest: Tree) -> Tree:
        seen = z if memory is None else memory.seen(z, y)
        return fn(t.astype(y.dtype), layout.unflatten(y), seen, *rest)

    return flat


def _with_hidden_of(old: Array, new: Array, layout: Layout) -> Array:
    return jnp.append(new[: layout.shown], old[layout.shown :]) if layout.hidden else new


def traced(problem: Problem, method: Method, held: tuple[Held, ...], y: Array) -> Problem:
    layout, trace, t = problem.layout, method.tuning.trace, jnp.zeros(())
    z = jax.eval_shape(lambda: problem.memory.source(held, t)(t))
    f, linear_solve = flat_field(method, problem.f, problem.linear_solve, layout, z, problem.memory)

    def traced_part(part: Any) -> Any:
        def jump(n: Array, t: Array, y: Array) -> Array:
            after = part.jump(n, t.astype(y.dtype), layout.unflatten(y))
            return _with_hidden_of(y, layout.flatten(after, "The result of jump"), layout)

        new = part._replace(jump=part.jump and trace(jump, jnp.zeros((), int), t, y))
        if not isinstance(part, Triggered):
            return new
        condition = on_flat(part.condition, layout, problem.memory)
        return new._replace(condition=trace(lambda *x: _number(condition(*x)), t, y, z))

    if problem.integrand is not None:
        flat = on_flat(problem.integrand, layout, problem.memory)
        tree = trace(flat, t, y, z)
        own = Layout.of(jax.eval_shape(tree, t, y, z), layout.dtype)
        if own.size == 0:
            raise ValueError("integral must return at least one number.")
        integrand = Closure.of(lambda *x: own.flatten(tree(*x), "The result of integral"), t, y, z)
        problem = problem._replace(integrand=with_checks_apart(integrand), integral_layout=own)
    memory = problem.memory._replace(parts=tuple(map(traced_part, problem.memory.parts)))
    return problem._replace(f=f, linear_solve=linear_solve, memory=memory)


def _number(value: Any) -> Array:
    is_one = isinstance(value, Array) and jnp.size(value) == 1
    if not is_one or jnp.result_type(value).kind not in "fi":
        raise TypeError(
            "condition must return one real number that crosses zero, such as y - 1 and not y > 1, "
            f"but returns {jax.tree.map(jax.typeof, value)}. For several, use a tuple of Events."
        )
    return jnp.asarray(value, float).reshape(())
