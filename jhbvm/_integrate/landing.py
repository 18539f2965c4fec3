"""Ending a step on a crossing: of a switch of f, or of the condition of an event.

A step is taken with the switches locked, so it is smooth even if it goes past one. Its polynomial
shows where that was, and it is taken again to there. That is Newton's method for the length of the
step, and the time that it finds has the order of the method.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._method.basis import Basis
from .._method.equation import Step
from .._method.linalg import eps_of, eps_of_time, finite_or_zero
from .._method.polynomial import truncate
from .._status import Status, first_failure, succeeded
from .._switching.search import Found, Limits, Sampler, search
from .._switching.watch import Sides, Watch
from .._trees import Record, choose, write_row, zeros
from .attempt import Attempt
from .locking import Locks
from .mesh import Ends, Fate, Plan
from .record import Mark
from .segment import March, Segment, Watched, advance

# This near to either end of a step, as a power of ε, its polynomial is as good as a step.
_NEAR = 0.6
# An exact polynomial can be cut anywhere past this part. Sooner, the rest would add its rounding.
_LEAST_KEPT = 1 / 8
_LEAST_WINDOW = 0.75  # A search narrows its windows down to this power of ε, as a part of a step.
_REACH = 1.02  # How much longer a step that fell short may become.
# An argument has got clear of its switch after this much noise, or this part of a planned step.
_CLEAR, _PROGRESS = 16, 1e-3
_CLOSEST_LOOK = 2**10  # How many times shorter a step is made, to see if an argument turns back.
MOST_STALLS = 6  # A solve fails after this many crossings in a row without getting clear.

_FREE_TRIES, _MOST_TRIES = 8, 48  # After the first few, a step may only get shorter.
# A test such as v == 0 may hold only for an instant, so it is read this far into a step.
# A very short step counts as this part of its period, or rounding would swallow that distance.
_MOMENT = 2.0**-10


def _width(ends: Ends) -> Array:
    return jnp.where(ends.upper == ends.lower, 1, ends.upper - ends.lower)


def _room_and_rounding(segment: Segment, ends: Ends) -> tuple[Array, Array]:
    """Return the distance to the planned end and the rounding in t, both as parts of the step."""
    scale = jnp.abs(segment.field.start / jnp.where(segment.length == 0, 1, segment.length))
    rounding = 4 * eps_of_time() * (ends.upper + scale) / _width(ends)
    return (ends.planned - ends.lower) / _width(ends), rounding


def limits_of_search(segment: Segment, ends: Ends, eps: float, may_lengthen: Array) -> Limits:
    """Return how far and how finely a step is to be searched for a crossing."""
    room, t_rounding = _room_and_rounding(segment, ends)
    reach = jnp.where(may_lengthen, jnp.clip(room, 1, _REACH), 1)
    return Limits(
        reach, t_rounding, eps**_LEAST_WINDOW * room + 2 * t_rounding * eps / eps_of_time()
    )


class Aim(NamedTuple):
    """Where a step should end, given what was found along it."""

    upper: Array  # The fraction of the period at which the step should end.
    is_near: Array  # Whether the step that was taken can simply be cut there.
    is_at_once: Array  # Whether the crossing is at the very start of the step.
    heading: Array  # The direction in which each argument crosses there, or 0.
    sides: Sides  # The sides that the arguments are on there.


def aim_at(
    segment: Segment, is_event: np.ndarray, ends: Ends, found: Found, stalls: Array, eps: float
) -> Aim:
    """Return the aim at the first crossing in a step, or else at the step's own end."""
    lower, upper, planned = ends
    # From here on, lengths are parts of the step. Without the barriers, XLA would compile these
    # values again for each use of them.
    room, t_rounding = lax.optimization_barrier(_room_and_rounding(segment, ends))
    crossing, c, near = found.crossing, found.crossing.c, eps**_NEAR * room + t_rounding
    gap = jnp.where(found.is_exact & (c >= _LEAST_KEPT), 0, jnp.minimum(c, jnp.abs(1 - c)))
    end = jnp.minimum(lower + c * (upper - lower), planned)
    end = jnp.where(planned - end <= 2 * t_rounding * _width(ends), planned, end)
    end = jnp.where(crossing.found, end, upper)

    # With no crossing before it, only an event can share the end of the period.
    is_met = crossing.found | (is_event & (end == segment.end))
    # A switch whose argument has leapt is not at its root. Its level is simply read again.
    heading = jnp.where(is_met & (is_event | ~found.has_leapt), crossing.heading, 0)
    slack = 2 * _CLEAR * found.noise + (gap + 2 * t_rounding) * jnp.abs(crossing.slopes)
    slack = jnp.where(found.has_leapt, -1, slack)
    has_left = _got_clear(found, is_event) & (c > _CLEAR * t_rounding)
    has_left |= ~is_event & (c > _PROGRESS * room)  # y may jitter about a harmless switch.
    turns_back = ~is_event & (heading * stalls.astype(float) < 0)
    stalls = _counted(jnp.where(has_left, 0, stalls), heading.astype(int), is_event)
    sides = Sides(crossing.levels, crossing.values, slack, stalls)
    # An argument that sets off slowly may seem to turn straight back, by the error of the step's
    # polynomial alone. That vanishes in a shorter step, and true sliding does not.
    is_doubtful = (c <= near) & jnp.any(turns_back) & (room < _CLOSEST_LOOK)
    end = jnp.where(is_doubtful, lower + (upper - lower) / 16, end)
    return lax.optimization_barrier(
        Aim(end, (gap <= near) & ~is_doubtful, c <= near, heading, sides)
    )


