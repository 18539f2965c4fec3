"""The steps of a march again, as a loop with derivatives.

It solves each step's equation again, and differentiates y + hγ₀. On an adaptive mesh, it also gives
that by a finer rule, so that a step which is too long for a derivative can be divided.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.division import Demand
from .._autodiff.rules import as_if
from .._autodiff.steps import Loop, Part, is_first_part
from .._inspect.sites import SWITCH
from .._method.basis import Basis
from .._method.derivative import Implicit, implicit_gamma
from .._method.equation import Step, polynomial_of
from .._method.method import Method
from .._method.newton import Reuse
from .._method.polynomial import Piece
from .._switching.saltation import Flip, across
from .._switching.spikes import nan_if_kinks_move
from .._switching.unlocked import (
    Jumps,
    jumps_at,
    levels_at,
    may_jump,
    nan_if_moving,
    rounding_of_time,
)
from .._trees import Tree, choose, merge, or_none, pick, read_row, shapes_of
from .attempt import Attempt, Criterion, WarmStart, attempt
from .finer_rule import by_finer_rule, demand_of, ends_of, with_z_nudged
from .mesh import Ends, Mesh
from .record import Mark
from .segment import March, Point, Segment


class Route(NamedTuple):
    """The steps that are to be replayed."""

    method: Method
    mesh: Mesh
    segment: Segment
    # This repeats `method.basis`, since no other part of the method may have a tangent.
    basis: Basis
    record: Tree = None
    marks: Mark | None = None
    cursors: Tree = None  # The cursors of the buffers, at the start of the march.

    @classmethod
    def of(cls, method: Method, mesh: Mesh, segment: Segment, start: March, end: March) -> "Route":
        """Return the route that a march took from `start` to `end`."""
        cursors = {name: x.cursor for name, x in start.buffers.items() if x.rows is not None}
        marks = None if end.watched is None else end.watched.marks
        segment = segment._replace(field=with_z_nudged(segment.field, mesh.nudge), watch=None)
        patient = method.with_newton(is_patient=True)
        return cls(patient, mesh, segment, method.basis, end.record, marks, cursors)

    @classmethod
    def of_tangents(cls, method: Method, mesh: Mesh, segment: Segment) -> "Route":
        """Return the partial tree of a route's tangents, from those of its parts."""
        none: Any = None
        return cls(none, or_none(mesh), segment._replace(watch=None), or_none(method.basis))

    @property
    def can_flip(self) -> bool:
        return _can_flip(self.mesh, self.segment)


class Replayed(NamedTuple):
    """The state of a replay, which is differentiated. The last two are None unless f switches."""

    point: Point
    arrival: Tree = None  # y at the latest crossing, before any switch had flipped.
    delay: Tree = None  # 0, with the derivatives of the time of the latest flip.

    @classmethod
    def of(cls, mesh: Mesh, segment: Segment, point: Point) -> "Replayed":
        return cls(point, point.y, jnp.zeros(())) if _can_flip(mesh, segment) else cls(point)


class _Cursor(NamedTuple):
    """Where a replay is in its route."""

    lower: Array  # The start of the next step.
    buffers: dict[str, Array]
    marked: Array | None = None  # How many marks it has passed.
    mark: Mark | None = None  # The mark that is in force.
    before_all: Array | None = None  # The levels before the latest crossing.


class _Retaken(NamedTuple):
    """A step, or a part of one, that has been solved again."""

    lower: Array
    upper: Array
    gamma: Array
    stiff: Array
    levels: Array | None = None  # The levels at which its switches are locked.
    flip: Flip | None = None
    jumps: Jumps | None = None  # The jumps in f that it passed over.


def replay_of(method: Method, mesh: Mesh, segment: Segment, start: March) -> Loop:
    """Return the loop that replays a march from `start`. Its parameters are a `Route`."""
    spares = {name: buffer.spare for name, buffer in start.buffers.items()}
    likes = {k: shapes_of(x.rows) for k, x in start.buffers.items() if x.rows is not None}
    can_flip = _can_flip(mesh, segment)
    return Loop(
        start=_start,
        solve=jax.jit(functools.partial(_solve, spares)),
        apply=functools.partial(_apply, implicit_gamma(), likes),
        moves=Replayed(start.point.moving, *[can_flip or None] * 2),
        # A step that misses a crossing is one more than a uniform mesh has.
        most_steps=mesh.capacity + (segment.watch.room if segment.watch else 0),
        native=method.tuning.native,
        demand=None if mesh.demand is None else _demand,
        enter=_flip if can_flip else None,
    )


