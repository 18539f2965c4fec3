"""The polynomial inside a step: u(t + ch) = y + h Σ γ_j ∫₀ᶜ P_j."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .basis import Tables
from .equation import Step
from .legendre import Legendre, legendre, legendre_integrals, norms
from .linalg import horner, product


class Piece(NamedTuple):
    """One step of a trajectory, as it is stored. A buffer has None in the fields it can spare."""

    period: Array  # Counted from the first of the solve. It is a float, so as to have a tangent.
    t: Array  # The start of the step, counted from that of the period.
    h: Array
    y: Array
    gamma: Array  # The Legendre coefficients of y′.
    segment: Array | None = None  # Counted from 1, for a step that is to be taken again in part.
    levels: Array | None = None  # The levels of the switches in such a step.


def value_at(y: Array, h: Array, gamma: Array, c: Any) -> Array:
    """Return the polynomial at the part c of its step."""
    integrals, scale = legendre_integrals(c, len(gamma)), norms(len(gamma))
    is_constant = isinstance(c, float)  # Then NumPy does the work once, while tracing.
    weights = scale * integrals if is_constant else scale.astype(c.dtype) * jnp.stack(integrals)
    return y + h.astype(y.dtype) * product(weights[None], gamma)[0]


def values_at(y: Array, h: Array, gamma: Array, c: Any) -> Array:
    """Return the polynomial at several parts of its step, with a row for each."""
    xp = np if isinstance(c, np.ndarray) else jnp
    weights = xp.stack(legendre_integrals(c, len(gamma)), 1) * norms(len(gamma))[None]
    return y[None] + h.astype(y.dtype) * product(weights, gamma)


def state_at(piece: Piece, t: Array) -> Array:
    """Return y at the time t, from the piece that holds it."""
    c = (t - piece.t) / jnp.where(piece.h == 0, 1, piece.h)
    return value_at(piece.y, piece.h, piece.gamma, c)


def slope_at(piece: Piece, t: Array) -> Array:
    """Return y′ at the time t, from the piece that holds it."""
    c, s = (t - piece.t) / jnp.where(piece.h == 0, 1, piece.h), len(piece.gamma)
    return product((norms(s).astype(c.dtype) * jnp.stack(legendre(c, s)))[None], piece.gamma)[0]


def truncate(tables: Tables, gamma: Array, fraction: Array) -> Array:
    """Return the coefficients of the same u′ on the first `fraction` of its step."""
    nodes = fraction * tables.nodes.astype(fraction.dtype)
    basis = jnp.stack(legendre(nodes, len(gamma)), 1) * norms(len(gamma))[None].astype(nodes.dtype)
    return product(tables.projection, product(basis, gamma))


def extrapolate(gamma: Array, ratio: Array, s: int) -> Array:
    """Return s coefficients of the same u′ on the next step, which is `ratio` times as long."""
    matrix = horner([*_extrapolation(len(gamma))[::-1].astype(ratio.dtype)], ratio)
    return jnp.pad(product(matrix, gamma), ((0, s - len(gamma)), (0, 0)))


@functools.cache
def _extrapolation(count: int) -> np.ndarray:
    """Return the matrix that extrapolates, which is a polynomial in the ratio, as its terms from
    the highest power."""
    tables, ratios = Legendre(count, count).quadrature, np.arange(float(count))
    bases = [np.stack(legendre(1 + r * tables.nodes, count), 1) * norms(count) for r in ratios]
    return np.tensordot(np.linalg.inv(np.vander(ratios)), tables.projection @ np.stack(bases), 1)


def increment(step: Step, gamma: Array) -> Array:
    """Return the change in the polynomial across its step."""
    return step.h.astype(gamma.dtype) * gamma[0]
