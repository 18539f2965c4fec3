"""How long an adaptive step should be."""

import jax.numpy as jnp
from jax import Array

from .._method.equation import Step
from .._method.linalg import eps_of, tiny_of
from .._method.method import Method
from .._method.step import Solved
from .._status import succeeded
from .._switching.watch import Sighting
from .error_estimate import order_of
from .period import March, Period

_FIRST_STEP = 1 / 16  # Of the period. A whole one could step over what happens early on.
_SAFETY = 0.87  # At order 16 this aims at a tenth of what is allowed; rejections are rare.
_MOST_GROWTH, _MOST_SHRINKAGE = 4.0, 0.2
_SHRINKAGE_AFTER_MISJUDGING = 0.4  # The error did not follow its order: a kink, or stiffness.


def wished_for(march: March, period: Period, longest: Array | None) -> Array:
    first = _FIRST_STEP * jnp.abs(period.length) + tiny_of(period.length)
    wished = jnp.where(march.control.step_size > 0, march.control.step_size, first)
    return wished if longest is None else jnp.minimum(wished, longest)


def with_arguments(
    error: Array, method: Method, fraction: Array, sighting: Sighting, solved: Solved
) -> Array:
    """Halve a step that does not resolve what is watched, though no step resolves a jump in it."""
    is_rough = sighting.is_rough.any() & (fraction > eps_of(solved.gamma) ** 0.4)
    error = jnp.where(is_rough, jnp.maximum(error, 2.0 ** order_of(method.scheme)), error)
    return jnp.where(succeeded(solved.status), error, jnp.inf)


def after_cut(period: Period, march: March, wished: Array) -> Array:
    """The longest next step. One that goes far past the next event only adds rounding."""
    since = (march.fraction - period.begin) * period.length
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
