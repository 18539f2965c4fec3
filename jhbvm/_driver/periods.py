"""The scan over segments, with the held value in its carry."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inspect.dependence import entries_read
from .._integrate.buffers import Buffer, EveryStep, StepsAfterJumps
from .._integrate.march import DECISIONS
from .._integrate.period import March, Period
from .._memory.base import replaced
from .._memory.clock import Interval
from .._status import Stats, Status, succeeded
from .._trees import Tree, any_leaf
from .advanced import read_ahead
from .boundary import arrive, take_samples
from .consistency import made_consistent
from .problem import Carry, Problem, Segment, Solver, failing, failing_by
from .timetable import leg_of, rows_for, segment_of
from .views import unless_out_of_view, with_views


def integrate(problem: Problem, solver: Solver, start: Carry) -> tuple[Carry, Segment]:
    """The last good state, and what `solver.keep` names, with a row for each segment and one more.
    The caller puts NaN past a failure."""
    body = functools.partial(_cross_segment, problem, solver)

    def scan(carry: Carry, first: Array, count: int) -> tuple[Carry, Tree]:
        """The number of a segment is carried, since an array of them all could be huge."""

        def cross(state: tuple[Carry, Array], rows: Tree) -> Tree:
            carry, kept = body(state[0], (state[1], rows))
            return (carry, state[1] + 1), kept

        periods = problem.span.begin.n + first + jnp.arange(count)
        rows = None if problem.is_cut else rows_for(problem, periods)
        (carry, _), kept = lax.scan(cross, (carry, first), rows, length=count)
        return carry, kept

    count = solver.segments + 1  # One more only takes the sample at t1.
    if solver.segments == 1:
        end, kept = _cross_only_segment(problem, solver, start)
    elif not solver.checkpoint:
        end, kept = scan(start, jnp.zeros((), int), count)
    else:  # Reverse mode keeps the start of √n blocks, and the inside of one.
        size = math.isqrt(count)
        policy = jax.checkpoint_policies.save_only_these_names(DECISIONS)
        block = jax.checkpoint(
            functools.partial(scan, count=size), prevent_cse=False, policy=policy
        )
        end, blocks = lax.scan(block, start, jnp.arange(0, count, size))
        kept = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], blocks)
    is_unfinished = (end.completed == solver.segments) & ~end.is_finished
    return failing(end, is_unfinished, Status.MAX_PERIODS), kept


def _cross_only_segment(problem: Problem, solver: Solver, carry: Carry) -> tuple[Carry, Tree]:
    """A scan would copy what a derivative records of it, which may have room for a long run."""
    idle, kept = solver._replace(march=lambda *args: args[3]), []
    for number, each in enumerate((solver, idle)):
        rows = None if problem.is_cut else rows_for(problem, problem.span.begin.n + number)
        carry, row = _cross_segment(problem, each, carry, (jnp.asarray(number), rows))
        kept.append(row)
    return carry, jax.tree.map(lambda *rows: jnp.stack(rows), *kept)


def _cross_segment(problem: Problem, solver: Solver, carry: Carry, row: Tree) -> tuple[Carry, Tree]:
    leg, start = leg_of(problem, carry.n, row[1]), (carry.point.y, carry.held, carry.ticks)
    is_next = succeeded(carry.control.status) & (row[0] == carry.completed)
    wanted = is_next & ~carry.is_finished & (carry.completed < solver.segments)
    if solver.pause is not None:
        effort = _effort(problem, carry.control.work - solver.pause.since)
        wanted &= (carry.completed < solver.pause.segments) & (effort < solver.pause.effort)
    if problem.span.limit is not None:
        carry = failing(carry, wanted & (carry.n > problem.span.limit), Status.MAX_PERIODS)

    # An advanced reading waits for its period, which this solve may never enter.
    may_sample, reading = is_next if solver.sample_at_end and not problem.advanced else wanted, None
    if problem.advanced:
        carry, reading = read_ahead(problem, solver, carry, leg, may_sample & carry.ticks[0].due)
        may_sample &= succeeded(carry.control.status)
    carry = with_views(problem, carry, leg.interval.offset)
    carry = take_samples(problem, solver, carry, leg.interval, may_sample, reading)
    carry = _unless_overrun_is_used(problem, carry, wanted)
    period = segment_of(problem, solver, carry, leg.interval)
    is_changed = may_sample & (~carry.is_finished | bool(carry.held))
    carry = made_consistent(problem, carry, period, leg.interval, is_changed)
    opening = carry.point.y, carry.report.y
    carry, fired = _march(problem, solver, carry, period, leg.interval, wanted)
    carry = unless_out_of_view(problem, carry, leg.interval.offset, wanted)
    carry, before = arrive(
        problem, solver, carry, leg, fired, wanted & succeeded(carry.control.status)
    )
    if problem.jumping or solver.checkpoint or carry.integral:  # None of these has a status.
        values = carry.point.y, carry.integral and carry.integral.y
        carry = failing(carry, any_leaf(lambda x: ~jnp.isfinite(x), values), Status.NON_FINITE)

    source: Tree = period.field.held
    parts = (None if x.present else part for x, part in zip(carry.held, source.parts, strict=True))
    source = source._replace(parts=tuple(parts))
    whole = Segment(source, start, before, carry.report, carry.ticks, opening)
    return carry, Segment(**{name: getattr(whole, name) for name in solver.keep})


def _effort(problem: Problem, work: Array) -> Array:
    """An evaluation of f is taken to touch each value that f closes over."""
    size, stats = problem.layout.size, Stats(*work.astype(float))
    evaluation = 16 + 8 * size + sum(jnp.size(x) for x in problem.f.captured)
    return stats.evaluations * float(evaluation) + stats.factorisations * float(size) ** 2.5


def _unless_overrun_is_used(problem: Problem, carry: Carry, wanted: Array) -> Carry:
    """A value from past the end of a table may rest in z, so long as nothing gets to read it."""
    for held in carry.held:
        if held.doubt is None:
            continue
        used = held.doubt.entries
        if len(carry.held) == 1 and not problem.events and not problem.integrand:
            used = jax.tree.map(jnp.logical_and, used, entries_read(problem.f, (0, 0), held.z))
        is_used = wanted & ~problem.span.is_empty & any_leaf(lambda x: x, used)
        carry = failing_by(carry, held.doubt.cause.only_if(is_used))
    return carry


def _march(
    problem: Problem,
    solver: Solver,
    carry: Carry,
    period: Period,
    interval: Interval,
    wanted: Array,
) -> tuple[Carry, Array]:
    """Also which events ended it."""
    buffers = {name: carry.buffers[name] for name in problem.save_rules}
    rules, leads = dict(problem.save_rules), {}
    for i, held in enumerate(carry.held):
        if held.present:  # A delay saves this period's steps for the next.
            buffers[f"delay {i}"], rules[f"delay {i}"] = held.present, EveryStep()
        if held.echoes:
            buffers[f"echoes {i}"], rules[f"echoes {i}"] = held.echoes.present, StepsAfterJumps()
        if held.since is not None:
            leads[f"delay {i}"] = leads[f"echoes {i}"] = interval.offset - held.since
    start = March.at(period, carry.point, carry.control, carry.sides, wanted)
    start = start._replace(buffers=buffers, integral=carry.integral, fading=carry.fading)
    period = period._replace(save_rules=rules, leads=leads)
    end = solver.march(solver.method, solver.mesh, period, start, solver.checkpoint)

    offset = jnp.where(wanted, period.offset + end.fraction * period.length, carry.offset)
    offset, buffers = lax.stop_gradient(offset), carry.buffers | end.buffers
    for name, report in problem.on_period.items():
        buffers[name] = Buffer(report(buffers[name].cursor, offset), None)
    fraction = jnp.where(end.fraction == period.end, period.end, end.fraction)
    carry = carry._replace(
        point=end.point,
        integral=end.integral,
        fading=end.fading,
        sides=end.watched and end.watched.sides,
        fraction=jnp.where(wanted, fraction, carry.fraction),
        offset=offset,
        report=carry.report._replace(y=jnp.where(wanted, end.point.y, carry.report.y)),
        control=end.control,
    )
    for i, held in enumerate(carry.held):
        steps, echoes = buffers.pop(f"delay {i}", None), buffers.pop(f"echoes {i}", None)
        held = held._replace(present=steps, echoes=echoes and held.echoes._replace(present=echoes))
        carry = carry._replace(held=replaced(carry.held, i, held))
        for buffer in filter(None, (steps, echoes)):
            carry = failing(carry, buffer.cursor > buffer.spare, Status.DELAY_FULL)
    return carry._replace(buffers=buffers), end.watched.fired if end.watched else jnp.zeros(0, bool)
