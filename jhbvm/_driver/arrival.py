"""What happens where a segment ends: events are noted, latencies run out, and y jumps."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import only_if
from .._autodiff.rules import derivative_only
from .._integrate.regrowth import Lost, across_jump, doubled, made_of
from .._memory.clock import Instant
from .._memory.protocol import Memory, replaced
from .._status import Failure, Status
from .._trees import Tree, choose
from .records import Carry, Problem, Report, Solver, is_stopped
from .saltation import Saltation
from .stops import Period, end_of


def arrive(
    problem: Problem, solver: Solver, carry: Carry, period: Period, fired: Array, arrived: Array
) -> tuple[Carry, Array]:
    """Do everything at a stop up to the samples, which are left due. Returns the new carry, and y
    as it was before any jump."""
    span, (n, fraction, *_) = problem.span, carry.position
    move = Saltation(problem, solver.method.tuning.native, period.interval, side=-1)
    at_end = arrived & (fraction == end_of(span, n, period.interval))
    at_t1, at_sample = at_end & (n == span.end.n), at_end & ((n < span.end.n) | span.end.on_sample)
    pairs = zip(carry.instants, period.instants, strict=True)
    instants = (old if new is None else choose(at_sample & new.due, new, old) for old, new in pairs)
    carry = _with_events(move, carry._replace(instants=tuple(instants)), fired & arrived)

    # The stop is reported at the time of an event, unless it is the end of the period too.
    stopped, offset = is_stopped(problem, carry), move.mesh_point(carry)
    for event in [carry.instants[index] for index in reversed(problem.events)]:
        offset = jnp.where(event.due & arrived & (stopped | ~at_end), event.offset, offset)
    left = move.to(carry, offset, arrived) if problem.events else carry
    carry = _jump(move, reach_own_stops(move, left, arrived, left.instants), arrived)
    carry = carry if problem.memory.is_lone else move.to(carry, offset, arrived)
    before, report = left.point.y, Report.of(carry.point, offset)
    if span.movable:
        before, report = _moving_with_t1(move, left, carry, report, at_t1 & at_sample & ~stopped)
    report = report._replace(offset=None) if carry.report.offset is None else report

    tally = carry.tally._replace(
        segments=carry.tally.segments + arrived.astype(int),
        is_finished=carry.tally.is_finished | at_t1 | stopped,
    )
    carry = carry._replace(report=choose(arrived, report, carry.report), tally=tally)
    # No step's status speaks for a jump, an integral, or a point that was computed again.
    if problem.memory.jumping or solver.checkpoint or carry.point.integral:
        carry = carry.failing(Failure(~jnp.isfinite(carry.point.whole).all(), Status.NON_FINITE))
    return carry.at(n=n + at_sample.astype(int), fraction=jnp.where(at_sample, 0, fraction)), before


def _moving_with_t1(
    move: Saltation, left: Carry, right: Carry, report: Report, is_snapped: Array
) -> tuple[Array, Report]:
    """Return y before the jumps, and the report, both moving with a t1 that was snapped to this
    sample. `left` and `right` are the carry before those jumps and after them."""
    past = derivative_only(move.problem.span.offset1 - report.offset)
    before = move.flowed(left, past, is_snapped)
    jumped = functools.partial(move.problem.memory.after_jumps, right.instants, before.y)
    y = lax.cond(is_snapped, jumped, lambda: report.y)
    moved = Report.of(before._replace(y=y), report.offset + past)
    return before.y, choose(is_snapped, moved, report)


def _with_events(move: Saltation, carry: Carry, fired: Array) -> Carry:
    """Return the carry with a sample due for each event that has fired."""
    interval, counts = move.interval, carry.tally.events + fired.astype(int)
    for number, (index, trigger) in enumerate(move.problem.memory.triggers.items()):
        old, t = carry.instants[index], carry.position.fraction * interval.length
        t += move.delay_of_event(carry, number, fired[number])
        new = Instant(fired[number], old.n + 1, interval.start + t, interval.offset + t)
        carry = carry._replace(instants=replaced(carry.instants, index, choose(new.due, new, old)))
        carry = carry.failing(Failure(counts[number] > trigger.max_events, Status.MAX_EVENTS))
    return carry._replace(tally=carry.tally._replace(events=counts))


def reach_own_stops(
    move: Saltation, carry: Carry, wanted: Array, coming: Sequence[Instant] | None
) -> Carry:
    """Let each memory act whose own stop has been reached. It has been, whatever rounding says, if
    that memory's next sample is due among any `coming` ones."""
    memory, now = move.problem.memory, carry.position.offset
    for index in memory.stopping:
        part, old = memory.parts[index], carry.held[index]
        stop, is_late = part.next_stop(old), coming is not None and coming[index].due
        is_reached = stop.offset <= now + 2 * move.problem.span.clock.slack(now)
        is_time = wanted & stop.is_pending & (is_reached | is_late)
        carry = move.to(carry, stop.offset, is_time)
        carry = carry.holding(index, choose(is_time, part.after_stop(old), old))
        carry = carry._replace(held=memory.announced(carry.held, index, stop.offset, is_time))
    return carry


def _jump(move: Saltation, carry: Carry, wanted: Array) -> Carry:
    """Apply the impulse and the jump of each memory whose sample is due, each at its own time."""
    memory = move.problem.memory
    for index in memory.jumping:
        part, instant = memory.parts[index], carry.instants[index]
        instant = instant._replace(due=instant.due & wanted)
        carry = carry if memory.is_lone else move.to(carry, instant.offset, instant.due)
        y, failure = part.jumped(instant, carry.point.y)
        carry = _with_losses(carry, part, instant, y)
        carry = carry._replace(point=carry.point.moved_to(y)).failing(failure)
    return carry


def _with_losses(carry: Carry, part: Memory[Any], instant: Instant, after: Array) -> Carry:
    """Follow the components that have lost their accuracy through a jump from the carry's y to
    `after`. It fails if the jump makes them matter again. See `regrowth.py`."""
    if carry.control.lost is None or part.jump is None:
        return carry
    lost: Lost = carry.control.lost
    part, instant, before, after = lax.stop_gradient((part, instant, carry.point.y, after))
    were_lost = lost.among(before)

    def follow(_: Tree) -> tuple[Lost, Array]:
        other, _ = part.jumped(instant, doubled(were_lost, before))
        return across_jump(lost, before, after, made_of(after, other))

    lost, has_surfaced = only_if(instant.due & were_lost.any(), follow, (lost, jnp.asarray(False)))
    return carry.with_control(lost=lost).failing(Failure(has_surfaced, Status.REGROWN))