def _got_clear(found: Found, is_event: Any) -> Array:
    """Return whether each argument was resolvably far from its switch, at some node before the
    crossing."""
    switch = jnp.where(is_event, 0, found.crossing.values)
    return jnp.any(jnp.abs(found.extent - switch[None]) > _CLEAR * found.noise[None], axis=0)


def _counted(stalls: Array, heading: Array, is_event: Any) -> Array:
    """Return `Sides.stalls` after these crossings. A graze is two of them, in opposite directions.
    An event that repeats itself unresolved is already too much, since rounding would decide on
    which side it goes on."""
    count = jnp.where(is_event & (stalls * heading > 0), MOST_STALLS, jnp.abs(stalls) + 1)
    return jnp.where(heading == 0, stalls, count * heading)


class NoLanding(Record):
    """With nothing to watch, every step ends where the mesh has planned."""

    def begin(self, segment: Segment, plan: Plan) -> tuple[Self, March, Segment, Ends]:
        """Prepare the next attempt. Returns this landing, the march, the segment with the switches
        of f locked, and the ends of the step."""
        return self, plan.march, segment, Ends(plan.march.fraction, plan.end, plan.end)

    def guess(self, step: Step, usual: Array) -> Array:
        """Return the guess of γ, given the `usual` one from the step before."""
        return usual

    def search(
        self, segment: Segment, march: March, ends: Ends, tried: Attempt
    ) -> tuple[Any, Attempt]:
        """Return the first crossing in a good step, and the attempt, failed if the search did."""
        return None, tried

    def advance(
        self, basis: Basis, segment: Segment, march: March, ends: Ends, tried: Attempt, found: Any
    ) -> tuple[Self, March, Fate]:
        """Take a good step. Returns this landing, the new march, and what became of the step."""
        after = advance(basis, segment, march, ends.upper, tried.step, tried.solved, tried.is_good)
        return self, after, Fate(accepted=tried.is_good)


