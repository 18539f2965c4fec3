"""How much rounding moves G(γ), measured by perturbing γ.

A component that is the small difference of large terms stalls far above its own ε. No fixed bound
tells that from an iteration that has failed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .linalg import irregular

# The perturbation is this many times larger than rounding, so that its effect is not noise itself.
_AMPLIFICATION = 1024.0
_MARGIN = 16.0
# Terms can cancel by chance, so try two patterns of signs before giving up.
_LEAST_PROBES, _MOST_PROBES = 2, 8


class Survey(NamedTuple):
    noise: Array  # In each component of G.
    gain: Array  # About ‖G′‖.
    is_root: Array  # Whether the residual is no more than noise.
    evaluations: Array


class _Probing(NamedTuple):
    probes: Array
    image: Array
    noise: Array
    gain: Array
    unexplained: Array  # How many components of the residual are above their noise.
    going: Array


def survey(
    image: Callable[[Array], Array], gamma: Array, background: Array, floor: Array, verify: Array
) -> Survey:
    """With `verify`, follow the noise from one component to those that it feeds."""
    eps = float(jnp.finfo(gamma.dtype).eps)
    rounding = eps * finite_or_zero(size_of(gamma) + background)
    pattern, columns = irregular(gamma.shape, gamma.dtype), jnp.arange(gamma.shape[1])

    def is_explained(value: Array, noise: Array) -> Array:
        return size_of(value - gamma) <= _MARGIN * (rounding + noise + floor)

    def probe(old: _Probing) -> _Probing:
        is_first = old.probes == 0  # It only finds G(γ).
        # A component known to be noisy passes on all its jitter. Others might just be diverging.
        passes_on = (old.probes > 1) & is_explained(old.image, old.noise)
        shift = _AMPLIFICATION * (rounding + jnp.where(passes_on, old.noise, 0))
        signed = jnp.where((columns >> old.probes - 1) & 1 == 1, -shift, shift)
        value = image(gamma + jnp.where(is_first, 0, signed)[None] * pattern)
        base = jnp.where(is_first, value, old.image)
        response = finite_or_zero(size_of(value - base))
        noise = jnp.maximum(old.noise, response / _AMPLIFICATION)
        unexplained = jnp.sum(~is_explained(base, noise))
        has_hope = (old.probes < _LEAST_PROBES) | (unexplained < old.unexplained)
        return _Probing(
            probes=old.probes + 1,
            image=base,
            noise=noise,
            gain=jnp.max(response) / (jnp.max(shift) + jnp.finfo(gamma.dtype).tiny),
            unexplained=unexplained,
            going=is_first | (verify & (unexplained > 0) & has_hope & (old.probes < _MOST_PROBES)),
        )

    zero = jnp.zeros((), int)
    start = _Probing(zero, gamma, 0 * rounding, jnp.zeros((), gamma.dtype), zero, zero == 0)
    end = lax.while_loop(lambda probing: probing.going, probe, start)
    return Survey(end.noise, end.gain, end.unexplained == 0, end.probes)


def size_of(gamma: Array) -> Array:
    """Of each component. A sum is much cheaper than a maximum that respects NaN."""
    return jnp.sum(jnp.abs(gamma), axis=0)


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
