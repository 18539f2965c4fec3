"""Linear systems whose matrix is zero more than `width` places from its diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class LDU(NamedTuple):
    """A = LDU, with ones on the diagonals of L and U."""

    below: Array  # Row i is the band of L under (i, i).
    diagonal: Array
    right: Array  # Row i is the band of U after (i, i).


def seeds(width: int, y: Array) -> Array:
    """Return the vectors whose products with a banded matrix show all of it. Columns that are far
    enough apart share no row, so one product finds them together (Curtis, Powell and Reid,
    1974)."""
    count = 2 * width + 1
    return (jnp.arange(y.size)[None] % count == jnp.arange(count)[:, None]).astype(y.dtype)


def factorise(products: Array) -> LDU:
    """Return the factors of I − M, given M times each of the `seeds`. They only precondition, so
    there is no pivoting."""
    width, size = len(products) // 2, products.shape[1]

    def entries(i: Array, j: Array) -> Array:
        is_inside = (jnp.minimum(i, j) >= 0) & (jnp.maximum(i, j) < size)
        value = products.at[j % len(products), i].get(mode="clip")
        return (i == j).astype(value.dtype) - jnp.where(is_inside, value, 0)

    def eliminate(corner: Array, border: tuple[Array, Array]) -> tuple[Array, LDU]:
        """Take one more row and column into the block in hand, and eliminate its first."""
        block = jnp.vstack([jnp.hstack([corner, border[1][:-1, None]]), border[0][None]])
        pivot = jnp.where(block[0, 0] == 0, jnp.finfo(block.dtype).eps ** 0.5, block[0, 0])
        below = block[1:, 0] / pivot
        rest = block[1:, 1:] - below[:, None] * block[None, 0, 1:]
        return rest, LDU(below, pivot, block[0, 1:] / pivot)

    new = jnp.arange(size + width)[:, None]
    old = new + jnp.arange(-width, 1)[None]
    borders = (entries(new, old), entries(old, new))
    rows = lax.scan(eliminate, jnp.eye(width, dtype=products.dtype), borders)[1]
    return LDU(*(x[width:] for x in rows))


def substitute(factors: LDU, rows: Array) -> Array:
    """Return A⁻¹ times each row."""

    def forward(owed: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        x = entry[0] + owed[0]
        return jnp.vstack([owed[1:], jnp.zeros_like(x)]) - entry[1][:, None] * x[None], x

    def backward(later: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        x = entry[0] - jnp.sum(entry[1][:, None] * later, axis=0)
        return jnp.vstack([x, later[:-1]]), x

    nothing = jnp.zeros((factors.below.shape[1], len(rows)), rows.dtype)
    middle = lax.scan(forward, nothing, (rows.T, factors.below))[1] / factors.diagonal[:, None]
    return lax.scan(backward, nothing, (middle, factors.right), reverse=True)[1].T
