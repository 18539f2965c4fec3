"""What happens where a segment begins: each memory whose sample is due takes it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import only_if
from .._autodiff.nan import nan_derivatives_where
from .._autodiff.rules import derivative_only
from .._integrate.march import march
from .._integrate.segment import March
from .._memory.clock import Instant, Interval
from .._memory.protocol import Memory, Reading, replaced
from .._method.roots import fixed_point_of
from .._status import Failure, Status, succeeded, work
from .._trees import Tree, choose
from .arrival import reach_own_stops
from .consistency import made_consistent
from .records import Carry, Problem, Solver, is_stopped
from .saltation import Saltation
from .stops import Period, next_segment


def depart(
    problem: Problem, solver: Solver, carry: Carry, period: Period, is_next: Array, wanted: Array
) -> tuple[Carry, Array]:
    """Take the samples that are due. Returns the new carry, and whether z may have changed.

    A sample at t1 begins a segment that `is_next`, although that is not `wanted`.
    """
    memory, interval = problem.memory, period.interval
    may_sample, y = is_next if solver.sample_at_end else wanted, None
    if memory.reads_ahead:  # The reading waits for its period, which this solve may never enter.
        carry, y = _read_ahead(problem, solver, carry, period, wanted & carry.instants[0].due)
        may_sample = wanted & carry.is_ok
    carry = take_samples(problem, solver, opened(problem, carry, interval), interval, may_sample, y)
    is_only_reader = len(carry.held) == 1 and not problem.events and not problem.rhs.integrand
    for part, held in memory.each(carry.held):
        failure = part.unfit(held, problem.rhs.f if is_only_reader else None)
        carry = carry.failing(failure, wanted & ~problem.span.is_empty)
    return carry, may_sample & (~carry.tally.is_finished | bool(carry.held))


def opened(problem: Problem, carry: Carry, interval: Interval) -> Carry:
    """Return the carry with each memory ready to be read from where the state is."""
    times = interval.offset, carry.position.offset
    return carry._replace(
        held=tuple(part.opened(held, *times) for part, held in problem.memory.each(carry.held))
    )


def take_samples(
    problem: Problem,
    solver: Solver,
    carry: Carry,
    interval: Interval,
    wanted: Array,
    y: Array | None = None,
) -> Carry:
    """Return the carry after every sample that is due. They read its state, unless given a y."""
    move = Saltation(problem, solver.method.tuning.native, interval, side=1)
    instants = [instant._replace(due=instant.due & wanted) for instant in carry.instants]
    for index in range(len(instants)):
        carry = _take_sample(move, carry, instants, index, y)
    if carry.position.shift is not None:
        has_sampled = jnp.any(jnp.stack([instant.due for instant in instants]))
        carry, offset = reach_own_stops(move, carry, has_sampled, None), move.mesh_point(carry)
        if problem.events:  # A solve that ends at an event stays there.
            offset = jnp.where(is_stopped(problem, carry), carry.report.offset, offset)
        carry = move.to(carry, offset, has_sampled)
    return carry._replace(instants=tuple(x._replace(due=x.due & ~wanted) for x in carry.instants))


def _take_sample(
    move: Saltation, carry: Carry, instants: list[Instant], index: int, y: Array | None
) -> Carry:
    """Return the carry after the sample of one memory, at that memory's own time."""
    problem, memory = move.problem, move.problem.memory
    part, instant = memory.parts[index], instants[index]
    if not memory.is_lone:
        offset = part.time_of_sample(carry.held[index], instant)
        carry = move.to(carry, offset, instant.due)
        if part.jump or not part.reads_steps:  # Otherwise the breaks stand for its echoes.
            carry = carry._replace(held=memory.announced(carry.held, index, offset, instant.due))
    old = carry.held[index]
    if (is_lacking := part.lacks_derivative(old, instant, problem.span.clock)) is not None:
        marked = nan_derivatives_where(is_lacking, carry.point.y, _timings(move, carry))
        carry = carry._replace(point=carry.point._replace(y=marked))

    y = carry.point.y if y is None else y
    others = memory.others(carry.held, index, instant.offset, y)
    reading = Reading(instant, y, others, _lag_of_others(instants, index, memory.jumping))
    new = lax.cond(instant.due, lambda old: part.sample(old, reading), lambda old: old, old)
    carry = _with_losses(carry, index, part, (old, new, reading)).holding(index, new)

    if part.restarted(y) is None:
        return carry
    # Hidden components restart a whole period after the last time, whatever lag the sample had.
    carry = carry if memory.is_lone else move.to(carry, instant.offset, instant.due)
    restarted = choose(instant.due, part.restarted(carry.point.y), carry.point.y)
    return carry._replace(point=carry.point.moved_to(restarted))


