"""The first place in a window at which one of several arguments leaves the range of its level.

Each is interpolated at Chebyshev points. A bound on its second derivative tells how far it is sure
to stay in range. Strides of that length pass over no root, however close the next one is, and
converge quadratically to the first.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._method.linalg import product

# Strides would crawl away from a multiple root, so they get a least length, which keeps doubling.
_FIRST_STRIDE, _DOUBLING_EVERY, _LAST_STRIDE = 2.0**-30, 6, 2.0**-7
# The strides end just past the root. Newton's steps go back, and are trusted for this far.
_STEPS_BACK, _FARTHEST_BACK, _CONVERGED = 4, 1e-2, 2 * _FIRST_STRIDE


class Grid(NamedTuple):
    """Chebyshev's points on [0, 1], with the matrices that act on samples at them."""

    nodes: np.ndarray  # From 0 to 1.
    weights: np.ndarray  # The weights of the barycentric formula (Berrut and Trefethen, 2004).
    derivative: np.ndarray
    tail: np.ndarray  # Gives the last few Chebyshev coefficients.


def grid(degree: int) -> Grid:
    """Return the grid for interpolants of this degree."""
    angles = np.pi * np.arange(degree + 1) / degree
    nodes, weights = np.sin(angles / 2) ** 2, (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(degree + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    tail = np.cos(np.outer(degree - np.arange(4), angles)) * np.abs(weights) * 2 / degree
    return Grid(nodes, weights, derivative, tail)


class Ranges(NamedTuple):
    """The range that each argument is to stay in. Each field has an entry for each argument."""

    levels: Array
    noise: Array  # An argument has left only once it is this far out.
    is_watched: Array
    is_staircase: np.ndarray
    is_event: np.ndarray
    direction: np.ndarray  # If not 0, a crossing the other way only changes the level.

    def bounds(self) -> tuple[Array, Array]:
        low = jnp.where(self.is_staircase, self.levels, jnp.where(self.levels < 0, -jnp.inf, 0))
        high = jnp.where(self.is_staircase, self.levels + 1, jnp.where(self.levels > 0, jnp.inf, 0))
        return jnp.where(self.is_watched, low, -jnp.inf), jnp.where(self.is_watched, high, jnp.inf)

    def stops(self, heading: Array) -> Array:
        """Return whether leaving its range this way stops each argument. An event at level 0 has
        yet to choose its side, so it has none to leave."""
        is_barred = (self.direction * heading < 0) | (self.is_event & (self.levels == 0))
        return (heading != 0) & ~is_barred


class Crossing(NamedTuple):
    """The first place at which an argument leaves its range."""

    found: Array
    c: Array  # The fraction of the window at which it lies. It is 1 if none was found.
    # For each argument, there:
    heading: Array  # 1 if it leaves upwards, −1 if downwards, and else 0.
    levels: Array  # Its level just before.
    values: Array
    slopes: Array


def first_crossing(samples: Array, ranges: Ranges, reach: Array, t_rounding: Array) -> Crossing:
    """Return the first crossing, from `samples` with a row for each node. It looks as far as
    `reach`, which may be a little past 1. Arguments that cross within `t_rounding` of the first
    cross with it, or else with the end of the window."""
    rule = grid(len(samples) - 1)
    slopes = product(rule.derivative, samples - samples[:1])
    second = product(rule.derivative, slopes)
    least, most = second.min(axis=0), second.max(axis=0)
    # Between the nodes it can stray from the middle of its range by the Lebesgue constant, about 3.
    curvature = jnp.maximum(most - 2 * least, 0), jnp.maximum(2 * most - least, 0)
    at = functools.partial(_interpolate, rule, samples, slopes)
    c, ranges, heading = _stride_out(at, samples[0], curvature, ranges, reach)

    bend = jnp.abs(samples[0] - 2 * samples[len(samples) // 2] + samples[-1]) * 8

    def step_back(state: Any) -> Any:
        value, slope = at(state[1])
        back = _time_since_leaving(ranges, value, slope, heading)
        # In float32 the noise may be much of a window, but a straight argument can be trusted.
        is_trusted = jnp.abs(back) < jnp.where(bend < jnp.abs(slope) / 2, 1, _FARTHEST_BACK)
        back = jnp.where(heading == 0, -1, jnp.where(is_trusted, back, 0))
        left = jnp.where(jnp.abs(back.max()) < _CONVERGED, 0, state[0] - 1)
        return left, jnp.clip(state[1] - back.max(), 0, c), back == back.max()

    found = jnp.any(heading != 0)
    first = jnp.where(found, _STEPS_BACK, 0), c, heading != 0
    _, root, is_first = lax.while_loop(lambda state: state[0] > 0, step_back, first)
    value, slope = at(root := jnp.where(found, root, 1))
    # The slope tells those that are about to leave from those that have just come in.
    ahead = -_time_since_leaving(ranges, value, slope, jnp.sign(slope)) * jnp.abs(slope)
    is_there = (ahead <= 2 * ranges.noise + t_rounding * jnp.abs(slope)) & ranges.stops(
        jnp.sign(slope)
    )
    is_there &= _FARTHEST_BACK * jnp.abs(slope) > ranges.noise
    heading = jnp.where(found & is_first, heading, jnp.where(is_there, jnp.sign(slope), 0))
    return Crossing(found, root, heading, ranges.levels, value, slope)


def _stride_out(
    at: Any, start: Array, curvature: tuple[Array, Array], ranges: Ranges, reach: Array
) -> tuple[Array, Ranges, Array]:
    """Return where an argument is first out of range in a way that stops it, and the ranges and the
    headings there."""

    def stride(state: Any) -> Any:
        count, c, levels, _, _ = state
        now, (value, slope), noise = ranges._replace(levels=levels), at(c), ranges.noise
        low, high = now.bounds()
        # Rounding may have left the start a little outside.
        above = value - jnp.minimum(low, start) + noise
        below = jnp.maximum(high, start) - value + noise
        heading = jnp.where(2 * above < noise, -1.0, jnp.where(2 * below < noise, 1, 0))
        stops = now.stops(heading)
        safe = jnp.minimum(*map(_safe, (above, below), (slope, -slope), curvature)).min()
        least = jnp.minimum(_FIRST_STRIDE * jnp.exp2(count / _DOUBLING_EVERY), _LAST_STRIDE)
        is_done = stops.any() | (c >= reach)
        following = jnp.where(is_done, c, jnp.minimum(c + jnp.fmax(safe, least), reach))
        levels = jnp.where((heading != 0) & ~stops, heading, levels)
        return count + 1, following, levels, jnp.where(stops, heading, 0), is_done

    zero = jnp.zeros(())
    first = zero, zero, ranges.levels, jnp.zeros_like(ranges.levels), zero > 0
    _, c, levels, heading, _ = lax.while_loop(lambda state: ~state[-1], stride, first)
    return c, ranges._replace(levels=levels), heading


def _interpolate(rule: Grid, samples: Array, slopes: Array, c: Array) -> tuple[Array, Array]:
    """Return the values and the slopes at c, by the barycentric formula."""
    gaps = c - rule.nodes
    weights = rule.weights / jnp.where(gaps == 0, 1e-30, gaps)
    weights = (weights / weights.sum())[:, None]
    return jnp.sum(weights * samples, axis=0), jnp.sum(weights * slopes, axis=0)


def _safe(margin: Array, slope: Array, curvature: Array) -> Array:
    """Return the positive root of margin + slope·x − curvature·x²/2."""
    root = jnp.sqrt(slope**2 + 2 * curvature * jnp.maximum(margin, 0))
    length = jnp.where(slope < 0, 2 * margin / (root - slope), (slope + root) / curvature)
    return jnp.where(jnp.isinf(margin) | jnp.isnan(length), jnp.inf, length)


def _time_since_leaving(ranges: Ranges, value: Array, slope: Array, heading: Array) -> Array:
    low, high = ranges.bounds()
    return (value - jnp.where(heading < 0, low, high)) / slope
