"""Small linear algebra, each operation in the form that is fastest for its size."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._trees import read_row

# Up to these sizes, plain loops beat a call of BLAS or LAPACK, often tenfold.
_MAX_SMALL_RESULT = 2048
_MAX_SMALL_MATRIX = 96
_MAX_UNROLLED = 12
_SWEEPS = 3  # Balancing scales the rows and then the columns this many times.


def product(left: Array | np.ndarray, right: Array) -> Array:
    """Return `left @ right`, for matrices."""
    left = left.astype(right.dtype)
    (rows, inner), columns = left.shape, right.shape[1]
    if rows * columns > _MAX_SMALL_RESULT or inner > _MAX_SMALL_MATRIX:
        return jnp.matmul(left, right, precision="highest")  # A GPU would use fewer digits.
    if rows * inner * columns <= _MAX_SMALL_RESULT:
        return jnp.sum(left.T[:, :, None] * right[:, None, :], axis=0)
    if inner <= _MAX_UNROLLED:
        return unrolled_product(left, right)

    def add_term(total: Array, factors: tuple[Any, Array]) -> tuple[Array, None]:
        return total + factors[0][:, None] * factors[1][None], None

    return lax.scan(add_term, jnp.zeros((rows, columns), right.dtype), (left.T, right))[0]


def times(matrix: Array, vector: Array) -> Array:
    """Return `matrix @ vector`."""
    return product(vector[None], matrix.T)[0]


def unrolled_product(left: Array | np.ndarray, right: Array) -> Array:
    """Return `left @ right`, written out term by term where that runs faster. It is slow to
    compile."""
    left = left.astype(right.dtype)
    if len(left) * right.shape[1] > _MAX_SMALL_RESULT or len(right) > _MAX_UNROLLED:
        return product(left, right)
    terms = [lax.mul(left[:, j : j + 1], lax.index_in_dim(right, j)) for j in range(len(right))]
    return _sum(terms)


def _sum(terms: list[Array]) -> Array:
    """Add the terms in pairs, so that a CPU need not wait for one addition to begin the next."""
    half = len(terms) // 2
    return lax.add(_sum(terms[:half]), _sum(terms[half:])) if half else terms[0]


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """Return the sum of the i-th coefficient times xⁱ. Unlike `jnp.polyval`, it makes no loop."""
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


def inverse(matrix: Array, stride: Array | None = None) -> Array:
    """Return the inverse of a matrix. It is explicit, since it is applied many times and only
    preconditions.

    Pivots are chosen by size, so the matrix is first balanced to rid it of units (Sinkhorn, 1964).
    In a small matrix, only rows that are a multiple of `stride` apart are exchanged.
    """
    sizes, ones = jnp.abs(lax.stop_gradient(matrix)), jnp.ones_like(matrix[0])

    def balance(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = 1 / product(scales[1][None], sizes.T)[0]
        return rows, 1 / product(rows[None], sizes)[0]

    rows, columns = lax.fori_loop(0, _SWEEPS, balance, (ones, ones))
    return columns[:, None] * _inverse(rows[:, None] * matrix * columns[None], stride) * rows[None]


def _inverse(matrix: Array, stride: Array | None) -> Array:
    """Return the inverse of a balanced matrix, by Gauss-Jordan elimination if it is small."""
    size = len(matrix)
    if size > _MAX_SMALL_MATRIX:
        return jnp.linalg.inv(matrix)

    def eliminate(j: Array, table: Array) -> Array:
        """Clear the j-th column, by a Gauss-Jordan step with partial pivoting."""
        column = lax.dynamic_index_in_dim(table, j, axis=1, allow_negative_indices=False)
        below = index[:, 0] - j
        is_eligible = (below >= 0) & (stride is None or lax.rem(below, stride) == 0)
        pivot = jnp.argmax(jnp.where(is_eligible, jnp.abs(column[:, 0]), -1))
        row = (read_row(table, pivot) / read_row(column, pivot))[None]
        displaced = read_row(table, j)[None] - read_row(column, j)[None] * row
        others = jnp.where(index == pivot, displaced, table - column * row)
        return jnp.where(index == j, row, others)

    index = jnp.arange(size)[:, None]
    augmented = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size, eliminate, augmented)[:, size:]


def size_of(gamma: Array) -> Array:
    """Return the size of each column. A sum is much cheaper than a maximum that respects NaN."""
    return jnp.sum(jnp.abs(gamma), axis=0)


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def eps_of(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def eps_of_time() -> float:
    """Return the ε of times, which have JAX's default precision whatever the state has."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def tiny_of(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def right_inverse(matrix: Array) -> Array:
    """Return the least right inverse of a small matrix whose rows are independent."""
    return product(matrix.T, inverse(product(matrix, matrix.T)))
