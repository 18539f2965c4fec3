"""Legendre's polynomials, the paper's basis, with Gauss, Radau or Lobatto nodes on [0, 1]."""

import decimal
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._trees import static
from .basis import Basis, Tables

# Computed in doubles, the weights are hundreds of ε off at k = 22, and the energy drifts.
_DIGITS = 50
_NEWTON_STEPS = 3  # These polish a node that starts with 15 right digits.

_MOST_EXTRAPOLATED = 4  # Higher coefficients extrapolate wildly into the next step.


class Legendre(Basis):
    """The polynomials of degree below s. Their tables do not depend on the step."""

    nodes: str = static(default="gauss")  # Or "radau", or "lobatto".
    is_damped: bool = static(default=False)  # Makes Lobatto nodes L-stable, as Radau nodes are.
    multiple: int = static(default=1)  # Weightless copies of the last node fill such a multiple.

    def tables(self, h: Array) -> Tables:
        return _tables(self)

    def increment(self, h: Array, gamma: Array) -> Array:
        """Return hγ₀, since every polynomial but the first has the mean zero."""
        return h.astype(gamma.dtype) * gamma[0]

    def polynomial(self, h: Array, gamma: Array, lead: Array | None) -> Array:
        return gamma

    @property
    def quadrature(self) -> Tables:
        return _tables(self)

    def guide(self, gamma: Array, is_stiff: Array) -> Array:
        return jnp.where(is_stiff, 0, gamma[:_MOST_EXTRAPOLATED])

    def with_nodes_in_multiples_of(self, count: int) -> "Legendre":
        return self._replace(multiple=count)

    @property
    def order(self) -> int:
        return 2 * self.s - (self.nodes == "radau")

    @property
    def finer(self) -> "Legendre":
        """The basis of the reference solution, against which the error of a step is measured.

        It has one more polynomial. Its Lobatto nodes include both ends of the step, so a jump in f
        cannot hide outside the outermost nodes.
        """
        finer = self._replace(s=self.s + 1, nodes="lobatto")
        if self.nodes == "radau":  # Lobatto IIIC is L-stable too.
            return finer._replace(k=self.k + 1, is_damped=True)
        # If both rules had an even number of nodes, they would agree on a jump near the middle.
        return finer._replace(k=self.k + 3)


def as_legendre(basis: Basis) -> Legendre:
    """Return the basis of a method with error control, which the inputs allow only for this one."""
    assert isinstance(basis, Legendre)
    return basis


def legendre(c: Any, count: int) -> list[Any]:
    """Return the first few shifted Legendre polynomials at c, scaled to 1 at c = 1. c is any kind
    of array."""
    x = 2 * c - 1
    values = [0 * x + 1, x]
    for j in range(1, count - 1):
        values.append(((2 * j + 1) * x * values[j] - j * values[j - 1]) / (j + 1))
    return values[:count]


def legendre_integrals(c: Any, count: int) -> list[Any]:
    """Return the integrals of those polynomials from 0 to c."""
    values = legendre(c, count + 1)
    return [c] + [(values[j + 1] - values[j - 1]) / (4 * j + 2) for j in range(1, count)]


def norms(count: int) -> np.ndarray:
    """Return the factors that make those polynomials orthonormal."""
    return np.sqrt(2.0 * np.arange(count) + 1)


@functools.cache
def _tables(basis: Legendre) -> Tables:
    """Compute the tables to 50 digits, and round them once."""
    k, s = basis.k, basis.s
    with decimal.localcontext(prec=_DIGITS):
        nodes, weights = _quadrature(basis.nodes, k)
        scale = np.array([decimal.Decimal(2 * j + 1).sqrt() for j in range(s)])
        values = legendre(nodes, s + 1)
        integrals = legendre_integrals(nodes, s)
        if basis.is_damped:  # The discontinuous Galerkin form trades P_s for P_{s-1}.
            integrals[-1] = integrals[-1] + (values[s - 1] - values[s]) / (4 * s - 2)
        exact = (np.stack(integrals, 1) * scale, (np.stack(values[:s], 1) * scale).T * weights)
        butcher = (exact[0] @ exact[1]).astype(float)
    rounded_integrals, projection = (matrix.astype(float) for matrix in exact)
    if basis.nodes == "gauss":
        # Rounded apart, cᵢ and 1 − cᵢ would break the symmetry in time, and the energy would drift.
        rounded_integrals[:, 0] = _mirrored(rounded_integrals[:, 0], total=1.0)
        butcher = _mirrored(butcher, total=projection[0])
    rows = np.minimum(np.arange(k + -k % basis.multiple), k - 1)
    projection, butcher = (np.pad(x, ((0, 0), (0, len(rows) - k))) for x in (projection, butcher))
    middle = norms(s) * legendre_integrals(0.5, s)
    nodes = nodes.astype(float)[rows]
    return Tables.of(nodes, rounded_integrals[rows], projection, butcher[rows], middle)


@functools.cache
def tables_of_pair(basis: Legendre) -> Tables:
    """Stack the tables of a basis and of its finer one, so that one piece of compiled code can
    serve both. The first gets more nodes, with no weight, and more coefficients, which are zero."""

    def stack(first: Any, second: Any) -> np.ndarray:
        padded = np.zeros_like(second)
        padded[tuple(map(slice, first.shape))] = first
        return np.stack([padded, second])

    both: Any = Tables(*map(stack, _tables(basis), _tables(basis.finer)))
    # With a zero there, a singular mass would make Newton's matrix singular too.
    both.x[0, basis.s, basis.s] = both.rho[1] / np.e
    return both


def _mirrored(entries: np.ndarray, total: np.ndarray | float) -> np.ndarray:
    """Make each entry and its mirror image add up exactly. Taking the larger from it is exact."""
    mirror = np.flip(entries)
    return np.where(entries < mirror, total - mirror, entries)


def _quadrature(family: str, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights. The nodes are the roots of P_k, less P_{k-1} if 1 is one of
    them, or less P_{k-2} if 0 is too."""
    ends = {"gauss": [], "radau": [1.0], "lobatto": [-1.0, 1.0]}[family]
    inner = k - len(ends)
    roots = special.roots_jacobi(inner, float(1 in ends), float(-1 in ends))[0] if inner else []

    def polynomial(c: np.ndarray) -> np.ndarray:
        values = legendre(c, k + 1)
        return values[k] - values[inner] if ends else values[k]

    nodes = _polish(polynomial, (np.sort([*roots, *ends]) + 1) / 2)
    values = legendre(nodes, k)
    if family == "lobatto":
        return nodes, 1 / (k * (k - 1) * values[-1] ** 2)
    return nodes, 1 / np.sum([(2 * j + 1) * value**2 for j, value in enumerate(values)], axis=0)


def _polish(polynomial: Callable[[np.ndarray], np.ndarray], guesses: np.ndarray) -> np.ndarray:
    """Return the roots of a polynomial to 50 digits, from guesses in doubles."""
    roots = np.array([decimal.Decimal(guess) for guess in guesses])
    shift = decimal.Decimal(10) ** (-_DIGITS // 2)
    for _ in range(_NEWTON_STEPS):
        value = polynomial(roots)
        roots = roots - value * shift / (polynomial(roots + shift) - value)
    return roots
