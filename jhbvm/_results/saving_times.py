"""States at given times, at the method's full order, without changing the trajectory.

The march saves each step that contains one of the times. Afterwards a shorter step is taken from
the start of that one, with its polynomial as the guess.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._driver.problem import Carry, Problem, Solver, after_jump, failing
from .._inputs.output import Output
from .._integrate.buffers import StepsContaining
from .._integrate.period import Point
from .._memory.base import constant
from .._memory.clock import Interval, Place, Span
from .._memory.delay import Delayed
from .._method.derivative import single_step
from .._method.equation import Field, Step
from .._method.polynomial import Piece, evaluate, truncate
from .._status import succeeded, work
from .._trees import Tree
from .saving import Rows, Run


class _Target(NamedTuple):
    """One of the times, and what it takes to reach it."""

    offset: Array
    place: Place
    interval: Interval
    piece: Piece
    z: Tree
    reached: Array


class Times(NamedTuple):
    """Those to be saved."""

    ts: Array
    offsets: Array
    places: Place
    order: Array

    @classmethod
    def of(cls, span: Span, output: Output) -> "Times":
        """A sample ends its period, and round-off outside the span is the span's end."""
        ts, offsets = output.ts, output.offsets
        offsets = offsets if output.eps is None else span.snapped(offsets, output.eps)
        span, fixed = lax.stop_gradient((span, offsets))
        n = span.clock.last_period(span.begin.n, fixed)
        place = span.clock.place(jnp.minimum(n.astype(int), span.end.n), fixed, 1)
        most = jnp.where(place.n == span.end.n, span.end.fraction, 1)
        # XLA would sort constant times while it compiles, and is very slow at that.
        order = jnp.argsort(lax.optimization_barrier(jnp.abs(fixed)))
        return cls(ts, offsets, place._replace(fraction=jnp.minimum(place.fraction, most)), order)

    def rule(self, span: Span) -> StepsContaining:
        """It has one more entry, for the cursor to rest on."""
        columns = (self.places.n - span.begin.n).astype(float), self.places.fraction
        return StepsContaining(*(jnp.append(x[self.order], 0) for x in columns))


def at_times(run: Run, times: Times, wanted: Array) -> tuple[Rows, Carry]:
    """Also the end of the run, since making these rows takes work, and can fail."""
    if len(times.ts) == 0:
        return Rows(times.ts, times.offsets, run.end.y1[None][:0], 0), run.end
    targets, peak = _targets(run, times), run.end.point.peak
    targets = targets._replace(reached=targets.reached & wanted)
    reach_all = run.solver.method.tuning.native(_reach_all)
    ys, statuses, spent = reach_all(run.problem, run.solver, Point(peak, peak, peak), targets)
    end = _with_outcomes(run.end, targets, times.order, statuses, spent)
    return Rows(times.ts, times.offsets, ys, len(ys)), end


def _targets(run: Run, times: Times) -> _Target:
    buffer, span, order = run.end.buffers["times"], run.problem.span, times.order
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    # A step is saved under the first time that it contains, and serves those that follow.
    saved = jnp.where(buffer.rows.h != 0, jnp.arange(len(buffer.rows.h)), 0)
    pieces = jax.tree.map(lambda x: x[lax.cummax(saved)[rank]], buffer.rows)
    interval = span.interval(pieces.period)
    z = jax.tree.map(lambda x: x[pieces.period.astype(int)], run.kept["z"])
    # With no step to go by, only the start itself can be wanted.
    is_void = pieces.h == 0
    pieces = pieces._replace(
        t=jnp.where(is_void, span.offset0 - interval.offset, pieces.t),
        y=jnp.where(is_void[:, None], run.start.point.y[None], pieces.y),
    )
    return _Target(times.offsets, times.places, interval, pieces, z, reached=rank < buffer.cursor)


def _reach_all(problem: Problem, solver: Solver, largest: Point, targets: _Target) -> Tree:
    def reach(total: Array, target: _Target) -> tuple[Array, Tree]:
        y, status, spent = _reach(problem, solver, largest, target)
        return total + spent, (y, status)

    spent, (ys, statuses) = lax.scan(reach, work(), targets)
    return ys, statuses, spent


def _reach(problem: Problem, solver: Solver, largest: Point, target: _Target) -> Tree:
    method, piece, interval = solver.method, target.piece, target.interval
    t = target.offset - interval.offset
    if isinstance(problem.memory, Delayed):  # Its z is only as good as the polynomial.
        y, status, spent = evaluate(piece, t), jnp.zeros((), int), work()
    else:
        field = Field(problem.f, problem.linear_solve, interval.start, constant(target.z))
        step = Step(field, piece.t, piece.y, t - piece.t)
        guess = truncate(method.rule, piece.gamma, step.h / jnp.where(piece.h == 0, 1, piece.h))
        accuracy = solver.mesh.accuracy(step, largest)
        y, solved = single_step(method, step, accuracy, guess, target.reached)
        status, spent = jnp.where(target.reached, solved.status, 0), solved.work
    on_sample = target.reached & target.place.on_sample
    return after_jump(problem, target.place.n + 1, interval.stop, y, on_sample)[0], status, spent


def _with_outcomes(
    end: Carry, targets: _Target, order: Array, statuses: Array, spent: Array
) -> Carry:
    """If a shorter step failed, the solve is good only up to the start of the first that did."""
    starts = lax.stop_gradient(targets.interval.offset + targets.piece.t)
    first = order[lax.argmin(succeeded(statuses[order]), 0, jnp.int32)]
    failed = ~succeeded(statuses[first])
    control = end.control._replace(work=end.control.work + spent)
    end = end._replace(control=control, offset=jnp.where(failed, starts[first], end.offset))
    return failing(end, failed, statuses[first])
