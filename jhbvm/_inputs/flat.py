"""The user's functions, as functions of flat states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._driver.records import Problem
from .._inspect.closure import Closure
from .._inspect.user import with_checks_apart
from .._layout import Layout
from .._memory.protocol import Held, Memories, Memory
from .._method.field import Field
from .._method.linalg import times
from .._method.mass import Mass, is_singular
from .._method.method import Method
from .._trees import Tree
from .problem import Statement


def flat_field(
    method: Method,
    f: Callable[..., Tree],
    linear_solve: Any,
    layout: Layout,
    z: Tree,
    memory: Memories | None = None,
) -> tuple[Closure, Closure | None]:
    """Return f and any `linear_solve`, traced on flat states, for a z like this one."""
    t, y = jnp.zeros((), float), jnp.zeros(layout.size, layout.dtype)

    def slope(t: Array, y: Array, z: Tree) -> Array:
        own = layout.flatten(on_flat(f, layout, memory)(t, y, z), "The result of f")
        if memory is None or not layout.hidden:
            return own
        hidden = (
            x.hidden_rates(its, y) for x, its in memory.each(memory.structure.flatten_up_to(z))
        )
        return jnp.concatenate([own[: layout.shown], *(x for x in hidden if x is not None)])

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
    """Return one of the user's functions of (t, y, z, …), as a function of a flat y."""

    def flat(t: Array, y: Array, z: Tree, *rest: Tree) -> Tree:
        seen = z if memory is None else memory.seen(z, y)
        return fn(t.astype(y.dtype), layout.unflatten(y), seen, *rest)

    return flat


def _with_hidden_of(old: Array, new: Array, layout: Layout) -> Array:
    return jnp.append(new[: layout.shown], old[layout.shown :]) if layout.hidden else new


def flat_problem(
    stated: Statement, memory: Memories, method: Method, held: tuple[Held, ...], y: Array
) -> Problem:
    """Return the problem with its functions on flat states, given its memories as they have been
    started. Its mass matrix and its switches are still to be added."""
    layout, trace, t = stated.layout, method.tuning.trace, jnp.zeros(())
    z = jax.eval_shape(lambda: memory.source(held, t)(t))
    f, linear_solve = flat_field(method, stated.f, stated.linear_solve, layout, z, memory)

    def flat_part(part: Memory[Any]) -> Memory[Any]:
        def jump(n: Array, t: Array, y: Array) -> Array:
            after = part.jump(n, t.astype(y.dtype), layout.unflatten(y))
            return _with_hidden_of(y, layout.flatten(after, "The result of jump"), layout)

        if (trigger := part.trigger) is not None:
            condition = on_flat(trigger.condition, layout, memory)
            trigger = trigger._replace(condition=trace(lambda *x: _number(condition(*x)), t, y, z))
        return part._replace(
            jump=part.jump and trace(jump, jnp.zeros((), int), t, y), trigger=trigger
        )

    integrand, own = None, None
    if stated.integrand is not None:
        tree = trace(on_flat(stated.integrand, layout, memory), t, y, z)
        integrand, own = _flat_integrand(tree, layout, (t, y, z))
    unset: Any = None
    return Problem(
        memory=memory._replace(parts=tuple(map(flat_part, memory.parts))),
        span=stated.span,
        layout=layout,
        has_coarse_times=stated.has_coarse_times,
        rhs=Field(f, linear_solve, start=unset, held=unset, integrand=integrand),
        integral_layout=own,
    )


def _flat_integrand(fn: Closure, layout: Layout, point: Tree) -> tuple[Closure, Layout]:
    """Return an integrand whose result is flat, and the layout of that result."""
    own = Layout.of(jax.eval_shape(fn, *point), layout.dtype)
    if own.size == 0:
        raise ValueError("integral must return at least one number.")
    flat = Closure.of(lambda *x: own.flatten(fn(*x), "The result of integral"), *point)
    return with_checks_apart(flat), own


def _number(value: Any) -> Array:
    """Return the value of a condition as one float, or refuse it."""
    is_one = isinstance(value, Array) and jnp.size(value) == 1
    if not is_one or jnp.result_type(value).kind not in "fi":
        raise TypeError(
            "condition must return one real number that crosses zero, such as y - 1 and not y > 1, "
            f"but returns {jax.tree.map(jax.typeof, value)}. For several, use a tuple of Events."
        )
    return jnp.asarray(value, float).reshape(())


def with_mass(
    problem: Problem, matrix: Array | None, method: Method
) -> tuple[Problem, Array | bool]:
    """Return the problem with the user's mass matrix in its equation, and whether that is valid."""
    if matrix is None:
        return problem, True
    matrix = jax.scipy.linalg.block_diag(matrix, jnp.eye(problem.layout.hidden, dtype=matrix.dtype))
    rhs, is_finite = problem.rhs, jnp.isfinite(matrix).all()
    if method.has_constraints:
        return problem._replace(rhs=rhs._replace(mass=Mass.of(matrix))), is_finite
    rhs = rhs._replace(f=_divided(jnp.linalg.inv(matrix), rhs.f))
    return problem._replace(rhs=rhs), is_finite & ~is_singular(matrix)


def _divided(inverse: Array, f: Closure) -> Closure:
    """Return f multiplied by the inverse of the mass matrix."""

    def slope(*args: Array) -> Array:
        return times(inverse, f(*args))

    return Closure.of(slope, *f.types)._replace(checks=f.checks)
