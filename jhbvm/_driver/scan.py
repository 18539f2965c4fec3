"""The scan over periods: hold a value, march to the next sample, jump."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._period.error_control import ErrorControl
from .._period.march import Course, Mesh, Period, Sum, march
from .._period.sinks import Filer, Sink, file_all, spare_row
from .._status import Stats, Status, first_failure, no_work, succeeded
from .._step.equation import Field, Solver
from .._tracing import trees
from .._tracing.closure import Closure
from .._tracing.kernel import with_stand_in
from .._tracing.loop import FINGERPRINT
from .._tracing.poison import contained
from .._tracing.trees import Tree
from .grid import Interval, Place
from .holding import Held, Nothing
from .plan import Plan
from .roots import fixed_point

_MOST_GROUPED_SIZE, _MOST_GROUPED_K = 8, 12


class Problem(NamedTuple):
    """Everything that a solve depends on, apart from its start."""

    f: Closure
    linear_solve: Closure | None
    jump: Closure | None
    holding: Nothing
    mesh: Mesh
    plan: Plan
    filers: dict[str, Filer]


class Options(NamedTuple):
    solver: Solver
    periods: int
    advanced: bool  # Whether y is read inside the period, and not at its start.
    movable: bool  # Whether the times may carry derivatives.
    checkpoint: bool = False
    sample_at_end: bool = True  # Whether a sample at t1 is held, and not left due.
    keep: tuple[str, ...] = ()  # The fields of `Summary` that are wanted for each period.
    after_period: Callable[["Problem", "Carry"], "Carry"] | None = None


class Carry(NamedTuple):
    x: Sum
    held: Held
    due: Array  # Whether this period's sample is still to be taken.
    course: Course
    sinks: dict[str, Sink]
    n: Array
    offset: Array  # The time of x, from the origin.
    shown: Array  # x.y, but with its derivative as a value at t1.


class Summary(NamedTuple):
    y: Array
    z: Tree
    interval: Interval


def integrate(options: Options, problem: Problem, start: Carry) -> tuple[Carry, dict[str, Tree]]:
    """The last good state, and a summary of each period. The caller marks failures."""

    def with_probe(moving: Tree, args: tuple[Problem, Carry]) -> Tree:
        problem, start = args
        if isinstance(problem.mesh, ErrorControl):
            probed = tuple(leaf is not None for leaf in moving[0].f.captured)
            problem = problem._replace(mesh=dataclasses.replace(problem.mesh, probed=probed))
        return _scan_periods(options, problem, start)

    def by_sweeps_alone(args: tuple[Problem, Carry]) -> tuple[Tree, Array]:
        hasty = options._replace(solver=options.solver._replace(preconditioner=None))
        end, summaries = _scan_periods(hasty, *args)
        return (end, summaries), succeeded(end.course.status)

    shortcut = by_sweeps_alone if _suits_groups(options, problem, start.x.y) else None
    return with_stand_in(
        lambda args: _scan_periods(options, *args), with_probe, (problem, start), shortcut
    )


def _suits_groups(options: Options, problem: Problem, y: Array) -> bool:
    """Whether the members of a batch gain by sharing vector instructions: they must take the same
    steps, and be too small to fill those alone."""
    is_alike = not problem.mesh.has_choices and not options.advanced
    is_small = y.size <= _MOST_GROUPED_SIZE and options.solver.scheme.k <= _MOST_GROUPED_K
    return is_alike and is_small and options.solver.sweeps_first


def _scan_periods(options: Options, problem: Problem, start: Carry) -> tuple[Carry, Tree]:
    body = functools.partial(_cross_period, options, problem)

    def scan(carry: Carry, count: int) -> tuple[Carry, Tree]:
        rows = problem.plan.grid.rows(carry.n + jnp.arange(count))
        return lax.scan(body, carry, rows, length=count)

    count = options.periods + 1  # One more only takes the sample at t1.
    if not options.checkpoint:
        end, summaries = scan(start, count)
    else:  # Reverse mode keeps the start of √n blocks, and the inside of one.
        size = math.isqrt(count)
        policy = jax.checkpoint_policies.save_only_these_names(FINGERPRINT)
        block = jax.checkpoint(lambda carry, _: scan(carry, size), prevent_cse=False, policy=policy)
        end, blocks = lax.scan(block, start, length=-(-count // size))
        summaries = jax.tree.map(lambda x: lax.collapse(x, 0, 2), blocks)
    summaries = jax.tree.map(lambda x: x[: options.periods], summaries)
    unfinished = problem.plan.end.n - start.n >= options.periods
    return failing(end, unfinished, Status.MAX_PERIODS), summaries


def _cross_period(
    options: Options, problem: Problem, carry: Carry, row: Tree
) -> tuple[Carry, Tree]:
    plan, n = problem.plan, carry.n
    interval = plan.grid.interval(n, row)
    in_span = (n <= plan.end.n) & (n - plan.begin.n < options.periods)
    is_ok = succeeded(carry.course.status)
    wanted = in_span & is_ok
    # An advanced reading waits for its period, which this solve may never enter.
    may_sample = is_ok if options.sample_at_end and not options.advanced else wanted
    carry = _take_sample(options, problem, carry, interval, may_sample & carry.due)
    period = _period(problem, carry, interval)
    carry, arrived = _march(options, problem, carry, period, wanted)
    at_sample = arrived & ((n < plan.end.n) | plan.end.on_sample)
    carry = _arrive(options, problem, carry, period, interval, at_sample)
    if options.after_period is not None:
        carry = options.after_period(problem, carry)
    summary = Summary(carry.shown, carry.held.z, interval)
    return carry._replace(n=n + 1), {name: getattr(summary, name) for name in options.keep}


def _period(problem: Problem, carry: Carry, interval: Interval) -> Period:
    plan, n = problem.plan, carry.n

    def fraction(place: Place, offset: Array, otherwise: float) -> Array:
        """The snapped value, with the derivative of the true one."""
        true = (offset - interval.offset) / jnp.where(interval.length == 0, 1, interval.length)
        moves = (n == place.n) & ~place.on_sample
        fixed = jnp.where(n == place.n, place.fraction, otherwise)
        return fixed + jnp.where(moves & (interval.length != 0), _derivative_only(true), 0)

    end = fraction(plan.end, plan.offset1, 1.0)
    return Period(
        field=Field(
            problem.f, problem.linear_solve, interval.start, problem.holding.source(carry.held, n)
        ),
        mesh=problem.mesh,
        number=(n - plan.begin.n).astype(float),
        offset=lax.stop_gradient(interval.offset),
        length=interval.length,
        begin=fraction(plan.begin, plan.offset0, 0.0),
        end=end,
        slack=lax.stop_gradient(plan.clock.slack(interval.offset + end * interval.length)),
        filers={},
    )


def _march(
    options: Options, problem: Problem, carry: Carry, period: Period, wanted: Array
) -> tuple[Carry, Array]:
    """March with every sink attached, and say whether the end was reached."""
    sinks = {name: sink for name, sink in carry.sinks.items() if name in problem.filers}
    filers = problem.filers
    if carry.held.present is not None:
        sinks["present"], filers = carry.held.present, {**filers, "present": _FILE_ALL}
    x, end, sinks = march(
        options.solver, period._replace(filers=filers), carry.x, carry.course, sinks, wanted
    )
    present = sinks.pop("present", None)
    offset = lax.stop_gradient(period.offset + end.reached * period.length)
    carry = carry._replace(
        x=x,
        held=carry.held._replace(present=present),
        course=end.course,
        sinks={**carry.sinks, **sinks},
        offset=jnp.where(wanted, offset, carry.offset),
        shown=jnp.where(wanted, x.y, carry.shown),
    )
    if present is not None:
        carry = failing(carry, present.cursor > spare_row(present), Status.DELAY_FULL)
    return carry, wanted & succeeded(carry.course.status)


_FILE_ALL = jax.tree_util.Partial(file_all)


def _take_sample(
    options: Options, problem: Problem, carry: Carry, interval: Interval, wanted: Array
) -> Carry:
    def holding(reading: Array) -> Held:
        return problem.holding.hold(carry.held, carry.n, interval.start, reading)

    reading = carry.x.y
    if options.advanced:
        carry, reading = _read_ahead(options, problem, carry, interval, holding, wanted)
        wanted &= succeeded(carry.course.status)
    held = lax.cond(wanted, holding, lambda _: carry.held, reading)
    return carry._replace(held=held, due=carry.due & ~wanted)


def _read_ahead(
    options: Options,
    problem: Problem,
    carry: Carry,
    interval: Interval,
    holding: Callable[[Array], Held],
    wanted: Array,
) -> tuple[Carry, Array]:
    """Find the reading r which, when it is held, leads y to r at the time of the reading."""

    def outcome_of(reading: Array) -> tuple[Array, tuple[Array, Stats]]:
        period = _period(problem, carry._replace(held=holding(reading)), interval)
        period = period._replace(begin=jnp.zeros_like(period.begin), end=interval.at)
        course = carry.course._replace(stats=no_work())
        x, end, _ = march(options.solver, period, carry.x, course, {}, wanted)
        is_good = succeeded(end.course.status)
        at_sample = wanted & is_good & interval.closed & (interval.at == 1)
        y = after_jump(problem.jump, carry.n + 1, interval.stop, x.y, at_sample)
        return y, (is_good, end.course.stats._replace(steps=jnp.zeros((), int)))

    root = fixed_point(outcome_of, carry.x.y, accuracy_of(problem.mesh, carry.x.y), wanted)
    course = carry.course._replace(stats=trees.add(carry.course.stats, root.work))
    return failing(
        carry._replace(course=course), wanted & ~root.found, Status.NO_HELD_VALUE
    ), root.x


def accuracy_of(mesh: Mesh, y: Array) -> Array:
    """How far the end of a march may be from a smooth function of its start."""
    rounding = jnp.asarray(64 * jnp.finfo(y.dtype).eps, y.dtype)
    return jnp.maximum(rounding, mesh.rtol) if isinstance(mesh, ErrorControl) else rounding


def _arrive(
    options: Options,
    problem: Problem,
    carry: Carry,
    period: Period,
    interval: Interval,
    at_sample: Array,
) -> Carry:
    jump = functools.partial(after_jump, problem.jump, carry.n + 1, interval.stop)
    y = jump(carry.x.y, at_sample)
    shown = jnp.where(at_sample, y, carry.shown)
    if options.movable:
        # If t1 was snapped to this sample, y1 must still move with t1, and the state must not.
        overshoot = _derivative_only(problem.plan.offset1 - interval.offset - interval.length)
        shown = lax.cond(
            at_sample & (carry.n == problem.plan.end.n),
            lambda: jump(_drift(period.field, period.length, carry.x.y, overshoot), at_sample),
            lambda: shown,
        )
    x = Sum(y, jnp.where(y == carry.x.y, carry.x.remainder, 0))
    carry = carry._replace(x=x, shown=shown, due=carry.due | at_sample)
    return failing(carry, ~jnp.all(jnp.isfinite(y)), Status.NON_FINITE)


def after_jump(jump: Closure | None, n: Array, t: Array, y: Array, wanted: Array) -> Array:
    if jump is None:
        return y
    return lax.cond(wanted, lambda: contained(lambda c: c[0](*c[1:]), (jump, n, t, y)), lambda: y)


def _drift(field: Field, t: Array, y: Array, h: Array) -> Array:
    """The flow over a time h that is zero but for its derivatives, by the classical RK4 step."""
    inside = t - lax.stop_gradient(2 * jnp.finfo(y.dtype).eps * (jnp.abs(field.start) + t))

    def stage(slope: Array, c: Array) -> tuple[Array, Array]:
        slope = field(inside + c * h, y + (c * h).astype(y.dtype) * slope)
        return slope, slope

    slopes = lax.scan(stage, jnp.zeros_like(y), jnp.array([0, 0.5, 0.5, 1], h.dtype))[1]
    mean = (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    return jnp.where(jnp.isfinite(mean), y + h.astype(y.dtype) * mean, y)


def _derivative_only(x: Array) -> Array:
    return x - lax.stop_gradient(x)


def failing(carry: Carry, failed: Array, status: Any) -> Carry:
    """Record a failure, unless there has been one."""
    old = carry.course.status
    new = first_failure((~succeeded(old), old), (failed, status))
    return carry._replace(course=carry.course._replace(status=new))