def solve_again(
    method: Method, mesh: Mesh, step: Step, point: Point, guess: Array, reuse: Reuse, wanted: Array
) -> tuple[Array, Attempt]:
    """Solve a step that is known to be good. Returns γ, which is NaN if that fails all the same,
    and the attempt."""
    criterion = Criterion(mesh.accuracy(step, point), reference=None)
    tried = attempt(method, step, criterion, guess, reuse, wanted)
    return jnp.where(wanted & ~tried.is_good, jnp.nan, tried.solved.gamma), tried


def _demand(route: Route) -> Demand:
    return demand_of(route.method, route.mesh, may_lack=bool(route.segment.field.switches))


def _start(state: Replayed, route: Route) -> tuple[_Cursor, WarmStart]:
    """Return the cursor and the warm start of a replay's first step."""
    cursor = _Cursor(route.segment.begin, route.cursors)
    if route.marks is not None:
        mark = Mark.none(route.marks.levels.shape[1])
        cursor = cursor._replace(marked=jnp.zeros((), int), mark=mark, before_all=mark.levels)
    return cursor, WarmStart.cold(route.method, state.point.y)


def _solve(
    spares: dict[str, int],
    i: Array,
    old: _Cursor,
    warm: WarmStart,
    part: Part | None,
    state: Replayed,
    route: Route,
    wanted: Array,
) -> tuple[_Cursor, WarmStart, _Retaken, dict[str, Array]]:
    """Solve the i-th step, or a part of it. See `Loop.solve`."""
    (method, mesh, segment, _, record, *_), lower = route, old.lower
    upper, new, flip = mesh.point_after(segment, lower, i, record), old, None
    if route.marks is not None:
        new, upper, flip = _by_marks(route.marks, i, old, upper)
    if flip is not None and new.mark is not None:
        levels = segment.field.switches.with_equalities_free(new.mark.in_force)
        segment = segment.locked(levels, follows_jump=new.mark.is_jump)
    upper = jnp.where(wanted, upper, lower)  # A member of a batch that has finished stands still.
    rules, h = segment.saving.rules, (upper - lower) * segment.length
    saved = {k: rules[k](cursor, spares[k], segment, upper, h) for k, cursor in old.buffers.items()}
    cursors, slots = ({k: pair[index] for k, pair in saved.items()} for index in (0, 1))
    new = new._replace(lower=upper, buffers=cursors)

    lower, upper = ends_of(part, lower, upper)
    step = mesh.step(method.basis, segment, state.point, lower, upper).made_consistent()
    if (root := mesh.root_in(record, i)) is None:
        guess = warm.guess(method.basis.s, step.h)
        gamma, tried = solve_again(method, mesh, step, state.point, guess, warm.reuse, wanted)
        root, warm = (gamma, tried.reuse.stiff[0]), WarmStart.after(method.basis, tried)
    flip = flip and flip._replace(switch=jnp.where(is_first_part(part), flip.switch, -1))
    retaken = _Retaken(lower, upper, *root, segment.field.levels, flip)
    if part is not None and part.whole is not None:
        retaken = retaken._replace(flip=part.whole.flip, jumps=part.whole.jumps)
    elif may_jump(segment.field):
        retaken = _with_jumps(route._replace(segment=segment), step, retaken, wanted)
    return new, warm, retaken, slots


def _by_marks(marks: Mark, i: Array, old: Any, upper: Array) -> tuple[_Cursor, Array, Flip | None]:
    """Return the cursor past any mark of the i-th step, the true end of that step, and the flip
    before it."""
    mark = read_row(marks, old.marked).unpacked()
    is_marked = mark.step.astype(int) == i + 1
    mark = choose(
        is_marked, mark, old.mark._replace(upper=upper, flipped=-1, is_first=False, is_jump=False)
    )
    before_all = jnp.where(mark.is_first, old.mark.levels, old.before_all)
    new = old._replace(marked=old.marked + is_marked.astype(int), mark=mark, before_all=before_all)
    flip = Flip(mark.flipped, mark.is_first, before_all, old.mark.levels, mark.levels)
    return new, mark.upper, flip if mark.levels.size else None


