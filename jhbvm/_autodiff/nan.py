"""NaN for a failed value, and for its derivatives too.

`where(ok, y, nan)` has the derivative 0, which looks like an answer, while `y * nan` cannot be
masked. Here an exactly zero tangent or cotangent stays zero, and any other becomes NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._trees import Tree
from .rules import linear, with_jvp


def nan_where(failed: Array, values: Tree, causes: Tree) -> Tree:
    """Set `values` to NaN where `failed`, which spans their leading axes. The derivative there is
    NaN with respect to every leaf of `causes`."""
    marked = jax.tree.map(lambda x: jnp.where(_spanning(failed, x), jnp.nan, x), values)
    return nan_derivatives_where(failed, marked, causes)


def nan_derivatives_where(failed: Array, values: Tree, causes: Tree) -> Tree:
    """Return `values` unchanged, but where `failed` with a NaN derivative in every leaf of
    `causes`."""
    link = _zero_of(jnp.any(failed), trees.inexact_part(causes))

    def linked(value: Array) -> Array:
        if not trees.is_inexact(value):
            return value
        mask = _spanning(failed, value)
        return value + _zeros_of(mask, jnp.broadcast_to(link, mask.shape)).astype(value.dtype)

    return jax.tree.map(linked, values)


def nan_second_derivatives_where(failed: Array, values: Tree, causes: Array) -> Tree:
    """Return `values` with their first derivatives unchanged, but with NaN second derivatives in
    the `causes` that have `failed`."""

    def jvp(args: Tree, moving: Tree) -> tuple[Array, Array]:
        return flat(args), _zero_but_for_derivatives(args, moving[1])

    def flat(args: Tree) -> Array:
        return with_jvp(lambda args: jnp.zeros_like(args[1]), jvp, args)

    link = flat((failed, causes)).sum()
    return jax.tree.map(lambda value: value + link.astype(value.dtype), values)


def _zero_but_for_derivatives(fixed: Tree, change: Array) -> Array:
    def diagonal(fixed: Tree, change: Array) -> Array:
        return _zeros_of(fixed[0] & (change != 0), fixed[1])

    return linear(diagonal, _zero_but_for_derivatives, fixed, change)


def call_guarded(fn: Callable[..., Tree], *args: Tree) -> Tree:
    """Return `fn(*args)` for an fn that is a pytree. If it gives NaN, no 0·NaN spoils a masked
    gradient."""

    def call(inputs: Tree) -> Tree:
        return inputs[0](*inputs[1:])

    value = call(lax.stop_gradient((fn, *args)))
    failed = trees.any_leaf(jnp.isnan, trees.inexact_part(value))
    return lax.cond(failed, lambda x: nan_derivatives_where(failed, value, x), call, (fn, *args))


def _spanning(failed: Array, value: Array) -> Array:
    return jnp.expand_dims(failed, range(failed.ndim, value.ndim))


def _zero_of(failed: Array, causes: Tree) -> Array:
    """Return one zero that depends on every cause. Each is tested alone, so that no changes
    cancel."""

    def jvp(args: Tree, moving: Tree) -> tuple[Array, Array]:
        pairs = zip(*map(jax.tree.leaves, (trees.pick(moving[1], args[1]), moving[1])), strict=True)
        terms = (_nan_if_nonzero((args[0], x), dx).sum().real.astype(float) for x, dx in pairs)
        return _zero_of(*args), sum(terms, jnp.zeros(()))

    return with_jvp(lambda _: jnp.zeros(()), jvp, (failed, causes))


def _zeros_of(failed: Array, x: Array) -> Array:
    """Return zeros which, where `failed`, are NaN to first order in any change of x."""
    return with_jvp(
        lambda args: jnp.zeros_like(args[1]),
        lambda args, moving: (_zeros_of(*args), _nan_if_nonzero(args, moving[1])),
        (failed, x),
    )


def _nan_if_nonzero(fixed: Tree, change: Array) -> Array:
    """Apply the derivative of `_zeros_of`, which is a linear map that is its own transpose."""

    def diagonal(fixed: Tree, change: Array) -> Array:
        failed, x = fixed
        is_nan = failed & (change != 0)
        higher_orders = _zeros_of(failed, change) + _zeros_of(is_nan, x)
        return jnp.where(is_nan, jnp.nan, jnp.zeros_like(change)) + higher_orders

    return linear(diagonal, _nan_if_nonzero, fixed, change)
