"""The basis 1, t, …, t^(s−3), cos ωt, sin ωt (Li and Wu, SIAM J. Numer. Anal. 54, 2016).

The two waves are written as series in Legendre's polynomials, less their terms of degree below
s − 2, which the basis has anyway. What is left of them tends to P_{s−2} and P_{s−1} as ωh → 0, so
nothing cancels and the method becomes HBVM(k,s).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .basis import Basis, Tables
from .legendre import Legendre, legendre, legendre_integrals, norms
from .linalg import inverse, product

MOST_RADIANS = 100.0  # The largest |ωh|. Past it the series are too short, and the tables are NaN.
_MORE_TERMS = 110  # At that limit, the first term that is left out is below 1e-26.


class Trigonometric(Basis):
    """The polynomials of degree below s − 2 and two waves, on Gauss's nodes."""

    frequency: Array

    def tables(self, h: Array) -> Tables:
        series, usual = self._series(h), self.quadrature
        values, integrals = (product(x, series) for x in _legendre_at_nodes(self.k, self.s))
        weighted = values.T * usual.projection[:1]
        # With few nodes the waves are not quite orthogonal to the polynomials. Their Gram matrix
        # makes up for that, so any y′ in the basis is reproduced exactly.
        projection = product(inverse(product(weighted, values)), weighted)
        x, count = product(projection, integrals), len(series)
        middle = (norms(count) * legendre_integrals(0.5, count))[None]
        return usual._replace(  # Legendre's ρ and radius only steer the iterations, so they serve.
            integrals=integrals,
            projection=projection,
            values=values,
            butcher=product(integrals, projection),
            middle=product(middle, series)[0],
            x=x,
            blend=usual.rho * inverse(x),
        )

    def increment(self, h: Array, gamma: Array) -> Array:
        return h.astype(gamma.dtype) * product(self._series(h)[:1], gamma)[0]

    def polynomial(self, h: Array, gamma: Array, lead: Array | None) -> Array:
        """Return the series as far as the nodes resolve it."""
        return product(self._series(h)[: self.k], gamma)

    @property
    def quadrature(self) -> Tables:
        return Legendre(self.k, self.s).quadrature

    def _series(self, h: Array) -> Array:
        """Return the Legendre coefficients of the basis, with a column for each function.

        On [−1, 1], exp(iνx) = Σ (2n + 1) iⁿ jₙ(ν) Pₙ(x), with the spherical Bessel functions jₙ.
        The even terms make the cosine and the odd terms the sine, and here ν = ωh/2.
        """
        first, count = self.s - 2, self.s + _MORE_TERMS
        nu, n = jnp.asarray(self.frequency, float) * h / 2, np.arange(first, count)
        scaled = _scaled_bessels(nu, n) * (norms(count)[first:] * (-1.0) ** ((n - first) // 2))
        # jₙ has the factor νⁿ/(2n + 1)!!. Each wave drops that of its own first term.
        ratios = jnp.append(jnp.ones(2), nu**2 / ((2.0 * n[2:] - 1) * (2 * n[2:] + 1)))
        waves = scaled.reshape(-1, 2) * jnp.cumprod(ratios.reshape(-1, 2), axis=0)
        waves /= jnp.linalg.norm(waves, axis=0, keepdims=True)
        waves = (waves[:, :, None] * np.eye(2)[None]).reshape(-1, 2)
        series = jax.scipy.linalg.block_diag(jnp.eye(first), waves) if first else waves
        return jnp.where(2 * jnp.abs(nu) <= MOST_RADIANS, series, jnp.nan)


def _scaled_bessels(nu: Array, n: np.ndarray) -> Array:
    """Return jₙ(ν)·(2n + 1)!!/νⁿ for consecutive n, all times one constant.

    This is Miller's algorithm: the recurrence runs downwards, where it forgets its first values.
    """

    def down(pair: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[0] - nu**2 * factor * pair[1], pair[0]), pair[0]

    factors, one = 1 / ((2.0 * n + 1) * (2 * n + 3)), jnp.ones_like(nu)
    return lax.scan(down, (one, one), factors, reverse=True)[1]


@functools.cache
def _legendre_at_nodes(k: int, s: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the integrals of the polynomials of the series, at the k nodes."""
    nodes, count = Legendre(k, s).quadrature.nodes, s + _MORE_TERMS
    values, integrals = legendre(nodes, count), legendre_integrals(nodes, count)
    return np.stack(values, 1) * norms(count), np.stack(integrals, 1) * norms(count)
