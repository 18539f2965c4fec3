"""The polynomial inside a step: u(t + ch) = y + h Σ γ_j ∫₀ᶜ P_j."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .coefficients import Coefficients, legendre, legendre_integrals, norms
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


def value_at(y: Array, h: Array, gamma: Array, c: Array | float) -> Array:
    xp = _module_for(c)
    weights = xp.stack(legendre_integrals(c, len(gamma))) * norms(len(gamma)).astype(_dtype(c))
    return y + h.astype(y.dtype) * product(weights[None], gamma)[0]


def evaluate(piece: Piece, t: Array) -> Array:
    c = (t - piece.t) / jnp.where(piece.h == 0, 1, piece.h)
    return value_at(piece.y, piece.h, piece.gamma, c)


def rebase(rule: Coefficients, gamma: Array, start: Array | float, length: Array | float) -> Array:
    """The coefficients of the same u′ on [start, start + length], in units of its own step."""
    xp = _module_for(length)
    nodes = start + length * rule.nodes.astype(_dtype(length))
    basis = xp.stack(legendre(nodes, len(gamma)), 1) * norms(len(gamma))[None].astype(nodes.dtype)
    if xp is np:
        return product(rule.projection @ basis, gamma)
    return product(rule.projection, product(basis, gamma))


def _module_for(x: Array | float) -> Any:
    """NumPy for a constant, so that the work is done once, while tracing."""
    return np if isinstance(x, float) else jnp


def _dtype(x: Array | float) -> Any:
    return float if isinstance(x, float) else x.dtype
