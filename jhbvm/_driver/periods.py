"""The scan over periods, with the held value in its carry."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inspect.dependence import entries_read
from .._inspect.tables import Overrun
from .._integrate.buffers import Buffer, EveryStep
from .._integrate.march import DECISIONS, march
from .._integrate.period import March, Period
from .._memory.base import Held
from .._method.equation import Field
from .._method.linalg import eps_of
from .._status import Stats, Status, succeeded
from .._trees import Tree, any_leaf
from .advanced import read_ahead
from .problem import (
    Carry,
    Problem,
    Solver,
    after_jump,
    derivative_only,
    failing,
    failing_by,
    period_of,
)


def integrate(problem: Problem, solver: Solver, start: Carry) -> tuple[Carry, dict[str, Tree]]:
    """The last good state, and what `solver.keep` names. The caller puts NaN past a failure."""
    body = functools.partial(_cross_period, problem, solver)

    def scan(carry: Carry, count: int) -> tuple[Carry, Tree]:
        following = problem.span.clock.rows(carry.n + 1 + jnp.arange(count))
        return lax.scan(body, carry, following, length=count)

    count = solver.periods + 1  # One more only takes the sample at t1.
    if not solver.checkpoint:
        end, kept = scan(start, count)
    else:  # Reverse mode keeps the start of √n blocks, and the inside of one.
        size = math.isqrt(count)
        policy = jax.checkpoint_policies.save_only_these_names(DECISIONS)
        block = jax.checkpoint(lambda carry, _: scan(carry, size), prevent_cse=False, policy=policy)
        end, blocks = lax.scan(block, start, length=-(-count // size))
        kept = jax.tree.map(lambda x: lax.collapse(x, 0, 2), blocks)
    unfinished = (end.completed == solver.periods) & (problem.span.end.n >= start.n + end.completed)
    kept = jax.tree.map(lambda x: x[: solver.periods], kept)
    return failing(end, unfinished, Status.MAX_PERIODS), kept


def _cross_period(problem: Problem, solver: Solver, carry: Carry, row: Tree) -> tuple[Carry, Tree]:
    span, n, is_ok = problem.span, carry.n, succeeded(carry.control.status)
    is_next = (n - span.begin.n == carry.completed) & (carry.completed < solver.periods)
    wanted = is_ok & is_next & (n <= span.end.n)
    if solver.pause is not None:
        effort = _effort(problem, carry.control.work - solver.pause.since)
        wanted &= (carry.completed < solver.pause.periods) & (effort < solver.pause.effort)
    # An advanced reading waits for its period, which this solve may never enter.
    may_sample = is_ok if solver.sample_at_end and not problem.advanced else wanted
    carry = _take_sample(problem, solver, carry, may_sample & carry.due)
    carry = failing_by(carry, _overrun_in_use(problem, carry.held, wanted))
    period = period_of(problem, carry)
    carry = _march(problem, solver, carry, period, wanted)
    arrived = wanted & succeeded(carry.control.status)
    carry = _arrive(problem, carry, period, arrived & ((n < span.end.n) | span.end.on_sample))
    if problem.jump is not None or solver.checkpoint:  # Neither a jump nor a replay has a status.
        carry = failing(carry, ~jnp.all(jnp.isfinite(carry.point.y)), Status.NON_FINITE)
    kept = {name: {"y": carry.y1, "z": carry.held.z}[name] for name in solver.keep}
    carry = carry._replace(completed=carry.completed + arrived.astype(int))
    return carry._replace(n=n + 1, interval=span.clock.interval(n + 1, row)), kept


def _effort(problem: Problem, work: Array) -> Array:
    """An evaluation of f is taken to touch each value that f closes over."""
    size, stats = problem.layout.size, Stats(*work.astype(float))
    evaluation = 16 + 8 * size + sum(jnp.size(x) for x in problem.f.captured)
    return stats.evaluations * float(evaluation) + stats.factorisations * float(size) ** 2.5


def _take_sample(problem: Problem, solver: Solver, carry: Carry, wanted: Array) -> Carry:
    reading = carry.point.y
    if problem.advanced:
        carry, reading = read_ahead(problem, solver, carry, wanted)
        wanted &= succeeded(carry.control.status)
    sample = functools.partial(problem.memory.sample, carry.held, carry.n, carry.interval.start)
    held = lax.cond(wanted, sample, lambda _: carry.held, reading)
    return carry._replace(held=held, due=carry.due & ~wanted)


def _overrun_in_use(problem: Problem, held: Held, wanted: Array) -> Overrun | None:
    """A value from past the end of a table may rest in z, so long as f does not get to read it."""
    if held.doubt is None:
        return None
    used = jax.tree.map(
        jnp.logical_and, held.doubt.entries, entries_read(problem.f, (0, 0), held.z)
    )
    return held.doubt.cause.only_if(wanted & ~problem.span.is_empty & any_leaf(lambda x: x, used))


def _march(problem: Problem, solver: Solver, carry: Carry, period: Period, wanted: Array) -> Carry:
    rules = dict(problem.save_rules)
    buffers = {name: carry.buffers[name] for name in rules}
    if carry.held.present is not None:  # A delay saves this period's steps for the next.
        buffers["delay"], rules["delay"] = carry.held.present, EveryStep()
    start = March.at(period.begin, carry.point, carry.control, buffers, wanted)
    period = period._replace(save_rules=rules)
    end = march(solver.method, solver.mesh, period, start, solver.checkpoint)
    present = end.buffers.pop("delay", None)
    offset = jnp.where(wanted, period.offset + end.fraction * period.length, carry.offset)
    offset, buffers = lax.stop_gradient(offset), carry.buffers | end.buffers
    for name, report in problem.on_period.items():
        buffers[name] = Buffer(report(buffers[name].cursor, offset), None)
    carry = carry._replace(
        point=end.point,
        held=carry.held._replace(present=present),
        offset=offset,
        y1=jnp.where(wanted, end.point.y, carry.y1),
        control=end.control,
        buffers=buffers,
    )
    if present is None:
        return carry
    return failing(carry, present.cursor > present.spare, Status.DELAY_FULL)


def _arrive(problem: Problem, carry: Carry, period: Period, at_sample: Array) -> Carry:
    span, interval, point = problem.span, carry.interval, carry.point
    jump = functools.partial(after_jump, problem, carry.n + 1, interval.stop, wanted=at_sample)
    carry = carry._replace(due=carry.due | at_sample)
    if problem.jump is not None:
        y, overrun = jump(point.y)
        jumped = point._replace(y=y, remainder=jnp.where(y == point.y, point.remainder, 0))
        carry = carry._replace(point=jumped, y1=jnp.where(at_sample, y, carry.y1))
        carry = failing_by(carry, overrun)
    if not span.movable:
        return carry
    # If t1 was snapped to this sample, y1 must still move with t1, and the state must not.
    overshoot = derivative_only(span.offset1 - interval.offset - interval.length)
    y1 = lax.cond(
        at_sample & (carry.n == span.end.n),
        lambda: jump(_flow(period.field, period.length, point.y, overshoot))[0],
        lambda: carry.y1,
    )
    return carry._replace(y1=y1)


def _flow(field: Field, t: Array, y: Array, h: Array) -> Array:
    """Over a time h that is zero but for its derivatives, by the classical Runge-Kutta step."""
    inside = t - lax.stop_gradient(2 * eps_of(y) * (jnp.abs(field.start) + t))

    def stage(slope: Array, c: Array) -> tuple[Array, Array]:
        slope = field(inside + c * h, y + (c * h).astype(y.dtype) * slope)
        return slope, slope

    slopes = lax.scan(stage, jnp.zeros_like(y), jnp.array([0, 0.5, 0.5, 1], h.dtype))[1]
    mean = (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    return jnp.where(jnp.isfinite(mean), y + h.astype(y.dtype) * mean, y)
