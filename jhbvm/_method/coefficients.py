"""The constants of HBVM(k,s): Legendre polynomials, and a quadrature rule on [0, 1]."""

import decimal
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# Computed in doubles, the weights are hundreds of ε off at k = 22, and the energy drifts.
_DIGITS = 50
_NEWTON_STEPS = 3  # From 15 right digits.


class Coefficients(NamedTuple):
    """In the paper's notation, with P_j orthonormal on [0, 1]. The arrays may be traced."""

    nodes: Any  # c
    integrals: Any  # ℐ = [∫₀^cᵢ P_j], k×s
    projection: Any  # 𝒫ᵀΩ, s×k. Its first row is the weights b.
    values: Any  # A right inverse of that, k×s: from γ to slopes at the nodes.
    butcher: Any  # ℐ𝒫ᵀΩ, k×k
    x: Any  # X = 𝒫ᵀΩℐ, s×s
    rho: Any  # ρ = min |eig X|, the parameter of the blended iteration
    blend: Any  # ρX⁻¹
    radius: Any  # max |eig X|: fixed-point iteration contracts by h‖J‖ times this


class Scheme(NamedTuple):
    """What determines the coefficients."""

    k: int
    s: int
    nodes: str  # "gauss", "radau" or "lobatto"
    damped: bool = False  # Makes Lobatto nodes L-stable. Radau nodes already are.
    lanes: int = 1  # Copies of the last node, with no weight, make up a multiple of this many.


def legendre(c: Any, count: int) -> list[Any]:
    """The first shifted Legendre polynomials, scaled to 1 at c = 1. `c` is any kind of array."""
    x = 2 * c - 1
    values = [0 * x + 1, x]
    for j in range(1, count - 1):
        values.append(((2 * j + 1) * x * values[j] - j * values[j - 1]) / (j + 1))
    return values[:count]


def legendre_integrals(c: Any, count: int) -> list[Any]:
    """Their integrals from 0 to c."""
    values = legendre(c, count + 1)
    return [c] + [(values[j + 1] - values[j - 1]) / (4 * j + 2) for j in range(1, count)]


def norms(count: int) -> np.ndarray:
    """The factors that make them orthonormal."""
    return np.sqrt(2.0 * np.arange(count) + 1)


@functools.cache
def coefficients(scheme: Scheme) -> Coefficients:
    k, s = scheme.k, scheme.s
    with decimal.localcontext(prec=_DIGITS):
        nodes, weights = _quadrature(scheme.nodes, k)
        scale = np.array([decimal.Decimal(2 * j + 1).sqrt() for j in range(s)])
        values = legendre(nodes, s + 1)
        integrals = legendre_integrals(nodes, s)
        if scheme.damped:  # The discontinuous Galerkin form: trade P_s for P_{s-1}.
            integrals[-1] = integrals[-1] + (values[s - 1] - values[s]) / (4 * s - 2)
        exact = (np.stack(integrals, 1) * scale, (np.stack(values[:s], 1) * scale).T * weights)
        butcher = (exact[0] @ exact[1]).astype(float)
    rounded_integrals, projection = (matrix.astype(float) for matrix in exact)
    if scheme.nodes == "gauss":
        # Rounded apart, cᵢ and 1 − cᵢ would break the symmetry in time, and the energy would drift.
        rounded_integrals[:, 0] = _mirrored(rounded_integrals[:, 0], total=1.0)
        butcher = _mirrored(butcher, total=projection[0])
    rows = np.minimum(np.arange(k + -k % scheme.lanes), k - 1)
    projection, butcher = (np.pad(x, ((0, 0), (0, len(rows) - k))) for x in (projection, butcher))
    return completed(nodes.astype(float)[rows], rounded_integrals[rows], projection, butcher[rows])


def transposed(rule: Coefficients) -> Coefficients:
    """For the adjoint of a step's equation, in which ℐ and 𝒫ᵀΩ trade places."""
    return completed(rule.nodes, rule.projection.T, rule.integrals.T, rule.butcher.T)


@functools.cache
def stacked(small: Scheme, large: Scheme) -> Coefficients:
    """Two methods on a leading axis, so that one piece of compiled code can serve both. The small
    one gets more nodes, with no weight, and more coefficients, which are zero."""

    def stack(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        padded = np.zeros_like(second)
        padded[tuple(map(slice, first.shape))] = first
        return np.stack([padded, second])

    both = Coefficients(*map(stack, coefficients(small), coefficients(large)))
    spare = np.arange(small.s, large.s)
    # With zeros there, a singular mass would make Newton's matrix singular too.
    both.x[0, spare, spare] = both.rho[1] / np.e
    return both


def completed(nodes: Any, integrals: Any, projection: Any, butcher: Any) -> Coefficients:
    x = projection @ integrals
    moduli = np.abs(np.linalg.eigvals(x))
    return Coefficients(
        nodes=nodes,
        integrals=integrals,
        projection=projection,
        values=np.linalg.pinv(projection),
        butcher=butcher,
        x=x,
        rho=moduli.min(),
        blend=moduli.min() * np.linalg.inv(x),
        radius=moduli.max(),
    )


def _mirrored(entries: np.ndarray, total: np.ndarray | float) -> np.ndarray:
    """Make each entry and its mirror image add up exactly. Taking the larger from it is exact."""
    mirror = np.flip(entries)
    return np.where(entries < mirror, total - mirror, entries)


def _quadrature(family: str, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes are the roots of P_k, less P_{k-1} if 1 is one of them, or P_{k-2} if 0 is too."""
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
    roots = np.array([decimal.Decimal(guess) for guess in guesses])
    shift = decimal.Decimal(10) ** (-_DIGITS // 2)
    for _ in range(_NEWTON_STEPS):
        value = polynomial(roots)
        roots = roots - value * shift / (polynomial(roots + shift) - value)
    return roots
