"""Where a step should end, given what was found along it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._method.linalg import eps_of_time
from .._switching.search import Found, Limits
from .._switching.watch import Sides
from .mesh import Ends
from .segment import Segment

# This near to either end of a step, as a power of ε, its polynomial is as good as a step.
_NEAR = 0.6
_LEAST_KEPT = 1 / 8  # So it is anywhere if it is exact, unless most of its rounding comes later.
_LEAST_WINDOW = 0.75  # A search narrows its windows down to this power of ε, as a part of a step.
_REACH = 1.02  # How much longer a step that fell short may become.
# An argument has got clear of its switch after this much noise, or this part of a planned step.
_CLEAR, _PROGRESS = 16, 1e-3
_CLOSEST_LOOK = 2**10  # How many times shorter a step is made, to see if an argument turns back.
MOST_STALLS = 6  # Crossings in a row, without getting clear.


def _width(ends: Ends) -> Array:
    return jnp.where(ends.upper == ends.lower, 1, ends.upper - ends.lower)


def _room_and_rounding(segment: Segment, ends: Ends) -> tuple[Array, Array]:
    """Return the distance to the planned end and the rounding in t, both as parts of the step."""
    scale = jnp.abs(segment.field.start / jnp.where(segment.length == 0, 1, segment.length))
    rounding = 4 * eps_of_time() * (ends.upper + scale) / _width(ends)
    return (ends.planned - ends.lower) / _width(ends), rounding


def limits_of_search(segment: Segment, ends: Ends, eps: float, may_lengthen: Array) -> Limits:
    """Return how far and how finely a step is to be searched for a crossing."""
    room, blur = _room_and_rounding(segment, ends)
    reach = jnp.where(may_lengthen, jnp.clip(room, 1, _REACH), 1)
    return Limits(reach, blur, eps**_LEAST_WINDOW * room + 2 * blur * eps / eps_of_time())


class Aim(NamedTuple):
    upper: Array
    is_near: Array  # Whether the step that was taken can simply be cut there.
    is_at_once: Array  # Whether that is at its start.
    heading: Array  # Of each argument that crosses there.
    sides: Sides  # There.


def aim_at(
    segment: Segment, is_event: np.ndarray, ends: Ends, found: Found, stalls: Array, eps: float
) -> Aim:
    """At the first crossing, or else at the step's own end."""
    lower, upper, planned = ends
    # From here on, lengths are parts of the step. Without the barriers, XLA would compile these
    # values again for each use of them.
    room, blur = lax.optimization_barrier(_room_and_rounding(segment, ends))
    crossing, c, near = found.crossing, found.crossing.c, eps**_NEAR * room + blur
    gap = jnp.where(found.is_exact & (c >= _LEAST_KEPT), 0, jnp.minimum(c, jnp.abs(1 - c)))
    end = jnp.minimum(lower + c * (upper - lower), planned)
    end = jnp.where(planned - end <= 2 * blur * _width(ends), planned, end)
    end = jnp.where(crossing.found, end, upper)

    # With no crossing before it, only an event can share the end of the period.
    is_met = crossing.found | (is_event & (end == segment.end))
    # A switch whose argument has leapt is not at its root. Its level is simply read again.
    heading = jnp.where(is_met & (is_event | ~found.has_leapt), crossing.heading, 0)
    slack = 2 * _CLEAR * found.noise + (gap + 2 * blur) * jnp.abs(crossing.slopes)
    slack = jnp.where(found.has_leapt, -1, slack)
    has_left = _got_clear(found, is_event) & (c > _CLEAR * blur)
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
    """Whether each was resolvably far from its switch, at some node before the crossing."""
    switch = jnp.where(is_event, 0, found.crossing.values)
    return jnp.any(jnp.abs(found.extent - switch[None]) > _CLEAR * found.noise[None], axis=0)


def _counted(stalls: Array, heading: Array, is_event: Any) -> Array:
    """A graze is two crossings, in opposite directions. An event that repeats itself unresolved is
    already too much, since rounding would decide on which side it goes on."""
    count = jnp.where(is_event & (stalls * heading > 0), MOST_STALLS, jnp.abs(stalls) + 1)
    return jnp.where(heading == 0, stalls, count * heading)
