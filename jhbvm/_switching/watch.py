"""What a march watches: the switches of f, and then the conditions of its events.

A condition is a switch too, with its sign for a level. The difference is in what follows a
crossing: a switch changes level and the march goes on, while an event ends the march.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inspect.closure import Closure
from .._inspect.switches import FREE
from .._method.equation import Field, Step
from .._method.linalg import eps_of, finite_or_zero, irregular, product, tiny_of
from .._method.polynomial import values_at
from .._trees import Record, static
from .crossing import Ranges, grid
from .switches import kept

_LEAST_DEGREE = 8
_NUDGE, _NOISE = 1024, 8  # In ε. A nudge to t or y shows what their rounding does to an argument.
_ROUGH = 0.02  # An argument is not resolved if its last coefficients are this part of its range.


class Sides(NamedTuple):
    """Where each argument was, at the end of the latest step."""

    levels: Array
    arguments: Array
    slack: Array  # How far it may seem to move with no step, if it has not jumped.
    stalls: Array  # How many times it has crossed since it last got clear.


class Sighting(NamedTuple):
    """The arguments along a step."""

    samples: Array
    ranges: Ranges
    is_undefined: Array
    is_rough: Array


class Watch(Record):
    conditions: tuple[Closure, ...]
    directions: tuple[int, ...] = static()
    switches: int = static()  # How many are followed: all of those of the field, or none.
    room: int = static()  # For the steps that a replay cannot work out for itself.
    is_recorded: bool = static(default=False)

    def unknown_sides(self) -> Sides:
        zeros = jnp.zeros(self.switches + len(self.conditions))
        return Sides(zeros + FREE, zeros, zeros, zeros.astype(int))

    def locked(self, field: Field, levels: Array) -> Field:
        return field._replace(levels=levels[: self.switches]) if self.switches else field

    def condition(self, field: Field, index: int, t: Array, y: Array) -> Array:
        return self.conditions[index](field.start + t, y, field.held(t)).astype(float)

    def settle(self, field: Field, sides: Sides, t: Array, y: Array) -> Sides:
        """At the start of a step, which may follow a jump, an update or a change of level."""
        arguments = self._conditions(field, t, y)
        levels = kept(*(x[self.switches :] for x in sides[:3]), arguments, jnp.sign(arguments))
        if self.switches:
            own = field.switches.settle(field, t, y, *(x[: self.switches] for x in sides[:3]))
            arguments, levels = jnp.append(own[0], arguments), jnp.append(own[1], levels)
        return sides._replace(levels=levels, arguments=arguments)

    def sight(self, step: Step, gamma: Array, levels: Array) -> Sighting:
        field, eps, rule = step.field, eps_of(gamma), grid(max(2 * len(gamma), _LEAST_DEGREE))
        ts, ys = step.t + step.h * rule.nodes, values_at(step.y, step.h, gamma, rule.nodes)
        clock = jnp.abs(field.start) + jnp.abs(step.t) + jnp.abs(step.h)
        size = jnp.maximum(jnp.abs(step.y), jnp.abs(ys[-1])) * irregular(step.y.shape, ys.dtype)
        ts = jnp.append(ts, jnp.stack([step.t + _NUDGE * eps * clock, step.t]))
        ys = jnp.concatenate([ys, step.y[None], (step.y + _NUDGE * eps * size)[None]])
        caller = next((fn for fn in self.conditions if fn.is_serial), field.f)
        samples, nudged = jnp.split(
            caller.map(lambda *x: self._arguments(field, *x), ts, ys), [len(ts) - 2]
        )

        is_event = np.arange(len(levels)) >= self.switches
        is_finite, is_locked = jnp.isfinite(samples), levels != FREE
        is_broken = is_locked & is_finite.any(axis=0) & ~is_finite.all(axis=0)
        is_undefined = jnp.any(is_broken | (is_event & jnp.isnan(samples).any(axis=0)))
        samples = finite_or_zero(samples)
        noise = _NOISE / _NUDGE * finite_or_zero(jnp.abs(nudged - samples[:1])).sum(axis=0)
        noise += 2 * _NOISE * (eps * jnp.abs(samples).max(axis=0) + tiny_of(samples))
        kinds = np.zeros((len(levels), 2), bool)
        kinds[: self.switches] = field.switches.kinds if self.switches else 0
        direction = np.array([0] * self.switches + [*self.directions], float)
        is_watched = is_locked & is_finite.all(axis=0)
        ranges = Ranges(levels, noise, is_watched, kinds[:, 0], is_event, direction)
        is_rough = jnp.any(_is_rough(samples, ranges) & ~kinds[:, 1])
        return Sighting(samples, self._leaving(step, ranges), is_undefined, is_rough)

    def _leaving(self, step: Step, ranges: Ranges) -> Ranges:
        """A condition that starts from zero is on the side that it moves to."""
        if not self.conditions:
            return ranges
        direction = step.h, step.h.astype(step.y.dtype) * step.field(step.t, step.y)
        moves = jax.jvp(lambda *x: self._conditions(step.field, *x), (step.t, step.y), direction)[1]
        moves = jnp.pad(moves, (self.switches, 0))
        is_chosen = (ranges.levels == 0) & (jnp.abs(moves) > ranges.noise)
        return ranges._replace(levels=jnp.where(is_chosen, jnp.sign(moves), ranges.levels))

    def _conditions(self, field: Field, t: Array, y: Array) -> Array:
        return jnp.array([self.condition(field, i, t, y) for i in range(len(self.conditions))])

    def _arguments(self, field: Field, t: Array, y: Array) -> Array:
        conditions = self._conditions(field, t, y)
        return (
            jnp.append(field.switches.read(field, t, y)[0], conditions)
            if self.switches
            else conditions
        )


def _is_rough(samples: Array, ranges: Ranges) -> Array:
    """Whether it might cross unseen. With f locked, y alone would not keep the step short."""
    tail = jnp.abs(product(grid(len(samples) - 1).tail, samples)).max(axis=0)
    least, most, (low, high) = samples.min(axis=0), samples.max(axis=0), ranges.bounds()
    is_near = 8 * tail > jnp.minimum(least - low, high - most)
    return is_near & (tail > _ROUGH * (most - least) + 8 * ranges.noise)
