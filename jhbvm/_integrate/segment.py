"""A segment, the stretch from one stop to the next, and the state of a march across it.

Mesh points are fractions of the period that holds the segment, and have no derivative. The length
of the period and the two ends of the segment do, so the mesh moves with them.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.loop import add_row
from .._method.basis import Basis
from .._method.equation import Step, accrued, polynomial_of
from .._method.field import Field
from .._method.newton import Reuse
from .._method.polynomial import Piece
from .._method.step import Solved
from .._status import succeeded, work
from .._switching.watch import Sides, Watch
from .._trees import Record, Tree, choose, pick
from .buffers import Buffer
from .record import Mark
from .regrowth import Lost


class Segment(NamedTuple):
    """What a march is to cross."""

    field: Field
    period: Array  # The number of its period, counted from the first of the solve.
    offset: Array  # The start of that period, from the origin of the clock.
    length: Array  # The length of that period.
    begin: Array  # The two ends of the segment, as fractions of the period.
    end: Array
    saving: "Saving"
    watch: Watch | None = None  # It is None unless there are events, or switches to land on.

    def step(self, y: Array, lower: Array, upper: Array) -> Step:
        """Return the step from y between two fractions of the period."""
        # These are equal in value, but `begin` and `end` carry derivatives. A step with no length,
        # in which a switch flips, may lie wholly at either.
        begin, end = self.begin, self.end
        lower = jnp.where(lower == begin, begin, jnp.where(lower == end, end, lower))
        upper = jnp.where(upper == end, end, jnp.where(upper == begin, begin, upper))
        return Step(self.field, t=lower * self.length, y=y, h=(upper - lower) * self.length)

    def piece(self, name: str, like: Piece, step: Step, polynomial: Array) -> Piece:
        """Return a step as a row of the buffer with this name, whose rows are `like` that."""
        leads = self.saving.leads
        t = step.t + leads[name] if name in leads else step.t
        size = None if like.y is None else like.y.shape[-1]
        s = None if like.gamma is None else like.gamma.shape[-2]
        y, gamma = step.y[:size], polynomial[:s, :size]
        whole = Piece(self.period, t, step.h, y, gamma, self.saving.segment, step.field.levels)
        return pick(like, whole)

    def locked(self, levels: Array | None, follows_jump: Array | None = None) -> "Segment":
        """Return the segment with its switches locked at these levels, for one step."""
        saving = self.saving._replace(follows_jump=follows_jump)
        return self._replace(field=self.field._replace(levels=levels), saving=saving)


class Saving(NamedTuple):
    """How the steps of a segment go into buffers, each of which has a name."""

    rules: dict[str, Callable[..., Tree]]  # The rule that picks the row of each buffer for a step.
    leads: dict[str, Array]  # For a buffer whose times count from so long before the period.
    segment: Array  # The number of this segment, counted from 1.
    follows_jump: Array | None = None  # Whether f jumps at the start of the step in hand.


class Point(Record):
    """A point of the trajectory. Only y has a derivative."""

    y: Array
    remainder: Array  # What rounding has left out of y.
    peak: Array  # The largest that each component has been.
    # The components that `integral` adds. f does not read them, so they need no iteration.
    integral: "Point | None"

    @classmethod
    def at(cls, y: Array, integral: "Point | None" = None) -> "Point":
        return Point(y, jnp.zeros_like(y), lax.stop_gradient(jnp.abs(y)), integral)

    def after(self, basis: Basis, step: Step, gamma: Array) -> Self:
        """Return the point at the end of a solved step."""
        integral = self.integral and self.integral.plus(accrued(basis, step, gamma)[0])
        return self.plus(basis.increment(step.h, gamma))._replace(integral=integral)

    def plus(self, change: Array) -> Self:
        """Add to y by Kahan's summation, so that rounding does not pile up over many steps."""
        change = change + lax.stop_gradient(self.remainder)
        y = self.y + change
        remainder, peak = lax.stop_gradient((change - (y - self.y), jnp.maximum(self.peak, abs(y))))
        return self._replace(y=y, remainder=remainder, peak=peak)

    def moved_to(self, y: Array) -> Self:
        """Return the point after y has jumped."""
        return self._replace(y=y, remainder=jnp.where(y == self.y, self.remainder, 0))

    @property
    def whole(self) -> Array:
        """The state with all its components: y, followed by any integral."""
        return jnp.append(self.y, self.integral.y) if self.integral else self.y

    def with_whole(self, x: Array) -> Self:
        """Return the point with x for its `whole`, which may differ only in its derivatives."""
        size = self.y.size
        integral = self.integral and self.integral._replace(y=x[size:])
        return self._replace(y=x[:size], integral=integral)

    @property
    def peaks(self) -> Array:
        """The largest that each entry of `whole` has been. y may have just jumped."""
        peak = jnp.maximum(self.peak, jnp.abs(self.y))
        return jnp.append(peak, self.integral.peak) if self.integral else peak

    @property
    def moving(self) -> Tree:
        """The pattern of the leaves that have derivatives."""
        integral = self.integral and self.integral.moving
        return self._replace(y=True, remainder=None, peak=None, integral=integral)


