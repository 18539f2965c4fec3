"""A kernel on [0, 1] as a sum of cosines and sines: a Fourier extension (Huybrechs, 2010).

The kernel need not be periodic, so the frequencies are closer than those of a Fourier series. Many
sums then fit it to round-off, and least squares picks one that is small and smooth past both ends.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._method.linalg import eps_of, product, tiny_of

_POINTS_PER_MODE = 6
_HIGHEST, _CROWDING = 4.0, 1.3  # The frequencies reach this many times their number.
_SMOOTHNESS = 3  # A high frequency is penalised by this power of itself.


class Series(NamedTuple):
    frequencies: Array
    amplitudes: Array  # For the cosines and the sines, each frequency, and each component of y.
    misfit: Array  # The largest relative error in the mean, among the components.

    @classmethod
    def of_one(cls, y: Array) -> "Series":
        amplitudes = jnp.stack([jnp.ones_like(y), jnp.zeros_like(y)])[:, None]
        return cls(jnp.zeros(1, y.dtype), amplitudes, jnp.zeros((), y.dtype))


def series_of(kernel: Callable[[Array], Array], modes: int, y: Array) -> Series:
    """`kernel` gives a number for each component of y."""
    frequencies, points, weights, waves, left, right = _least_squares(modes, eps_of(y))
    values = jax.vmap(kernel)(jnp.asarray(points, y.dtype))
    # One factor at a time: their product has entries of 1/ε, which would swamp the fit.
    amplitudes = product(right, product(left, values))
    error, size = (product(weights, abs(x)) for x in (product(waves, amplitudes) - values, values))
    misfit = jnp.max(error / (size + tiny_of(size)))
    return Series(jnp.asarray(frequencies, y.dtype), amplitudes.reshape(2, modes, -1), misfit)


@functools.cache
def _least_squares(modes: int, eps: float) -> tuple[np.ndarray, ...]:
    frequencies = _HIGHEST * modes * ((np.arange(modes) + 0.5) / modes) ** _CROWDING
    points, weights = special.roots_sh_legendre(_POINTS_PER_MODE * modes)
    angles = np.outer(points, frequencies)
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    rows, columns = np.sqrt(weights), np.tile((1 + frequencies / _HIGHEST) ** -_SMOOTHNESS, 2)
    u, sigma, vt = np.linalg.svd(rows[:, None] * waves * columns, full_matrices=False)
    kept = sigma > min(4 * eps, eps**0.95) * sigma[0]
    left, right = u[:, kept].T * rows, columns[:, None] * vt[kept].T / sigma[kept]
    return frequencies, points, weights[None], waves, left, right
