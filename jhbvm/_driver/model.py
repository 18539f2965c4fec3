"""Trace the user's functions, once each, into the flat form that the driver takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import checks
from .._arguments.layout import Layout, as_arrays, describe
from .._arguments.memory import Delay, Memory, at_of
from .._arguments.mesh import Adaptive, Uniform, build_mesh, check_mesh
from .._arguments.method import HBVM
from .._arguments.solver import resolve_method
from .._period.march import Sum, fresh_course
from .._period.sinks import empty_sink
from .._status import Status, first_failure
from .._step.equation import Solver
from .._tracing import trees
from .._tracing.closure import Closure
from .._tracing.trees import Tree
from .holding import Delayed, Held, Nothing, Sampled
from .plan import Plan
from .scan import Carry, Problem
from .state import State

# Stopping between mesh points splits a step, and a delay must keep both parts.
_ROOM_FOR_STOPS = 256


class Model(NamedTuple):
    """The arguments that define an equation and how to solve it, checked, as a pytree."""

    f: Callable[..., Tree]
    args: Any
    layout: Layout
    solver: Solver
    linear_solve: Callable[..., Tree] | None
    mesh: Tree
    kind: str  # "none", "sampled" or "delay"
    advanced: bool
    lags: int | tuple[int, ...]
    history: Any
    update: Callable[..., Tree] | None
    init: Any
    jump: Callable[..., Tree] | None
    steps_kept: int  # How many steps of a period a delay must have room for.

    @property
    def memory(self) -> str:
        """What a state must have been made with, for this model to resume from it."""
        if self.kind != "sampled":
            return "memory=None" if self.kind == "none" else f"Delay and s={self.solver.scheme.s}"
        return f"samples, lags={self.lags} and {'an' if self.update else 'no'} update"


def check_model(
    f: Any, args: Any, layout: Layout, memory: Memory, method: HBVM | None, mesh: Uniform | Adaptive
) -> tuple[Model, Array | bool]:
    """The model, and whether the parts of it that are traced are valid."""
    checks.function(f, "f", "t, y, z, args")
    checks.instance(memory, "memory", *Memory.__args__)
    solver, linear_solve = resolve_method(method, layout)
    checked_mesh, valid = check_mesh(mesh, layout)
    at, history = at_of(memory), getattr(memory, "history", None)
    advanced = trees.is_traced(at) or bool(at.any())
    if advanced:
        checks.dense_size(layout.size, "at > 0", "Use at=0, or a smaller state.")
    most_steps = mesh.steps if isinstance(mesh, Uniform) else mesh.max_steps
    model = Model(
        f=f,
        args=args,
        layout=layout,
        solver=solver,
        linear_solve=linear_solve,
        mesh=checked_mesh,
        kind="none" if memory is None else "delay" if isinstance(memory, Delay) else "sampled",
        advanced=advanced,
        lags=getattr(memory, "lags", 0),
        history=history if callable(history) else as_arrays(history, "history"),
        update=getattr(memory, "update", None),
        init=as_arrays(getattr(memory, "init", None), "init"),
        jump=getattr(memory, "jump", None),
        steps_kept=most_steps + _ROOM_FOR_STOPS if isinstance(memory, Delay) else 0,
    )
    return model, valid


def set_up(
    model: Model, plan: Plan, y0: Tree | State, valid: Array | bool
) -> tuple[Problem, Carry]:
    layout, resumed = model.layout, isinstance(y0, State)
    y = layout.flatten(y0.y if resumed else y0, "y0")
    holding, held = _holding(model, plan, y)
    n, t = jnp.zeros((), int), jnp.zeros((), float)
    z = jax.eval_shape(lambda: holding.source(held, n)(t))
    f, linear_solve = flat_field(model.f, model.linear_solve, model.args, layout, z)
    problem = Problem(
        f=f,
        linear_solve=linear_solve,
        jump=None if model.jump is None else _flat_jump(model, y),
        holding=holding,
        mesh=build_mesh(model.mesh, layout, bound_inside=model.kind == "delay"),
        plan=plan,
        filers={},
    )
    status = first_failure(
        (jnp.logical_not(valid), Status.INVALID_INPUT),
        (~jnp.all(jnp.isfinite(y)), Status.NON_FINITE),
    )
    start = Carry(
        x=Sum(y, jnp.zeros_like(y)),
        held=held,
        due=jnp.asarray(True),
        course=fresh_course(y)._replace(status=status),
        sinks={},
        n=plan.begin.n,
        offset=jax.lax.stop_gradient(plan.offset0),
        shown=y,
    )
    return problem, _resume(model, start, y0) if resumed else start


def _resume(model: Model, start: Carry, state: State) -> Carry:
    if state.memory != model.memory:
        raise ValueError(f"y0 is a state made with {state.memory}, not {model.memory}. Use that.")
    if trees.shapes_of((state.held.z, state.peak)) != trees.shapes_of((start.held.z, start.x.y)):
        raise ValueError(
            f"y0 is a state that holds z = {describe(state.held.z)}, where this memory holds "
            f"{describe(start.held.z)}. Resume with the same memory, and under vmap for a batch."
        )
    course = start.course._replace(pace=state.pace, peak=state.peak)
    x = Sum(start.x.y, state.remainder)
    return start._replace(x=x, held=state.held, due=state.due, course=course)


def state_of(carry: Carry, model: Model) -> State:
    """The caller adds the bookmark, which it has on the host if the times are known."""
    course = jax.lax.stop_gradient(carry.course)
    return State(
        y=model.layout.unflatten(carry.x.y),
        remainder=carry.x.remainder,
        held=carry.held,
        due=carry.due,
        pace=course.pace,
        peak=course.peak,
        bookmark=None,
        memory=model.memory,
    )


def flat_field(
    f: Callable[..., Tree],
    linear_solve: Callable[..., Tree] | None,
    args: Any,
    layout: Layout,
    z: Tree,
) -> tuple[Closure, Closure | None]:
    t, y = jnp.zeros((), float), jnp.zeros(layout.size, layout.dtype)

    def field(t: Array, y: Array, z: Tree) -> Array:
        return layout.flatten(f(t.astype(y.dtype), layout.unflatten(y), z, args), "The result of f")

    def solve(t: Array, y: Array, z: Tree, c: Array, v: Array) -> Array:
        assert linear_solve is not None
        x = linear_solve(t.astype(y.dtype), layout.unflatten(y), z, args, c, layout.unflatten(v))
        return layout.flatten(x, "The result of linear_solve")

    flat_solve = None if linear_solve is None else Closure.of(solve, t, y, z, y[0], y)
    # A call rewrites what it can, so the second trace shows more of the structure of f.
    return Closure.of(Closure.of(field, t, y, z), t, y, z), flat_solve


def _flat_jump(model: Model, y: Array) -> Closure:
    def jump(n: Array, t: Array, y: Array) -> Array:
        assert model.jump is not None
        after = model.jump(n, t.astype(y.dtype), model.layout.unflatten(y), model.args)
        return model.layout.flatten(after, "The result of jump")

    return Closure.of(jump, jnp.zeros((), int), jnp.zeros((), float), y)


def _holding(model: Model, plan: Plan, y: Array) -> tuple[Nothing, Held]:
    """The memory, and what it holds before the first sample."""
    if model.kind == "none":
        return Nothing(), Held()
    first = plan.grid.interval(jnp.zeros((), int))

    def history(t: Array, y0: Array) -> Array:
        value = model.history(t.astype(y0.dtype)) if callable(model.history) else model.history
        return y0 if value is None else model.layout.flatten(value, "history", broadcast=True)

    if model.kind == "delay":
        before = Closure.of(
            lambda t, y0: history(first.start - first.length + t, y0), first.start, y
        )
        sink = empty_sink(model.steps_kept, y, model.solver.scheme.s)
        return Delayed(before, model.layout), Held(z=y, past=sink, present=sink)

    depth = max(jax.tree.leaves(model.lags))
    ages = jnp.arange(depth + 1, dtype=float)
    past = jax.vmap(history, (0, None))(first.start + (first.at - ages[1:]) * first.length, y)
    z = Sampled(None, model.lags, model.layout).lagged(Held(past=past), y)
    update, z = (None, z) if model.update is None else _flat_update(model, z)
    return Sampled(update, model.lags, model.layout), Held(z, past if depth else None)


def _flat_update(model: Model, seen: Tree) -> tuple[Closure, Tree]:
    """z takes the shapes and types that `update` returns: `init=0` may stand for float zeros."""
    dtype, n, t = model.layout.dtype, jnp.zeros((), int), jnp.zeros((), float)

    def update(n: Array, t: Array, seen: Tree, z: Tree) -> Tree:
        assert model.update is not None
        return as_arrays(
            model.update(n, t.astype(dtype), seen, z, model.args), "The result of update"
        )

    def conform(value: Any, result: Any) -> Array:
        is_float = jnp.issubdtype(result.dtype, jnp.floating)
        wanted = dtype if result.weak_type and is_float else result.dtype
        return jnp.broadcast_to(jnp.asarray(value, wanted), result.shape)

    z = seen if model.init is None else model.init
    for _ in range(3):  # One float among integers can take a few samples to spread.
        with jax.numpy_dtype_promotion("standard"):
            result = jax.eval_shape(lambda z: update(n, t, seen, z), z)
        if model.init is None and describe(result) != describe(seen):
            z = trees.zeros(result)
        try:
            z = jax.tree.map(conform, z, result)
        except (ValueError, TypeError):
            raise ValueError(
                f"update must return a z shaped like the one it is given: init is {describe(z)}, "
                f"but update returns {describe(result)}. Change one to match the other."
            ) from None
    return Closure.of(lambda *a: jax.tree.map(conform, update(*a), result), n, t, seen, z), z
