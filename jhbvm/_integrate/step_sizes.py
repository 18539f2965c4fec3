"""How long an adaptive step should be."""

import jax.numpy as jnp
from jax import Array

from .._autodiff.control import only_if
from .._inspect.features import STEEP
from .._method.equation import Step
from .._method.linalg import eps_of, tiny_of
from .._method.method import Method
from .._method.step import Solved
from .._switching.corners import error_at_corners, may_have_corners
from .._switching.steepness import excess_of_step, may_be_steep
from .error_estimate import LEAST_SHARE, Tolerance, order_of
from .period import March, Period

_FIRST_STEP = 1 / 16  # Of the period. A whole one could step over what happens early on.
_SAFETY = 0.87  # At order 16 this aims at a tenth of what is allowed; rejections are rare.
_MOST_GROWTH, _MOST_SHRINKAGE = 4.0, 0.2
_SHRINKAGE_AFTER_MISJUDGING = 0.4  # The error did not follow its order: a kink, or stiffness.
# No step can place a jump more finely than t is rounded. A pole would cost far more than this.
_TOLERANCES_FOR_AN_EDGE = 100


def wished_for(march: March, period: Period, longest: Array | None, first: Array | None) -> Array:
    length = jnp.abs(period.length) + 16 * tiny_of(period.length)
    wished = jnp.where(march.control.step_size > 0, march.control.step_size, _FIRST_STEP * length)
    if first is not None:
        wished = jnp.minimum(wished, (first + march.fraction - period.begin) * length)
    return wished if longest is None else jnp.minimum(wished, longest)


def with_features(
    error: Array, method: Method, period: Period, step: Step, solved: Solved, tolerance: Tolerance
) -> Array:
    """The error of a step, raised if a pulse or a spike in f may lie between its nodes."""
    error = _with_steepness(error, method, period, step, solved, tolerance.atol)
    if not may_have_corners(step.field):
        return error
    missed = error_at_corners(step, solved.gamma, period.length, *tolerance, wanted=error <= 1)
    return jnp.maximum(error, missed)


def _with_steepness(
    error: Array, method: Method, period: Period, step: Step, solved: Solved, atol: Array
) -> Array:
    """A step that is too long for a feature of f counts as having the error that shortens it."""
    if step.field.switches is None or not STEEP & set(step.field.switches.features):
        return error

    def corrected(error: Array) -> Array:
        excess, is_at_edge = excess_of_step(step, solved.gamma, period.length, atol)
        error = jnp.where(is_at_edge, error * LEAST_SHARE / _TOLERANCES_FOR_AN_EDGE, error)
        return jnp.maximum(error, jnp.minimum(excess ** (order_of(method.scheme) + 1), 1e30))

    return only_if(jnp.isfinite(error) & may_be_steep(step, solved.gamma, STEEP), corrected, error)


def after_cut(period: Period, march: March, wished: Array) -> Array:
    """The longest next step. One that goes far past the next event only adds rounding."""
    since = (march.fraction - period.begin) * jnp.abs(period.length)
    return jnp.where(march.watched.fired.any(), jnp.clip(2 * since, wished / 4, wished), wished)


def is_unresolved(period: Period, step: Step, step_size: Array) -> Array:
    """Whether this step and the next are down to the round-off in t."""
    eps = eps_of(step.h)
    least = 16 * eps * jnp.maximum(jnp.abs(step.t), eps**2 * jnp.abs(period.length))
    return (step_size <= least) & (jnp.abs(step.h) <= 8 * least)


def growth(error: Array, order: int, was_rejected: Array) -> Array:
    """Go to the step whose error would have been just right (Hairer, Nørsett, Wanner II.4)."""
    cautious = jnp.where(error <= 1, 1, _SHRINKAGE_AFTER_MISJUDGING)
    most = jnp.where(was_rejected, cautious, _MOST_GROWTH)
    return jnp.clip(_SAFETY * error ** (-1 / (order + 1)), _MOST_SHRINKAGE, most)
