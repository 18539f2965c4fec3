"""NaN for a failed value, and for its derivatives too.

`where(ok, y, nan)` has the derivative 0, which looks like an answer, while `y * nan` cannot be
masked. Here an exactly zero tangent or cotangent stays zero, and any other becomes NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import trees
from .kernel import linear_kernel, with_derivative
from .trees import Tree


def poison(values: Tree, failed: Array, causes: Tree) -> Tree:
    """Set `values` to NaN where `failed`, which spans their leading axes. The derivative there is
    NaN with respect to every leaf of `causes`."""
    marked = jax.tree.map(lambda x: jnp.where(_spanning(failed, x), jnp.nan, x), values)
    return poison_derivatives(marked, failed, causes)


def poison_derivatives(values: Tree, failed: Array, causes: Tree) -> Tree:
    wire = _wire(jnp.any(failed), causes)
    return jax.tree.map(lambda x: _connect(x, _spanning(failed, x), wire), values)


def _spanning(failed: Array, value: Array) -> Array:
    return jnp.expand_dims(failed, range(failed.ndim, value.ndim))


def contained(fn: Callable[[Tree], Tree], args: Tree) -> Tree:
    """`fn(args)`, with no 0·NaN to spoil a masked gradient when the result holds a NaN."""
    value = fn(lax.stop_gradient(args))
    failed = trees.any_leaf(jnp.isnan, trees.inexact_part(value))

    def with_nan_derivative(args: Tree) -> Tree:
        wire = _wire(failed, args)
        return jax.tree.map(lambda leaf: _connect(leaf, failed, wire), value)

    return lax.cond(failed, with_nan_derivative, fn, args)


def _wire(armed: Array, causes: Tree) -> Array:
    """One zero that depends on every cause, with no sum in which their changes could cancel."""
    leaves = jax.tree.leaves(trees.inexact_part(causes))
    return sum((_tripwire(armed, x).sum().real.astype(float) for x in leaves), jnp.zeros(()))


def _connect(value: Array, armed: Array, wire: Array) -> Array:
    if not trees.is_inexact(value):
        return value
    return value + _tripwire(armed, jnp.broadcast_to(wire, armed.shape)).astype(value.dtype)


def _tripwire(armed: Array, x: Array) -> Array:
    """Zero, but where `armed` it is NaN to first order in any change of `x`."""
    return with_derivative(
        lambda args: jnp.zeros_like(args[1]),
        lambda _, args, moving: _trip(args, moving[1]),
        (armed, x),
    )


def _trip(fixed: Tree, change: Array) -> Array:
    """The derivative of `_tripwire`, as a linear map that is its own transpose."""

    def diagonal(fixed: Tree, change: Array) -> Array:
        armed, x = fixed
        tripped = armed & (change != 0)
        higher_orders = _tripwire(armed, change) + _tripwire(tripped, x)
        return jnp.where(tripped, jnp.nan, jnp.zeros_like(change)) + higher_orders

    return linear_kernel(diagonal, _trip, fixed, change, trees.shapes_of(change), is_inline=True)
