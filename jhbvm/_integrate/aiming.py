"""Where a step should end, given what was seen along it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._method.linalg import eps_of_time
from .._switching.crossing import Crossing, bracket, first_crossing, grid
from .._switching.watch import Sides, Sighting
from .._trees import choose
from .period import Period

# This near to either end of a step, as a power of ε, its polynomial is as good as a step.
_NEAR = 0.6
_LEAST_KEPT = 1 / 8  # So it is anywhere if it is exact, unless most of its rounding comes later.
_REACH = 1.02  # How much longer a step that fell short may become.
# An argument has got clear of its switch after this much noise, or this part of a planned step.
_CLEAR, _PROGRESS = 16, 1e-3
MOST_STALLS = 6  # Crossings in a row, without getting clear.


class Ends(NamedTuple):
    """Of a step, as fractions of the period."""

    lower: Array
    upper: Array
    planned: Array  # Where the mesh would end it.


class Aim(NamedTuple):
    upper: Array
    is_near: Array  # Whether the step that was taken can simply be cut there.
    heading: Array  # Of each argument that crosses there.
    sides: Sides  # There.


def aim_at(
    period: Period, ends: Ends, sighting: Sighting, stalls: Array, eps: float, may_lengthen: Array
) -> Aim:
    """At the first crossing, or else at the step's own end."""
    (lower, upper, planned), ranges = ends, sighting.ranges
    # From here on, lengths are parts of the step.
    width = jnp.where(upper == lower, 1, upper - lower)
    scale = jnp.abs(period.field.start / jnp.where(period.length == 0, 1, period.length))
    blur, room = 4 * eps_of_time() * (upper + scale) / width, (planned - lower) / width
    reach = jnp.where(may_lengthen, jnp.clip(room, 1, _REACH), 1)
    crossing = first_crossing(sighting.samples, ranges, reach, blur)
    # Without the barriers, XLA would compile these values again for each use of them.
    crossing, blur, room = lax.optimization_barrier((crossing, blur, room))
    c, near, has_leapt = crossing.c, eps**_NEAR * room + blur, ranges.has_leapt
    gap = jnp.where(sighting.is_exact & (c >= _LEAST_KEPT), 0, jnp.minimum(c, jnp.abs(1 - c)))

    if period.watch.conditions:  # Close in on a jump in a condition, and end just past it.
        is_suspect = sighting.is_rough & ranges.is_event
        is_jump, before, after = bracket(sighting.samples, crossing, is_suspect)
        closer = jnp.where(before > 0, before, after)
        closer = jnp.where(after - before <= near, after + blur, closer)
        c, gap = choose(is_jump, (closer, after - before), (c, gap))
        has_leapt |= is_jump & is_suspect
    end = jnp.minimum(lower + c * (upper - lower), planned)
    end = jnp.where(planned - end <= 2 * blur * width, planned, end)
    end = jnp.where(crossing.found, end, upper)

    # With no crossing before it, only an event can share the end of the period.
    is_met = crossing.found | (ranges.is_event & (end == period.end))
    heading = jnp.where(is_met, crossing.heading, 0)
    slack = 2 * _CLEAR * ranges.noise + (gap + 2 * blur) * jnp.abs(crossing.slopes)
    slack = jnp.where(has_leapt & (heading != 0), -1, slack)  # It is not at zero, so look again.
    has_left = _got_clear(sighting, crossing) & (c > _CLEAR * blur)
    has_left |= ~ranges.is_event & (c > _PROGRESS * room)  # y may jitter about a harmless switch.
    stalls = _counted(jnp.where(has_left, 0, stalls), heading.astype(int), ranges.is_event)
    sides = Sides(crossing.levels, crossing.values, slack, stalls)
    return lax.optimization_barrier(Aim(end, gap <= near, heading, sides))


def _got_clear(sighting: Sighting, crossing: Crossing) -> Array:
    """Whether each was resolvably far from its switch, at some node before the crossing."""
    nodes = grid(len(sighting.samples) - 1).nodes[1:, None]
    switch = jnp.where(sighting.ranges.is_event, 0, crossing.values)
    is_far = jnp.abs(sighting.samples[1:] - switch[None]) > _CLEAR * sighting.ranges.noise[None]
    return jnp.any(is_far & (nodes <= crossing.c), axis=0)


def _counted(stalls: Array, heading: Array, is_event: Any) -> Array:
    """A graze is two crossings, in opposite directions. An event that repeats itself unresolved is
    already too much, since rounding would decide on which side it goes on."""
    count = jnp.where(is_event & (stalls * heading > 0), MOST_STALLS, jnp.abs(stalls) + 1)
    return jnp.where(heading == 0, stalls, count * heading)
