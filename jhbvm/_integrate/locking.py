"""The levels at which the switches of f are locked, from one step to the next."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import only_if
from .._method.linalg import eps_of, tiny_of
from .._switching.watch import Sides
from .._trees import irregular
from .record import Mark
from .segment import March, Segment

# A locked branch may be undefined past its switch. After this many NaNs, f is let go for a step.
_MOST_UNDEFINED = 3
_ABRUPT = 1e-4  # A change in f by this part of it is more than a kink makes.


class Locks(NamedTuple):
    """The levels of the switches, and the flips that are still to come."""

    mark: Mark  # The levels and flips of the coming step.
    previous: Mark  # Those of the step before.
    waiting: Array  # The headings of switches that have been crossed, and are yet to flip.
    undefined: Array  # How many attempts since the last crossing found the locked f undefined.
    has_jumped: Array  # Whether any switch so far was more than a kink.
    is_abrupt: Array  # Whether f has just jumped at a kink. It is then let go for a step.

    @classmethod
    def none(cls, switches: int) -> Self:
        mark, zero = Mark.none(switches), jnp.zeros((), int)
        return cls(mark, mark, jnp.zeros(switches), zero, zero > 0, zero > 0)

    def at(
        self,
        segment: Segment,
        march: March,
        old: Sides,
        sides: Sides,
        h: Array,
        is_spent: Array | bool,
    ) -> tuple[Self, March]:
        """Return the locks for a step of about h, and the march, given the `old` sides and the new
        ones. If the steps are nearly spent, and every switch has been a kink, the rest are left to
        error control."""
        if not (count := len(self.waiting)):
            return self, march
        has_stayed = jnp.abs(sides.arguments - old.arguments) <= sides.slack
        none = _Flipped(
            levels=sides.levels[:count],
            waiting=jnp.where(has_stayed[:count], self.waiting, 0),
            is_jump=jnp.asarray(False),
            leap=jnp.zeros_like(march.point.y),
            is_defined=jnp.asarray(True),
            is_abrupt=jnp.asarray(False),
        )
        judge = functools.partial(_judged, segment, march, self.previous.levels, h)
        flipped = only_if(self.mark.flipped >= 0, judge, none)
        is_abrupt = self.is_abrupt | flipped.is_abrupt
        is_free = (self.undefined >= _MOST_UNDEFINED) | (is_spent & ~self.has_jumped) | is_abrupt
        mark = self.mark._replace(levels=flipped.levels, is_free=is_free, is_jump=flipped.is_jump)
        has_jumped = self.has_jumped | flipped.is_jump
        new = self._replace(
            mark=mark, waiting=flipped.waiting, has_jumped=has_jumped, is_abrupt=is_abrupt
        )
        return new, _after(segment, march, flipped)

    def after_step(
        self, segment: Segment, levels: Array, heading: Array, is_at_once: Array, in_turn: bool
    ) -> tuple[Self, Array]:
        """Return the locks after a step that ends on these crossings, and the new levels. Switches
        that cross together may have to flip `in_turn`."""
        if not len(self.waiting):
            return self, levels
        waiting = self.waiting + heading
        first = jnp.argmax(waiting != 0).astype(jnp.int32)
        flips = _next_of(waiting) if in_turn else waiting != 0
        is_staircase = segment.field.switches.kinds.is_staircase
        # A level of 0 has no width, so there is no side to have come from, unless it is another
        # flip that has just put it there, as in a binary search.
        has_side = jnp.any(flips & (is_staircase | (levels != 0)))
        has_side |= flips.any() & is_at_once & (self.mark.flipped >= 0)
        new = self._replace(
            mark=self.mark._replace(flipped=jnp.where(has_side, first, -1), is_first=heading.any()),
            previous=self.mark,
            is_abrupt=self.is_abrupt & self.waiting.any(),
            waiting=jnp.where(flips, 0, waiting),
            undefined=jnp.where(heading.any(), 0, jnp.minimum(self.undefined, _MOST_UNDEFINED - 1)),
        )
        return new, _flipped(segment, levels, jnp.where(flips, waiting, 0))


def _next_of(waiting: Array) -> Array:
    """Return a mask of the first switch that is waiting to flip."""
    return (waiting != 0) & (jnp.arange(len(waiting)) == jnp.argmax(waiting != 0))


def _flipped(segment: Segment, levels: Array, heading: Array) -> Array:
    """Return the levels after each switch with a heading has flipped that way."""
    moved = jnp.where(segment.field.switches.kinds.is_staircase, levels + heading, heading)
    return jnp.where(heading == 0, levels, moved)


class _Flipped(NamedTuple):
    """What a flip has done to f."""

    levels: Array
    waiting: Array
    is_jump: Array
    leap: Array  # The size of the jump in each component of y′.
    is_defined: Array  # Whether f is defined at the new levels.
    is_abrupt: Array


def _judged(segment: Segment, march: March, previous: Array, h: Array, first: _Flipped) -> _Flipped:
    """Return what the last flip has done to f. Between two flips that belong together, as those of
    x < 0 and x ≥ 0 do, f may be undefined. They then count as one."""
    field, t, y = segment.field, march.fraction * segment.length, march.point.y
    h, atol = jnp.abs(h).astype(y.dtype), None if segment.watch is None else segment.watch.atol
    aside = y if atol is None else y + atol * irregular(y.shape, y.dtype)

    def judge(state: tuple[_Flipped, Array]) -> tuple[_Flipped, Array]:
        (levels, waiting, *_), _ = state
        each = jnp.stack([previous, levels, levels]), jnp.stack([y, y, aside])
        before, after, near = field.f.map(lambda x, y: field._replace(levels=x).rates(t, y), *each)
        size = jnp.pad(march.point.peak, (0, before.size - y.size)) + h * jnp.abs(before)
        leap, is_defined = jnp.abs(after - before), ~jnp.isnan(after).any()
        heading = jnp.where(_next_of(waiting) & ~is_defined, waiting, 0)
        is_jump = jnp.any(h * leap > eps_of(y) ** 0.5 * size)
        # Two kinks may bound a ramp too narrow to land in, as in v / max(|v|, 1e-300). Locked on
        # that, f would be so stiff as to hold y within atol, where no crossing is seen.
        are_kinks = jnp.all((levels == previous) | field.switches.kinds.is_kink)
        is_large = jnp.any(leap > _ABRUPT * jnp.abs(before).max()) & is_jump
        is_narrow = jnp.any(
            jnp.abs(near - after) > jnp.maximum(jnp.abs(before) / 8, size / h * _ABRUPT)
        )
        is_abrupt = are_kinks & (is_large | is_narrow | jnp.isnan(leap).any())
        levels = _flipped(segment, levels, heading)
        new = _Flipped(levels, waiting - heading, is_jump, leap[: y.size], is_defined, is_abrupt)
        return new, heading.any()

    return lax.while_loop(lambda state: state[1], judge, (first, jnp.asarray(True)))[0]


def _after(segment: Segment, march: March, flipped: _Flipped) -> March:
    """Return the march after a flip. f may be 0/0 right on a switch, as v/|v| is, so y then moves
    off it by a rounding."""
    y, control = march.point.y, march.control
    y = jnp.where(
        flipped.is_defined & ~flipped.is_abrupt, y, y * (1 + eps_of(y)) + tiny_of(y) ** 0.4
    )
    if control.jitter is not None:
        t = jnp.abs(segment.field.start + march.fraction * segment.length).astype(y.dtype)
        control = control._replace(jitter=jnp.fmax(control.jitter, t * flipped.leap))
    return march._replace(point=march.point.moved_to(y), control=control)