class Landing(NoLanding):
    """What one attempt at a step passes on to the next, when there is something to watch."""

    tries: Array  # If this is not 0, the step is being taken again, up to a crossing.
    aim: Array  # The fraction of the period at which that crossing lies.
    gamma: Array  # The last try's γ, cut down to there.
    locks: Locks
    has_leapt: Array  # Which conditions have jumped through zero, right between two steps.

    def begin(self, segment: Segment, plan: Plan) -> tuple[Self, March, Segment, Ends]:
        march, (watch, old) = plan.march, _watching(segment, plan.march)
        watch = watch if watch.atol is None else watch._replace(atol=plan.near)
        segment, t = segment._replace(watch=watch), march.fraction * segment.length
        if segment.field.mass is not None and watch.switches:
            found = watch.consistent(segment.field, old.sides, t, march.point.y, march.running)
            march = march._replace(point=march.point.moved_to(found.y)).failing(found.status)
        h = (plan.end - march.fraction) * segment.length
        moment = _MOMENT * jnp.maximum(plan.end - march.fraction, _MOMENT) * segment.length
        sides = watch.settle(segment.field, old.sides, t, march.point.y, moment)
        has_leapt = watch.is_event & (march.steps > 0) & (sides.levels * old.sides.levels < 0)
        sides = choose(march.running & ~has_leapt, sides, old.sides)
        is_spent = plan.is_spent | (4 * old.marked > 3 * watch.room)
        locks, march = self.locks.at(segment, march, old.sides, sides, h, is_spent)
        sides = sides._replace(levels=jnp.append(locks.mark.levels, sides.levels[watch.switches :]))
        upper = jnp.where(self.tries > 0, self.aim, plan.end)
        upper = jnp.where(locks.waiting.any(), march.fraction, upper)  # A flip takes no time.
        levels = watch.for_step(segment.field, locks.mark.in_force).levels
        return (
            self._replace(locks=locks, has_leapt=has_leapt),
            march._replace(watched=old._replace(sides=sides)),
            segment.locked(levels, follows_jump=locks.mark.is_jump),
            Ends(march.fraction, upper, plan.end),
        )

    def guess(self, step: Step, usual: Array) -> Array:
        """Return the last try's γ if the step is being taken again, and else the usual guess. From
        zero, every stage would start on any equality that holds only in passing, so that guess gets
        a little of the first slope."""
        field = step.field
        if field.levels is not None and field.switches.kinds.is_equality.any():
            slope = field._replace(levels=self.locks.mark.levels).slope(step.t, step.y)
            usual = jnp.where(usual.any(), usual, usual.at[0].set(finite_or_zero(slope) / 1024))
        return jnp.where(self.tries > 0, self.gamma, usual)

    def search(
        self, segment: Segment, march: March, ends: Ends, tried: Attempt
    ) -> tuple[Found, Attempt]:
        (watch, watched), gamma, old = _watching(segment, march), tried.solved.gamma, tried.solved
        limits = limits_of_search(segment, ends, eps_of(gamma), self.tries < _FREE_TRIES)
        wanted = tried.is_good & march.running & (ends.upper != ends.lower)
        sampler = Sampler.of(watch, tried.step, gamma, watched.sides)
        found = search(sampler, self.has_leapt, limits, wanted)
        # Equalities are free in a step, but what happens at its end must know which of them held.
        is_equality = watch.kinds(segment.field).is_equality
        levels = jnp.where(is_equality, watched.sides.levels, found.crossing.levels)
        status = first_failure(
            (~succeeded(old.status), old.status),
            (found.is_undefined, Status.NON_FINITE),
            (~found.is_complete, Status.NOT_CONVERGED),
        )
        found = found._replace(
            crossing=found.crossing._replace(levels=levels),
            is_undefined=status == int(Status.NON_FINITE),
            # Only the end of a step meets constraints.
            is_exact=found.is_exact & tried.is_exact & (segment.field.mass is None),
        )
        return found, tried.with_status(status)

    def advance(
        self, basis: Basis, segment: Segment, march: March, ends: Ends, tried: Attempt, found: Found
    ) -> tuple[Self, March, Fate]:
        """Take a good step up to its first crossing if that is near an end, or else aim there."""
        (lower, upper, planned), (watch, watched) = ends, _watching(segment, march)
        is_good, gamma, sides = tried.is_good & march.running, tried.solved.gamma, watched.sides
        has_length = is_good & (upper != lower)
        aim = aim_at(segment, watch.is_event, ends, found, sides.stalls, eps_of(gamma))
        accepted = is_good & (aim.is_near | (self.tries >= _MOST_TRIES))
        part = (aim.upper - lower) / jnp.where(has_length, upper - lower, 1)
        cut = truncate(basis.quadrature, gamma, part.astype(gamma.dtype))
        solved = tried.solved._replace(gamma=jnp.where(aim.upper == upper, gamma, cut))
        step = segment.step(march.point.y, lower, aim.upper)
        after = advance(basis, segment, march, aim.upper, step, solved, accepted)

        mark = self.locks.mark._replace(step=(march.steps + 1).astype(jnp.int32), upper=aim.upper)
        is_news = mark.differs_from(self.locks.previous) | (aim.upper != planned)
        watched = _marked(watched, mark.packed(watch.has_small_levels), accepted & is_news)
        # A condition that starts from zero has chosen its side, whether or not the step is taken.
        sides = sides._replace(levels=jnp.where(watch.is_event, found.first_levels, sides.levels))
        aim = aim._replace(sides=choose(accepted & has_length, aim.sides, sides))
        locks, after = _crossed(segment, after._replace(watched=watched), self.locks, aim, accepted)

        locks = locks._replace(undefined=locks.undefined + found.is_undefined.astype(int))
        tries = jnp.where(is_good & ~accepted, self.tries + 1, 0)
        has_fired = _watching(segment, after)[1].fired.any()
        fate = Fate(accepted, after.fraction != planned, has_fired, is_aiming=tries > 0)
        new = self._replace(tries=tries, aim=aim.upper, gamma=solved.gamma, locks=locks)
        return new, after, fate


