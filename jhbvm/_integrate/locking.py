"""The levels at which the switches of f are locked, from one step to the next."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._autodiff.control import only_if
from .._method.linalg import eps_of
from .._switching.watch import Sides
from .period import March, Period
from .record import Mark

# A locked branch may be undefined past its switch. After this many NaNs, f is let go for a step.
_MOST_UNDEFINED = 3


class Locks(NamedTuple):
    mark: Mark  # Of the coming step.
    previous: Mark
    waiting: Array  # The headings of switches that have been crossed, and are yet to flip.
    undefined: Array
    has_jumped: Array  # Whether any switch so far was more than a kink.

    @classmethod
    def none(cls, switches: int) -> Self:
        mark, zero = Mark.none(switches), jnp.zeros((), int)
        return cls(mark, mark, jnp.zeros(switches), zero, zero > 0)

    def at(
        self, period: Period, march: March, sides: Sides, h: Array, is_spent: Array | bool
    ) -> tuple[Self, Array]:
        """Also how far y′ has just jumped.

        For a step of about h, with these new `sides`. If the steps are nearly spent, and every
        switch has been a kink, the rest are left to error control."""
        if not (count := len(self.waiting)):
            return self, jnp.zeros_like(march.point.y)
        has_stayed = jnp.abs(sides.arguments - march.watched.sides.arguments) <= sides.slack
        is_free = (self.undefined >= _MOST_UNDEFINED) | (is_spent & ~self.has_jumped)
        mark = self.mark._replace(levels=sides.levels[:count], is_free=is_free)
        levels = jnp.stack([self.previous.levels, mark.levels])
        none = jnp.asarray(False), jnp.zeros_like(march.point.y)
        is_jump, leap = only_if(mark.flipped >= 0, lambda _: _jumps(period, march, levels, h), none)
        mark, has_jumped = mark._replace(is_jump=is_jump), self.has_jumped | is_jump
        waiting = jnp.where(has_stayed[:count], self.waiting, 0)
        return self._replace(mark=mark, waiting=waiting, has_jumped=has_jumped), leap

    def after_step(
        self, period: Period, levels: Array, heading: Array, is_at_once: Array, in_turn: bool
    ) -> tuple[Self, Array]:
        """Also the new levels. Switches that cross together may have to flip `in_turn`."""
        if not (count := len(self.waiting)):
            return self, levels
        waiting = self.waiting + heading
        first, flips = jnp.argmax(waiting != 0).astype(jnp.int32), waiting != 0
        if in_turn:
            flips &= jnp.arange(count, dtype=jnp.int32) == first
        is_staircase = period.field.switches.kinds.is_staircase
        # A level of 0 has no width, so there is no side to have come from, unless it is another
        # flip that has just put it there, as in a binary search.
        has_side = jnp.any(flips & (is_staircase | (levels != 0)))
        has_side |= flips.any() & is_at_once & (self.mark.flipped >= 0)
        new = self._replace(
            mark=self.mark._replace(flipped=jnp.where(has_side, first, -1), is_first=heading.any()),
            previous=self.mark,
            waiting=jnp.where(flips, 0, waiting),
            undefined=jnp.where(heading.any(), 0, jnp.minimum(self.undefined, _MOST_UNDEFINED - 1)),
        )
        return new, jnp.where(flips, jnp.where(is_staircase, levels + waiting, waiting), levels)


def _jumps(period: Period, march: March, levels: Array, h: Array) -> tuple[Array, Array]:
    """Whether f differs between these two rows of levels, and by how much."""
    field, t, y = period.field, march.fraction * period.length, march.point.y
    before, after = field.f.map(lambda x: field._replace(levels=x).rates(t, y), levels)
    h = jnp.abs(h).astype(y.dtype)
    size = jnp.pad(march.point.peak, (0, before.size - y.size)) + h * jnp.abs(before)
    leap = jnp.abs(after - before)
    return jnp.any(h * leap > eps_of(y) ** 0.5 * size), leap[: y.size]
