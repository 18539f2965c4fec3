"""Ending a step on a crossing.

A step is taken with the switches locked, so it is smooth even if it goes past one. Its polynomial
shows where that was, and it is taken again to there. That is Newton's method for the length of the
step, and the time that it finds has the order of the method.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._method.equation import Step
from .._method.linalg import eps_of, finite_or_zero
from .._method.method import Method
from .._method.polynomial import truncate
from .._method.step import Solved
from .._status import Status, first_failure, succeeded
from .._switching.search import Found, search
from .._switching.windows import Sampler
from .._trees import choose, write_row
from .aiming import MOST_STALLS, Aim, Ends, aim_at
from .locking import Locks
from .period import March, Period, advance
from .record import Mark

_FREE_TRIES, _MOST_TRIES = 8, 48  # After the first few, a step may only get shorter.
# A test such as v == 0 may hold only for an instant, so it is read this far into a step.
# A very short step counts as this part of its period, or rounding would swallow that distance.
_MOMENT = 2.0**-10


class Landing(NamedTuple):
    """What one attempt at a step passes on to the next."""

    tries: Array  # If not 0, it aims at a crossing,
    aim: Array
    guess: Array  # and has this guess of γ.
    locks: Locks
    has_leapt: Array  # Which conditions have jumped through zero, right between two steps.

    @classmethod
    def at_sample(cls, method: Method, period: Period, y: Array) -> "Landing | None":
        if (watch := period.watch) is None:
            return None
        guess = jnp.zeros((method.scheme.s, y.size), y.dtype)
        none = jnp.zeros(watch.switches + len(watch.conditions), bool)
        return cls(jnp.zeros((), int), jnp.zeros(()), guess, Locks.none(watch.switches), none)

    def begin(
        self, period: Period, march: March, planned: Array, is_spent: Array | bool
    ) -> tuple[Self, March, Period, Array]:
        """Also the period with f locked, and the end of the step."""
        watch, old, t = period.watch, march.watched, march.fraction * period.length
        if period.field.mass is not None and watch.switches:
            found = watch.consistent(period.field, old.sides, t, march.point.y, march.running)
            march = march._replace(point=march.point.moved_to(found.y)).failing(found.status)
        h = (planned - march.fraction) * period.length
        moment = _MOMENT * jnp.maximum(planned - march.fraction, _MOMENT) * period.length
        sides = watch.settle(period.field, old.sides, t, march.point.y, moment)
        has_leapt = watch.is_event & (march.steps > 0) & (sides.levels * old.sides.levels < 0)
        sides = choose(march.running & ~has_leapt, sides, old.sides)
        is_spent = is_spent | (4 * old.marked > 3 * watch.room)
        locks, march = self.locks.at(period, march, sides, h, is_spent)
        sides = sides._replace(levels=jnp.append(locks.mark.levels, sides.levels[watch.switches :]))
        upper = jnp.where(self.tries > 0, self.aim, planned)
        field = watch.for_step(period.field, locks.mark.in_force)
        return (
            self._replace(locks=locks, has_leapt=has_leapt),
            march._replace(watched=old._replace(sides=sides)),
            period._replace(field=field, follows_jump=locks.mark.is_jump),
            jnp.where(locks.waiting.any(), march.fraction, upper),  # A flip takes no time.
        )

    def first_guess(self, step: Step, usual: Array) -> Array:
        """Of γ. With none at all, every stage would start on any tie that holds only in passing."""
        field = step.field
        if field.levels is not None and field.switches.kinds.is_tie.any():
            slope = field._replace(levels=self.locks.mark.levels).slope(step.t, step.y)
            usual = jnp.where(usual.any(), usual, usual.at[0].set(finite_or_zero(slope) / 1024))
        return jnp.where(self.tries > 0, self.guess, usual)

    def search(
        self, period: Period, march: March, ends: Ends, solved: Solved, wanted: Array
    ) -> tuple[Found, Solved]:
        """For the first crossing. The step fails if an argument is undefined along it."""
        step, gamma = period.step(march.point.y, ends.lower, ends.upper), solved.gamma
        limits = ends.limits(period, eps_of(gamma), self.tries < _FREE_TRIES)
        wanted &= march.running & succeeded(solved.status) & (ends.upper != ends.lower)
        sides = march.watched.sides
        found = search(Sampler.of(period.watch, step, gamma, sides), self.has_leapt, limits, wanted)
        # Ties are free in a step, but whatever happens at its end must know which of them held.
        levels = jnp.where(
            period.watch.kinds(period.field).is_tie, sides.levels, found.crossing.levels
        )
        found = found._replace(crossing=found.crossing._replace(levels=levels))
        status = first_failure(
            (~succeeded(solved.status), solved.status),
            (found.is_undefined, Status.NON_FINITE),
            (~found.is_complete, Status.NOT_CONVERGED),
        )
        is_exact = found.is_exact & (period.field.mass is None)  # Only its end meets constraints.
        found = found._replace(is_undefined=status == int(Status.NON_FINITE), is_exact=is_exact)
        return found, solved._replace(status=status)

    def advance(
        self,
        method: Method,
        period: Period,
        march: March,
        ends: Ends,
        solved: Solved,
        found: Found,
        is_good: Array,
    ) -> tuple["Landing", March]:
        """Take a good step up to its first crossing if that is near an end, or else aim there."""
        (lower, upper, planned), sides = ends, march.watched.sides
        is_good &= march.running
        has_length = is_good & (upper != lower)
        aim = aim_at(period, ends, found, sides.stalls, eps_of(solved.gamma))
        accepted = is_good & (aim.is_near | (self.tries >= _MOST_TRIES))

        part = (aim.upper - lower) / jnp.where(has_length, upper - lower, 1)
        cut = truncate(method.rule, solved.gamma, part.astype(solved.gamma.dtype))
        solved = solved._replace(gamma=jnp.where(aim.upper == upper, solved.gamma, cut))
        step = period.step(march.point.y, lower, aim.upper)
        after = advance(method, period, march, aim.upper, step, solved, accepted)
        mark = self.locks.mark._replace(step=(march.steps + 1).astype(jnp.int32), upper=aim.upper)
        is_news = mark.differs_from(self.locks.previous) | (aim.upper != planned)
        after = _marked(after, mark.packed(period.watch.has_small_levels), accepted & is_news)

        # A condition that starts from zero has chosen its side, whether or not the step is taken.
        sides = sides._replace(
            levels=jnp.where(period.watch.is_event, found.first_levels, sides.levels)
        )
        aim = aim._replace(sides=choose(accepted & has_length, aim.sides, sides))
        locks, after = _crossed(period, after, self.locks, aim, accepted)
        undefined = locks.undefined + found.is_undefined.astype(int)
        tries = jnp.where(is_good & ~accepted, self.tries + 1, 0)
        new = Landing(
            tries, aim.upper, solved.gamma, locks._replace(undefined=undefined), self.has_leapt
        )
        return new, after


def _crossed(
    period: Period, march: March, locks: Locks, aim: Aim, accepted: Array
) -> tuple[Locks, March]:
    """Events end the march. If there are none, switches flip and it goes on."""
    watched, count, (levels, *_, stalls) = march.watched, period.watch.switches, aim.sides
    fired = accepted & (aim.heading[count:] != 0)
    heading = jnp.where(fired.any(), 0, aim.heading[:count])
    # A derivative needs each jump alone, and so does the judging of their times.
    in_turn = period.watch.is_recorded or march.control.jitter is not None
    stepped = locks.after_step(period, levels[:count], heading, aim.is_at_once, in_turn)
    locks, flipped = choose(accepted, stepped, (locks, levels[:count]))
    sides = aim.sides._replace(levels=jnp.append(flipped, jnp.where(fired, 0, levels[count:])))
    is_stalled = accepted & (jnp.abs(stalls) >= MOST_STALLS)
    status = first_failure(
        (~succeeded(march.control.status), march.control.status),
        (jnp.any(is_stalled[count:]), Status.EVENTS_ACCUMULATE),
        (jnp.any(is_stalled[:count]), Status.SLIDING),
        (watched.marked > period.watch.room, Status.RECORD_FULL),
    )
    # A flip's derivative is taken by the step after it, so there must be one.
    running = march.running | jnp.any(flipped != levels[:count])
    return locks, march._replace(
        control=march.control._replace(status=status),
        running=running & ~fired.any() & succeeded(status),
        watched=watched._replace(sides=sides, fired=watched.fired | fired),
    )


def _marked(march: March, mark: Mark, wanted: Array) -> March:
    if (old := march.watched).marks is None:
        return march
    marks = write_row(old.marks, old.marked, mark._replace(step=jnp.where(wanted, mark.step, 0)))
    return march._replace(watched=old._replace(marks=marks, marked=old.marked + wanted.astype(int)))
