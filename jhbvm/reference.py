"""The whole method in plain JAX, for reading. The rest of the package is tested against it.

The problem is y′(t) = f(t, y(t), z), where z is y at the latest sample. The samples are a period
apart, and each period is cut into equal steps, so z is constant within a step.

HBVM(k,s) (Gurioli, Wang and Yan, §5) expands y′ on a step in the first s Legendre polynomials P_j,
orthonormal on [0, 1]. It finds their coefficients γ with the k-point Gauss rule (c, b):

    γ = 𝒫ᵀΩ f(t + c h, y + h ℐ γ, z),    and then    y_next = y + h γ₀,

where 𝒫 = [P_j(c_i)], ℐ = [∫₀^c_i P_j] and Ω = diag(b). The order is 2s, whatever k is. A larger k
makes the quadrature exact for a polynomial Hamiltonian, and the method then conserves it.

`jhbvm.solve` takes the same steps. It adds error control, the other memories, cheaper iterations,
a test that they converged, and derivatives that do not go through them. This file checks nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Legendre, legendre

__all__ = ["solve"]

Field = Callable[[Array, Array, Array, Any], Array]  # f(t, y, z, args)


class Coefficients(NamedTuple):
    """The constants of the paper's §5."""

    nodes: Array  # c
    integrals: Array  # ℐ, k×s
    projection: Array  # 𝒫ᵀΩ, s×k


def coefficients(k: int, s: int) -> Coefficients:
    """Return the tables of HBVM(k,s), on Gauss nodes."""
    roots, weights = legendre.leggauss(k)  # On [−1, 1].
    c, b = (roots + 1) / 2, weights / 2
    basis = [np.sqrt(2 * j + 1) * Legendre.basis(j, domain=[0, 1]) for j in range(s)]
    values = np.stack([p(c) for p in basis], axis=1)
    integrals = np.stack([p.integ(lbnd=0)(c) for p in basis], axis=1)
    return Coefficients(jnp.asarray(c), jnp.asarray(integrals), jnp.asarray(values.T * b))


def residual(
    gamma: Array, f: Field, t: Array, y: Array, z: Array, h: Array, args: Any, rule: Coefficients
) -> Array:
    """Return the paper's γ − 𝒫ᵀΩ f(t + c h, y + h ℐ γ, z). γ has a row for each P_j."""
    stages = y[None] + h * rule.integrals @ gamma
    slopes = jax.vmap(lambda c, stage: f(t + c * h, stage, z, args))(rule.nodes, stages)
    return gamma - rule.projection @ slopes


def newton(equation: Callable[[Array], Array], guess: Array, iterations: int) -> Array:
    """Return a root of `equation`, after a fixed number of Newton's iterations."""

    def improve(_: Array, gamma: Array) -> Array:
        jacobian = jax.jacfwd(equation)(gamma).reshape(gamma.size, gamma.size)
        return gamma - jnp.linalg.solve(jacobian, equation(gamma).ravel()).reshape(gamma.shape)

    return lax.fori_loop(0, iterations, improve, guess)


def step(
    f: Field, t: Array, y: Array, z: Array, h: Array, args: Any, rule: Coefficients, iterations: int
) -> Array:
    """Take one step, and return y at t + h."""
    guess = jnp.zeros((len(rule.projection), y.size), y.dtype)
    gamma = newton(lambda gamma: residual(gamma, f, t, y, z, h, args, rule), guess, iterations)
    return y + h * gamma[0]


def solve(
    f: Field,
    y0: Any,
    periods: int,
    args: Any = None,
    *,
    k: int,
    s: int,
    steps: int,
    period: Any = 1.0,
    iterations: int = 10,
) -> Array:
    """Return y at every mesh point from t = 0, with `steps` steps in each of `periods` periods.

    These are the rows of `jhbvm.solve` with `Floor(period)`, `HBVM(k, s)`, `Uniform(steps)` and
    `save="steps"`. y0 is a real vector. JAX differentiates it by going through the iterations.

    >>> ys = jhbvm.reference.solve(lambda t, y, z, args: z / 2 - y, [1.0], 3, k=4, s=4, steps=4)
    >>> print(ys.shape, ys[-1].round(8))
    (13, 1) [0.31992891]
    """
    rule, h, y0 = coefficients(k, s), period / steps, jnp.asarray(y0, float)

    def advance(carry: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        y, z = carry
        # Samples are found by counting steps: in floating point, ⌊0.3 / 0.1⌋ is 2.
        z = jnp.where(n % steps == 0, y, z)
        y = step(f, n.astype(y.dtype) * h, y, z, h, args, rule, iterations)
        return (y, z), y

    _, ys = lax.scan(advance, (y0, y0), jnp.arange(periods * steps))
    return jnp.concatenate([y0[None], ys])
