"""The first crossing in a step, however much happens in it.

The polynomial of the step gives y anywhere, at little cost. So the search goes along it in windows,
each short enough for its interpolants to be trusted wherever an argument comes near its bounds.
Within a window the switches of the conditions are locked, and it ends at the first of those.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._method.linalg import finite_or_zero
from .._trees import choose
from .crossing import Crossing, Ranges, first_crossing, grid
from .steepness import enclosure, tail_of

_MOST_WINDOWS = 2**14
_SHRINKAGE, _GROWTH = 4, 2
_MARGIN = 8  # The error of an interpolant may be this many times its last coefficients.
_FARTHEST_REACH = 1.02
_SOARING = 2**16


class Window(NamedTuple):
    """What was sampled in one. Its last columns are the switches of the conditions."""

    samples: Array
    ranges: Ranges
    is_steep: Array  # Whether a feature of a condition is,
    is_blurred: Array  # and is so near a pole that a shorter window would show only rounding.


class Found(NamedTuple):
    crossing: Crossing
    first_levels: Array  # At the start of the step, once each that was at zero has chosen a side.
    noise: Array
    has_leapt: Array  # Which arguments jumped past their bounds there, so have no root.
    extent: Array  # The least and the greatest value of each, after the start and up to there.
    is_exact: Array  # Whether all were interpolated to within their noise.
    is_undefined: Array
    is_complete: Array  # Whether it got to a crossing, or to the end.


class _State(NamedTuple):
    found: Found
    start: Array
    width: Array
    has_skipped: Array
    count: Array
    is_done: Array


def search(
    sample: Callable[[Array, Array], Window],
    before: Crossing,
    has_leapt: Array,
    limits: tuple[Array, Array, Array],
    wanted: Array,
) -> Found:
    """`sample` takes the start and the width of a window, as parts of the step. `before` has the
    levels at its start. The `limits` are the `reach` and `blur` of `first_crossing`, and the width
    of a window that is passed over if it is still too rough."""
    reach, blur, least = limits
    count = len(before.levels)

    def visit(old: _State) -> _State:
        start, width = old.start, jnp.minimum(old.width, 1 - old.start)
        window, is_last = sample(start, width), old.width >= 1 - old.start
        window, leaps, is_undefined = _entered(window, old, has_leapt, wanted)
        samples, ranges = finite_or_zero(window.samples), window.ranges
        tail, unit = tail_of(samples), jnp.where(width > 0, width, 1)
        is_rough = wanted & (window.is_steep | _is_rough(window, tail, count)) & (width > 0)
        is_stopped = jnp.any(leaps != 0) | is_undefined

        # An interpolant that is as good as the noise allows may still ripple by more than that.
        ripple = jnp.where(tail <= _MARGIN * ranges.noise, 2 * _MARGIN * tail, 0)
        is_watched = ranges.is_watched & ~(is_rough | is_stopped)
        ranges = ranges._replace(is_watched=is_watched, noise=jnp.maximum(ranges.noise, ripple))
        ahead = jnp.where(is_last, jnp.minimum((reach - start) / unit, _FARTHEST_REACH), 1)
        at = first_crossing(samples, ranges, ahead, blur / unit)
        is_own = at.found & jnp.any(at.heading[:count] != 0)
        is_short = is_rough & (width > least) & ~window.is_blurred & ~is_stopped
        following, next_width = _onward(at, tail, ranges.noise, count, unit, blur)
        following = jnp.where(is_short, start, jnp.minimum(start + following, 1))
        next_width = jnp.where(is_rough, width / _SHRINKAGE, next_width)
        # After a switch of a condition, even the very end of the step is looked at afresh.
        is_over = (
            is_last & ~at.found & ~is_rough & ~(jnp.any(at.heading[count:] != 0) & (width > 0))
        )

        own = (x[:count] for x in (at.heading, at.levels, at.values, at.slopes / unit))
        crossing = Crossing(is_own, jnp.where(is_over, 1, start + at.c * width), *own)
        first = samples[0, :count]
        at_start = Crossing(
            jnp.any(leaps != 0), start, leaps, ranges.levels[:count], first, 0 * first
        )
        # What was passed over is judged by comparing its two ends.
        crossing = choose(is_stopped | is_rough, at_start, crossing)
        is_seen = (grid(len(samples) - 1).nodes <= at.c) & ~is_rough & ~is_stopped
        seen = jnp.where(is_seen[1:, None], samples[1:, :count], jnp.nan)
        lowest, highest = old.found.extent
        extent = jnp.fmin(lowest, jnp.nanmin(seen, 0)), jnp.fmax(highest, jnp.nanmax(seen, 0))
        is_exact = old.found.is_exact & (is_short | jnp.all(tail <= window.ranges.noise))
        is_complete = is_stopped | is_own | is_over
        has_skipped = is_rough & ~is_short
        return _State(
            Found(
                crossing,
                jnp.where(old.count == 0, ranges.levels[:count], old.found.first_levels),
                ranges.noise[:count],
                leaps != 0,
                jnp.stack(extent),
                is_exact,
                is_undefined,
                is_complete,
            ),
            start=jnp.where(is_last & has_skipped, 1, following),
            width=jnp.where(has_skipped, _MARGIN * width, next_width),
            has_skipped=has_skipped,
            count=old.count + 1,
            is_done=is_complete | ~wanted | (old.count >= _MOST_WINDOWS),
        )

    zero, no = jnp.zeros(()), jnp.asarray(False)
    blank = Found(
        before,
        before.levels,
        0 * before.levels,
        has_leapt,
        jnp.full((2, count), jnp.nan),
        ~no,
        no,
        no,
    )
    return lax.while_loop(
        lambda x: ~x.is_done, visit, _State(blank, zero, zero + 1, no, zero, no)
    ).found


def _entered(
    window: Window, old: _State, has_leapt: Array, wanted: Array
) -> tuple[Window, Array, Array]:
    """The window with the levels at its start, the headings of any arguments that have leapt to get
    there, and whether one is undefined."""
    before, (samples, ranges, *_) = old.found.crossing, window
    own = Ranges(*(x[: len(has_leapt)] for x in ranges))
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
