"""What both meshes share: the period to be crossed, the state on the way, and an accepted step.

Mesh points are fractions of the period, and have no derivative. The period's length and the
fractions at which the march begins and ends do, so the mesh moves with them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.loop import add_row
from .._method.equation import Field, Step, accrued, increment
from .._method.method import Method
from .._method.newton import Accuracy, Reuse, nothing_to_reuse
from .._method.polynomial import EXTRAPOLATED, Piece, extrapolate
from .._method.step import Solved, solve_step
from .._status import succeeded, work
from .._switching.watch import Sides
from .._trees import Tree, choose, pick
from .buffers import Buffer
from .record import Mark

# Beyond a few of its own lengths, a step says nothing about the next.
_FARTHEST_GUESS = 4.0


class Period(NamedTuple):
    field: Field
    number: Array  # Counted from the first of the solve.
    offset: Array  # From the origin of the clock to the start of the period.
    length: Array
    begin: Array
    end: Array
    save_rules: dict[str, Callable[..., Tree]]  # One for each buffer.
    watch: Any = None  # If there are events, or switches to follow.
    segment: Array | None = None  # Counted from 1, with those that end inside a period.
    leads: dict[str, Array] | None = None  # For a buffer whose times count from before the period.
    follows_jump: Any = None  # Whether f jumps at the start of the step that is being saved.

    def step(self, y: Array, lower: Array, upper: Array) -> Step:
        # Equal in value, but `begin` and `end` carry derivatives. A step with no length, in which
        # a switch flips, may lie wholly at either.
        begin, end = self.begin, self.end
        lower = jnp.where(lower == begin, begin, jnp.where(lower == end, end, lower))
        upper = jnp.where(upper == end, end, jnp.where(upper == begin, begin, upper))
        return Step(self.field, t=lower * self.length, y=y, h=(upper - lower) * self.length)

    def piece(self, name: str, like: Piece, step: Step, gamma: Array) -> Piece:
        """The row for a buffer, with the fields and the leading components that it has."""
        t = step.t + self.leads[name] if self.leads and name in self.leads else step.t
        size = None if like.y is None else like.y.shape[-1]
        y, gamma = step.y[:size], gamma[:, :size]
        whole = self.number, t, step.h, y, gamma, self.segment, step.field.levels
        return pick(like, Piece(*whole))


class Point(NamedTuple):
    """Of the trajectory. Only y has a derivative."""

    y: Array
    remainder: Array  # What rounding has left out of y.
    peak: Array  # The largest that each component has been.

    @classmethod
    def at(cls, y: Array) -> "Point":
        return cls(y, remainder=jnp.zeros_like(y), peak=lax.stop_gradient(jnp.abs(y)))

    def plus(self, change: Array) -> "Point":
        """Kahan's summation, so that rounding errors do not pile up over millions of steps."""
        change = change + lax.stop_gradient(self.remainder)
        y = self.y + change
        return Point(y, *lax.stop_gradient((change - (y - self.y), jnp.maximum(self.peak, abs(y)))))

    def moved_to(self, y: Array) -> "Point":
        return self._replace(y=y, remainder=jnp.where(y == self.y, self.remainder, 0))


class Control(NamedTuple):
    """How the solve is going."""

    status: Array
    work: Array
    stiff: Array  # Whether the latest step needed Newton's iteration.
    step_size: Array  # To try next, or 0 for no opinion.
    jitter: Array | None = None  # If t is coarse: the most that |t| times a jump in y′ has been.
    lost: Any = None  # See `regrowth`.


class Watched(NamedTuple):
    sides: Sides
    fired: Array  # Which of the events ended the march.
    marked: Array
    marks: Mark | None = None  # If the march is to be replayed.


