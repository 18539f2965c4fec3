"""What a march watches: the switches of f, and then the conditions of its events.

A condition is a switch too, with its sign for a level. The difference is in what follows a
crossing: a switch changes level and the march goes on, while an event ends the march.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.jaxprs import uses
from .._inspect.closure import Closure
from .._inspect.features import POLE, STEEP
from .._inspect.sites import FREE, SWITCH, Kinds, Seen, joined
from .._method.equation import Field, Step, size_of_times
from .._method.linalg import eps_of, finite_or_zero, tiny_of
from .._method.mass import Consistent, consistent
from .._method.polynomial import values_at
from .._trees import Record, irregular, static
from .crossing import Crossing, Ranges, grid
from .saltation import delay_of_event
from .search import Found, Window, search
from .steepness import DEGREE, excess
from .switches import Switches, kept

_NUDGE, _NOISE = 1024, 8  # In ε. A nudge to t or y shows what their rounding does to an argument.
_BLURRED = 256  # In units of the noise.


class Sides(NamedTuple):
    """Where each argument was, at the end of the latest step."""

    levels: Array
    arguments: Array
    slack: Array  # How far it may seem to move with no step, if it has not jumped.
    stalls: Array  # How many times it has crossed since it last got clear, signed as the last.


class Watch(Record):
    conditions: tuple[Closure, ...]
    sense: Array  # 1, or −1 if time runs backwards.
    within: tuple[Switches | None, ...]  # The switches and features of each condition.
    directions: tuple[int, ...] = static()
    room: int = static()  # For the steps that a replay cannot work out for itself.
    switches: int = static(default=0)  # How many are followed: all of those of the field, or none.
    has_small_levels: bool = static(default=True)  # Whether none of them is a staircase.
    atol: Array | None = None  # If any is a kink.
    is_recorded: bool = static(default=False)

    @property
    def is_event(self) -> np.ndarray:
        return np.arange(self.switches + len(self.conditions)) >= self.switches

    def unknown_sides(self) -> Sides:
        zeros = jnp.zeros(len(self.is_event))
        return Sides(zeros + FREE, zeros, zeros, zeros.astype(int))

    def locked(self, field: Field, levels: Array) -> Field:
        return field._replace(levels=levels[: self.switches]) if self.switches else field

    def for_step(self, field: Field, levels: Array) -> Field:
        if not self.switches:
            return field
        return field._replace(levels=field.switches.with_ties_free(levels[: self.switches]))

    def delay_of_event(self, index: int, field: Field, t: Array, y: Array, length: Array) -> Array:
        return delay_of_event(field, self._condition(index, field), t, y, length)

    def settle(self, field: Field, sides: Sides, t: Array, y: Array, moment: Any = None) -> Sides:
        """At the start of a step, which may follow a jump, an update or a change of level. Given a
        `moment`, the levels are those that hold for that long, and not just at t."""
        arguments = self._conditions(field, t, y)
        levels, before, slack = (x[self.switches :] for x in sides[:3])
        levels = kept(levels, before, slack, arguments, jnp.sign(arguments))
        if self.switches:
            switches, (own, *rest) = field.switches, (x[: self.switches] for x in sides[:3])
            own = own if moment is None else switches.with_ties_free(own)
            found, own = switches.settle(field, t, y, own, *rest)
            if moment is not None and (switches.kinds.is_tie | switches.kinds.may_rest).any():
                own = switches.just_after(field._replace(levels=own), t, y, moment)
            arguments, levels = jnp.append(found, arguments), jnp.append(own, levels)
        return sides._replace(levels=levels, arguments=arguments)

    def consistent(
        self, field: Field, sides: Sides, t: Array, y: Array, wanted: Array
    ) -> Consistent:
        """As y moves to meet the constraints, it may take other switches with it."""

        def f(t: Array, y: Array) -> Array:
            levels = self.settle(*lax.stop_gradient((field, sides, t, y))).levels
            return self.for_step(field, levels)(t, y)

        assert field.mass is not None
        return consistent(
            field.mass, f if self.switches else field.__call__, field.start, t, y, wanted
        )

    def search(
        self, step: Step, gamma: Array, sides: Sides, has_leapt: Array, limits: Any, wanted: Array
    ) -> Found:
        """For the first crossing. The step has its switches locked, and the rest is as for
        `search`."""
        levels, zeros = sides.levels, jnp.zeros_like(sides.levels)
        if self.switches:
            levels = jnp.append(step.field.levels, levels[self.switches :])
        before = Crossing(jnp.asarray(False), jnp.zeros(()), zeros, levels, zeros, zeros)
        leaving = self._leaving(step), sides.stalls != 0
        sample = functools.partial(self._window, step, gamma, levels, *leaving)
        found = search(sample, before, has_leapt, limits, wanted)
        # Ties are free in a step, but whatever happens at its end must know which of them held.
        is_tie = np.zeros(len(levels), bool)
        is_tie[: self.switches] = step.field.switches.kinds.is_tie if self.switches else []
        levels = jnp.where(is_tie, sides.levels, found.crossing.levels)
        return found._replace(crossing=found.crossing._replace(levels=levels))

    def _window(
        self, step: Step, gamma: Array, levels: Array, moves: Array, has_fired: Array, *span: Array
    ) -> Window:
        field, eps, (ts, ys) = step.field, eps_of(gamma), self._points(step, gamma, *span)
        conditions = [self._condition(i, field) for i in range(len(self.conditions))]
        conditions = [_locked_at(x, self._nudged(field, ts[0], ys[0]), ys[0]) for x in conditions]
        caller = next((fn for fn in self.conditions if fn.is_serial), field.f)
        every, seen = lax.optimization_barrier(
            caller.map(functools.partial(self._arguments, field, conditions), ts, ys)
        )
        inner = [x for x in conditions if x.levels is not None]
        own = [field.switches.kinds] if self.switches else []
        kinds = Kinds.joined([*own, Kinds.of(len(conditions)), *(x.switches.kinds for x in inner)])
        more = (0, kinds.size - len(levels))
        is_event, count = np.pad(self.is_event, more), len(ts) - 4 - (self.atol is not None)
        # A condition that overflows is still on one side.
        most = float(jnp.finfo(every.dtype).max) ** 0.4
        every = jnp.where(is_event[None], jnp.clip(every, -most, most), every)

        samples, noise = every[:count], _noise(every, count, eps)
        if self.atol is not None:  # A value that has decayed to nothing may keep changing its sign.
            is_kink = kinds.is_kink & (np.arange(kinds.size) < self.switches)
            noise += jnp.where(is_kink, finite_or_zero(jnp.abs(every[-1] - every[0])), 0)
        # A condition that starts from zero is on the side that it moves to. After an event, the
        # least slope counts: a ball must not fall through the floor as it comes to rest.
        is_chosen = (levels == 0) & (jnp.abs(moves) > jnp.where(has_fired, 0, noise[: len(moves)]))
        levels = jnp.concatenate(
            [jnp.where(is_chosen, jnp.sign(moves), levels), *(x.levels for x in inner)]
        )
        direction = np.pad(np.array([0] * self.switches + [*self.directions], float), more)
        ranges = Ranges(levels, noise, levels != FREE, kinds.is_staircase, is_event, direction)
        return Window(samples, ranges, *_steepness(seen, count, eps))

    def _points(self, step: Step, gamma: Array, start: Array, width: Array) -> tuple[Array, Array]:
        """The nodes of a window, and then its first point with each of several nudges."""
        cs = start + width * grid(max(2 * len(gamma), DEGREE)).nodes
        ts, ys = step.t + step.h * cs, values_at(step.y, step.h, gamma, cs)
        aside = irregular(step.y.shape, ys.dtype)
        size = jnp.maximum(jnp.abs(step.y), jnp.maximum(jnp.abs(ys[0]), jnp.abs(ys[-1]))) * aside
        nudges = _NUDGE * eps_of(gamma) * np.array([1, 0, -1, 0])
        ts = jnp.append(ts, ts[0] + size_of_times(step) * nudges)
        ys = jnp.vstack([ys, ys[:1] + nudges[::-1, None].astype(ys.dtype) * size[None]])
        if self.atol is None:
            return ts, ys
        return jnp.append(ts, ts[0]), jnp.vstack([ys, ys[0] + self.atol * aside])

    def _leaving(self, step: Step) -> Array:
        """How far each condition would move in the step, at its first slope."""
        has_slopes = not any(x.is_serial or uses(x.jaxpr, "pure_callback") for x in self.conditions)
        if not (self.conditions and has_slopes):
            return jnp.zeros(len(self.is_event))
        direction = step.h, step.h.astype(step.y.dtype) * step.field.slope(step.t, step.y)
        moves = jax.jvp(lambda *x: self._conditions(step.field, *x), (step.t, step.y), direction)[1]
        return jnp.pad(moves, (self.switches, 0))

    def _condition(self, index: int, field: Field) -> Field:
        return Field(
            self.conditions[index], None, field.start, field.held, None, self.within[index]
        )

    def _nudged(self, field: Field, t: Array, y: Array) -> Array:
        """A jump in a condition that is at a sample, but for rounding, belongs to the period
        before."""
        size = lax.stop_gradient(jnp.abs(field.start) + jnp.abs(t))
        return t + 4 * eps_of(y) * self.sense * size

    def _conditions(self, field: Field, t: Array, y: Array) -> Array:
        each = (self._condition(i, field) for i in range(len(self.conditions)))
        return jnp.array([fn(self._nudged(field, t, y), y) for fn in each], float)

    def _arguments(
        self, field: Field, conditions: list[Field], t: Array, y: Array
    ) -> tuple[Array, Seen]:
        """Those of the switches of f, the conditions and their switches. Also their features."""
        own = [field.switches.read(field, t, y)[0]] if self.switches else []
        t, wanted = self._nudged(field, t, y), STEEP | {SWITCH}
        seen = joined(x.switches.observe(x, t, y, wanted) for x in conditions if x.switches)
        inner = seen.pop(SWITCH, jnp.zeros((0, 2)))[:, 0]
        return jnp.concatenate([*own, jnp.array([x(t, y) for x in conditions], float), inner]), seen


def _locked_at(condition: Field, t: Array, y: Array) -> Field:
    if not (switches := condition.switches) or not switches.kinds.size:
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
