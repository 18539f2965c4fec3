"""The scan over segments, with the held value in its carry."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._integrate.buffers import Buffer
from .._integrate.march import DECISIONS, march
from .._integrate.mesh import Mesh
from .._integrate.segment import March, Segment
from .._memory.clock import Interval
from .._memory.protocol import Keeping, Source
from .._method.method import Method
from .._status import Failure, Status
from .._trees import Tree
from .arrival import arrive
from .consistency import made_consistent
from .departure import depart
from .records import Carry, Log, Problem, Solver
from .stops import next_segment, period_of, rows_for


def integrate(problem: Problem, solver: Solver, start: Carry) -> tuple[Carry, Log]:
    """Solve from `start`. Returns the last good carry, and a log with a row for each segment and
    one more, which only takes the sample at t1. The caller puts NaN past a failure."""
    if solver.segments == 1:
        end, log = _cross_only_segment(problem, solver, start)
    elif solver.checkpoint:
        end, log = _scan_in_blocks(problem, solver, start)
    else:
        end, log = _scan(problem, solver, solver.segments + 1, start, jnp.zeros((), int))
    is_unfinished = (end.tally.segments == solver.segments) & ~end.tally.is_finished
    return end.failing(Failure(is_unfinished, Status.MAX_PERIODS)), log


def cross_segment(
    problem: Problem, solver: Solver, carry: Carry, number: Array, rows: Tree, march: Any = march
) -> tuple[Carry, Log]:
    """Take the samples that are due, march to the next stop, and do what happens there. Returns the
    new carry and the segment's log. A segment that is not the next one changes nothing."""
    period, start = period_of(problem, carry.position.n, rows), carry
    carry, is_next, wanted = _turn(problem, solver, carry, number)

    carry, has_sampled = depart(problem, solver, carry, period, is_next, wanted)
    segment = next_segment(problem, solver, carry, period.interval)
    carry = opening = made_consistent(problem, carry, segment, period.interval, has_sampled)
    carry, fired = _march(problem, solver, carry, segment, period.interval, wanted, march)
    carry, before = arrive(problem, solver, carry, period, fired, wanted & carry.is_ok)

    log = Log(
        source=_held_sources(problem, segment.field.held),
        start=(start.point.y, start.held, start.instants),
        opening=(opening.point.y, opening.report.y),
        before=before,
        report=carry.report,
        instants=carry.instants,
    )
    return carry, log.only(solver.keep.log)


def _turn(
    problem: Problem, solver: Solver, carry: Carry, number: Array
) -> tuple[Carry, Array, Array]:
    """Return the carry, whether this segment is the next, and whether it is to be crossed."""
    done = carry.tally.segments
    is_next = carry.is_ok & (number == done)
    wanted = is_next & ~carry.tally.is_finished & (done < solver.segments)
    if solver.may_go_on is not None:
        wanted &= solver.may_go_on(problem, carry)
    if problem.span.limit is not None:
        is_past = carry.position.n > problem.span.limit
        carry = carry.failing(Failure(is_past, Status.MAX_PERIODS), wanted)
    return carry, is_next, wanted


def _march(
    problem: Problem,
    solver: Solver,
    carry: Carry,
    segment: Segment,
    interval: Interval,
    wanted: Array,
    march: Callable[..., March],
) -> tuple[Carry, Array]:
    """Integrate across a segment, filling the buffers of the results and of the memories. Returns
    the new carry, and which events fired."""
    asked = [x.keeping(own, interval.offset) for x, own in problem.memory.each(carry.held)]
    keeping = {name: Keeping(carry.buffers[name], x, None) for name, x in solver.keep.rules.items()}
    keeping |= {f"{i} {name}": x for i, own in enumerate(asked) for name, x in own.items()}
    saving = segment.saving._replace(
        rules={name: x.rule for name, x in keeping.items()},
        leads={name: x.lead for name, x in keeping.items() if x.lead is not None},
    )
    start = March.at(segment, carry.point, carry.control, carry.sides, wanted)
    start = start._replace(buffers={name: x.buffer for name, x in keeping.items()})

    end = march(
        solver.method, solver.mesh, segment._replace(saving=saving), start, solver.checkpoint
    )

    carry = _moved_to_end(solver, carry, segment, end, wanted)
    for i, (part, held) in enumerate(problem.memory.each(carry.held)):
        filled = {name: end.buffers[f"{i} {name}"] for name in asked[i]}
        held, failure = part.closed(held, filled, interval.offset, carry.position.offset)
        carry = carry.holding(i, held).failing(failure)
    return carry, end.watched.fired if end.watched else jnp.zeros(0, bool)


