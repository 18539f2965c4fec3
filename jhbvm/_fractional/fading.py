"""The part of Iᵅf that comes from earlier steps, at a cost that does not grow with their number.

The kernel is a mixture of exponentials, t^(α−1)/Γ(α) = (sin πα)/π ∫ λ^(−α) exp(−λt) dλ, and the
trapezoidal rule in log λ takes that to round-off with a few hundred. Each gives a *mode*,
∫ exp(−λ(t − u)) f(u) du, which a step updates from its own γ alone (Jiang et al., 2017).
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from .._method.linalg import eps_of
from .jacobi import derivatives_at_end, jacobi

# The rates run between these powers of ε, for a span of 1. The shortest step is about ε.
_SLOWEST, _FASTEST = 0.5, -1.6
# Past this λh, a mode forgets the start of a step by its end. Up to it, these nodes are enough.
_FORGETFUL, _SPARE_NODES = 40.0, 24


class Exponentials(NamedTuple):
    rates: Array
    weights: Array

    @classmethod
    def of(cls, order: float, duration: Array, y: Array) -> "Exponentials":
        """For times up to `duration`."""
        rates, weights = (x.astype(y.dtype) for x in _exponentials(order, eps_of(y)))
        duration = lax.stop_gradient(jnp.where(duration > 0, duration, 1)).astype(y.dtype)
        return cls(rates / duration, weights * duration ** (order - 1))

    def recalled(self, modes: Array, elapsed: Array) -> Array:
        """What the past adds to y at each of these times after the modes."""
        return _product(self.weights[None] * jnp.exp(-jnp.outer(elapsed, self.rates)), modes)

    def after_step(self, order: float, modes: Array, h: Array, gamma: Array) -> Array:
        ages, projection, derivatives = (x.astype(h.dtype) for x in _tables(order, len(gamma)))
        x = (self.rates * h)[:, None]
        by_quadrature = _product(jnp.exp(-x * ages[None]), _product(projection, gamma))
        ratio = jnp.broadcast_to(_FORGETFUL / jnp.maximum(x, _FORGETFUL), (len(x), len(gamma)))
        by_parts = _product(jnp.cumprod(ratio, axis=1), _product(derivatives, gamma))
        # A slow mode changes little, and exp would round that away.
        return modes + (
            jnp.expm1(-x) * modes + h * jnp.where(x < _FORGETFUL, by_quadrature, by_parts)
        )


@functools.cache
def _exponentials(order: float, eps: float) -> tuple[np.ndarray, np.ndarray]:
    spacing, digits = -(np.pi**2) / math.log(eps), math.log(eps)
    rates = np.exp(np.arange(_SLOWEST * digits, _FASTEST * digits, spacing))
    # The slower ones are two geometric series, and one mode with the same mean stands for them all.
    total, moment = (rates[0] ** p / math.expm1(p * spacing) for p in (1 - order, 2 - order))
    scale = math.sin(np.pi * min(order, 1 - order)) / np.pi * spacing
    return np.append(moment / total, rates), scale * np.append(total, rates ** (1 - order))


@functools.cache
def _tables(order: float, s: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For ∫₀¹ exp(−x(1 − c)) P_j(c) dc: 1 − c and the weighted P_j at Gauss's nodes, and the terms
    of integration by parts."""
    nodes, weights = special.roots_sh_legendre(_SPARE_NODES + s // 2)
    signs = -((-1 / _FORGETFUL) ** np.arange(1.0, s + 1))
    projection = weights[:, None] * jacobi(order, nodes, s)
    return 1 - nodes, projection, signs[:, None] * derivatives_at_end(order, s)


_product = functools.partial(jnp.matmul, precision="highest")
