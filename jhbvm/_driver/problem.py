"""What is to be solved, how, and the state that passes from one period to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.nan import call_guarded
from .._inspect.tables import Doubt, Overrun, doubt_about, reads_tables
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.buffers import Buffer
from .._integrate.march import Mesh
from .._integrate.period import Control, Period, Point
from .._layout import Layout
from .._memory.base import Held, Memory
from .._memory.clock import Interval, Place, Span
from .._method.equation import Field
from .._method.linalg import eps_of
from .._method.method import Method
from .._status import Status, first_failure, succeeded
from .._trees import Record, choose, static


class Problem(Record):
    """The functions are the user's, until `set_up` traces them with `args`, on flat states."""

    f: Any
    linear_solve: Any
    jump: Any
    args: Any
    snapshot: Any  # Of `args`. It only tells compiled programs apart.
    memory: Memory
    span: Span
    valid: Array | bool  # Whether the arguments passed the checks that had to wait for run time.
    layout: Layout = static()
    advanced: bool = static()  # Whether y is read inside a period, and not at its start.
    has_coarse_times: bool = static()  # Whether t may be rounded enough to matter.
    save_rules: dict[str, Any] = dataclasses.field(default_factory=dict)  # See `buffers`.
    # For buffers without rows: (the cursor, the time reached) -> the cursor, after each period.
    on_period: dict[str, Any] = dataclasses.field(default_factory=dict)


class Pause(NamedTuple):
    """A solve idles from the first sample at which it has reached either limit."""

    periods: Any
    effort: Any  # Roughly, in arithmetic operations.
    since: Any = None  # The work from before the call, which does not count.


class Solver(Record):
    method: Method
    mesh: Mesh
    periods: int = static()  # How many to scan. Those past t1 are idle.
    pause: Pause | None = None
    checkpoint: bool = static(default=False)
    sample_at_end: bool = static(default=True)  # Whether a sample at t1 is taken, or left due.
    keep: tuple[str, ...] = static(default=())  # Which of "y" and "z" to keep from each period.


class Carry(NamedTuple):
    point: Point
    held: Held
    n: Array
    interval: Interval  # From the n-th sample to the next.
    due: Array  # Whether the n-th sample is still to be taken.
    completed: Array  # How many periods, the last of which may end at t1.
    offset: Array  # The time of `point`, from the origin of the clock.
    y1: Array  # `point.y`, but with its derivative as a value at t1.
    control: Control
    buffers: dict[str, Buffer]
    overrun: Overrun | None = None  # What it failed by, if `update` or `jump` reads a table.


def period_of(problem: Problem, carry: Carry) -> Period:
    """The part of the n-th period that lies between t0 and t1."""
    span, n, interval = problem.span, carry.n, carry.interval

    def fraction(place: Place, offset: Array, otherwise: float) -> Array:
        """The snapped value, with the derivative of the true one."""
        snapped = jnp.where(n == place.n, place.fraction, otherwise)
        if not span.movable:
            return snapped
        true = (offset - interval.offset) / jnp.where(interval.length == 0, 1, interval.length)
        moves = (n == place.n) & ~place.on_sample & (interval.length != 0)
        return snapped + jnp.where(moves, derivative_only(true), 0)

    held = problem.memory.source(carry.held, n)
    return Period(
        field=Field(problem.f, problem.linear_solve, interval.start, held),
        number=(n - span.begin.n).astype(float),
        offset=lax.stop_gradient(interval.offset),
        length=interval.length,
        begin=fraction(span.begin, span.offset0, 0.0),
        end=fraction(span.end, span.offset1, 1.0),
        save_rules={},
    )


def after_jump(
    problem: Problem, n: Array, t: Array, y: Array, wanted: Array
) -> tuple[Array, Overrun | None]:
    """It is NaN if it rests on a value from past the end of a table. That read comes second."""
    if problem.jump is None:
        return y, None
    after = lax.cond(wanted, lambda: call_guarded(problem.jump, n, t, y), lambda: y)
    if not reads_tables(problem.jump):
        return after, None
    overrun = doubt_about(problem.jump, (n, t), y, Doubt.none(y)).cause.only_if(wanted)
    return jnp.where(overrun.happened, jnp.nan, after), overrun


def failing(carry: Carry, failed: Array, status: Any) -> Carry:
    """Record a failure, unless there has been one."""
    old = carry.control.status
    new = first_failure((~succeeded(old), old), (failed, status))
    return carry._replace(control=carry.control._replace(status=new))


def failing_by(carry: Carry, overrun: Overrun | None) -> Carry:
    """The same for a read past the end of a table, if there was one."""
    if overrun is None:
        return carry
    first = choose(succeeded(carry.control.status), overrun, carry.overrun)
    return failing(carry._replace(overrun=first), overrun.happened, Status.OUT_OF_BOUNDS)


def accuracy_of(mesh: Mesh, y: Array) -> Array:
    """How far the end of a march may be from a smooth function of its start."""
    rtol = mesh.tolerance.rtol if isinstance(mesh, AdaptiveMesh) else jnp.zeros((), y.dtype)
    return jnp.maximum(64 * eps_of(y), rtol)


def derivative_only(x: Array) -> Array:
    return x - lax.stop_gradient(x)
