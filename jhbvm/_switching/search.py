"""The first crossing in a step, however much happens in it.

The polynomial of the step gives y anywhere, at little cost. So the search goes along it in windows,
each short enough for its interpolants to be trusted wherever an argument comes near its bounds.
Within a window the switches of the conditions are locked, and it ends at the first of those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._method.linalg import finite_or_zero
from .._trees import choose
from .crossing import Crossing, Ranges, first_crossing, grid
from .steepness import enclosure, tail_of
from .windows import Sampler, Window

_MOST_WINDOWS = 2**14
_SHRINKAGE, _GROWTH = 4, 2
_MARGIN = 8  # The error of an interpolant may be this many times its last coefficients.
_FARTHEST_REACH = 1.02
_SOARING = 2**16


class Found(NamedTuple):
    crossing: Crossing
    first_levels: Array  # At the start of the step, once each that was at zero has chosen a side.
    noise: Array
    has_leapt: Array  # Which arguments jumped past their bounds there, so have no root.
    extent: Array  # The least and the greatest value of each, after the start and up to there.
    is_exact: Array  # Whether all were interpolated to within their noise.
    is_undefined: Array
    is_complete: Array  # Whether it got to a crossing, or to the end.


class Limits(NamedTuple):
    """As parts of the step."""

    reach: Array  # These two are as for `first_crossing`.
    blur: Array
    least: Array  # A window this narrow is passed over if it is still rough.


class _State(NamedTuple):
    found: Found
    start: Array
    width: Array
    has_skipped: Array
    visits: Array


def search(sampler: Sampler, has_leapt: Array, limits: Limits, wanted: Array) -> Found:
    """Some conditions may have leapt through zero since the end of the last step."""

    def visit(old: _State) -> _State:
        window = sampler(old.start, jnp.minimum(old.width, 1 - old.start))
        return _visited(old, *_entered(window, old, has_leapt, wanted), limits, wanted)

    def goes_on(state: _State) -> Array:
        return ~state.found.is_complete & (state.visits < _MOST_WINDOWS)

    zero, no, levels = jnp.zeros(()), jnp.asarray(False), sampler.levels
    zeros, extent = jnp.zeros_like(levels), jnp.full((2, len(levels)), jnp.nan)
    before = Crossing(no, zero, zeros, levels, zeros, zeros)
    blank = Found(before, levels, zeros, has_leapt, extent, ~no, no, no)
    return lax.while_loop(goes_on, visit, _State(blank, zero, zero + 1, no, zero)).found


def _visited(
    old: _State, window: Window, leaps: Array, is_undefined: Array, limits: Limits, wanted: Array
) -> _State:
    """A rough window is made narrower, or at last passed over. In any other, the search either ends
    or goes on: from the end of the window, or from a switch of a condition."""
    start, width, count = old.start, jnp.minimum(old.width, 1 - old.start), len(leaps)
    samples, is_last = finite_or_zero(window.samples), old.width >= 1 - old.start
    tail, unit = tail_of(samples), jnp.where(width > 0, width, 1)
    is_rough = wanted & (window.is_steep | _is_rough(window, tail, count)) & (width > 0)
    is_stopped = jnp.any(leaps != 0) | is_undefined
    is_retried = is_rough & (width > limits.least) & ~window.is_blurred & ~is_stopped
    is_skipped, is_read = is_rough & ~is_retried, ~is_rough & ~is_stopped

    # An interpolant that is as good as the noise allows may still ripple by more than that.
    ranges = window.ranges
    noise = jnp.maximum(
        ranges.noise, jnp.where(tail <= _MARGIN * ranges.noise, 2 * _MARGIN * tail, 0)
    )
    ranges = ranges._replace(is_watched=ranges.is_watched & is_read, noise=noise)
    reach = jnp.where(is_last, jnp.minimum((limits.reach - start) / unit, _FARTHEST_REACH), 1)
    at = first_crossing(samples, ranges, reach, limits.blur / unit)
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
    onward, following = _onward(at, tail, noise, count, unit, limits.blur)
    start = jnp.where(is_last & is_skipped, 1, jnp.minimum(start + onward, 1))
    start, width = choose(
        is_retried,
        (old.start, width / _SHRINKAGE),
        (start, jnp.where(is_skipped, _MARGIN * width, following)),
    )
    return _State(found, start, width, is_skipped, old.visits + 1)


def _widened(extent: Array, samples: Array, c: Array) -> Array:
    """By the samples after the start of a window, up to that part of it."""
    seen = jnp.where((grid(len(samples) - 1).nodes[1:] <= c)[:, None], samples[1:], jnp.nan)
    return jnp.stack(
        [jnp.fmin(extent[0], jnp.nanmin(seen, 0)), jnp.fmax(extent[1], jnp.nanmax(seen, 0))]
    )


def _entered(
    window: Window, old: _State, has_leapt: Array, wanted: Array
) -> tuple[Window, Array, Array]:
    """The window with the levels at its start, the headings of any arguments that have leapt to get
    there, and whether one is undefined."""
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


def _is_rough(window: Window, tail: Array, count: int) -> Array:
    """Whether an argument might cross unseen: it comes near a bound, may turn there, and is not
    interpolated to within its noise. A condition that ends in NaN must be followed up to there."""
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
    at: Crossing, tail: Array, noise: Array, count: int, width: Array, blur: Array
) -> tuple[Array, Array]:
    """How far on the next window starts, and its width. At a switch of a condition, it starts just
    past that if its place is known, and else closes in on it."""
    is_inner = at.found & (at.heading != 0) & (np.arange(len(tail)) >= count)
    slowness = jnp.where(is_inner, 1 / jnp.maximum(jnp.abs(at.slopes), 1e-30), 0)
    past = jnp.minimum(jnp.max(noise * slowness) / 2, 1e-6) + blur / width
    doubt = jnp.max(jnp.where(tail > _MARGIN * noise, _MARGIN * tail * slowness, 0))
    doubt = jnp.minimum(doubt, 1 / 16)
    is_known = doubt <= past
    onward = jnp.where(is_known, at.c + past, jnp.maximum(at.c - doubt, 0))
    return width * jnp.where(at.found, onward, 1), width * jnp.where(is_known, _GROWTH, 4 * doubt)
