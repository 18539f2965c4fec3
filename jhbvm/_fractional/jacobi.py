"""The constants of the fractional HBVM(k,s) (Brugnano, Burrage, Burrage and Iavernaro, 2024).

The P_j are orthonormal on [0, 1] under the weight α(1 − c)^(α − 1), which is the kernel of the
fractional integral Iᵅ. They are Jacobi's polynomials, and at α = 1 they are Legendre's.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import Legendre
from scipy.linalg import eigh_tridiagonal

from .._method.coefficients import Coefficients, Scheme, completed, legendre_integrals, norms


def jacobi(order: float, c: np.ndarray, count: int) -> np.ndarray:
    """The first few at c, on a new last axis."""
    return np.stack(_polynomials(order, c, count), axis=-1)


@functools.cache
def rule_of(order: float, scheme: Scheme) -> Coefficients:
    """As for α = 1, with ℐ = [IᵅP_j(cᵢ)]. With h^α for h, a step has the same equation."""
    nodes, weights = _quadrature(order, scheme.k)
    values = jacobi(order, nodes, scheme.s)
    # The Gram matrix is the identity but for rounding, which this takes out.
    projection = np.linalg.solve(values.T * weights @ values, values.T * weights)
    means = weights @ jacobi(order, np.outer(nodes, nodes), scheme.s)
    integrals = nodes[:, None] ** order / math.gamma(order + 1) * means
    return completed(nodes, integrals, projection, integrals @ projection)


@functools.cache
def interpolation(order: float, scheme: Scheme) -> np.ndarray:
    """From the stages less the first y, to hγ of a `Piece` through them."""
    integrals = legendre_integrals(rule_of(order, scheme).nodes, scheme.s)
    return np.linalg.pinv(np.stack(integrals, 1) * norms(scheme.s))


def derivatives_at_end(order: float, count: int) -> np.ndarray:
    """Row i has the i-th derivative of each at c = 1."""
    each = _polynomials(order, Legendre.identity(domain=[0, 1]), count)
    return np.array([[p.deriv(i)(1.0) for p in each] for i in range(count)])


def _polynomials(order: float, c: Any, count: int) -> list[Any]:
    """`c` is an array, or itself a polynomial."""
    centres, couplings = _recurrence(order, count)
    values = [0 * c + 1]
    for j in range(count - 1):
        lower = couplings[j - 1] * values[-2] if j else 0
        values.append(((c - centres[j]) * values[-1] - lower) / couplings[j])
    return values


def _recurrence(order: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The a and b of c P_j = b_{j−1} P_{j−1} + a_j P_j + b_j P_{j+1}."""
    power, j = order - 1, np.arange(1.0, count)
    n = 2 * j + power
    centres = np.append(1 / (1 + order), (1 - power**2 / (n * (n + 2))) / 2)
    return centres, j * (j + power) / (n * np.sqrt((n + 1) * (2 * j - 2 + order)))


def _quadrature(order: float, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's, by the method of Golub and Welsch."""
    nodes, vectors = eigh_tridiagonal(*_recurrence(order, k))
    return nodes, vectors[0] ** 2 / np.sum(vectors[0] ** 2)
