"""The basis of the fractional HBVM(k,s) (Brugnano, Burrage, Burrage and Iavernaro, 2024).

The P_j are orthonormal on [0, 1] under the weight α(1 − c)^(α − 1), which is the kernel of the
fractional integral Iᵅ. They are Jacobi's polynomials, and at α = 1 they are Legendre's.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Legendre
from scipy.linalg import eigh_tridiagonal

from .._method.basis import Basis, Tables
from .._method.legendre import legendre_integrals, norms
from .._method.linalg import product
from .._trees import static


class Jacobi(Basis):
    """A step is y_next = φ(1) + h^α γ₀/Γ(α + 1), where φ is y0 plus all that earlier steps add."""

    order: float = static()  # α

    def tables(self, h: Array) -> Tables:
        return _tables(self.order, self.k, self.s)

    def increment(self, h: Array, gamma: Array) -> Array:
        return self.power(h).astype(gamma.dtype) / math.gamma(self.order + 1) * gamma[0]

    def polynomial(self, h: Array, gamma: Array, lead: Array | None) -> Array:
        """Return the polynomial through the stages."""
        assert lead is not None
        unit, h = _tables(self.order, self.k, self.s), h.astype(gamma.dtype)
        changes = lead + self.power(h) * product(unit.integrals, gamma)
        return product(_interpolation(self.order, self.k, self.s), changes) / jnp.where(h > 0, h, 1)

    def guide(self, gamma: Array, is_stiff: Array) -> Array:
        """Return γ₀ even after a stiff step. Zero would start the iteration at φ, which for a small
        α is far from y, and may be outside the domain of f."""
        return gamma[:1]

    @property
    def nodes(self) -> np.ndarray:
        return np.asarray(_tables(self.order, self.k, self.s).nodes)

    def power(self, h: Array) -> Array:
        """Return h^α, with a finite derivative for a step of no length."""
        return jnp.where(h > 0, jnp.where(h > 0, h, 1) ** self.order, 0)


def jacobi(order: float, c: np.ndarray, count: int) -> np.ndarray:
    """Return the first few polynomials at c, on a new last axis."""
    return np.stack(_polynomials(order, c, count), axis=-1)


@functools.cache
def _tables(order: float, k: int, s: int) -> Tables:
    """Return the tables. They are as for α = 1, but with ℐ = [IᵅP_j(cᵢ)]."""
    nodes, weights = _quadrature(order, k)
    values = jacobi(order, nodes, s)
    # The Gram matrix is the identity but for rounding, which this takes out.
    projection = np.linalg.solve(values.T * weights @ values, values.T * weights)
    means = weights @ jacobi(order, np.outer(nodes, nodes), s)
    integrals = nodes[:, None] ** order / math.gamma(order + 1) * means
    return Tables.of(nodes, integrals, projection, integrals @ projection, integrals[k // 2])


@functools.cache
def _interpolation(order: float, k: int, s: int) -> np.ndarray:
    """Return the matrix from the stages, less y, to hγ of Legendre's polynomial through them."""
    integrals = legendre_integrals(_tables(order, k, s).nodes, s)
    return np.linalg.pinv(np.stack(integrals, 1) * norms(s))


def derivatives_at_end(order: float, count: int) -> np.ndarray:
    """Return a matrix whose i-th row has the i-th derivative of each polynomial at c = 1."""
    each = _polynomials(order, Legendre.identity(domain=[0, 1]), count)
    return np.array([[p.deriv(i)(1.0) for p in each] for i in range(count)])


def _polynomials(order: float, c: Any, count: int) -> list[Any]:
    """Return the first few polynomials at c, which is an array or itself a polynomial."""
    centres, couplings = _recurrence(order, count)
    values = [0 * c + 1]
    for j in range(count - 1):
        lower = couplings[j - 1] * values[-2] if j else 0
        values.append(((c - centres[j]) * values[-1] - lower) / couplings[j])
    return values


def _recurrence(order: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the a and b of c P_j = b_{j−1} P_{j−1} + a_j P_j + b_j P_{j+1}."""
    power, j = order - 1, np.arange(1.0, count)
    n = 2 * j + power
    centres = np.append(1 / (1 + order), (1 - power**2 / (n * (n + 2))) / 2)
    return centres, j * (j + power) / (n * np.sqrt((n + 1) * (2 * j - 2 + order)))


def _quadrature(order: float, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of Gauss's rule, by the method of Golub and Welsch."""
    nodes, vectors = eigh_tridiagonal(*_recurrence(order, k))
    return nodes, vectors[0] ** 2 / np.sum(vectors[0] ** 2)
