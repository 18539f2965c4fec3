"""What is to be solved, how, and the state that passes from one segment to the next.

A *period* runs from one sample of a clock with fixed times to the next. Events, latencies and the
breaks of several delays cut it into *segments*.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inspect.tables import Overrun
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.buffers import Buffer
from .._integrate.march import Mesh, march
from .._integrate.period import Control, March, Point
from .._layout import Layout
from .._memory.base import THROUGHOUT, Held, Memories
from .._memory.clock import Interval, Span, Tick
from .._method.equation import Field
from .._method.linalg import eps_of
from .._method.method import Method
from .._status import Status, first_failure, succeeded
from .._switching.watch import Sides
from .._trees import Record, choose, static


class Problem(Record):
    """The functions are the user's, then `Traced`, and after `set_up` on flat states."""

    f: Any
    linear_solve: Any
    memory: Memories
    span: Span
    valid: Array | bool  # Whether the arguments passed the checks that had to wait for run time.
    layout: Layout = static()
    advanced: bool = static()  # Whether y is read inside a period, and not at its start.
    has_coarse_times: bool = static()  # Whether t may be rounded enough to matter.
    integrand: Any = None
    mass: Any = None  # The user's matrix. After `set_up`, a `Mass` if that is singular.
    # These come from `set_up`.
    integral_layout: Any = static(default=None)
    switches: Any = None
    watch: Any = None
    save_rules: dict[str, Any] = dataclasses.field(default_factory=dict)  # See `buffers`.
    # For buffers without rows: (the cursor, the time reached) -> the cursor, after each segment.
    on_period: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def events(self) -> list[int]:
        return self.memory.having("condition")

    @property
    def windows(self) -> list[int]:
        return self.memory.having("modes")

    @property
    def jumping(self) -> list[int]:
        return sorted({*self.memory.having("jump"), *self.memory.having("impulses")})

    @property
    def is_neutral(self) -> bool:
        return any(self.memory.parts[i].derivative for i in self.memory.having("derivative"))

    @property
    def is_lone(self) -> bool:
        """Whether all that happens at a boundary happens at one time, derivatives included."""
        return len(self.memory.parts) <= 1 and not self.memory.having("latency")

    @property
    def is_cut(self) -> bool:
        """Whether a period may have several segments."""
        return bool(self.events or self.memory.having("latency") or self.span.breaks)

    def field(self, held: tuple[Held, ...], interval: Interval, within: Any = THROUGHOUT) -> Field:
        source = self.memory.source(held, interval.offset, within)
        extras = {"integrand": self.integrand, "switches": self.switches, "mass": self.mass}
        return Field(self.f, self.linear_solve, interval.start, source, **extras)


class Pause(NamedTuple):
    """A solve idles from the first boundary at which it has reached either limit."""

    segments: Any
    effort: Any  # Roughly, in arithmetic operations.
    since: Any = None  # The work from before the call, which does not count.


class Solver(Record):
    method: Method
    mesh: Mesh
    segments: int = static()  # How many to scan. Those past the end are idle.
    pause: Pause | None = None
    checkpoint: bool = static(default=False)
    sample_at_end: bool = static(default=True)  # Whether a sample at t1 is taken, or left due.
    keep: tuple[str, ...] = static(default=())  # Which fields of `Segment`.
    march: Callable[..., March] = static(default=march)


class Report(NamedTuple):
    """The end of a segment as a user sees it. At t1 or an event, it moves with that time."""

    y: Array
    integral: Any
    offset: Any  # If periods are cut, or there are constraints.


class Carry(NamedTuple):
    point: Point
    held: tuple[Held, ...]
    integral: Point | None
    ticks: tuple[Tick, ...]
    sides: Sides | None
    n: Array  # The period,
    fraction: Array  # and where in it `point` lies,
    shift: Array | None  # but for this time, which is 0 and has a derivative.
    offset: Array  # The same from the origin of the clock, with no derivative.
    report: Report
    completed: Array  # How many segments.
    events: Array  # How many of each.
    is_finished: Array
    control: Control
    buffers: dict[str, Buffer]
    overrun: Overrun | None = None  # What it failed by, if `update` or `jump` reads a table.
    scrutiny: Any = None  # Of y0, if there are constraints.
    fading: Any = None  # See `March`.


class Segment(NamedTuple):
    """What can be kept of each."""

    source: Any = None  # Of z, without any delay.
    start: Any = None  # y and what was held, before its samples were taken.
    before: Any = None  # y at its end, before any jump,
    report: Any = None  # and after.
    ticks: Any = None  # At its end.
    opening: Any = None  # y and that of the report, once they suit its z.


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


def is_stopped(problem: Problem, carry: Carry) -> Array:
    """Whether a terminal event has happened."""
    is_terminal = [problem.memory.parts[i].terminal for i in problem.events]
    return jnp.any(jnp.array(is_terminal, bool) & (carry.events > 0))


def accuracy_of(mesh: Mesh, y: Array) -> Array:
    """How far the end of a march may be from a smooth function of its start."""
    rtol = mesh.tolerance.rtol if isinstance(mesh, AdaptiveMesh) else jnp.zeros((), y.dtype)
    return jnp.maximum(64 * eps_of(y), rtol)
