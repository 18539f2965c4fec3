"""A small equation with a linear f, by Newton's method with the exact matrix.

One iteration solves it. The others are iterative refinement, which makes up for bad scaling.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .equation import Equation, residual
from .linalg import eps_of, inverse, product, unrolled_product

_ITERATIONS = 4


def solve_directly(equation: Equation) -> Array:
    """NaN if refinement leaves fewer than three quarters of the digits, in norm."""
    (s, k), size = equation.rule.projection.shape, equation.y.size
    # ∂η_a/∂γ_b = δ_ab − h Σ_i (𝒫ᵀΩ)_ai ℐ_ib J_i, with the Jacobian J_i at each node.
    weights = np.einsum("ai,ib->bai", equation.rule.projection, equation.rule.integrals)
    seeds = jnp.eye(size, dtype=equation.y.dtype)
    columns = lax.map(lambda seed: equation.f(jnp.broadcast_to(seed, (k, size))), seeds)
    blocks = unrolled_product(weights.reshape(-1, k), columns.transpose(1, 0, 2).reshape(k, -1))
    matrix = blocks.reshape(s, s, size, size).transpose(0, 2, 1, 3).reshape(s * size, -1)
    for_rows = inverse(jnp.eye(s * size, dtype=matrix.dtype) - equation.h * matrix)

    def refine(_: Array, latest: tuple[Array, Array]) -> tuple[Array, Array]:
        correction = product(residual(equation, latest[0]).reshape(1, -1), for_rows)
        return latest[0] - correction.reshape(s, size), jnp.max(jnp.abs(correction))

    start = jnp.zeros((s, size), matrix.dtype), jnp.zeros((), matrix.dtype)
    gamma, correction = lax.fori_loop(0, _ITERATIONS, refine, start)
    return jnp.where(correction <= eps_of(gamma) ** 0.75 * jnp.max(jnp.abs(gamma)), gamma, jnp.nan)
