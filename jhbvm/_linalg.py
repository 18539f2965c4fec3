"""Matrix products and inverses, each in the form that is fastest for its size."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._tracing import trees
from ._tracing.fusion import MAX_REDUCED

# Up to these sizes, plain loops beat a library call, and let a whole solve compile in one piece.
_MAX_SMALL_RESULT = MAX_REDUCED
_MAX_SMALL_MATRIX = 96
_MAX_UNROLLED = 12


def product(left: Array | np.ndarray, right: Array) -> Array:
    """`left @ right`, for matrices."""
    left = left.astype(right.dtype)
    (rows, inner), columns = left.shape, right.shape[1]
    if rows * columns > _MAX_SMALL_RESULT or inner > _MAX_SMALL_MATRIX:
        return jnp.matmul(left, right, precision="highest")  # GPUs default to less.
    if inner <= _MAX_UNROLLED:
        return _sum([lax.mul(left[:, j : j + 1], lax.index_in_dim(right, j)) for j in range(inner)])
    if rows * inner * columns <= MAX_REDUCED:
        return jnp.sum(left.T[:, :, None] * right[:, None, :], axis=0)

    def add_term(total: Array, factors: tuple[Array, Array]) -> tuple[Array, None]:
        return total + factors[0][:, None] * factors[1][None], None

    return lax.scan(add_term, jnp.zeros((rows, columns), right.dtype), (left.T, right))[0]


def _sum(terms: list[Array]) -> Array:
    """In pairs, so that a CPU need not wait for one addition to begin the next."""
    half = len(terms) // 2
    return lax.add(_sum(terms[:half]), _sum(terms[half:])) if half else terms[0]


def inverse(matrix: Array) -> Array:
    """An explicit inverse: it is applied many times, and only to precondition."""
    size = len(matrix)
    if size > _MAX_SMALL_MATRIX:
        return jnp.linalg.inv(matrix)
    index = jnp.arange(size)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """One Gauss-Jordan step in place. Rows are not swapped: `order` says where each belongs."""
        table, order = carry
        column = lax.dynamic_index_in_dim(table, j, axis=1, keepdims=False)
        pivot = jnp.argmax(jnp.where(order < 0, jnp.abs(column), -1))
        row = jnp.where(index == j, 1, trees.read_row(table, pivot)) / trees.read_row(column, pivot)
        others = jnp.where(index[None] == j, 0, table) - column[:, None] * row[None]
        is_pivot = index == pivot
        return jnp.where(is_pivot[:, None], row[None], others), jnp.where(is_pivot, j, order)

    def find(j: Array) -> Array:
        return jnp.argmax(order == j)

    table, order = lax.fori_loop(0, size, eliminate, (matrix, jnp.full(size, -1, int)))
    return table[lax.map(find, index)][:, order]


def irregular(shape: tuple[int, ...], dtype: np.dtype, offset: int = 0) -> Array:
    """Fixed numbers of size ½ to 1 and either sign, for probing a linear map in every direction."""
    count = int(np.prod(shape))
    # A prime period keeps the constant small, and out of step with the shape.
    values = np.random.default_rng(offset).uniform(-0.5, 0.5, min(count, 1021))
    values += np.copysign(0.5, values)
    if count > len(values):
        return jnp.resize(jnp.asarray(values, dtype), shape)
    return jnp.asarray(values.reshape(shape), dtype)
