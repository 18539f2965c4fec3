"""Common operations that XLA cannot fuse into a loop, in terms of those that it can."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .fusion import MAX_REDUCED

_TYPICAL_NODES = 16
_MOST_AXES = 8


def rewritten(equation: JaxprEqn, inputs: list[Any]) -> Any:
    """The result of the equation, or None if it is best left as it is."""
    rule = _RULES.get(equation.primitive.name)
    return rule(equation, *inputs) if rule else None


def _tiny_product(equation: Any, left: Array, right: Array) -> Array | None:
    """XLA's own matrix product is a library call, and many times slower if tiny."""
    axes, (batched, _) = equation.params["dimension_numbers"]
    result, count = equation.outvars[0].aval, len(axes[0])
    length = math.prod(np.shape(left)[axis] for axis in axes[0])
    if batched or _TYPICAL_NODES * length * result.size > MAX_REDUCED:
        return None
    left = jnp.moveaxis(jnp.asarray(left, result.dtype), axes[0], range(count))
    right = jnp.moveaxis(jnp.asarray(right, result.dtype), axes[1], range(count))
    rank = left.ndim + right.ndim - count
    products = jnp.expand_dims(left, range(left.ndim, rank))
    products *= jnp.expand_dims(right, range(count, left.ndim))
    return jnp.sum(products, tuple(range(count)), result.dtype)


def _fixed_index(equation: Any, *parts: Any) -> np.ndarray | None:
    """The corner of a window stays on the host, so that `_window` can read it."""
    result = equation.outvars[0].aval
    is_index = result.dtype == np.int32 and result.ndim == 1 and result.size <= _MOST_AXES
    if not is_index or result.weak_type or any(isinstance(part, Array) for part in parts):
        return None
    return np.broadcast_to(np.hstack(parts), result.shape).astype(result.dtype)


def _window(equation: Any, whole: Array, index: Any, update: Array) -> Array | None:
    """`whole.at[…].set(update)` or `.add(update)`, for fixed integers and slices."""
    axes, result = equation.params["dimension_numbers"], equation.outvars[0].aval
    is_one_window = isinstance(index, np.ndarray) and index.ndim == 1
    if not is_one_window or jnp.issubdtype(result.dtype, jax.dtypes.extended):
        return None
    update = jnp.expand_dims(jnp.asarray(update, result.dtype), axes.inserted_window_dims)
    before = np.zeros(result.ndim, int)
    before[list(axes.scatter_dims_to_operand_dims)] = index
    after = np.subtract(result.shape, update.shape) - before
    if np.any(before < 0) or np.any(after < 0):
        return None

    def padded(x: Array) -> Array:
        margins = [(int(low), int(high), 0) for low, high in zip(before, after, strict=True)]
        return lax.pad(x, np.zeros((), x.dtype), margins)

    new = padded(update) if equation.primitive.name == "scatter" else whole + padded(update)
    return lax.select(padded(jnp.ones(update.shape, bool)), new, whole)


_RULES: dict[str, Callable[..., Any]] = {
    "dot_general": _tiny_product,
    "broadcast_in_dim": _fixed_index,
    "concatenate": _fixed_index,
    "scatter": _window,
    "scatter-add": _window,
}