def _with_jumps(route: Route, step: Step, retaken: _Retaken, wanted: Array) -> _Retaken:
    """Return the step with the jumps in f that it passed over. A switch that flips right at the
    start of the segment becomes its `flip`, so that a derivative can follow it."""
    segment, ends = route.segment, Ends(retaken.lower, retaken.upper, retaken.upper)
    polynomial = polynomial_of(route.method.basis, step, retaken.gamma)
    wanted &= step.h != 0
    jumps = route.mesh.jumps_passed(segment, step, polynomial, ends, wanted)
    if retaken.flip is not None or SWITCH not in jumps.causes or not route.mesh.has_saltation:
        return retaken._replace(jumps=jumps)

    is_first, margins = retaken.lower == segment.begin, rounding_of_time(step) * np.array([-1.0, 1])
    before, after = step.field.f.map(functools.partial(levels_at, step, polynomial), margins)
    changed = (before != after) & is_first & wanted
    # Only one is followed. After an event, the state has already been moved to suit the new side.
    crosses = step.field.switches.kinds.is_staircase | (before * after < 0)
    may_follow = changed & crosses & ~((route.marks is not None) & (segment.begin != 0))
    index = jnp.where(may_follow.any(), jnp.argmax(may_follow), -1)
    others = changed & (jnp.arange(len(changed)) != index) & (segment.offset + step.t != 0)
    others &= jumps_at(step, polynomial, jnp.zeros(()))
    around = jnp.where(others.any(), jumps.around.at[:2].set(margins), jumps.around)
    jumps = Jumps(jumps.causes | {SWITCH: jumps.causes[SWITCH] | others}, around)
    flip = Flip(index, is_first, before, before, after) if route.can_flip else None
    return retaken._replace(flip=flip, jumps=jumps)


def _apply(
    differentiable: Implicit,
    likes: dict[str, Piece],
    retaken: _Retaken,
    state: Replayed,
    route: Route,
    nudge: Array | None,
) -> tuple[Replayed, dict[str, Piece], Replayed | None]:
    """Take a solved step, differentiably. See `Loop.apply`."""
    method, mesh = route.method._replace(basis=route.basis), route.mesh
    segment, old = route.segment.locked(retaken.levels), state.point
    step = mesh.step(method.basis, segment, old, retaken.lower, retaken.upper)
    nudged = step if mesh.nudge is None else step.nudged(mesh.nudge)
    gamma = differentiable(method, nudged, retaken.gamma, retaken.stiff)
    point = old.after(method.basis, nudged, gamma)
    moving, polynomial = pick(old.moving, point), polynomial_of(method.basis, step, gamma)
    if retaken.jumps is not None:
        moving, polynomial = nan_if_moving(step, polynomial, retaken.jumps, (moving, polynomial))
    if mesh.controls_error:
        moving = nan_if_kinks_move(step, polynomial, moving)
    own = state._replace(point=merge(moving, point))
    pieces = _pieces(route._replace(segment=segment), likes, retaken, step, polynomial, state.delay)
    if nudge is None:
        return own, pieces, None
    y, accrual = by_finer_rule(differentiable, method, step, retaken.gamma, retaken.stiff, nudge)
    integral = None if old.integral is None or accrual is None else old.integral.plus(accrual)
    return own, pieces, state._replace(point=old._replace(y=y, integral=integral))


def _pieces(
    route: Route,
    likes: dict[str, Piece],
    retaken: _Retaken,
    step: Step,
    polynomial: Array,
    delay: Array,
) -> dict[str, Piece]:
    """Return the row that a step adds to each buffer. `delay` is that of `Replayed`."""
    # Where steps are divided, a saved polynomial is only the guess for a shorter step.
    saved = polynomial if route.mesh.demand is None else lax.stop_gradient(polynomial)
    pieces = {name: route.segment.piece(name, like, step, saved) for name, like in likes.items()}
    if retaken.flip is not None:  # A buffer that has only times is for those of jumps in f.
        pieces |= {name: x._replace(t=x.t + delay) for name, x in pieces.items() if x.y is None}
    # A saved time takes the step again, from its start.
    again = {name: x.y for name, x in pieces.items() if x.segment is not None}
    if retaken.jumps is not None and again:
        again = nan_if_moving(step, polynomial, retaken.jumps, again)
    return pieces | {name: pieces[name]._replace(y=y) for name, y in again.items()}


def _flip(retaken: _Retaken, state: Replayed, route: Route) -> Replayed:
    """Return the state across the switch that was crossed just before a step, if one was. Only its
    derivatives change."""
    if (flip := retaken.flip) is None:
        return state
    step = route.segment.locked(retaken.levels).step(state.point.y, retaken.lower, retaken.upper)

    def saltation(args: Tree) -> Tree:
        return lax.cond(args[1].switch >= 0, across, lambda *args: (args[3], jnp.zeros(())), *args)

    arrival, x = jnp.where(flip.is_first, step.y, state.arrival), state.point.whole
    args = step.field._replace(levels=None), flip, step.t, x, arrival
    x, delay = as_if(saltation, args, (x, jnp.zeros(())), route.method.tuning.native)
    point = state.point.with_whole(x)
    return Replayed(point.moved_to(step._replace(y=point.y).made_consistent().y), arrival, delay)


def _can_flip(mesh: Mesh, segment: Segment) -> bool:
    return mesh.has_saltation and segment.field.switches.can_flip
