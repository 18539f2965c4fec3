"""States at given times, at the method's full order, without changing the trajectory.

The march saves each step that contains one of the times. Afterwards a shorter step is taken from
the start of that one, with its polynomial as the guess.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._driver.records import Carry, Problem, Solver
from .._inputs.output import SaveTimes
from .._integrate.buffers import StepsContaining
from .._integrate.segment import Point
from .._integrate.single import step_to
from .._memory.clock import Interval, Place, Span
from .._method.equation import Step
from .._method.field import NO_SWITCHES
from .._method.polynomial import Piece, state_at, truncate
from .._status import Failure, succeeded, work
from .._trees import Tree
from .saving import Rows, Run, is_at_start


class _Target(NamedTuple):
    """One of the times, and what it takes to reach it."""

    offset: Array
    interval: Interval
    piece: Piece
    source: Tree
    instants: Tree  # The samples whose jumps are due at this time.
    reached: Array
    settling: Array | None  # The change in y that the constraints then make.


class Times(NamedTuple):
    """The times to be saved, with their places in the periods and their sorted order."""

    ts: Array
    offsets: Array
    places: Place
    order: Array

    @classmethod
    def of(cls, problem: Problem, asked: SaveTimes, side: str) -> "Times":
        """Place the times. A sample ends its period, and round-off outside the span is the span's
        end."""
        span, ts, offsets = problem.span, asked.ts, asked.offsets
        offsets = offsets if asked.eps is None else span.snapped(offsets, asked.eps)
        span, fixed = lax.stop_gradient((span, offsets))
        n = span.clock.last_period(span.begin.n, fixed, side)
        n = jnp.minimum(n.astype(int), span.end.n)
        place = span.clock.place(n, fixed, 1)
        if problem.is_cut:  # Likewise, an event ends its segment.
            sooner = span.clock.place(
                n, fixed - jnp.sign(fixed) * span.clock.slack(fixed), 1
            ).fraction
            place = place._replace(fraction=jnp.minimum(place.fraction, sooner))
        most = jnp.where(place.n == span.end.n, span.end.fraction, 1)
        # XLA would sort constant times while it compiles, and is very slow at that.
        order = jnp.argsort(lax.optimization_barrier(jnp.abs(fixed)))
        return cls(ts, offsets, place._replace(fraction=jnp.minimum(place.fraction, most)), order)

    def rule(self, span: Span) -> StepsContaining:
        """Return the rule that saves the steps which contain these times. It has one more entry,
        for the cursor to rest on."""
        columns = (self.places.n - span.begin.n).astype(float), self.places.fraction
        return StepsContaining(*(jnp.append(x[self.order], 0) for x in columns))


def at_times(run: Run, times: Times, side: str, wanted: Array) -> tuple[Rows, Carry]:
    """Return a row for each time, and the end of the run. Making these rows takes work, and can
    fail."""
    if len(times.ts) == 0:
        return Rows(times.ts, times.offsets, run.end.report.y[None][:0], 0), run.end
    targets, peak = _targets(run, times, side), run.end.point.peak
    targets = targets._replace(reached=targets.reached & wanted)
    reach_all = run.solver.method.tuning.native(_reach_all)
    ys, statuses, spent = reach_all(run.problem, run.solver, Point(peak, peak, peak, None), targets)
    end = _with_outcomes(run.end, targets, times.order, statuses, spent)
    if side == "left":  # Take away any impulse at t0.
        before = run.start.report.y[None] + (ys - run.first[None])
        ys = jnp.where(is_at_start(run, times.offsets)[:, None], before, ys)
    return Rows(times.ts, times.offsets, ys, len(ys)), end


def _targets(run: Run, times: Times, side: str) -> _Target:
    """Return what it takes to reach each time, from the steps that the march has saved."""
    buffer, span, order = run.end.buffers["times"], run.problem.span, times.order
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    # A step is saved under the first time that it contains, and serves those that follow.
    saved = jnp.where(buffer.rows.segment != 0, jnp.arange(len(buffer.rows.h)), 0)
    pieces = jax.tree.map(lambda x: x[lax.cummax(saved)[rank]], buffer.rows)
    segment, reached = jnp.maximum(pieces.segment.astype(int) - 1, 0), rank < buffer.cursor
    source, instants, report = jax.tree.map(
        lambda x: x[segment], (run.log.source, run.log.instants, run.log.report)
    )
    is_there = times.places.on_sample
    if run.problem.is_cut:
        is_there = jnp.abs(times.offsets - report.offset) <= span.clock.slack(times.offsets)
    is_there &= reached & (segment < run.end.tally.segments) & (side == "right")
    instants = instants and tuple(
        instant._replace(due=instant.due & is_there) for instant in instants
    )
    # With no step to go by, the first state keeps NaN out of a row that is not wanted.
    interval, is_void = span.interval(pieces.period), ~reached | (pieces.segment == 0)
    pieces = pieces._replace(
        t=jnp.where(is_void, times.offsets - interval.offset, pieces.t),
        y=jnp.where(is_void[:, None], run.start.point.y[None], pieces.y),
    )
    settling = run.problem.rhs.mass and jnp.where(
        is_there[:, None], run.settled[segment] - report.y, 0
    )
    return _Target(times.offsets, interval, pieces, source, instants, reached, settling)


def _reach_all(problem: Problem, solver: Solver, largest: Point, targets: _Target) -> Tree:
    """Return y and a status for each target, and the work of them all."""

    def reach(total: Array, target: _Target) -> tuple[Array, Tree]:
        y, status, spent = _reach(problem, solver, largest, target)
        return total + spent, (y, status)

    spent, (ys, statuses) = lax.scan(reach, work(), targets)
    return ys, statuses, spent


def _reach(problem: Problem, solver: Solver, largest: Point, target: _Target) -> Tree:
    """Take a shorter step to one target. Returns y there, the status and the work."""
    method, piece, interval = solver.method, target.piece, target.interval
    t = target.offset - interval.offset
    # A delay's z is only as good as the polynomial, and a fractional step cannot be taken again.
    if target.source is None or any(part is None for part in target.source.parts):
        y, status, spent = state_at(piece, t), jnp.zeros((), int), work()
    else:
        field = problem.rhs._replace(start=interval.start, held=target.source)
        field = field._replace(integrand=None, levels=lax.stop_gradient(piece.levels))
        field = field._replace(switches=NO_SWITCHES) if piece.levels is None else field
        step = Step(field, piece.t, piece.y, t - piece.t)
        guess = truncate(
            method.basis.quadrature, piece.gamma, step.h / jnp.where(piece.h == 0, 1, piece.h)
        )
        y, solved = step_to(method, solver.mesh, step, largest, guess, target.reached)
        status, spent = jnp.where(target.reached, solved.status, 0), solved.work
    y = problem.memory.after_jumps(target.instants, y) if target.instants else y
    return y if target.settling is None else y + target.settling, status, spent


def _with_outcomes(
    end: Carry, targets: _Target, order: Array, statuses: Array, spent: Array
) -> Carry:
    """Return the end of the run with that work added. If a shorter step failed, the solve is good
    only up to the start of the first that did."""
    starts = lax.stop_gradient(targets.interval.offset + targets.piece.t)
    first = order[lax.argmin(succeeded(statuses[order]), 0, jnp.int32)]
    failed = ~succeeded(statuses[first])
    end = end.with_control(work=end.control.work + spent)
    end = end.at(offset=jnp.where(failed, starts[first], end.position.offset))
    return end.failing(Failure(failed, statuses[first]))