def _moved_to_end(
    solver: Solver, carry: Carry, segment: Segment, end: March, wanted: Array
) -> Carry:
    """Return the carry with the state, the time and the buffers at which a march has ended."""
    old = carry.position
    offset = jnp.where(wanted, segment.offset + end.fraction * segment.length, old.offset)
    offset = lax.stop_gradient(offset)
    fraction = jnp.where(end.fraction == segment.end, segment.end, end.fraction)
    buffers = {name: end.buffers.get(name, buffer) for name, buffer in carry.buffers.items()}
    for name, observe in solver.keep.on_segment.items():
        buffers[name] = Buffer(observe(buffers[name].cursor, offset), None)
    return carry._replace(
        point=end.point,
        sides=None if end.watched is None else end.watched.sides,
        position=old._replace(fraction=jnp.where(wanted, fraction, old.fraction), offset=offset),
        report=carry.report._replace(y=jnp.where(wanted, end.point.y, carry.report.y)),
        control=end.control,
        buffers=buffers,
    )


def _held_sources(problem: Problem, source: Source) -> Source:
    """Return the source of z without the stored steps, which would be too large to log."""
    pairs = problem.memory.each(source.parts)
    return source._replace(parts=tuple(None if part.reads_steps else own for part, own in pairs))


def _scan(
    problem: Problem, solver: Solver, count: int, carry: Carry, first: Array
) -> tuple[Carry, Log]:
    """Cross so many segments. Their number is carried, since an array of them could be huge."""

    def cross(state: tuple[Carry, Array], rows: Tree) -> tuple[tuple[Carry, Array], Log]:
        carry, log = cross_segment(problem, solver, *state, rows)
        return (carry, state[1] + 1), log

    rows = _rows_ahead(problem, first + jnp.arange(count))
    (carry, _), log = lax.scan(cross, (carry, first), rows, length=count)
    return carry, log


def _scan_in_blocks(problem: Problem, solver: Solver, start: Carry) -> tuple[Carry, Log]:
    """Scan so that reverse mode keeps only the starts of √n blocks, and the inside of one."""
    count = solver.segments + 1
    size, policy = math.isqrt(count), jax.checkpoint_policies.save_only_these_names(DECISIONS)
    block = jax.checkpoint(
        functools.partial(_scan, problem, solver, size), prevent_cse=False, policy=policy
    )
    end, blocks = lax.scan(block, start, jnp.arange(0, count, size))
    return end, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], blocks)


def _cross_only_segment(problem: Problem, solver: Solver, carry: Carry) -> tuple[Carry, Log]:
    """Do without the scan, which would copy a derivative's record of what may be a long run."""

    def stand_still(method: Method, mesh: Mesh, segment: Segment, start: March, _: bool) -> March:
        return start

    logs = []
    for number, how in enumerate((march, stand_still)):
        rows = _rows_ahead(problem, number)
        carry, log = cross_segment(problem, solver, carry, jnp.asarray(number), rows, how)
        logs.append(log)
    return carry, jax.tree.map(lambda *rows: jnp.stack(rows), *logs)


def _rows_ahead(problem: Problem, numbers: Array | int) -> Tree:
    """Return the rows of the tables for these segments, if each is known to be a whole period."""
    return None if problem.is_cut else rows_for(problem, problem.span.begin.n + numbers)