def landing_for(basis: Basis, segment: Segment, y: Array) -> NoLanding:
    """Return the landing that a march across this segment starts with."""
    if (watch := segment.watch) is None:
        return NoLanding()
    none, locks = jnp.zeros(len(watch.is_event), bool), Locks.none(watch.switches)
    return Landing(jnp.zeros((), int), jnp.zeros(()), zeros(y, basis.s), locks, none)


def _watching(segment: Segment, march: March) -> tuple[Watch, Watched]:
    assert segment.watch is not None and march.watched is not None
    return segment.watch, march.watched


def _crossed(
    segment: Segment, march: March, locks: Locks, aim: Aim, accepted: Array
) -> tuple[Locks, March]:
    """Act on the crossings at the end of a step, and return the locks and the march. Events end the
    march. If there are none, switches flip and it goes on."""
    watch, watched = _watching(segment, march)
    count, levels, stalls = watch.switches, aim.sides.levels, aim.sides.stalls
    fired = accepted & (aim.heading[count:] != 0)
    heading = jnp.where(fired.any(), 0, aim.heading[:count])
    # A derivative needs each jump alone, and so does the judging of their times.
    in_turn = watch.is_recorded or march.control.jitter is not None
    stepped = locks.after_step(segment, levels[:count], heading, aim.is_at_once, in_turn)
    locks, flipped = choose(accepted, stepped, (locks, levels[:count]))
    sides = aim.sides._replace(levels=jnp.append(flipped, jnp.where(fired, 0, levels[count:])))
    is_stalled = accepted & (jnp.abs(stalls) >= MOST_STALLS)
    status = first_failure(
        (~succeeded(march.control.status), march.control.status),
        (jnp.any(is_stalled[count:]), Status.EVENTS_ACCUMULATE),
        (jnp.any(is_stalled[:count]), Status.SLIDING),
        (watched.marked > watch.room, Status.RECORD_FULL),
    )
    # A flip's derivative is taken by the step after it, so there must be one.
    running = march.running | jnp.any(flipped != levels[:count])
    return locks, march._replace(
        control=march.control._replace(status=status),
        running=running & ~fired.any() & succeeded(status),
        watched=watched._replace(sides=sides, fired=watched.fired | fired),
    )


def _marked(old: Watched, mark: Mark, wanted: Array) -> Watched:
    """Return what has been watched with one more mark, if that is wanted and marks are kept."""
    if old.marks is None:
        return old
    marks = write_row(old.marks, old.marked, mark._replace(step=jnp.where(wanted, mark.step, 0)))
    return old._replace(marks=marks, marked=old.marked + wanted.astype(int))
