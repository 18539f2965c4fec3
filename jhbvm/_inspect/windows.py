"""`x.at[…].set(…)` and `.add(…)` with fixed slices, as pads. Unlike a scatter's, their structure
can be read."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .closure import Rewrites

_MOST_AXES = 8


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


AS_PADS: Rewrites = {
    "broadcast_in_dim": _fixed_index,
    "concatenate": _fixed_index,
    "scatter": _window,
    "scatter-add": _window,
}
