"""Whether a feature of f might change fast between two nodes, unseen by either.

Samples have a row for each node, and results a row for each gap between two. An *excess* above 1
says that the gap is about that many times too long.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._autodiff.control import only_if
from .._inspect.features import EXPONENT, PHASE, POLE, ROOT, STEEP, THRESHOLD
from .._inspect.sites import Seen
from .._method.equation import Step, size_of_times
from .._method.linalg import eps_of, finite_or_zero, product
from .._method.polynomial import increment, value_at, values_at
from .._trees import irregular
from .crossing import grid

DEGREE = 8
_MOST_EXCESS = 5.0
_MODEST = 64  # A Gaussian whose exponent is within this at both ends of a step reaches its nodes.
_INSIDE = 0.49  # Of a step. At its very middle, a state that oscillates might repeat itself.
_MOST_TURN = 1.5  # In radians. Below π/2, the secants of a sine enclose it.
_LEAST_FOR_A_ROOT = 2.0**-14  # Of a period. Error control can see the kink that is left.


def enclosure(samples: Array) -> tuple[Array, Array]:
    """Return a lower and an upper bound within each gap. A function that bends one way there lies
    between its own chord and the chords of the gaps on either side, carried on. That holds at a
    kink too."""
    gaps = np.diff(grid(len(samples) - 1).nodes)[:, None]
    left, right = samples[:-1], samples[1:]
    slopes = (right - left) / gaps
    onward, backward = left[1:] + slopes[:-1] * gaps[1:], right[:-1] - slopes[1:] * gaps[:-1]
    # The first and the last gap have only one neighbour.
    onward, backward = jnp.vstack([backward[:1], onward]), jnp.vstack([backward, onward[-1:]])
    low, high = jnp.fmax(onward, backward), jnp.fmin(onward, backward)
    return jnp.fmin(jnp.fmin(left, right), low), jnp.fmax(jnp.fmax(left, right), high)


def tail_of(samples: Array) -> Array:
    """Return the largest of the last few Chebyshev coefficients, which is about the error of the
    interpolant."""
    return jnp.abs(product(grid(len(samples) - 1).tail, samples)).max(axis=0)


def excess(kind: str, rows: Array, noise: Array | None, eps: float) -> Array:
    """Return the excess of each gap for each feature of one kind. `rows` has an argument and a
    result for each node and feature. An argument is known only to within `noise` of its first
    sample."""
    arguments, results = rows[..., 0], rows[..., 1]
    noise = jnp.zeros_like(arguments[0]) if noise is None else finite_or_zero(noise)
    low, high = enclosure(arguments)
    if kind == EXPONENT:
        slack = _warped(jnp.abs(arguments[0]) + noise) - _warped(jnp.abs(arguments[0]))
        found = (_warped(high) - _warped(low)) / (1 + 4 * slack[None])
    elif kind == PHASE:
        found = jnp.abs(jnp.diff(arguments, axis=0)) / (_MOST_TURN + 4 * noise[None])
    elif kind == THRESHOLD:
        found = jnp.where((low <= -noise[None]) & (high >= noise[None]) & (low < high), jnp.inf, 0)
    else:
        near, far = jnp.maximum(jnp.maximum(low, -high), noise[None]), jnp.maximum(high, -low)
        # Where the result is smooth, as sin(x)/x is, the zero has been cancelled.
        results = finite_or_zero(results)
        is_smooth = tail_of(results) <= eps**0.75 * jnp.abs(results).max(axis=0)
        found = jnp.where(is_smooth[None], 0, jnp.log(far / near) / 2)
    return jnp.where(found > 0, jnp.minimum(found, _MOST_EXCESS), 0)


def _warped(u: Array) -> Array:
    """Return an exponent in a measure in which a Gaussian is about one unit wide, however far out
    in its tails. The measure ends where the exponential underflows."""
    reach = np.log(jnp.finfo(u.dtype).max)
    return jnp.sign(u) * (jnp.sqrt(jnp.minimum(jnp.abs(u), reach) / 2 + 0.25) - 0.5)


def least_length(step: Step, length: Array, kind: str = POLE) -> Array:
    """Return the shortest that a step is made for a feature, in a period of that `length`."""
    eps = eps_of(step.y)
    part = _LEAST_FOR_A_ROOT if kind == ROOT else eps**0.75
    return 64 * eps * size_of_times(step) + part * jnp.abs(length)


def may_be_steep(step: Step, gamma: Array, kinds: frozenset[str]) -> Array:
    """Return false if a quick look rules out steep features, which suffices for a network. An
    exponent has no room for anything narrow if it is modest at both ends of the step, or changes
    little between them and a point inside."""
    field = step.field
    if (kinds := kinds & set(field.switches.features)) != {EXPONENT}:
        return jnp.asarray(bool(kinds))

    def exponents(t: Array, y: Array) -> Array:
        return field.switches.observe(field, t, y, kinds)[EXPONENT][:, 0]

    ts = jnp.stack([step.t, step.t + step.h])
    ends = field.f.map(exponents, ts, jnp.stack([step.y, step.y + increment(step, gamma)]))
    is_modest = jnp.abs(ends).max(axis=0) <= _MODEST

    def looking_inside(_: Array) -> Array:
        inside = exponents(step.t + _INSIDE * step.h, value_at(step.y, step.h, gamma, _INSIDE))
        # A parabola whose vertex is in the step is then within `_MODEST` of it at both ends.
        is_level = jnp.ptp(jnp.vstack([ends, inside]), axis=0) <= _MODEST / 4
        return ~jnp.all(is_modest | is_level)

    return only_if(~is_modest.all(), looking_inside, jnp.asarray(False))


def points_along(
    step: Step, gamma: Array, cs: Array | np.ndarray, atol: Array
) -> tuple[Array, Array]:
    """Return t and y at these parts of the step, and then at the first of them again, moved by the
    noise in each."""
    ts, ys, eps = step.t + step.h * cs, values_at(step.y, step.h, gamma, cs), eps_of(gamma)
    nudge = (atol + 16 * eps * jnp.abs(ys[0])) * irregular(step.y.shape, step.y.dtype)
    return jnp.append(ts, ts[0] + 4 * eps * size_of_times(step)), jnp.vstack([ys, ys[0] + nudge])


def excess_of_step(
    step: Step, gamma: Array, length: Array, atol: Array, kinds: frozenset[str] = STEEP
) -> tuple[Array, Array]:
    """Return the worst excess among the features of f that a shorter step may lessen, and whether
    there is an edge as sharp as the rounding in t."""
    field, eps = step.field, eps_of(gamma)
    ts, ys = points_along(step, gamma, grid(max(DEGREE, len(gamma))).nodes, atol)
    seen: Seen = field.f.map(functools.partial(field.switches.observe, field, wanted=kinds), ts, ys)

    is_rounding = jnp.abs(step.h) <= 128 * eps_of(step.h) * size_of_times(step)
    each = {
        kind: excess(
            kind, rows[:-1], jnp.where(is_rounding, 0, abs(rows[-1] - rows[0])[:, 0]), eps
        ).max()
        for kind, rows in seen.items()
    }
    worst = [
        jnp.minimum(x, jnp.abs(step.h) / least_length(step, length, kind))
        for kind, x in each.items()
    ]
    return jnp.stack(worst).max(), is_rounding & (jnp.stack(list(each.values())).max() > 1)
