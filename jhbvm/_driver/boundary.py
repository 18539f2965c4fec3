"""What happens where a segment ends: latencies run out, y jumps, and then the samples are taken.

Each of these acts at its own time. That is the time of the boundary, but its derivative may differ,
so the state is `_moved` there first.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.nan import call_guarded
from .._autodiff.rules import as_if
from .._inspect.tables import Doubt, Overrun, doubt_about, reads_tables
from .._memory.base import replaced
from .._memory.clock import Interval, Tick
from .._method.equation import Field
from .._method.linalg import eps_of
from .._status import Status, succeeded
from .._switching.saltation import derivative_only, flow, state_in
from .._trees import Tree, choose
from .problem import Carry, Problem, Report, Solver, failing, failing_by, is_stopped
from .timetable import Leg, end_of


def arrive(
    problem: Problem, solver: Solver, carry: Carry, leg: Leg, fired: Array, arrived: Array
) -> tuple[Carry, Array]:
    """Everything up to the samples, which are left due. Also y before it all, as in a `Report`."""
    span, interval, n = problem.span, leg.interval, carry.n
    at_end = arrived & (carry.fraction == end_of(span, n, interval))
    at_t1, at_sample = at_end & (n == span.end.n), at_end & ((n < span.end.n) | span.end.on_sample)
    carry = _with_ticks(problem, solver, carry, leg, fired & arrived, at_sample)
    stopped, now = is_stopped(problem, carry), _offset_of(carry, interval)
    own = now
    for index in reversed(problem.events):
        is_its = carry.ticks[index].due & arrived & (stopped | ~at_end)
        own = jnp.where(is_its, carry.ticks[index].offset, own)
    move = functools.partial(_moved, problem, solver, interval, -1)
    carry = move(carry, own, arrived) if problem.events else carry
    before = _joined(carry)

    carry = _take_effect(problem, move, carry, arrived, carry.ticks)
    for index in _jumping(problem):
        tick = carry.ticks[index]._replace(due=carry.ticks[index].due & arrived)
        carry = carry if _is_lone(problem) else move(carry, tick.offset, tick.due)
        y, overrun = _jumped(problem.memory.parts[index], tick, carry.point.y)
        remainder = jnp.where(y == carry.point.y, carry.point.remainder, 0)
        carry = carry._replace(point=carry.point._replace(y=y, remainder=remainder))
        carry = failing_by(carry, overrun)
    carry = carry if _is_lone(problem) else move(carry, own, arrived)
    after, size = _joined(carry), problem.layout.size

    if span.movable:  # If t1 was snapped to this sample, y1 must still move with t1.
        snapped, past = at_t1 & at_sample & ~stopped, derivative_only(span.offset1 - now)
        before = _flowed(
            problem, solver, interval, -1, carry._replace(shift=None), before, past, snapped
        )
        jumps = functools.partial(after_jumps, problem, carry.ticks)
        after = lax.cond(
            snapped, lambda: jnp.append(jumps(before[:size]), before[size:]), lambda: after
        )
        own = jnp.where(snapped, now + past, own)
    report = Report(after[:size], carry.integral and after[size:], own if problem.is_cut else None)
    return carry._replace(
        n=n + at_sample.astype(int),
        fraction=jnp.where(at_sample, 0, carry.fraction),
        report=choose(arrived, report, carry.report),
        completed=carry.completed + arrived.astype(int),
        is_finished=carry.is_finished | at_t1 | stopped,
    ), before[:size]


def take_samples(
    problem: Problem, solver: Solver, carry: Carry, interval: Interval, wanted: Array, reading: Tree
) -> Carry:
    """Those that are due. They read y, unless they are given a `reading`."""
    memory, move = problem.memory, functools.partial(_moved, problem, solver, interval, 1)
    ticks = [tick._replace(due=tick.due & wanted) for tick in carry.ticks]
    for index, (part, tick) in enumerate(zip(memory.parts, ticks, strict=True)):
        echoes = carry.held[index].echoes
        own = tick.offset if echoes is None else tick.offset + echoes.lag
        if not _is_lone(problem):
            carry = _echoed(move(carry, own, tick.due), own, tick.due, but=index)
        held, others = carry.held[index], memory.others(carry.held, index, tick.offset)
        y = carry.point.y if reading is None else reading
        held = lax.cond(tick.due, part.sample, lambda held, *_: held, held, tick, y, others)
        if echoes is not None:
            lag = jnp.where(tick.due, _lag_of_others(problem, ticks, index), echoes.lag)
            held = held._replace(echoes=held.echoes._replace(lag=lag))
        carry = carry._replace(held=replaced(carry.held, index, held))
    has_acted = wanted & jnp.any(jnp.array([tick.due for tick in ticks], bool))
    carry = _take_effect(problem, move, carry, has_acted)
    if carry.shift is not None:  # Back to the mesh, unless the solve has ended at an event.
        own = _offset_of(carry, interval)
        own = (
            jnp.where(is_stopped(problem, carry), carry.report.offset, own)
            if problem.events
            else own
        )
        carry = move(carry, own, wanted & (has_acted | bool(memory.having("latency"))))
    return carry._replace(
        ticks=tuple(tick._replace(due=tick.due & ~wanted) for tick in carry.ticks)
    )


def after_jumps(problem: Problem, ticks: Sequence[Tick], y: Array) -> Array:
    for index in _jumping(problem):
        y, _ = _jumped(problem.memory.parts[index], ticks[index], y)
    return y


def has_jumps(problem: Problem) -> bool:
    return bool(_jumping(problem))


def has_shifts(problem: Problem) -> bool:
    """Whether anything acts at a time that may move apart from the mesh."""
    return problem.is_cut or (problem.span.movable and not _is_lone(problem))


def _is_lone(problem: Problem) -> bool:
    return len(problem.memory.parts) <= 1 and not problem.memory.having("latency")


def _jumping(problem: Problem) -> list[int]:
    return sorted({*problem.memory.having("jump"), *problem.memory.having("impulses")})


def _jumped(part: Tree, tick: Tick, y: Array) -> tuple[Array, Overrun | None]:
    """It is NaN if it rests on a value from past the end of a table. That read comes second."""
    if getattr(part, "impulses", None) is not None:
        y = jnp.where(tick.due, y + tick.row.impulse, y)
    if part.jump is None:
        return y, None
    after = lax.cond(tick.due, lambda: call_guarded(part.jump, tick.n, tick.t, y), lambda: y)
    if not reads_tables(part.jump):
        return after, None
    overrun = doubt_about(part.jump, (tick.n, tick.t), y, Doubt.none(y)).cause.only_if(tick.due)
    return jnp.where(overrun.happened, jnp.nan, after), overrun


def _with_ticks(
    problem: Problem, solver: Solver, carry: Carry, leg: Leg, fired: Array, at_sample: Array
) -> Carry:
    ticks = [
        old if new is None else choose(at_sample & new.due, new, old)
        for old, new in zip(carry.ticks, leg.ticks, strict=True)
    ]
    interval, counts = leg.interval, carry.events + fired.astype(int)
    t = carry.fraction * interval.length
    for k, index in enumerate(problem.events):
        args = (
            problem.watch,
            problem.field(carry.held, interval),
            carry.sides,
            t,
            carry.point.y,
            interval.length,
        )
        delay = functools.partial(_delay_of_event, k)
        own = t + as_if(delay, (fired[k], *args), jnp.zeros(()), solver.method.tuning.native)
        new = Tick(fired[k], ticks[index].n + 1, interval.start + own, interval.offset + own)
        ticks[index] = choose(fired[k], new, ticks[index])
        carry = failing(
            carry, counts[k] > problem.memory.parts[index].max_events, Status.MAX_EVENTS
        )
    return carry._replace(ticks=tuple(ticks), events=counts)


def _delay_of_event(k: int, args: Tree) -> Array:
    fired, watch, field, sides, *where = args
    delay = functools.partial(watch.delay_of_event, k, watch.locked(field, sides.levels), *where)
    return lax.cond(fired, delay, lambda: jnp.zeros(()))


def _take_effect(
    problem: Problem, move: Tree, carry: Carry, wanted: Array, ticks: Tree = None
) -> Carry:
    """Each z whose latency has run out. It has, if its next sample is among the `ticks`."""
    for index in problem.memory.having("latency"):
        coming = carry.held[index].coming
        near = 2 * lax.stop_gradient(problem.span.clock).slack(carry.offset)
        is_time = (coming.offset <= carry.offset + near) | (ticks is not None and ticks[index].due)
        is_time &= wanted & coming.is_pending
        carry = _echoed(move(carry, coming.offset, is_time), coming.offset, is_time, but=index)
        held = carry.held[index]
        done = held._replace(z=coming.z, coming=coming._replace(is_pending=jnp.asarray(False)))
        carry = carry._replace(held=replaced(carry.held, index, choose(is_time, done, held)))
    return carry


def _echoed(carry: Carry, offset: Array, wanted: Array, but: int) -> Carry:
    """Tell every delay that another memory has acted."""
    held = [
        x if x.echoes is None or i == but else x._replace(echoes=x.echoes.noting(offset, wanted))
        for i, x in enumerate(carry.held)
    ]
    return carry._replace(held=tuple(held))


def _lag_of_others(problem: Problem, ticks: Sequence[Tick], index: int) -> Array:
    """What another memory does at a delay's sample is echoed at the delay's next."""
    offset = ticks[index].offset
    for other in [*range(len(ticks)), *_jumping(problem)]:  # A jump counts for more than a kink.
        offset = (
            offset if other == index else jnp.where(ticks[other].due, ticks[other].offset, offset)
        )
    return derivative_only(offset - ticks[index].offset)


def _offset_of(carry: Carry, interval: Interval) -> Array:
    return interval.offset + carry.fraction * interval.length


def _joined(carry: Carry) -> Array:
    return jnp.append(carry.point.y, carry.integral.y) if carry.integral else carry.point.y


def _moved(
    problem: Problem,
    solver: Solver,
    interval: Interval,
    side: int,
    carry: Carry,
    offset: Array,
    wanted: Array,
) -> Carry:
    if carry.shift is None:
        return carry
    shift, size = derivative_only(offset - _offset_of(carry, interval)), problem.layout.size
    x = _flowed(problem, solver, interval, side, carry, _joined(carry), shift - carry.shift, wanted)
    return carry._replace(
        point=carry.point._replace(y=x[:size]),
        integral=carry.integral and carry.integral._replace(y=x[size:]),
        shift=jnp.where(wanted, shift, carry.shift),
    )


def _flowed(
    problem: Problem,
    solver: Solver,
    interval: Interval,
    side: int,
    carry: Carry,
    x: Array,
    h: Array,
    wanted: Array,
) -> Array:
    """Over a time h that is 0 but for its derivatives. f may jump here, so it is told the side."""
    t = carry.fraction * interval.length
    t += side * lax.stop_gradient(2 * eps_of(x) * (jnp.abs(interval.start) + jnp.abs(t)))
    t = t if carry.shift is None else t + carry.shift
    watch = problem.watch if problem.watch and problem.watch.switches else None
    args = watch, watch and carry.sides, problem.field(carry.held, interval), t, x, h
    return as_if(
        _flow_if, (wanted & succeeded(carry.control.status), args), x, solver.method.tuning.native
    )


def _flow_if(args: Tree) -> Array:
    def run(watch: Tree, sides: Tree, field: Field, t: Array, x: Array, h: Array) -> Array:
        if watch is not None:
            now = lax.stop_gradient((field, sides, t, state_in(field, x)))
            field = watch.locked(field, lax.stop_gradient(watch).settle(*now).levels)
        return flow(field, t, x, h)

    return lax.cond(args[0], run, lambda *args: args[4], *args[1])