def _lag_of_others(instants: Sequence[Instant], index: int, jumping: Sequence[int]) -> Array:
    """Return `Reading.lag` for one memory. Another's jump counts for more than its mere sample."""
    offset = own = instants[index].offset
    for other in [i for i in (*range(len(instants)), *jumping) if i != index]:
        offset = jnp.where(instants[other].due, instants[other].offset, offset)
    return derivative_only(offset - own)


def _timings(move: Saltation, carry: Carry) -> Tree:
    """Return all that sets the time of a jump: the clocks, the stops of the memories, and the
    arguments of conditions and switches."""
    problem, interval = move.problem, lax.stop_gradient(move.interval)
    t, y = jnp.zeros(()), carry.point.y
    clock, memory, field = problem.span.clock, problem.memory, problem.field(carry.held, interval)
    clocks = clock.period, [instant.offset for instant in clock.instants or ()]
    stops = [memory.parts[i].next_stop(carry.held[i]).offset for i in memory.stopping]
    conditions = [x.condition(interval.start, y, field.held(t)) for x in memory.triggers.values()]
    if not field.switches:
        return clocks, stops, conditions
    is_jump = ~field.switches.kinds.is_kink & ~field.switches.kinds.is_equality
    return clocks, stops, conditions, field.switches.read(field, t, y)[0][is_jump]


def _with_losses(carry: Carry, index: int, part: Memory[Any], sample: Tree) -> Carry:
    """Note which entries of a new z are made of components that have lost their accuracy. `sample`
    has what the memory held before and after, and its reading. See `regrowth.py`."""
    if (lost := carry.control.lost) is None or lost.held[index] is None:
        return carry
    part, (old, new, reading) = lax.stop_gradient((part, sample))
    which, masks = lost.among(reading.y), lost.held

    def follow(own: Tree) -> Tree:
        return part.lost_after(old, new, reading, which, (own, masks))

    mask = only_if(reading.instant.due & which.any(), follow, masks[index])
    mask = jax.tree.map(lambda x: x & which.any(), mask)
    return carry.with_control(lost=lost._replace(held=replaced(masks, index, mask)))


def _read_ahead(
    problem: Problem, solver: Solver, carry: Carry, period: Period, wanted: Array
) -> tuple[Carry, Array]:
    """Find an advanced argument: the reading r which, when held, leads y to r at the reading's
    time. Returns the carry with the work of that search, and r. There is only the one memory."""
    interval, (part,), (ending,) = period.interval, problem.memory.parts, period.instants
    unchecked = problem._replace(initial_check=None)
    assert ending is not None

    def outcome_of(y: Array) -> tuple[Array, Array, Array]:
        held = part.sample(carry.held[0], Reading(carry.instants[0], y, (None,), jnp.zeros(())))
        segment = next_segment(problem, solver, carry.holding(0, held), interval)
        segment = segment._replace(begin=jnp.zeros_like(segment.begin), end=interval.at)
        trial = made_consistent(unchecked, carry, segment, interval, wanted)
        trial = trial.with_control(work=work())
        start = March.at(segment, trial.point, trial.control, carry.sides, wanted)
        end = march(solver.method, solver.mesh, segment, start, solver.checkpoint)
        is_good = succeeded(end.control.status)
        at_sample = wanted & is_good & ending.due & (interval.at == 1)
        y = problem.memory.after_jumps([ending._replace(due=at_sample)], end.point.y)
        # Its steps are not steps of the solution.
        return y, is_good, end.control.work * (1 - work(steps=1))

    root = fixed_point_of(outcome_of, carry.point.y, solver.mesh.roughness(carry.point.y), wanted)
    carry = carry.with_control(work=carry.control.work + root.report)
    return carry.failing(Failure(~root.found, Status.NO_HELD_VALUE), wanted), root.x
