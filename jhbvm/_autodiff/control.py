"""Control flow that stays cheap under `vmap`.

There `lax.cond` runs both branches, and `lax.while_loop` holds a finished member still by copying
all of its carry on every trip.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._trees import Tree, choose

# XLA compiles a branch faster than a loop, but copies what passes through it. In bytes:
_MOST_COPIED = 2**14


def only_if(condition: Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """Return `change(value)` if the condition holds, and else `value`. A batch skips the change if
    no member needs it."""
    if sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(value)) > _MOST_COPIED:
        no = jnp.asarray(False)
        return lax.while_loop(lambda c: c[0], lambda c: (no, change(c[1])), (condition, value))[1]
    needed, left_out = _poll(condition)
    return lax.cond(needed, lambda x: choose(left_out, x, change(x)), lambda x: x, value)


def any_member(flag: Array) -> Array:
    """Return `flag`, or under `vmap` whether it holds for any member. A loop on this copies
    nothing, so its body must leave the finished members as they are."""
    return _poll(flag)[0]


def longest_count(count: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return the largest count of steps in a batch, and a test that a step is within this member's
    own."""
    longest, is_shorter = _poll(count)
    return longest, lambda i: ~is_shorter | (i < count)


@jax.custom_batching.custom_vmap
def _poll(value: Array) -> tuple[Array, Array]:
    """Return the largest value in the batch, and whether this member's is less. Outside `vmap`, XLA
    knows that to be false."""
    return value, jnp.asarray(False)


@_poll.def_vmap
def _poll_batch(size: int, is_batched: Tree, value: Array) -> Tree:
    largest = _poll(value.any() if value.dtype == bool else value.max(initial=0))[0]
    return (largest, value != largest), (False, True)
