"""What happens where a segment ends: latencies run out, y jumps, and then the samples are taken."""

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import derivative_only
from .._memory.base import replaced
from .._memory.clock import Interval, Tick
from .._memory.echoes import lag_of_others, noted_by_delays
from .._status import Status
from .._trees import Tree, choose
from .jumps import after_jumps, jumped
from .losses import with_losses_jumped, with_losses_sampled
from .meetings import unless_echoes_meet
from .moving import Mover
from .problem import Carry, Problem, Report, Solver, failing, failing_by, is_stopped
from .timetable import Leg, end_of


def arrive(
    problem: Problem, solver: Solver, carry: Carry, leg: Leg, fired: Array, arrived: Array
) -> tuple[Carry, Array]:
    """Everything up to the samples, which are left due. Also y before it all, as in a `Report`."""
    span, n, move = (
        problem.span,
        carry.n,
        Mover(problem, solver.method.tuning.native, leg.interval, -1),
    )
    at_end = arrived & (carry.fraction == end_of(span, n, leg.interval))
    at_t1, at_sample = at_end & (n == span.end.n), at_end & ((n < span.end.n) | span.end.on_sample)
    pairs = zip(carry.ticks, leg.ticks, strict=True)
    ticks = (old if new is None else choose(at_sample & new.due, new, old) for old, new in pairs)
    carry = _with_events(move, carry._replace(ticks=tuple(ticks)), fired & arrived)

    stopped, own = is_stopped(problem, carry), move.offset_of(carry)
    for tick in [carry.ticks[index] for index in reversed(problem.events)]:
        own = jnp.where(tick.due & arrived & (stopped | ~at_end), tick.offset, own)
    left = move.to(carry, own, arrived) if problem.events else carry
    carry = _jump(move, _take_effect(move, left, arrived, left.ticks), arrived)
    carry = carry if problem.is_lone else move.to(carry, own, arrived)
    before, report = left.point.y, Report(carry.point.y, carry.integral and carry.integral.y, own)

    if span.movable:  # If t1 was snapped to this sample, the report must still move with t1.
        snapped, past = at_t1 & at_sample & ~stopped, derivative_only(span.offset1 - own)
        before, integral = move.flowed(left, past, snapped)
        y = lax.cond(snapped, lambda: after_jumps(problem, carry.ticks, before), lambda: report.y)
        report = choose(snapped, Report(y, integral, own + past), report)
    report = report._replace(offset=None) if carry.report.offset is None else report
    carry = carry._replace(
        n=n + at_sample.astype(int),
        fraction=jnp.where(at_sample, 0, carry.fraction),
        report=choose(arrived, report, carry.report),
        completed=carry.completed + arrived.astype(int),
        is_finished=carry.is_finished | at_t1 | stopped,
    )
    return carry, before


def take_samples(
    problem: Problem, solver: Solver, carry: Carry, interval: Interval, wanted: Array, reading: Tree
) -> Carry:
    """Those that are due. They read y, unless they are given a `reading`."""
    move = Mover(problem, solver.method.tuning.native, interval, 1)
    ticks = [tick._replace(due=tick.due & wanted) for tick in carry.ticks]
    for index in range(len(ticks)):
        carry = _take_sample(move, carry, ticks, index, reading)
    if carry.shift is not None:
        has_sampled = jnp.any(jnp.stack([tick.due for tick in ticks]))
        carry, mesh_point = _take_effect(move, carry, has_sampled, None), move.offset_of(carry)
        if problem.events:  # A solve that ends at an event stays there.
            mesh_point = jnp.where(is_stopped(problem, carry), carry.report.offset, mesh_point)
        carry = move.to(carry, mesh_point, has_sampled)
    return carry._replace(ticks=tuple(x._replace(due=x.due & ~wanted) for x in carry.ticks))


def _with_events(move: Mover, carry: Carry, fired: Array) -> Carry:
    interval, counts = move.interval, carry.events + fired.astype(int)
    for number, index in enumerate(move.problem.events):
        t = carry.fraction * interval.length + move.delay_of_event(carry, number, fired[number])
        old, most = carry.ticks[index], move.problem.memory.parts[index].max_events
        new = Tick(fired[number], old.n + 1, interval.start + t, interval.offset + t)
        carry = carry._replace(ticks=replaced(carry.ticks, index, choose(new.due, new, old)))
        carry = failing(carry, counts[number] > most, Status.MAX_EVENTS)
    return carry._replace(events=counts)


def _take_effect(move: Mover, carry: Carry, wanted: Array, ticks: Tree) -> Carry:
    """Each z whose latency has run out. It has, if its next sample is among any `ticks`."""
    for index in move.problem.memory.having("latency"):
        old, near = carry.held[index], 2 * move.problem.span.clock.slack(carry.offset)
        (z, offset, is_pending), is_late = old.coming, ticks is not None and ticks[index].due
        is_time = wanted & is_pending & ((offset <= carry.offset + near) | is_late)
        new = old._replace(z=z, coming=old.coming._replace(is_pending=jnp.asarray(False)))
        held = replaced(carry.held, index, choose(is_time, new, old))
        carry = move.to(carry, offset, is_time)
        carry = carry._replace(held=noted_by_delays(held, index, offset, is_time))
    return carry


def _jump(move: Mover, carry: Carry, wanted: Array) -> Carry:
    for index in move.problem.jumping:
        tick = carry.ticks[index]._replace(due=carry.ticks[index].due & wanted)
        carry = carry if move.problem.is_lone else move.to(carry, tick.offset, tick.due)
        y, overrun = jumped(move.problem.memory.parts[index], tick, carry.point.y)
        carry = with_losses_jumped(carry, move.problem.memory.parts[index], tick, y)
        carry = failing_by(carry._replace(point=carry.point.moved_to(y)), overrun)
    return carry


def _take_sample(move: Mover, carry: Carry, ticks: list[Tick], index: int, reading: Tree) -> Carry:
    problem, tick, echoes = move.problem, ticks[index], carry.held[index].echoes
    part = problem.memory.parts[index]
    if not problem.is_lone:
        own = tick.offset if echoes is None else tick.offset + echoes.lag
        carry = move.to(carry, own, tick.due)
        if not carry.held[index].present or part.jump:  # Otherwise its echoes are the breaks.
            carry = carry._replace(held=noted_by_delays(carry.held, index, own, tick.due))
    if echoes is not None and part.derivative:
        carry = unless_echoes_meet(problem, carry, move.interval, index, tick)

    def sample(old: Tree, y: Array, others: Tree) -> Tree:
        new = part.sample(old, tick, y, others)
        if echoes is None or part.derivative:
            return new
        lag = lag_of_others(ticks, index, problem.jumping)
        return new._replace(echoes=new.echoes._replace(lag=lag))

    y = carry.point.y if reading is None else reading
    others = problem.memory.others(carry.held, index, tick.offset, y)
    held = lax.cond(tick.due, sample, lambda old, *_: old, carry.held[index], y, others)
    carry = with_losses_sampled(carry, index, part, (carry.held[index], tick, y, others), held)
    carry = carry._replace(held=replaced(carry.held, index, held))
    return _restart_window(move, carry, part, tick) if index in problem.windows else carry


def _restart_window(move: Mover, carry: Carry, window: Tree, tick: Tick) -> Carry:
    """This is just τ after the last time, whatever lag its sample had."""
    carry = carry if move.problem.is_lone else move.to(carry, tick.offset, tick.due)
    y = jnp.where(tick.due, window.restarted(carry.point.y), carry.point.y)
    return carry._replace(point=carry.point.moved_to(y))
