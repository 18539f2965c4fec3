"""The first crossing in a step, however much happens in it.

The polynomial of the step gives y anywhere, at little cost. So the search goes along it in windows,
each short enough for its interpolants to be trusted wherever an argument comes near its bounds.
Within a window the switches of the conditions are locked, and it ends at the first of those.

A window has a column for each switch of f, each condition, and then each switch within a condition.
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
from .._trees import choose, irregular
from .crossing import Crossing, Ranges, first_crossing, grid
from .steepness import DEGREE, enclosure, excess, tail_of
from .watch import Sides, Watch

# A nudge of so many ε to t or y shows what a rounding of so many does to an argument.
_NUDGE, _NOISE = 1024, 8
# An argument that varies by less than this many times its noise shows only rounding.
_ONLY_ROUNDING = 256

_MOST_WINDOWS = 2**14
_SHRINKAGE, _GROWTH = 4, 2
_MARGIN = 8  # The error of an interpolant may be this many times its last coefficients.
_FARTHEST_REACH = 1.02
_SOARING = 2**16


class Stretch(NamedTuple):
    """All that is watched, sampled in one window of a step."""

    samples: Array  # A row for each node.
    ranges: Ranges
    is_steep: Array  # Whether a feature of a condition is too steep for this window.
    # Whether that is so near a pole that a shorter one would show only rounding.
    is_only_rounding: Array


class Sampler(NamedTuple):
    """Samples the windows of one step, whose switches are locked."""

    watch: Watch
    step: Step
    gamma: Array
    levels: Array  # The levels at the start of the step.
    moves: Array  # How far each condition would move in it, at its first slope.
    has_fired: Array

    @classmethod
    def of(cls, watch: Watch, step: Step, gamma: Array, sides: Sides) -> "Sampler":
        own = step.field.levels
        levels = sides.levels if own is None else jnp.append(own, sides.levels[watch.switches :])
        return cls(watch, step, gamma, levels, _first_moves(watch, step), sides.stalls != 0)

    def __call__(self, start: Array, width: Array) -> Stretch:
        """Return the samples in the window with this start and width, both as parts of the step."""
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
        return Stretch(every[: len(nodes)], ranges, *_steepness(seen, len(nodes), eps))

    def _points(self, nodes: Array) -> tuple[Array, Array]:
        """Return t and y at the nodes, and then at the first node with each of several nudges."""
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
        """Return a row of samples at one point, and the features of the conditions there."""
        field = self.step.field
        own = [field.switches.read(field, t, y)[0]] if self.watch.switches else []
        t, wanted = self.watch.nudged(field, t, y), STEEP | {SWITCH}
        seen = joined(x.switches.observe(x, t, y, wanted) for x in conditions if x.switches)
        inner = seen.pop(SWITCH, jnp.zeros((0, 2)))[:, 0]
        return jnp.concatenate([*own, jnp.array([x(t, y) for x in conditions], float), inner]), seen

    def _ranges(self, conditions: list[Field], noise: Array, is_event: np.ndarray) -> Ranges:
        """Return the range of each argument. A condition that starts from zero is on the side that
        it moves to. After an event the least slope counts, since a ball must not fall through the
        floor as it comes to rest."""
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
    """Return how far each condition would move across a step, at its first slope."""
    has_slopes = not any(x.is_serial or uses(x.jaxpr, "pure_callback") for x in watch.conditions)
    if not (watch.conditions and has_slopes):
        return jnp.zeros(len(watch.is_event))
    direction = step.h, step.h.astype(step.y.dtype) * step.field.slope(step.t, step.y)
    moves = jax.jvp(functools.partial(watch.values, step.field), (step.t, step.y), direction)[1]
    return jnp.pad(moves, (watch.switches, 0))


def _locked_at(condition: Field, t: Array, y: Array) -> Field:
    """Return a condition with its own switches locked as they are at one point."""
    if not (switches := condition.switches).kinds.size:
        return condition
    return condition._replace(
        levels=switches.with_equalities_free(switches.read(condition, t, y)[1])
    )


def _steepness(seen: Seen, count: int, eps: float) -> tuple[Array, Array]:
    """Return the last two fields of a `Stretch`."""
    is_steep = is_only_rounding = jnp.asarray(False)
    for kind, rows in seen.items():
        noise = _noise(rows[..., 0], count, eps)
        each = jnp.any(excess(kind, rows[:count], noise, eps) > 1, axis=0)
        is_steep |= each.any()
        if kind == POLE:
            is_only_rounding = jnp.any(
                each & (jnp.ptp(rows[:count, :, 0], axis=0) < _ONLY_ROUNDING * noise)
            )
    return is_steep, is_only_rounding


def _noise(every: Array, count: int, eps: float) -> Array:
    """Return the rounding in each argument, from its samples at so many nodes and at the nudged
    points."""
    moves = finite_or_zero(jnp.abs(every[count : count + 4] - every[:1]))
    # The lesser of two opposite nudges, since one may pass over a jump.
    noise = _NOISE / _NUDGE * jnp.minimum(moves[:2], moves[2:]).sum(axis=0)
    largest = jnp.abs(finite_or_zero(every[:count])).max(axis=0)
    return noise + 2 * _NOISE * (eps * largest + tiny_of(every))


class Found(NamedTuple):
    """What a search along one step has found."""

    crossing: Crossing
    first_levels: Array  # At the start of the step, once each that was at zero has chosen a side.
    noise: Array
    has_leapt: Array  # Which arguments jumped past their bounds there, so have no root.
    extent: Array  # The least and the greatest value of each, after the start and up to there.
    is_exact: Array  # Whether all were interpolated to within their noise.
    is_undefined: Array
    is_complete: Array  # Whether it got to a crossing, or to the end.


class Limits(NamedTuple):
    """How far and how finely to search. Each is a part of the step."""

    reach: Array  # How far to search, which may be a little past the end of the step.
    t_rounding: Array  # The rounding in t.
    least: Array  # A window this narrow is passed over if it is still rough.


class _Searching(NamedTuple):
    """The state between two windows."""

    found: Found
    start: Array
    width: Array
    has_skipped: Array
    visits: Array


def search(sampler: Sampler, has_leapt: Array, limits: Limits, wanted: Array) -> Found:
    """Search a step for its first crossing. Some conditions may have leapt through zero since the
    end of the last step."""

    def visit(old: _Searching) -> _Searching:
        window = sampler(old.start, jnp.minimum(old.width, 1 - old.start))
        return _visited(old, *_entered(window, old, has_leapt, wanted), limits, wanted)

    def goes_on(state: _Searching) -> Array:
        return ~state.found.is_complete & (state.visits < _MOST_WINDOWS)

    zero, no, levels = jnp.zeros(()), jnp.asarray(False), sampler.levels
    zeros, extent = jnp.zeros_like(levels), jnp.full((2, len(levels)), jnp.nan)
    before = Crossing(no, zero, zeros, levels, zeros, zeros)
    blank = Found(before, levels, zeros, has_leapt, extent, ~no, no, no)
    return lax.while_loop(goes_on, visit, _Searching(blank, zero, zero + 1, no, zero)).found


def _visited(
    old: _Searching,
    window: Stretch,
    leaps: Array,
    is_undefined: Array,
    limits: Limits,
    wanted: Array,
) -> _Searching:
    """Return the state after one window. A rough window is made narrower, or at last passed over.
    After any other, the search either ends or goes on: from the end of the window, or from a switch
    of a condition."""
    start, width, count = old.start, jnp.minimum(old.width, 1 - old.start), len(leaps)
    samples, is_last = finite_or_zero(window.samples), old.width >= 1 - old.start
    tail, unit = tail_of(samples), jnp.where(width > 0, width, 1)
    is_rough = wanted & (window.is_steep | _is_rough(window, tail, count)) & (width > 0)
    is_stopped = jnp.any(leaps != 0) | is_undefined
    is_retried = is_rough & (width > limits.least) & ~window.is_only_rounding & ~is_stopped
    is_skipped, is_read = is_rough & ~is_retried, ~is_rough & ~is_stopped

    # An interpolant that is as good as the noise allows may still ripple by more than that.
    ranges = window.ranges
    noise = jnp.maximum(
        ranges.noise, jnp.where(tail <= _MARGIN * ranges.noise, 2 * _MARGIN * tail, 0)
    )
    ranges = ranges._replace(is_watched=ranges.is_watched & is_read, noise=noise)
    reach = jnp.where(is_last, jnp.minimum((limits.reach - start) / unit, _FARTHEST_REACH), 1)
    at = first_crossing(samples, ranges, reach, limits.t_rounding / unit)
    is_own = at.found & jnp.any(at.heading[:count] != 0)
    # After a switch of a condition, even the very end of the step is looked at afresh.
    ends_on_switch = jnp.any(at.heading[count:] != 0) & (width > 0)
    is_over = is_last & ~(at.found | is_rough | ends_on_switch)

    own = (x[:count] for x in (at.heading, at.levels, at.values, at.slopes / unit))
    within = Crossing(is_own, jnp.where(is_over, 1, start + at.c * width), *own)
    first, levels = samples[0, :count], ranges.levels[:count]
    at_start = Crossing(jnp.any(leaps != 0), start, leaps, levels, first, 0 * first)
    found = Found(
        crossing=choose(is_read, within, at_start),
        first_levels=jnp.where(old.visits == 0, levels, old.found.first_levels),
        noise=noise[:count],
        has_leapt=leaps != 0,
        extent=_widened(old.found.extent, samples[:, :count], jnp.where(is_read, at.c, 0)),
        is_exact=old.found.is_exact & (is_retried | jnp.all(tail <= window.ranges.noise)),
        is_undefined=is_undefined,
        is_complete=is_stopped | is_own | is_over | ~wanted,
    )
    onward, following = _onward(at, tail, noise, count, unit, limits.t_rounding)
    start = jnp.where(is_last & is_skipped, 1, jnp.minimum(start + onward, 1))
    start, width = choose(
        is_retried,
        (old.start, width / _SHRINKAGE),
        (start, jnp.where(is_skipped, _MARGIN * width, following)),
    )
    return _Searching(found, start, width, is_skipped, old.visits + 1)


def _widened(extent: Array, samples: Array, c: Array) -> Array:
    """Return the extent of each argument, widened by its samples after the start of a window and up
    to the part c of it."""
    seen = jnp.where((grid(len(samples) - 1).nodes[1:] <= c)[:, None], samples[1:], jnp.nan)
    return jnp.stack(
        [jnp.fmin(extent[0], jnp.nanmin(seen, 0)), jnp.fmax(extent[1], jnp.nanmax(seen, 0))]
    )


def _entered(
    window: Stretch, old: _Searching, has_leapt: Array, wanted: Array
) -> tuple[Stretch, Array, Array]:
    """Return the window with the levels at its start, the headings of any arguments that have leapt
    to get there, and whether one is undefined."""
    before, (samples, ranges, *_) = old.found.crossing, window
    own = jax.tree.map(lambda x: x[: len(has_leapt)], ranges)
    first, last = samples[0, : len(has_leapt)], samples[-1, : len(has_leapt)]
    is_first = old.start == 0
    # One that starts from zero has been given the side that it moves to.
    own = own._replace(levels=jnp.where(is_first, own.levels, before.levels))
    low, high = own._replace(is_watched=own.is_watched & wanted).bounds()
    margin = 4 * jnp.minimum(own.noise, old.found.noise)
    is_above = first > jnp.maximum(high, before.values) + margin
    is_below = first < jnp.minimum(low, before.values) - margin
    heading = jnp.where(
        is_first,
        jnp.where(has_leapt & wanted, -own.levels, 0),
        is_above.astype(float) - is_below.astype(float),
    )
    # Through a pole it changes its sign without crossing zero. It then falls away, and at the very
    # end of a step, where that cannot be seen, it has soared.
    has_soared = jnp.abs(before.values) > _SOARING * jnp.abs(old.found.extent).min(axis=0)
    is_pole = jnp.where(old.start < 1, jnp.abs(first) > 2 * jnp.abs(last), has_soared)
    is_pole &= old.has_skipped & own.is_event
    stops = own.stops(heading) & ~is_pole
    levels = jnp.where((heading != 0) & ~stops, heading, own.levels)

    is_finite = jnp.isfinite(samples)
    is_broken = own.is_watched & (is_finite.any(axis=0) & ~is_finite.all(axis=0))[: len(first)]
    is_undefined = jnp.any(jnp.where(own.is_event, jnp.isnan(first), is_broken))
    ranges = ranges._replace(
        levels=jnp.append(levels, ranges.levels[len(first) :]),
        is_watched=ranges.is_watched & is_finite.all(axis=0) & wanted,
    )
    return window._replace(ranges=ranges), jnp.where(stops, heading, 0), is_undefined


def _is_rough(window: Stretch, tail: Array, count: int) -> Array:
    """Return whether an argument might cross unseen: it comes near a bound, may turn there, and is
    not interpolated to within its noise. A condition that ends in NaN must be followed up to there
    too."""
    samples, ranges = finite_or_zero(window.samples), window.ranges
    (low, high), (least, most), degree = ranges.bounds(), enclosure(samples), len(samples) - 1
    is_near = (_MARGIN * tail)[None] > jnp.minimum(least - low[None], high[None] - most)
    slopes = jnp.diff(samples, axis=0) / np.diff(grid(degree).nodes)[:, None]
    slopes = jnp.vstack([slopes[:1], slopes, slopes[-1:]])
    around = jnp.stack([slopes[:-2], slopes[1:-1], slopes[2:]])
    # By Markov's inequality, the error in the slope of the interpolant is at most this.
    is_monotone = jnp.maximum(around.min(0), -around.max(0)) > _MARGIN * degree**2 * tail[None]
    is_hidden = jnp.any(is_near & ~is_monotone, axis=0) & (tail > _MARGIN * ranges.noise)
    is_finite = jnp.isfinite(window.samples)
    return jnp.any(
        is_hidden | (is_finite.any(axis=0) & ~is_finite.all(axis=0) & _of_conditions(ranges, count))
    )


def _of_conditions(ranges: Ranges, count: int) -> np.ndarray:
    return ranges.is_event | (np.arange(len(ranges.is_event)) >= count)


def _onward(
    at: Crossing, tail: Array, noise: Array, count: int, width: Array, t_rounding: Array
) -> tuple[Array, Array]:
    """Return how far on the next window starts, and its width. At a switch of a condition, it
    starts just past that if its place is known, and else closes in on it."""
    is_inner = at.found & (at.heading != 0) & (np.arange(len(tail)) >= count)
    slowness = jnp.where(is_inner, 1 / jnp.maximum(jnp.abs(at.slopes), 1e-30), 0)
    past = jnp.minimum(jnp.max(noise * slowness) / 2, 1e-6) + t_rounding / width
    spread = jnp.max(jnp.where(tail > _MARGIN * noise, _MARGIN * tail * slowness, 0))
    spread = jnp.minimum(spread, 1 / 16)
    is_known = spread <= past
    onward = jnp.where(is_known, at.c + past, jnp.maximum(at.c - spread, 0))
    return width * jnp.where(at.found, onward, 1), width * jnp.where(is_known, _GROWTH, 4 * spread)
