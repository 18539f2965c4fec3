"""The error that a step may make, and the absolute tolerance when the user gives none.

That default has the units of each component, since it is made from the size that the component has
had, and from the rounding in its part of f.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._autodiff.control import only_if
from .._method.equation import Step, size_of_times
from .._method.linalg import eps_of, finite_or_zero, product, tiny_of
from .._method.polynomial import values_at
from .._trees import irregular

# Local errors add up, so a step gets a part of the tolerance: its part of the period, times this,
_SHARE = 0.25
# but no less than this, or a fast transient could never be crossed.
LEAST_SHARE = 0.005
# An estimate within this many ε of the state is rounding, and a smaller step would not help.
_ROUNDING = 4


_DEPTH = 0.75  # A component keeps its relative accuracy down to this power of ε, times its scale.
_NEAR = 1e-3  # Of rtol, times the scale: what is too small to look for a kink or a pulse in.
# The leading edge of a front on a grid is made of ever smaller numbers, which are costly to follow.
# So in a state that is larger than this, none counts as less than ε² of the largest.
_FEW_COMPONENTS = 64
# In a step that is as short as this many roundings of t, the absolute tolerance rises to rtol times
# the scale, and in a shorter one to at most this many times that.
_ROUNDINGS_OF_TIME, _MOST_FOR_A_JUMP = 128, 16
_LEAP = 1e3  # A component that one step makes this many times larger was as good as zero.
# Where f is evaluated to measure its rounding. At equal distances it could round alike each time.
ROUNDING_POINTS = np.sqrt([0.0, 2, 7, 13, 19, 31])
_BEYOND_A_PARABOLA = np.linalg.qr(np.vander(ROUNDING_POINTS, 3), "complete")[0][:, 3:].T


class Tolerance(NamedTuple):
    """A relative tolerance, and an absolute one for each component."""

    rtol: Array
    atol: Any

    def at(self, size: Array) -> Array:
        return self.atol + self.rtol * size + tiny_of(size)

    def for_step(self, size: Array, fraction: Array) -> Array:
        """Return the error that is allowed in a step across this fraction of the period."""
        share = jnp.maximum(_SHARE * fraction, LEAST_SHARE).astype(size.dtype)
        return jnp.maximum(share * self.at(size), _ROUNDING * eps_of(size) * size + tiny_of(size))


class Borrowed(NamedTuple):
    """The hidden components of a state take their absolute tolerance from those that are shown."""

    sources: Array  # The component that each one borrows from.
    weights: Array  # The factor on what it borrows. It is zero for those that are shown.


def depth_of(y: Array) -> float:
    """Return the part of its scale down to which a component keeps its relative accuracy."""
    return float(eps_of(y) ** _DEPTH)


def near_zero(rtol: Array, scale: Array) -> Array:
    """Return a change that is too small to look for a kink or a pulse in."""
    return _NEAR * rtol * scale


def absolute_tolerance(rtol: Array, step: Step, scale: Array, borrowed: Borrowed | None) -> Array:
    """Return the default atol for each component of y and of any integral, whose sizes have been up
    to `scale`."""
    y, padding = jnp.abs(step.y), (0, scale.size - step.y.size)
    # A step that nears the rounding of t cannot be made shorter, to cross a jump more finely.
    least = _ROUNDINGS_OF_TIME * eps_of(y) * size_of_times(step)
    coarseness = (least / jnp.where(step.h == 0, 1, step.h)).astype(y.dtype) ** 2
    atol = rtol * jnp.clip(coarseness, depth_of(y), _MOST_FOR_A_JUMP) * scale
    if y.size > _FEW_COMPONENTS:
        atol += jnp.pad(jnp.full_like(y, rtol * eps_of(y) ** 2 * y.max()), padding)
    if borrowed is not None:
        atol += jnp.pad(borrowed.weights * near_zero(rtol, y[borrowed.sources]), padding)
    return atol


def foreseen(scale: Array, sizes: Array, step: Step, gamma: Array) -> Array:
    """Return the scale, with the `sizes` that even a rejected step gives to what was as good as
    zero. Past a switch, a locked f goes on as it was and may grow far beyond anything that f does,
    which does not count."""
    has_leapt = finite_or_zero(sizes) > _LEAP * scale

    def is_true_to_f(_: Array) -> Array:
        cs, fields = np.linspace(0, 1, 2 * len(gamma) + 1)[1:], (step.field, unlocked)
        points = step.t + step.h * cs, values_at(step.y, step.h, gamma, cs)
        locked, free = (jnp.abs(x.f.map(x.rates, *points)).max(axis=0) for x in fields)
        return jnp.all(locked <= _LEAP * free)

    if step.field.levels is not None:
        unlocked = step.field._replace(levels=None)
        has_leapt &= only_if(has_leapt.any(), is_true_to_f, jnp.asarray(False))
    return jnp.where(has_leapt, sizes, scale)


def rounding_of_rates(step: Step, scale: Array) -> Array:
    """Return the rounding in f and in any integrand, below which a component cannot be known.

    It is what a parabola leaves of them at points that are too close for anything else to show
    (Moré and Wild, 2011). The points are a little way from the start of the step, where f may be
    singular.
    """
    y, eps = step.y, eps_of(step.y)
    offsets = eps**0.5 + eps**0.72 * ROUNDING_POINTS
    away = jnp.where(y < 0, -scale[: y.size], scale[: y.size]) * abs(irregular(y.shape, y.dtype))
    spacing = jnp.maximum(eps**0.72 * jnp.abs(step.h), 8 * eps * size_of_times(step))
    spacing = jnp.minimum(spacing, jnp.abs(step.h) / 16) * jnp.sign(step.h)
    ts = step.t + 0.382 * step.h + spacing * ROUNDING_POINTS.astype(spacing.dtype)
    ys = y[None] + offsets.astype(y.dtype)[:, None] * away[None]
    noise = irregular(ROUNDING_POINTS.shape, y.dtype)
    rates = step.field.f.map(
        lambda t, y, n: step.field._replace(noise=n).rates(t, y), ts, ys, noise
    )
    return finite_or_zero(jnp.abs(product(_BEYOND_A_PARABOLA, rates - rates[:1])).mean(axis=0))


def for_derivatives(rtol: Array) -> Array:
    """Return rtol, raised to what a derivative can reach without y's compensated sum."""
    return jnp.maximum(rtol, 64 * eps_of(rtol))
