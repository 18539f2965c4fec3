"""What is watched, sampled in a window: a part of a step, along its polynomial.

There is a column for each switch of f, each condition, and then each switch within a condition.
Those are locked as they are at the start of the window, so that every column is smooth.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inspect.features import POLE, STEEP
from .._inspect.sites import FREE, SWITCH, Kinds, Seen, joined
from .._jax import uses
from .._method.equation import Step, size_of_times
from .._method.field import Field
from .._method.linalg import eps_of, finite_or_zero, tiny_of
from .._method.polynomial import values_at
from .._trees import irregular
from .crossing import Ranges, grid
from .steepness import DEGREE, excess
from .watch import Sides, Watch

_NUDGE, _NOISE = 1024, 8  # In ε. A nudge to t or y shows what their rounding does to an argument.
_BLURRED = 256  # In units of the noise.


class Window(NamedTuple):
    samples: Array  # A row for each node.
    ranges: Ranges
    is_steep: Array  # Whether a feature of a condition is,
    is_blurred: Array  # and is so near a pole that a shorter window would show only rounding.


class Sampler(NamedTuple):
    """For one step, whose switches are locked."""

    watch: Watch
    step: Step
    gamma: Array
    levels: Array  # At its start.
    moves: Array  # How far each condition would move in it, at its first slope.
    has_fired: Array

    @classmethod
    def of(cls, watch: Watch, step: Step, gamma: Array, sides: Sides) -> "Sampler":
        own = step.field.levels
        levels = sides.levels if own is None else jnp.append(own, sides.levels[watch.switches :])
        return cls(watch, step, gamma, levels, _first_moves(watch, step), sides.stalls != 0)

    def __call__(self, start: Array, width: Array) -> Window:
        """Both are parts of the step."""
        watch, field, eps = self.watch, self.step.field, eps_of(self.gamma)
        nodes = start + width * grid(max(2 * len(self.gamma), DEGREE)).nodes
        ts, ys = self._points(nodes)
        first = watch.nudged(field, ts[0], ys[0]), ys[0]
        conditions = [_locked_at(x, *first) for x in watch.conditions_of(field)]
        caller = next((fn for fn in watch.conditions if fn.is_serial), field.f)
        every, seen = lax.optimization_barrier(
            caller.map(functools.partial(self._arguments, conditions), ts, ys)
        )
        # A condition that overflows is still on one side.
        is_event = np.pad(watch.is_event, (0, every.shape[1] - len(self.levels)))
        most = float(jnp.finfo(every.dtype).max) ** 0.4
        every = jnp.where(is_event[None], jnp.clip(every, -most, most), every)
        noise = _noise(every, len(nodes), eps)
        if watch.atol is not None:  # A value that has decayed to nothing may keep changing sign.
            is_kink = np.pad(field.switches.kinds.is_kink, (0, len(noise) - watch.switches))
            noise += jnp.where(is_kink, finite_or_zero(jnp.abs(every[-1] - every[0])), 0)
        ranges = self._ranges(conditions, noise, is_event)
        return Window(every[: len(nodes)], ranges, *_steepness(seen, len(nodes), eps))

    def _points(self, nodes: Array) -> tuple[Array, Array]:
        """Those at the nodes, and then the first with each of several nudges."""
        step, atol = self.step, self.watch.atol
        ts, ys = step.t + step.h * nodes, values_at(step.y, step.h, self.gamma, nodes)
        aside = irregular(step.y.shape, ys.dtype)
        size = jnp.maximum(jnp.abs(step.y), jnp.maximum(jnp.abs(ys[0]), jnp.abs(ys[-1]))) * aside
        nudges = _NUDGE * eps_of(ys) * np.array([1, 0, -1, 0])
        ts = jnp.append(ts, ts[0] + size_of_times(step) * nudges)
        ys = jnp.vstack([ys, ys[:1] + nudges[::-1, None].astype(ys.dtype) * size[None]])
        if atol is None:
            return ts, ys
        return jnp.append(ts, ts[0]), jnp.vstack([ys, ys[0] + atol * aside])

    def _arguments(self, conditions: list[Field], t: Array, y: Array) -> tuple[Array, Seen]:
        """A row of samples, and the features of the conditions."""
        field = self.step.field
        own = [field.switches.read(field, t, y)[0]] if self.watch.switches else []
        t, wanted = self.watch.nudged(field, t, y), STEEP | {SWITCH}
        seen = joined(x.switches.observe(x, t, y, wanted) for x in conditions if x.switches)
        inner = seen.pop(SWITCH, jnp.zeros((0, 2)))[:, 0]
        return jnp.concatenate([*own, jnp.array([x(t, y) for x in conditions], float), inner]), seen

    def _ranges(self, conditions: list[Field], noise: Array, is_event: np.ndarray) -> Ranges:
        """A condition that starts from zero is on the side that it moves to. After an event, the
        least slope counts: a ball must not fall through the floor as it comes to rest."""
        least = jnp.where(self.has_fired, 0, noise[: len(self.levels)])
        is_chosen = (self.levels == 0) & (jnp.abs(self.moves) > least)
        inner = [x.levels for x in conditions if x.levels is not None]
        levels = jnp.concatenate([jnp.where(is_chosen, jnp.sign(self.moves), self.levels), *inner])
        kinds = [self.watch.kinds(self.step.field)]
        kinds += [x.switches.kinds for x in conditions if x.levels is not None]
        direction = np.zeros(len(levels))
        direction[is_event] = self.watch.directions
        is_staircase = Kinds.joined(kinds).is_staircase
        return Ranges(levels, noise, levels != FREE, is_staircase, is_event, direction)


def _first_moves(watch: Watch, step: Step) -> Array:
    has_slopes = not any(x.is_serial or uses(x.jaxpr, "pure_callback") for x in watch.conditions)
    if not (watch.conditions and has_slopes):
        return jnp.zeros(len(watch.is_event))
    direction = step.h, step.h.astype(step.y.dtype) * step.field.slope(step.t, step.y)
    moves = jax.jvp(functools.partial(watch.values, step.field), (step.t, step.y), direction)[1]
    return jnp.pad(moves, (watch.switches, 0))


def _locked_at(condition: Field, t: Array, y: Array) -> Field:
    if not (switches := condition.switches).kinds.size:
        return condition
    return condition._replace(levels=switches.with_ties_free(switches.read(condition, t, y)[1]))


def _steepness(seen: Seen, count: int, eps: float) -> tuple[Array, Array]:
    """The last two fields of a `Window`."""
    is_steep = is_blurred = jnp.asarray(False)
    for kind, rows in seen.items():
        noise = _noise(rows[..., 0], count, eps)
        each = jnp.any(excess(kind, rows[:count], noise, eps) > 1, axis=0)
        is_steep |= each.any()
        if kind == POLE:
            is_blurred = jnp.any(each & (jnp.ptp(rows[:count, :, 0], axis=0) < _BLURRED * noise))
    return is_steep, is_blurred


def _noise(every: Array, count: int, eps: float) -> Array:
    """From the samples at so many nodes, and those at the nudged points."""
    moves = finite_or_zero(jnp.abs(every[count : count + 4] - every[:1]))
    # The lesser of two opposite nudges, since one may pass over a jump.
    noise = _NOISE / _NUDGE * jnp.minimum(moves[:2], moves[2:]).sum(axis=0)
    largest = jnp.abs(finite_or_zero(every[:count])).max(axis=0)
    return noise + 2 * _NOISE * (eps * largest + tiny_of(every))