class Control(NamedTuple):
    """How the solve is going."""

    status: Array
    work: Array
    stiff: Array  # Whether the latest step needed Newton's iteration.
    step_size: Array  # The length to try next, or 0 if the mesh has no opinion.
    lost: Lost | None = None  # The components that have decayed past their accuracy.
    jitter: Array | None = None  # If t is coarse: the most that |t| times a jump in y′ has been.
    reuse: Reuse | None = None  # Newton's factors, if they pass from one segment to the next.


class Watched(NamedTuple):
    """What a march has seen of its switches and events."""

    sides: Sides
    fired: Array  # Which of the events ended the march.
    marked: Array  # How many marks it has made.
    marks: Mark | None = None  # The marks themselves, if the march is to be replayed.


class March(NamedTuple):
    """The state on the way across a segment."""

    point: Point
    control: Control
    buffers: dict[str, Buffer]
    fraction: Array  # The fraction of the period at which `point` lies.
    steps: Array  # How many have been accepted since the march began.
    running: Array
    record: Tree = None  # What the mesh keeps of those steps, if they are to be replayed.
    watched: Watched | None = None

    @classmethod
    def at(
        cls, segment: Segment, point: Point, control: Control, sides: Sides | None, wanted: Array
    ) -> Self:
        """Return a march at the start of the segment. It stands still unless it is `wanted`."""
        running, zero, watched = wanted & succeeded(control.status), jnp.zeros((), int), None
        if sides is not None and segment.watch is not None:
            watched = Watched(sides, jnp.zeros(len(segment.watch.conditions), bool), zero)
        return cls(
            point, control, {}, lax.stop_gradient(segment.begin), zero, running, watched=watched
        )

    def failing(self, status: Array) -> Self:
        """Return the march stopped with this status, unless that is OK."""
        control = self.control._replace(status=jnp.where(self.running, status, self.control.status))
        return self._replace(control=control, running=self.running & succeeded(status))


def advance(
    basis: Basis,
    segment: Segment,
    march: March,
    upper: Array,
    step: Step,
    solved: Solved,
    accepted: Array,
) -> March:
    """Count an attempt's work, and move on to `upper` if it is accepted. Returns the new march,
    which has stopped if the step failed or reached the end of the segment."""
    old = march.control
    status = jnp.where(march.running, solved.status, old.status)
    # Without the barrier, XLA would compile the whole decision again for each use of it.
    status, accepted = lax.optimization_barrier((status, accepted & march.running))
    counted = work(steps=accepted & (step.h != 0), rejected=march.running & ~accepted)

    def save(name: str, buffer: Buffer) -> Buffer:
        rule = segment.saving.rules[name]
        cursor, slot = rule(buffer.cursor, buffer.spare, segment, upper, step.h)
        if buffer.rows is not None:
            piece = segment.piece(name, buffer.rows, step, polynomial_of(basis, step, solved.gamma))
            buffer = buffer._replace(rows=add_row(buffer.rows, slot, piece, accepted))
        return buffer._replace(cursor=jnp.where(accepted, cursor, buffer.cursor))

    return march._replace(
        point=choose(accepted, march.point.after(basis, step, solved.gamma), march.point),
        control=old._replace(
            status=status,
            work=old.work + solved.work + counted,
            stiff=jnp.where(accepted, solved.used_newton, old.stiff),
        ),
        buffers={name: save(name, buffer) for name, buffer in march.buffers.items()},
        fraction=jnp.where(accepted, upper, march.fraction),
        steps=march.steps + accepted.astype(int),
        running=march.running & succeeded(status) & ~(accepted & (upper == segment.end)),
    )
