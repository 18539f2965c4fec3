"""Control flow that stays cheap under `vmap`.

There `lax.cond` runs both branches, and `lax.while_loop` holds a finished member still by copying
all of its carry on every trip.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._trees import Tree


def only_if(condition: Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if `condition`, else `value`. A batch skips it if no member needs it."""
    _, value = lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.asarray(False), change(carry[1])),
        (condition, value),
    )
    return value


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any member. A loop on this copies nothing, so
    its body must leave the finished members as they are."""
    return flag


@any_member.def_vmap
def _any_member_of_batch(size: int, is_batched: Tree, flag: Array) -> tuple[Array, bool]:
    return any_member(flag.any()), False
