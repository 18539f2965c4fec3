"""The steps of a march again, as a loop with derivatives.

It solves each step's equation again, and differentiates y + hγ₀. On an adaptive mesh, it also gives
that by a finer rule, so that a step which is too long for a derivative can be divided.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.division import Demand
from .._autodiff.rules import as_if
from .._autodiff.steps import Loop, Part, is_first_part
from .._inspect.sites import SWITCH
from .._method.derivative import implicit_gamma
from .._method.equation import Step, accrued, increment
from .._method.linalg import eps_of
from .._method.polynomial import Piece
from .._status import succeeded
from .._switching.corners import nan_if_kinks_move
from .._switching.saltation import Flip, across
from .._switching.unlocked import (
    Jumps,
    blur_of,
    jumps_at,
    jumps_within,
    levels_at,
    may_jump,
    nan_if_moving,
)
from .._trees import Tree, choose, read_row, shapes_of
from .finer_rule import by_finer_rule, demand_of, ends_of, with_y_nudged
from .period import March, Period, Point, WarmStart, solve_next
from .record import Mark
from .uniform import Roots


class Route(NamedTuple):
    """What is to be replayed."""

    period: Period
    method: Tree = None
    mesh: Tree = None
    record: Tree = None
    marks: Tree = None
    cursors: Tree = None  # Of the buffers, at the start.


class State(NamedTuple):
    point: Any
    integral: Any = None
    arrival: Any = None  # y at the latest crossing, before any switch had flipped.
    delay: Any = None  # 0, with the derivatives of the time of the latest flip.

    @classmethod
    def of(cls, period: Period, march: March) -> "State":
        flips = (march.point.y, jnp.zeros(())) if _can_flip(period) else ()
        return cls(march.point, march.integral, *flips)


class _Cursor(NamedTuple):
    lower: Array
    buffers: dict[str, Array]
    marked: Array | None
    mark: Mark | None
    before_all: Array | None  # The levels before the latest crossing.


class _Solved(NamedTuple):
    lower: Array
    upper: Array
    gamma: Array
    stiff: Array
    levels: Array | None = None  # In force.
    flip: Flip | None = None
    jumps: Jumps | None = None  # Those that it passed over.


def replay_of(native: Callable, mesh: Tree, period: Period, start: March) -> Loop:
    spares = {name: buffer.spare for name, buffer in start.buffers.items()}
    likes = {k: shapes_of(x.rows) for k, x in start.buffers.items() if x.rows is not None}
    only_y = Point(True, None, None)  # type: ignore[arg-type]
    moves = State(only_y, start.integral and only_y, *[_can_flip(period) or None] * 2)
    solve = jax.jit(functools.partial(_solve, spares))
    apply = functools.partial(_apply, implicit_gamma(), likes)
    # A step that misses a crossing is one more than a uniform mesh has.
    most_steps = mesh.capacity + (period.watch.room if period.watch else 0)
    demand, enter = _demand if mesh.divides else None, _flip if _can_flip(period) else None
    return Loop(_start, solve, apply, moves, most_steps, native, demand, enter)


def _demand(route: Route) -> Demand:
    return demand_of(route.method, route.mesh.tolerance, route.period.field.switches is not None)


def _start(state: State, route: Route) -> tuple[_Cursor, WarmStart]:
    warm = WarmStart.at_sample(route.method, state.point.y)
    if route.marks is None:
        return _Cursor(route.period.begin, route.cursors, None, None, None), warm
    mark = Mark.none(route.marks.levels.shape[1])
    return _Cursor(route.period.begin, route.cursors, jnp.zeros((), int), mark, mark.levels), warm


def _solve(
    spares: dict[str, int],
    i: Array,
    old: _Cursor,
    warm: WarmStart,
    part: Part | None,
    state: State,
    route: Route,
    wanted: Array,
) -> Tree:
    (period, method, mesh, record, *_), lower = route, old.lower
    upper, new, flip = mesh.point_after(period, lower, i, record), old, None
    if route.marks is not None:
        new, upper, flip = _by_marks(route.marks, i, old, upper)
    if flip is not None and new.mark is not None:
        levels = period.field.switches.with_ties_free(new.mark.in_force)
        period = _locked(period, levels)._replace(follows_jump=new.mark.is_jump)
    upper = jnp.where(wanted, upper, lower)  # A member of a batch that has finished stands still.
    rules, h = period.save_rules, (upper - lower) * period.length
    saved = {k: rules[k](cursor, spares[k], period, upper, h) for k, cursor in old.buffers.items()}
    cursors, slots = ({k: pair[index] for k, pair in saved.items()} for index in (0, 1))
    new = new._replace(lower=upper, buffers=cursors)

    lower, upper = ends_of(part, lower, upper)
    step = period.step(state.point.y, lower, upper).made_consistent()
    if isinstance(record, Roots):
        gamma, stiff = read_row(record, i)
    else:
        root, warm = solve_next(method, step, mesh.accuracy(step, state.point), warm, wanted)
        gamma = jnp.where(wanted & ~succeeded(root.status), jnp.nan, root.gamma)
        stiff = warm.reuse.stiff[0]
    flip = flip and flip._replace(switch=jnp.where(is_first_part(part), flip.switch, -1))
    solved = _Solved(lower, upper, gamma, stiff, period.field.levels, flip)
    if part is not None and part.whole is not None:
        solved = solved._replace(flip=part.whole.flip, jumps=part.whole.jumps)
    elif may_jump(period.field):
        solved = _with_jumps(period, step, solved, wanted, route.marks is not None)
    return new, warm, solved, slots


def _by_marks(marks: Mark, i: Array, old: Any, upper: Array) -> tuple[_Cursor, Array, Flip | None]:
    mark = read_row(marks, old.marked).unpacked()
    is_marked = mark.step.astype(int) == i + 1
    mark = choose(
        is_marked, mark, old.mark._replace(upper=upper, flipped=-1, is_first=False, is_jump=False)
    )
    before_all = jnp.where(mark.is_first, old.mark.levels, old.before_all)
    new = old._replace(marked=old.marked + is_marked.astype(int), mark=mark, before_all=before_all)
    flip = Flip(mark.flipped, mark.is_first, before_all, old.mark.levels, mark.levels)
    return new, mark.upper, flip if mark.levels.size else None


def _with_jumps(
    period: Period, step: Step, solved: _Solved, wanted: Array, has_events: bool
) -> _Solved:
    """A jump at a sample is no fault of the step, and belongs to the march that begins there."""
    blur, eps, wanted = blur_of(step), eps_of(step.y), wanted & (step.h != 0)
    # Before the origin there is nothing to have come from.
    is_first, is_later = solved.lower == period.begin, period.offset + step.t != 0
    first = jnp.where(is_first, blur, 0)
    # Steps overlap, or a jump could hide in the rounding between two.
    last = jnp.where(solved.upper == period.end, 1 - blur, 1 + blur + eps**0.5)
    begin = jnp.where(is_first & is_later, -blur - eps**0.5, first)
    jumps = jumps_within(step, solved.gamma, period.length, (begin, first, last), wanted)
    if solved.flip is not None or SWITCH not in jumps.causes:
        return solved._replace(jumps=jumps)
    ends = jnp.stack([-blur, blur])
    before, after = step.field.f.map(functools.partial(levels_at, step, solved.gamma), ends)
    changed = (before != after) & is_first & wanted
    # Only one is followed. After an event, the state has already been moved to suit the new side.
    kinds = step.field.switches.kinds
    crosses = kinds.is_staircase | (before * after < 0)
    may_follow = changed & crosses & ~(has_events & (period.begin != 0))
    index = jnp.where(may_follow.any(), jnp.argmax(may_follow), -1)
    others = changed & (jnp.arange(len(changed)) != index) & is_later
    others &= jumps_at(step, solved.gamma, jnp.zeros(()))
    around = jnp.where(others.any(), jumps.around.at[:2].set(ends), jumps.around)
    jumps = Jumps(jumps.causes | {SWITCH: jumps.causes[SWITCH] | others}, around)
    flip = Flip(index, is_first, before, before, after) if _can_flip(period) else None
    return solved._replace(flip=flip, jumps=jumps)


def _apply(
    differentiable: Callable,
    likes: dict[str, Piece],
    solved: _Solved,
    state: State,
    route: Route,
    nudge: Array | None,
) -> tuple[State, dict[str, Piece], State | None]:
    period, method = _locked(route.period, solved.levels), route.method
    step = period.step(state.point.y, solved.lower, solved.upper)
    at = with_y_nudged(step, route.mesh.nudge)
    gamma = differentiable(method, at, solved.gamma, solved.stiff)
    changes = increment(step, gamma), state.integral and accrued(method.rule, at, gamma)[0]
    if solved.jumps is not None:
        changes, gamma = nan_if_moving(step, gamma, solved.jumps, (changes, gamma))
    if route.mesh.is_adaptive:
        changes = nan_if_kinks_move(step, gamma, changes)
    # Where steps are divided, a saved γ is only the guess for a shorter step.
    saved = lax.stop_gradient(gamma) if route.mesh.divides else gamma
    pieces = {name: period.piece(name, like, step, saved) for name, like in likes.items()}
    if solved.flip is not None:  # A buffer that has only times is for those of jumps.
        pieces |= {
            name: x._replace(t=x.t + state.delay) for name, x in pieces.items() if x.y is None
        }
    if solved.jumps is not None:  # A saved time takes the step again, from its start.
        again = {name: x.y for name, x in pieces.items() if x.segment is not None}
        again = nan_if_moving(step, gamma, solved.jumps, again) if again else again
        pieces |= {name: pieces[name]._replace(y=y) for name, y in again.items()}
    integral = state.integral and state.integral.plus(changes[1])
    own = state._replace(point=state.point.plus(changes[0]), integral=integral)
    if nudge is None:
        return own, pieces, None
    y, accrual = by_finer_rule(differentiable, method, step, solved.gamma, solved.stiff, nudge)
    integral = state.integral and state.integral.plus(accrual)
    return own, pieces, state._replace(point=state.point._replace(y=y), integral=integral)


def _flip(solved: _Solved, state: State, route: Route) -> State:
    """Across the switch that was crossed just before a step, if any."""
    if (flip := solved.flip) is None:
        return state
    step = _locked(route.period, solved.levels).step(state.point.y, solved.lower, solved.upper)

    def saltation(args: Tree) -> Tree:
        return lax.cond(args[1].switch >= 0, across, lambda *args: (args[3], jnp.zeros(())), *args)

    arrival, size = jnp.where(flip.is_first, step.y, state.arrival), step.y.size
    x = jnp.append(step.y, state.integral.y) if state.integral else step.y
    args = step.field._replace(levels=None), flip, step.t, x, arrival
    x, delay = as_if(saltation, args, (x, jnp.zeros(())), route.method.tuning.native)
    integral = state.integral and state.integral._replace(y=x[size:])
    y = step._replace(y=x[:size]).made_consistent().y
    return State(state.point._replace(y=x[:size]).moved_to(y), integral, arrival, delay)


def _can_flip(period: Period) -> bool:
    return period.field.switches is not None and period.field.switches.can_flip


def _locked(period: Period, levels: Array | None) -> Period:
    return period._replace(field=period.field._replace(levels=levels))
