"""What a march watches: the switches of f, and then the conditions of its events.

A condition is a switch too, with its sign for a level. The difference is in what follows a
crossing: a switch changes level and the march goes on, while an event ends the march.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.jaxprs import uses
from .._inspect.closure import Closure
from .._inspect.switches import FREE, Kinds
from .._method.equation import Field, Step, size_of_times
from .._method.linalg import eps_of, finite_or_zero, irregular, product, tiny_of
from .._method.mass import Consistent, consistent
from .._method.polynomial import values_at
from .._trees import Record, static
from .crossing import Ranges, grid
from .saltation import delay_of_root
from .switches import Switches, kept

_LEAST_DEGREE = 8
_NUDGE, _NOISE = 1024, 8  # In ε. A nudge to t or y shows what their rounding does to an argument.
_ROUGH = 0.02  # An argument is not resolved if its last coefficients are this part of its range.


class Sides(NamedTuple):
    """Where each argument was, at the end of the latest step."""

    levels: Array
    arguments: Array
    slack: Array  # How far it may seem to move with no step, if it has not jumped.
    stalls: Array  # How many times it has crossed since it last got clear, signed as the last.


class Sighting(NamedTuple):
    """The arguments along a step."""

    samples: Array
    ranges: Ranges
    is_undefined: Array
    is_rough: Array  # For each.
    is_exact: Array  # Whether they all are interpolated to within their noise.


class Watch(Record):
    conditions: tuple[Closure, ...]
    jumps: tuple[Switches | None, ...]  # Those within each condition.
    directions: tuple[int, ...] = static()
    room: int = static()  # For the steps that a replay cannot work out for itself.
    switches: int = static(default=0)  # How many are followed: all of those of the field, or none.
    has_small_levels: bool = static(default=True)  # Whether none of them is a staircase.
    atol: Array | None = None  # If any is a kink.
    is_recorded: bool = static(default=False)

    def unknown_sides(self) -> Sides:
        zeros = jnp.zeros(self.switches + len(self.conditions))
        return Sides(zeros + FREE, zeros, zeros, zeros.astype(int))

    def locked(self, field: Field, levels: Array) -> Field:
        return field._replace(levels=levels[: self.switches]) if self.switches else field

    def delay_of_event(self, index: int, field: Field, t: Array, y: Array, length: Array) -> Array:
        """0, with the derivatives of its time. If its condition jumps through zero, that is the
        time of a switch within it. `length` is that of the period."""
        own = Field(
            self.conditions[index], None, field.start, field.held, switches=self.jumps[index]
        )
        if own.switches is None:
            return delay_of_root(field, own.__call__, t, y)
        around = eps_of(y) ** 0.5 * length + 64 * eps_of(y) * (jnp.abs(field.start) + t)
        change = around.astype(y.dtype) * field.slope(t, y)
        before, after = (own.switches.read(own, t + s * around, y + s * change)[1] for s in (-1, 1))
        own = own._replace(levels=before)

        def guard(t: Array, y: Array) -> Array:
            switch = own.switches.read(own, t, y)[0][jnp.argmax(before != after)]
            return jnp.where(jnp.any(before != after), switch, own(t, y))

        return delay_of_root(field, guard, t, y)

    def settle(self, field: Field, sides: Sides, t: Array, y: Array) -> Sides:
        """At the start of a step, which may follow a jump, an update or a change of level."""
        arguments = self._conditions(field, t, y)
        levels, before, slack = (x[self.switches :] for x in sides[:3])
        levels = kept(levels, before, slack, arguments, jnp.sign(arguments))
        if self.switches:
            own = field.switches.settle(field, t, y, *(x[: self.switches] for x in sides[:3]))
            arguments, levels = jnp.append(own[0], arguments), jnp.append(own[1], levels)
        return sides._replace(levels=levels, arguments=arguments)

    def consistent(
        self, field: Field, sides: Sides, t: Array, y: Array, wanted: Array
    ) -> Consistent:
        """As y moves to meet the constraints, it may take other switches with it."""

        def f(t: Array, y: Array) -> Array:
            levels = self.settle(*lax.stop_gradient((field, sides, t, y))).levels
            return self.locked(field, levels)(t, y)

        assert field.mass is not None
        return consistent(
            field.mass, f if self.switches else field.__call__, field.start, t, y, wanted
        )

    def sight(self, step: Step, gamma: Array, sides: Sides, has_leapt: Array) -> Sighting:
        (samples, noise), levels = self._sampled(step, gamma), sides.levels
        is_event = np.arange(len(levels)) >= self.switches
        is_finite, is_locked = jnp.isfinite(samples), levels != FREE
        is_broken = is_locked & is_finite.any(axis=0) & ~is_finite.all(axis=0)
        is_undefined = jnp.any(is_broken | (is_event & jnp.isnan(samples).any(axis=0)))
        own = [step.field.switches.kinds] if self.switches else []
        kinds = Kinds.joined([*own, Kinds.of(len(self.conditions))])
        direction = np.array([0] * self.switches + [*self.directions], float)
        is_watched, samples = is_locked & is_finite.all(axis=0), finite_or_zero(samples)
        ranges = Ranges(
            levels, noise, is_watched, has_leapt, kinds.is_staircase, is_event, direction
        )
        tail = jnp.abs(product(grid(len(samples) - 1).tail, samples)).max(axis=0)
        is_rough, is_exact = (
            _is_rough(samples, tail, ranges) & ~kinds.is_kink,
            jnp.all(tail <= noise),
        )
        return Sighting(
            samples,
            self._leaving(step, ranges, sides.stalls != 0),
            is_undefined,
            is_rough,
            is_exact,
        )

    def _sampled(self, step: Step, gamma: Array) -> tuple[Array, Array]:
        """The arguments at each node, and their noise."""
        field, eps = step.field, eps_of(gamma)
        nodes = grid(max(2 * len(gamma), _LEAST_DEGREE)).nodes
        ys = values_at(step.y, step.h, gamma, nodes)
        size = jnp.maximum(jnp.abs(step.y), jnp.abs(ys[-1])) * irregular(step.y.shape, ys.dtype)
        nudges = _NUDGE * eps * np.array([1, 0, -1, 0])
        ts = step.t + jnp.append(step.h * nodes, size_of_times(step) * nudges)
        ys = jnp.concatenate([ys, step.y[None] + nudges[::-1, None].astype(ys.dtype) * size[None]])
        caller = next((fn for fn in self.conditions if fn.is_serial), field.f)
        every = lax.optimization_barrier(caller.map(lambda *x: self._arguments(field, *x), ts, ys))
        samples = every[: len(nodes)]
        moves = finite_or_zero(jnp.abs(every[len(nodes) :] - every[:1]))
        # The lesser of two opposite nudges, since one may pass over a jump.
        noise = _NOISE / _NUDGE * jnp.minimum(moves[:2], moves[2:]).sum(axis=0)
        if self.atol is not None:  # A value that has decayed to nothing may keep changing its sign.
            near = self._arguments(
                field, step.t, step.y + self.atol * irregular(size.shape, size.dtype)
            )
            is_kink = np.pad(field.switches.kinds.is_kink, (0, len(self.conditions)))
            noise += jnp.where(is_kink, finite_or_zero(jnp.abs(near - samples[0])), 0)
        largest = jnp.abs(finite_or_zero(samples)).max(axis=0)
        return samples, noise + 2 * _NOISE * (eps * largest + tiny_of(samples))

    def _leaving(self, step: Step, ranges: Ranges, has_fired: Array) -> Ranges:
        """A condition that starts from zero is on the side that it moves to. After an event, the
        least slope counts: a ball must not fall through the floor as it comes to rest."""
        has_slopes = not any(x.is_serial or uses(x.jaxpr, "pure_callback") for x in self.conditions)
        if not (self.conditions and has_slopes):
            return ranges
        direction = step.h, step.h.astype(step.y.dtype) * step.field.slope(step.t, step.y)
        moves = jax.jvp(lambda *x: self._conditions(step.field, *x), (step.t, step.y), direction)[1]
        moves = jnp.pad(moves, (self.switches, 0))
        is_chosen = (ranges.levels == 0) & (jnp.abs(moves) > jnp.where(has_fired, 0, ranges.noise))
        return ranges._replace(levels=jnp.where(is_chosen, jnp.sign(moves), ranges.levels))

    def _conditions(self, field: Field, t: Array, y: Array) -> Array:
        """A jump in one that is at a sample, but for rounding, belongs to the period before."""
        now = field.start + t
        now += 4 * eps_of(y) * lax.stop_gradient(jnp.abs(field.start) + jnp.abs(t))
        return jnp.array([fn(now, y, field.held(t)) for fn in self.conditions], float)

    def _arguments(self, field: Field, t: Array, y: Array) -> Array:
        conditions = self._conditions(field, t, y)
        return (
            jnp.append(field.switches.read(field, t, y)[0], conditions)
            if self.switches
            else conditions
        )


def _is_rough(samples: Array, tail: Array, ranges: Ranges) -> Array:
    """Whether it might cross unseen. With f locked, y alone would not keep the step short."""
    least, most, (low, high) = samples.min(axis=0), samples.max(axis=0), ranges.bounds()
    is_near = 8 * tail > jnp.minimum(least - low, high - most)
    return is_near & (tail > _ROUGH * (most - least) + 8 * ranges.noise)
