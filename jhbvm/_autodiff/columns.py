"""Reverse mode by forward passes, for a function of a few numbers.

The reverse mode of a march is about twice as much to compile as its forward mode. With so few
inputs, it saves little in running.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._trees import Tree, jvp_along, pick, pull_back

_MOST_COLUMNS = 6


def pull_back_by_columns(
    fn: Callable[[Tree], Array], at: Tree, pattern: Tree, cotangent: Array
) -> Tree:
    """Do as `pull_back` for a real fn, with a column of its Jacobian for each number that moves if
    those are few."""
    moving = pick(pattern, at)
    leaves = jax.tree.leaves(moving)
    if sum(x.size for x in leaves) > _MOST_COLUMNS or any(map(jnp.iscomplexobj, leaves)):
        return pull_back(fn, at, pattern, cotangent)
    with jax.numpy_dtype_promotion("standard"):
        flat, unravel = ravel_pytree(moving)

    def entry(seed: Array) -> Array:
        column = jvp_along(fn, at, unravel(seed))[1]
        # A derivative that does not exist must not spoil a gradient that has no use for it.
        column = jnp.where((cotangent == 0) & ~jnp.isfinite(column), 0, column)
        return jnp.sum(cotangent * column).astype(seed.dtype)

    return unravel(lax.map(entry, jnp.eye(flat.size, dtype=flat.dtype)))
