"""What is to be solved, how, and the state that passes from one segment to the next.

A *period* runs from one sample of a clock with fixed times to the next. Other *stops*, which are
events, latencies and the breaks of several delays, cut it into *segments*.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._integrate.buffers import Buffer
from .._integrate.mesh import Mesh
from .._integrate.segment import Control, Point
from .._integrate.tolerance import Tolerance
from .._layout import Layout
from .._memory.clock import Instant, Interval, Span
from .._memory.protocol import THROUGHOUT, Held, Memories, Source, replaced
from .._method.field import Field
from .._method.method import Method
from .._status import Failure, first_failure, succeeded
from .._switching.watch import Sides, Watch
from .._trees import Record, Tree, static


class Setting(Record):
    """The memories, the times and the shape of the state: all of a problem but its equation."""

    memory: Memories
    span: Span
    layout: Layout = static()
    has_coarse_times: bool = static()  # Whether t may be rounded enough to matter.

    @property
    def events(self) -> list[int]:
        """The indices of the memories that have a trigger."""
        return list(self.memory.triggers)

    @property
    def is_cut(self) -> bool:
        """Whether a period may have several segments."""
        return bool(self.events or self.memory.stopping or self.span.breaks)


class InitialCheck(NamedTuple):
    """The check that y0 meets the constraints of a singular mass matrix."""

    tolerance: Tolerance
    is_due: Array  # It is false if y0 already suits the z from before the first samples.


class Problem(Setting):
    """A problem on flat states, with every function traced."""

    rhs: Field  # The right side of the equation. Its `start` and `held` are left for `field`.
    integral_layout: Layout | None = static(default=None)
    watch: Watch | None = None
    initial_check: InitialCheck | None = None

    def field(self, held: tuple[Held, ...], interval: Interval, within: Tree = THROUGHOUT) -> Field:
        """Return the field in a period, with z made from what is held."""
        source = self.memory.source(held, interval.offset, within)
        return self.rhs._replace(start=interval.start, held=source)


class Keep(Record):
    """What a solve keeps for its results, on the way."""

    # The names of the fields to keep of each segment's `Log`.
    log: tuple[str, ...] = static(default=())
    # The rule that picks the row of each buffer for a step.
    rules: dict[str, Any] = dataclasses.field(default_factory=dict)
    # For buffers that are only a cursor: (the cursor, the offset reached) -> the next cursor.
    on_segment: dict[str, Any] = dataclasses.field(default_factory=dict)


class Solver(Record):
    """How a problem is to be solved."""

    method: Method
    mesh: Mesh
    segments: int = static()  # How many segments to scan. Those past the end are idle.
    checkpoint: bool = static(default=False)
    sample_at_end: bool = static(default=True)  # Whether a sample at t1 is taken, or left due.
    keep: Keep = dataclasses.field(default_factory=Keep)
    # If given, a pytree that takes (problem, carry), and says whether to enter another segment.
    may_go_on: Callable[[Problem, Any], Array] | None = None


class Position(NamedTuple):
    """Where the state of a solve lies."""

    n: Array  # The number of its period.
    fraction: Array  # The part of that period that has been crossed.
    offset: Array  # The same time from the origin of the clock, with no derivative.
    shift: Array | None  # 0, with the derivatives of how far the state has flowed on from there.


class Tally(NamedTuple):
    """How far a solve has got."""

    segments: Array  # How many segments are complete.
    events: Array  # How often each event has fired.
    is_finished: Array


class Report(NamedTuple):
    """The end of a segment as a user sees it. At t1 or an event, it moves with that time."""

    y: Array
    integral: Array | None
    offset: Any  # Its time, which is None unless periods are cut or there are constraints.

    @classmethod
    def of(cls, point: Point, offset: Array | None) -> "Report":
        return cls(point.y, None if point.integral is None else point.integral.y, offset)


class Carry(NamedTuple):
    """The state of the scan over segments."""

    point: Point
    held: tuple[Held, ...]  # The held value of each memory.
    instants: tuple[Instant, ...]  # The latest sample of each memory.
    sides: Sides | None  # Which side each switch and condition is on.
    position: Position
    report: Report
    tally: Tally
    control: Control
    buffers: dict[str, Buffer]
    figures: Array  # The two numbers that the message of a failure may quote.

    def at(self, **changes: Any) -> "Carry":
        """Return the carry with these fields of its position changed."""
        return self._replace(position=self.position._replace(**changes))

    def with_control(self, **changes: Any) -> "Carry":
        """Return the carry with these fields of its control changed."""
        return self._replace(control=self.control._replace(**changes))

    def holding(self, index: int, held: Held) -> "Carry":
        """Return the carry with what one memory holds replaced."""
        return self._replace(held=replaced(self.held, index, held))

    @property
    def is_ok(self) -> Array:
        return succeeded(self.control.status)

    def failing(self, failure: Failure | None, wanted: Array | bool = True) -> "Carry":
        """Return the carry with this failure recorded, if it happened and is the first."""
        if failure is None:
            return self
        is_new = self.is_ok & wanted & failure.happened
        status = first_failure((is_new, failure.status), (True, self.control.status))
        if failure.figures is None:
            return self.with_control(status=status)
        figures = lax.stop_gradient(jnp.stack([x.astype(float) for x in failure.figures]))
        return self.with_control(status=status)._replace(
            figures=jnp.where(is_new, figures, self.figures)
        )


class Log(NamedTuple):
    """What can be kept of each segment."""

    source: Source  # What z was made from, with None for each memory that reads earlier steps.
    # y, what is held and the latest samples, before its own samples were taken.
    start: tuple[Array, tuple[Held, ...], tuple[Instant, ...]]
    opening: tuple[Array, Array]  # y and the y of the report, once they suit its z.
    before: Array  # y at its end, before any jump.
    report: Report  # The end of the segment, after those jumps.
    instants: tuple[Instant, ...]  # The latest samples, at its end.

    def only(self, names: tuple[str, ...]) -> "Log":
        """Return the partial tree that has just these fields."""
        return Log._make(x if name in names else None for name, x in self._asdict().items())


def is_stopped(problem: Problem, carry: Carry) -> Array:
    """Return whether a terminal event has happened."""
    is_terminal = [trigger.terminal for trigger in problem.memory.triggers.values()]
    return jnp.any(jnp.array(is_terminal, bool) & (carry.tally.events > 0))
