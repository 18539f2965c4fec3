"""Ending a step on a crossing.

A step is taken with the switches locked, so it is smooth even if it goes past one. Its polynomial
shows where that was, and it is taken again to there. That is Newton's method for the length of the
step, and the time that it finds has the order of the method.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import only_if
from .._method.equation import Step
from .._method.linalg import eps_of, eps_of_time
from .._method.method import Method
from .._method.polynomial import truncate
from .._method.step import Solved
from .._status import Status, first_failure, succeeded
from .._switching.crossing import Crossing, bracket, first_crossing, grid
from .._switching.watch import Sides, Sighting
from .._trees import choose, write_row
from .period import March, Period, advance
from .record import Mark

# This near to either end of a step, as a power of ε, its polynomial is as good as a step.
_NEAR = 0.6
_LEAST_KEPT = 1 / 8  # So it is anywhere if it is exact, unless most of its rounding comes later.
_REACH = 1.02  # How much longer a step that fell short may become,
_FREE_TRIES, _MOST_TRIES = 8, 48  # in its first few tries.
# A locked branch may be undefined past its switch. After this many NaNs, f is let go for a step.
_MOST_UNDEFINED = 3
# Crossings in a row, without getting clear by this much noise or this part of a step.
_STALLS_OF_EVENT, _STALLS_OF_SWITCH, _CLEAR, _PROGRESS = 3, 6, 16, 1e-3


class Landing(NamedTuple):
    """What one attempt at a step passes on to the next."""

    tries: Array  # If not 0, it aims at a crossing,
    aim: Array
    guess: Array  # and has this guess of γ.
    waiting: Array  # The headings of switches that have been crossed, and are yet to flip.
    mark: Mark  # Of the coming step.
    previous: Mark
    undefined: Array
    has_jumped: Array  # Whether any switch so far was more than a kink.
    has_leapt: Array  # Which conditions have jumped through zero, right between two steps.

    @classmethod
    def at_sample(cls, method: Method, period: Period, y: Array) -> "Landing | None":
        if period.watch is None:
            return None
        zero, waiting = jnp.zeros((), int), jnp.zeros(period.watch.switches)
        guess, mark = jnp.zeros((method.scheme.s, y.size), y.dtype), Mark.none(len(waiting))
        none = jnp.zeros(len(waiting) + len(period.watch.conditions), bool)
        return cls(zero, jnp.zeros(()), guess, waiting, mark, mark, zero, zero > 0, none)

    def begin(
        self, period: Period, march: March, planned: Array, is_spent: Array | bool
    ) -> tuple[Self, March, Period, Array]:
        """Also the period with f locked, and the end of the step. If the steps are nearly spent,
        and every switch has been a kink, the rest are left to error control."""
        watch, watched, count = period.watch, march.watched, len(self.waiting)
        t, y = march.fraction * period.length, march.point.y
        sides = watch.settle(period.field, watched.sides, t, y)
        is_event = (jnp.arange(len(sides.levels)) >= count) & (march.steps > 0)
        has_leapt = is_event & (sides.levels * watched.sides.levels < 0)
        sides = choose(march.running & ~has_leapt, sides, watched.sides)
        has_stayed = jnp.abs(sides.arguments - watched.sides.arguments) <= sides.slack
        is_spent |= watch.is_recorded and 4 * watched.marked > 3 * watch.room
        is_free = (self.undefined >= _MOST_UNDEFINED) | (is_spent & ~self.has_jumped)
        mark = self.mark._replace(levels=sides.levels[:count], is_free=is_free & (count > 0))
        new = self._replace(
            waiting=jnp.where(has_stayed[:count], self.waiting, 0), mark=mark, has_leapt=has_leapt
        )
        upper = jnp.where(self.tries > 0, self.aim, planned)
        upper = jnp.where(new.waiting.any(), march.fraction, upper)
        if count:
            is_asked = (mark.flipped >= 0) & ~self.has_jumped
            jumps = only_if(
                is_asked, lambda _: new._jumps(period, march, planned), is_asked & False
            )
            new = new._replace(has_jumped=self.has_jumped | jumps)
        march = march._replace(watched=watched._replace(sides=sides))
        return new, march, period._replace(field=watch.locked(period.field, mark.in_force)), upper

    def _jumps(self, period: Period, march: March, planned: Array) -> Array:
        field, t, y = period.field, march.fraction * period.length, march.point.y
        levels = jnp.stack([self.previous.levels, self.mark.levels])
        before, after = field.f.map(lambda x: field._replace(levels=x).rates(t, y), levels)
        h = jnp.abs((planned - march.fraction) * period.length).astype(y.dtype)
        size = jnp.pad(march.point.peak, (0, before.size - y.size)) + h * jnp.abs(before)
        return jnp.any(h * jnp.abs(after - before) > eps_of(y) ** 0.5 * size)

    def sight(
        self, period: Period, march: March, step: Step, solved: Solved, is_exact: Array | bool
    ) -> tuple[Sighting, Solved]:
        """`is_exact` says that the polynomial is as good inside the step as at its end. The step
        fails if a condition is undefined along it."""
        levels = jnp.append(self.mark.in_force, march.watched.sides.levels[len(self.waiting) :])
        sighting = period.watch.sight(step, solved.gamma, levels, self.has_leapt)
        failures = (
            (~succeeded(solved.status), solved.status),
            (sighting.is_undefined, Status.NON_FINITE),
        )
        status = first_failure(*failures)
        sighting = sighting._replace(
            is_undefined=status == int(Status.NON_FINITE), is_exact=sighting.is_exact & is_exact
        )
        return sighting, solved._replace(status=status)

    def advance(
        self,
        method: Method,
        period: Period,
        march: March,
        ends: tuple[Array, Array],
        solved: Solved,
        sighting: Sighting,
        is_good: Array,
    ) -> tuple[Self, March]:
        """Take a good step up to its first crossing if that is near an end, or else aim there.
        `ends` are where the mesh would end it, and where it does end."""
        (planned, upper), lower, ranges = ends, march.fraction, sighting.ranges
        is_looking = is_good & march.running & (upper != lower)
        sighting = sighting._replace(
            ranges=ranges._replace(is_watched=ranges.is_watched & is_looking)
        )
        crossing, aim, is_near, doubt = self._aim(
            period, lower, ends, sighting, eps_of(solved.gamma)
        )
        accepted = is_good & march.running & (is_near | (self.tries >= _MOST_TRIES))
        part = ((aim - lower) / jnp.where(is_looking, upper - lower, 1)).astype(solved.gamma.dtype)
        gamma = jnp.where(aim == upper, solved.gamma, truncate(method.rule, solved.gamma, part))
        step = period.step(march.point.y, lower, aim)
        after = advance(method, period, march, aim, step, solved._replace(gamma=gamma), accepted)

        sides = march.watched.sides
        sides = sides._replace(levels=jnp.where(ranges.is_event, ranges.levels, sides.levels))
        is_long = aim - lower > _PROGRESS * (planned - lower)
        moved = _sides_at(crossing, sighting, sides.stalls, doubt, is_long)
        sides = choose(accepted & is_looking, moved, sides)
        # With no crossing before it, only an event can share the end of the period.
        is_met = accepted & (crossing.found | (ranges.is_event & (aim == period.end)))
        heading, sides = lax.optimization_barrier((jnp.where(is_met, crossing.heading, 0), sides))
        mark = self.mark._replace(step=(march.steps + 1).astype(jnp.int32), upper=aim)
        after = _noted(
            after, mark, accepted & (mark.differs_from(self.previous) | (aim != planned))
        )
        taken = self._replace(
            tries=jnp.zeros_like(self.tries),
            previous=mark,
            undefined=jnp.where(heading.any(), 0, jnp.minimum(self.undefined, _MOST_UNDEFINED - 1)),
        )
        retry = self._replace(
            tries=jnp.where(is_good, self.tries + 1, 0),
            aim=aim,
            guess=gamma,
            undefined=self.undefined + sighting.is_undefined.astype(int),
        )
        after = after._replace(watched=after.watched._replace(sides=sides))
        return choose(accepted, taken, retry)._cross(period, after, heading, accepted)

    def _aim(
        self,
        period: Period,
        lower: Array,
        ends: tuple[Array, Array],
        sighting: Sighting,
        eps: float,
    ) -> tuple[Crossing, Array, Array, Array]:
        """The first crossing, where the step should end, whether this one is near enough to that,
        and over what part of it the arguments there are in doubt."""
        planned, upper = ends
        width = jnp.where(upper == lower, 1, upper - lower)
        scale = jnp.abs(period.field.start / jnp.where(period.length == 0, 1, period.length))
        blur = 4 * eps_of_time() * (upper + scale) / width  # Rounding, as a part of the step.
        room = (planned - lower) / width
        reach = jnp.where(self.tries < _FREE_TRIES, jnp.clip(room, 1, _REACH), 1)
        # Without the barriers, XLA would compile these values again for each use of them.
        crossing = first_crossing(sighting.samples, sighting.ranges, reach, blur)
        crossing, blur, room = lax.optimization_barrier((crossing, blur, room))
        c, gap = crossing.c, jnp.minimum(crossing.c, jnp.abs(1 - crossing.c))
        near, doubt = eps**_NEAR * room + blur, gap + 2 * blur
        is_exact = sighting.is_exact & (c >= _LEAST_KEPT)
        gap, doubt = jnp.where(is_exact, 0, gap), jnp.where(is_exact, 2 * blur, doubt)
        if period.watch.conditions:  # Close in on a jump in a condition, and end just past it.
            is_suspect = sighting.is_rough & sighting.ranges.is_event
            is_jump, before, after = bracket(sighting.samples, crossing, is_suspect)
            closer = jnp.where(
                after - before <= near, after + blur, jnp.where(before > 0, before, after)
            )
            c, gap, doubt = choose(is_jump, (closer, after - before, 0.0), (c, gap, doubt))
        aim = jnp.minimum(lower + c * (upper - lower), planned)
        aim = jnp.where(planned - aim <= 2 * blur * width, planned, aim)
        return crossing, *lax.optimization_barrier(
            (jnp.where(crossing.found, aim, upper), gap <= near, doubt)
        )

    def _cross(
        self, period: Period, march: March, heading: Array, accepted: Array
    ) -> tuple[Self, March]:
        """Events end the march. If there are none, switches flip: in turn, for a derivative."""
        watched, count = march.watched, len(self.waiting)
        levels, fired = watched.sides.levels, heading[count:] != 0
        stalls = watched.sides.stalls + (heading != 0).astype(int)
        new, flips = self, jnp.zeros(0, bool)
        if count:
            waiting = jnp.where(fired.any(), 0, self.waiting + heading[:count])
            first = jnp.argmax(waiting != 0).astype(jnp.int32)
            is_its_turn = (
                jnp.arange(count, dtype=jnp.int32) == first if period.watch.is_recorded else True
            )
            flips = accepted & (waiting != 0) & is_its_turn
            is_staircase = period.field.switches.kinds.is_staircase
            flipped = jnp.where(is_staircase, levels[:count] + waiting, waiting)
            # A level of 0 has no width, so there is no side to have come from.
            has_side = jnp.any(flips & (is_staircase | (levels[:count] != 0)))
            mark = self.mark._replace(
                flipped=jnp.where(has_side, first, -1), is_first=heading.any()
            )
            new = self._replace(
                waiting=jnp.where(flips, 0, waiting), mark=choose(accepted, mark, self.mark)
            )
            levels = jnp.append(jnp.where(flips, flipped, levels[:count]), levels[count:])
        levels = jnp.append(levels[:count], jnp.where(fired, 0, levels[count:]))
        status = first_failure(
            (~succeeded(march.control.status), march.control.status),
            (accepted & jnp.any(stalls[count:] >= _STALLS_OF_EVENT), Status.EVENTS_ACCUMULATE),
            (accepted & jnp.any(stalls[:count] >= _STALLS_OF_SWITCH), Status.SLIDING),
            (watched.marked > period.watch.room, Status.RECORD_FULL),
        )
        sides = watched.sides._replace(levels=levels, stalls=stalls)
        return new, march._replace(
            control=march.control._replace(status=status),
            running=(march.running | flips.any()) & ~fired.any() & succeeded(status),
            watched=watched._replace(sides=sides, fired=watched.fired | fired),
        )


def _sides_at(
    crossing: Crossing, sighting: Sighting, stalls: Array, doubt: Array, is_long: Array
) -> Sides:
    """`doubt` is the part of the step over which the values are not to be trusted."""
    noise, nodes = sighting.ranges.noise, grid(len(sighting.samples) - 1).nodes[1:, None]
    is_clear = jnp.abs(sighting.samples[1:] - crossing.values[None]) > _CLEAR * noise[None]
    has_left = is_long | jnp.any(is_clear & (nodes < crossing.c), axis=0)
    slack = 2 * _CLEAR * noise + doubt * jnp.abs(crossing.slopes)
    slack = jnp.where(sighting.ranges.has_leapt & (crossing.heading != 0), -1, slack)
    return Sides(crossing.levels, crossing.values, slack, jnp.where(has_left, 0, stalls))


def _noted(march: March, mark: Mark, wanted: Array) -> March:
    watched = march.watched
    if watched.marks is None:
        return march
    marks = write_row(
        watched.marks, watched.marked, mark._replace(step=jnp.where(wanted, mark.step, 0))
    )
    return march._replace(
        watched=watched._replace(marks=marks, marked=watched.marked + wanted.astype(int))
    )