class March(NamedTuple):
    """The state within a period."""

    point: Point
    control: Control
    buffers: dict[str, Buffer]
    fraction: Array  # Of the period, at which `point` lies.
    steps: Array  # Accepted since the march began.
    running: Array
    record: Tree = None  # Of the accepted steps, if they are to be replayed.
    integral: Point | None = None
    watched: Any = None
    fading: Any = None  # What a fractional equation keeps of its past.

    @classmethod
    def at(
        cls, period: Period, point: Point, control: Control, sides: Sides | None, wanted: Array
    ) -> Self:
        running, zero = wanted & succeeded(control.status), jnp.zeros((), int)
        watched = sides and Watched(sides, jnp.zeros(len(period.watch.conditions), bool), zero)
        return cls(
            point, control, {}, lax.stop_gradient(period.begin), zero, running, watched=watched
        )

    def failing(self, status: Array) -> Self:
        """It stops, unless the status is OK."""
        control = self.control._replace(status=jnp.where(self.running, status, self.control.status))
        return self._replace(control=control, running=self.running & succeeded(status))


def advance(
    method: Method,
    period: Period,
    march: March,
    upper: Array,
    step: Step,
    solved: Solved,
    accepted: Array,
) -> March:
    """Count an attempt's work, and take the step if it is accepted. A failure ends the march."""
    old = march.control
    status = jnp.where(march.running, solved.status, old.status)
    # Without the barrier, XLA would compile the whole decision again for each use of it.
    status, accepted = lax.optimization_barrier((status, accepted & march.running))
    counted = work(steps=accepted & (step.h != 0), rejected=march.running & ~accepted)

    def save(name: str, rule: Callable[..., Tree], buffer: Buffer) -> Buffer:
        cursor, slot = rule(buffer.cursor, buffer.spare, period, upper, step.h)
        if buffer.rows is not None:
            piece = period.piece(name, buffer.rows, step, solved.gamma)
            buffer = buffer._replace(rows=add_row(buffer.rows, slot, piece, accepted))
        return buffer._replace(cursor=jnp.where(accepted, cursor, buffer.cursor))

    if (integral := march.integral) is not None:
        grown = integral.plus(accrued(method.rule, step, solved.gamma)[0])
        march = march._replace(integral=choose(accepted, grown, integral))
    return march._replace(
        point=choose(accepted, march.point.plus(increment(step, solved.gamma)), march.point),
        control=old._replace(
            status=status,
            work=old.work + solved.work + counted,
            stiff=jnp.where(accepted, solved.used_newton, old.stiff),
        ),
        buffers={k: save(k, rule, march.buffers[k]) for k, rule in period.save_rules.items()},
        fraction=jnp.where(accepted, upper, march.fraction),
        steps=march.steps + accepted.astype(int),
        running=march.running & succeeded(status) & ~(accepted & (upper == period.end)),
    )


class WarmStart(NamedTuple):
    """What one step passes on to the next. Its first coefficients give the guess."""

    gamma: Array
    h: Array
    reuse: Reuse

    @classmethod
    def at_sample(cls, method: Method, y: Array, with_reference: bool = False) -> "WarmStart":
        """y′ jumps at a sample, so the step before it is no guide."""
        gamma = jnp.zeros((min(method.scheme.s, EXTRAPOLATED), y.size), y.dtype)
        reuse = nothing_to_reuse(method, method.scheme.s + with_reference, y, 1 + with_reference)
        return cls(gamma, jnp.ones((), float), reuse)

    @classmethod
    def after(cls, step: Step, solved: Solved, reuse: Reuse) -> "WarmStart":
        """Where the problem is stiff, zero is the better guess."""
        return cls(jnp.where(reuse.stiff.any(), 0, solved.gamma[:EXTRAPOLATED]), step.h, reuse)

    def guess(self, method: Method, h: Array) -> Array:
        ratio = jnp.minimum(jnp.abs(h / jnp.where(self.h == 0, 1, self.h)), _FARTHEST_GUESS)
        return extrapolate(self.gamma, ratio, method.scheme.s)


def solve_next(
    method: Method, step: Step, accuracy: Accuracy, warm: WarmStart, wanted: Array
) -> tuple[Solved, WarmStart]:
    guess = warm.guess(method, step.h)
    solved, reuse = solve_step(method, step, accuracy, guess, warm.reuse, wanted)
    return solved, WarmStart.after(step, solved, reuse)
