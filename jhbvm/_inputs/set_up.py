"""Trace the user's functions, once each, on flat states, and make the first carry."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._driver.moving import has_shifts
from .._driver.problem import Carry, Problem, Report, Solver
from .._driver.timetable import first_ticks, moving_fraction
from .._inspect.closure import Closure
from .._inspect.tables import Overrun, reads_tables
from .._inspect.user import with_checks_apart
from .._integrate.period import Control, Point
from .._layout import Layout, as_arrays, describe
from .._memory import updates
from .._memory.base import Held
from .._memory.echoes import Echoes
from .._method.method import Method
from .._status import Status, first_failure, work
from .._trees import Tree, shapes_of
from .iteration import suited_to
from .mesh import flat_tolerances
from .state import State
from .watching import watched


def set_up(problem: Problem, solver: Solver, y0: Tree | State) -> tuple[Problem, Solver, Carry]:
    layout, span, method = problem.layout, problem.span, solver.method
    y = layout.flatten(y0.y if isinstance(y0, State) else y0, "y0")
    first = span.clock.interval(jnp.zeros((), int))._replace(start=span.clock.origin)
    memory, held = updates.start(problem.memory, method, problem.args, first, y)
    problem = _traced(problem._replace(memory=memory), method, held, y)
    solver = solver._replace(mesh=flat_tolerances(solver.mesh, layout))
    problem = watched(problem, solver, held, y)
    if any(x.present for x in held) and (len(held) > 1 or problem.watch):
        held = tuple(x._replace(echoes=x.present and Echoes.none()) for x in held)
        problem = watched(problem, solver, held, y)
    solver = solver._replace(method=suited_to(method, problem.f, y.size))
    start = _first_carry(problem, held, y)
    if isinstance(y0, State):
        start = _resume(problem, start, y0, memory.describe(method))
    elif impulses := [start.ticks[i].row.impulse for i in memory.having("impulses")]:
        start = start._replace(point=Point.at(y + sum(impulses)))
    jumps = [problem.memory.parts[i].jump for i in memory.having("jump")]
    if any(x.doubt for x in start.held) or any(map(reads_tables, jumps)):
        start = start._replace(overrun=Overrun.none())
    return problem, solver, start


def _first_carry(problem: Problem, held: tuple[Held, ...], y: Array) -> Carry:
    span, zero, no = problem.span, jnp.zeros((), int), jnp.asarray(False)
    status = first_failure(
        (jnp.logical_not(problem.valid), Status.INVALID_INPUT),
        (~jnp.all(jnp.isfinite(y)), Status.NON_FINITE),
    )
    integral = problem.integrand and jnp.zeros(problem.integral_layout.size, y.dtype)
    return Carry(
        point=Point.at(y),
        held=held,
        integral=problem.integrand and Point.at(integral),
        ticks=first_ticks(problem),
        sides=problem.watch and problem.watch.unknown_sides(),
        n=span.begin.n,
        fraction=moving_fraction(span, span.begin, span.offset0, span.interval(zero)),
        shift=jnp.zeros(()) if has_shifts(problem) else None,
        offset=lax.stop_gradient(span.offset0),
        report=Report(y, integral, span.offset0 if problem.is_cut else None),
        completed=zero,
        events=jnp.zeros(len(problem.events), int),
        is_finished=no,
        control=Control(status, work(), stiff=no, step_size=jnp.zeros(())),
        buffers={},
    )


def _resume(problem: Problem, start: Carry, state: State, memory: str) -> Carry:
    if state.memory != memory:
        raise ValueError(f"y0 is a state made with {state.memory}, not {memory}. Use that.")
    old, new = (problem.memory.structure.unflatten(x.z for x in c.held) for c in (state, start))
    if shapes_of((old, state.peak)) != shapes_of((new, start.point.y)):
        raise ValueError(
            f"y0 is a state that holds z = {describe(old)}, where this memory holds "
            f"{describe(new)}. Resume with the same memory, and under vmap for a batch."
        )
    sides, events = start.sides, len(problem.events)
    if sides and state.sides:  # Another f or integral has other switches.
        count = len(sides.levels) if len(sides.levels) == len(state.sides.levels) else events
        ends = (lambda x: x[: len(x) - count]), (lambda x: x[len(x) - count :])
        sides = jax.tree.map(lambda a, b: jnp.append(ends[0](a), ends[1](b)), sides, state.sides)
    held, ticks = (
        zip(state.held, start.held, strict=True),
        zip(start.ticks, state.ticks, strict=True),
    )
    return start._replace(
        point=Point(start.point.y, *lax.stop_gradient((state.remainder, state.peak))),
        held=tuple(
            _resumed(old, new, problem.span.interval(start.completed).offset) for old, new in held
        ),
        ticks=tuple(tick._replace(due=due, n=n) for tick, (due, n) in ticks),
        sides=lax.stop_gradient(sides),
        control=start.control._replace(step_size=lax.stop_gradient(state.step_size)),
    )


def _resumed(old: Held, new: Held, offset: Array) -> Held:
    """f may differ from the one that made the state, in whether it has switches."""
    echoes = new.echoes and (old.echoes or new.echoes._replace(since=offset))
    return old._replace(doubt=old.doubt or new.doubt, echoes=echoes)


def state_of(problem: Problem, solver: Solver, carry: Carry, has_marched: Any = True) -> State:
    """The caller adds the bookmark, which it has on the host if the times are known."""
    return State(
        y=problem.layout.unflatten(carry.point.y),
        remainder=carry.point.remainder,
        held=carry.held,
        ticks=tuple((tick.due, tick.n) for tick in carry.ticks),
        sides=lax.stop_gradient(carry.sides),
        step_size=lax.stop_gradient(carry.control.step_size),
        peak=lax.stop_gradient(carry.point.peak),
        has_newton=jnp.asarray(solver.method.has_newton & has_marched),
        bookmark=None,
        memory=problem.memory.describe(solver.method),
    )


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


def _traced(problem: Problem, method: Method, held: tuple[Held, ...], y: Array) -> Problem:
    layout, args, trace, t = problem.layout, problem.args, method.tuning.trace, jnp.zeros(())
    z = jax.eval_shape(lambda: problem.memory.source(held, t)(t))
    f, linear_solve = flat_field(method, problem.f, problem.linear_solve, args, layout, z)

    def with_jump(part: Any) -> Any:
        def jump(n: Array, t: Array, y: Array) -> Array:
            after = part.jump(n, t.astype(y.dtype), layout.unflatten(y), args)
            return layout.flatten(after, "The result of jump")

        return (
            part if part.jump is None else part._replace(jump=trace(jump, jnp.zeros((), int), t, y))
        )

    parts = list(map(with_jump, problem.memory.parts))
    for i in problem.events:
        condition = on_flat(parts[i].condition, args, layout)
        parts[i] = parts[i]._replace(
            condition=trace(lambda *x, g=condition: _number(g(*x)), t, y, z)
        )
    if problem.integrand is not None:
        flat = on_flat(problem.integrand, args, layout)
        tree = trace(lambda *x: as_arrays(flat(*x), "The result of integral"), t, y, z)
        own = Layout.of(jax.eval_shape(tree, t, y, z), layout.dtype)
        if own.size == 0:
            raise ValueError("integral must return at least one number.")
        integrand = Closure.of(lambda *x: own.flatten(tree(*x), "The result of integral"), t, y, z)
        problem = problem._replace(integrand=with_checks_apart(integrand), integral_layout=own)
    memory = problem.memory._replace(parts=tuple(parts))
    return problem._replace(f=f, linear_solve=linear_solve, args=None, snapshot=None, memory=memory)


def _number(value: Any) -> Array:
    value = as_arrays(value, "The result of condition")
    is_one = (
        jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
        and value is not None
        and jnp.size(value) == 1
    )
    if not is_one or jnp.result_type(value).kind not in "fi":
        raise TypeError(
            "condition must return one real number that crosses zero, such as y - 1 and not y > 1, "
            f"but returns {jax.tree.map(jax.typeof, value)}. For several, use a tuple of Events."
        )
    return jnp.asarray(value, float).reshape(())
