"""The polynomial inside a step: u(t + ch) = y + h Σ γ_j ∫₀ᶜ P_j."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .coefficients import Coefficients, Scheme, coefficients, legendre, legendre_integrals, norms
from .linalg import product

# How many coefficients to carry into the next step's guess. Higher ones extrapolate wildly.
EXTRAPOLATED = 4


class Piece(NamedTuple):
    """One step of a trajectory."""

    period: Array  # Counted from the first of the solve. A float, like all that has a tangent.
    t: Array  # Since that period began.
    h: Array
    y: Array
    gamma: Any  # None where only the mesh points are kept.
    # Only for a step that is to be taken again, in part:
    segment: Any = None  # Counted from 1.
    levels: Any = None


def value_at(y: Array, h: Array, gamma: Array, c: Any) -> Array:
    integrals, scale = legendre_integrals(c, len(gamma)), norms(len(gamma))
    is_constant = isinstance(c, float)  # Then NumPy does the work once, while tracing.
    weights = scale * integrals if is_constant else scale.astype(c.dtype) * jnp.stack(integrals)
    return y + h.astype(y.dtype) * product(weights[None], gamma)[0]


def values_at(y: Array, h: Array, gamma: Array, c: Any) -> Array:
    xp = np if isinstance(c, np.ndarray) else jnp
    weights = xp.stack(legendre_integrals(c, len(gamma)), 1) * norms(len(gamma))[None]
    return y[None] + h.astype(y.dtype) * product(weights, gamma)


def evaluate(piece: Piece, t: Array) -> Array:
    c = (t - piece.t) / jnp.where(piece.h == 0, 1, piece.h)
    return value_at(piece.y, piece.h, piece.gamma, c)


def slope_at(piece: Piece, t: Array) -> Array:
    c, s = (t - piece.t) / jnp.where(piece.h == 0, 1, piece.h), len(piece.gamma)
    return product((norms(s).astype(c.dtype) * jnp.stack(legendre(c, s)))[None], piece.gamma)[0]


def truncate(rule: Coefficients, gamma: Array, fraction: Array) -> Array:
    """The coefficients of the same u′ on the first `fraction` of its step."""
    nodes = fraction * rule.nodes.astype(fraction.dtype)
    basis = jnp.stack(legendre(nodes, len(gamma)), 1) * norms(len(gamma))[None].astype(nodes.dtype)
    return product(rule.projection, product(basis, gamma))


def extrapolate(gamma: Array, ratio: Array, s: int) -> Array:
    """s coefficients of the same u′ on the next step, which is `ratio` times as long."""
    highest, *lower = _extrapolation(len(gamma)).astype(ratio.dtype)
    matrix = functools.reduce(lambda total, x: total * ratio + x, lower, highest)
    return jnp.pad(product(matrix, gamma), ((0, s - len(gamma)), (0, 0)))


@functools.cache
def _extrapolation(count: int) -> np.ndarray:
    """The matrix that does it is a polynomial in the ratio. Its terms, from the highest power."""
    rule, ratios = coefficients(Scheme(count, count, "gauss")), np.arange(float(count))
    bases = [np.stack(legendre(1 + r * rule.nodes, count), 1) * norms(count) for r in ratios]
    return np.tensordot(np.linalg.inv(np.vander(ratios)), rule.projection @ np.stack(bases), 1)
