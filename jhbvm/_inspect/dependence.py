"""Which entries of its arguments each entry of a function's result can depend on."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import JaxprEqn, Var
from .._trees import Tree
from .closure import Closure, Rewrites
from .walker import Walker

_MOST_AXES = 8


def _fixed_index(equation: Any, *parts: Any) -> np.ndarray | None:
    """Return the corner of a window as an array on the host, so that `_window` can read it. Returns
    None for any other array."""
    result = equation.outvars[0].aval
    is_index = result.dtype == np.int32 and result.ndim == 1 and result.size <= _MOST_AXES
    if not is_index or result.weak_type or any(isinstance(part, Array) for part in parts):
        return None
    return np.broadcast_to(np.hstack(parts), result.shape).astype(result.dtype)


def _window(equation: Any, whole: Array, index: Any, update: Array) -> Array | None:
    """Return `whole.at[…].set(update)` or `.add(update)` as a pad, whose structure can be read.
    Returns None unless the indices are fixed."""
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


ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq eq_to erf erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le le_to log log1p log2 logistic lt lt_to max min mul ne neg not
    one_minus_square or pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()
)


def _broadcast(xs: Sequence[np.ndarray], p: Any) -> list[np.ndarray]:
    added = set(range(len(p["shape"]))) - set(p["broadcast_dimensions"])
    return [np.expand_dims(xs[0], tuple(added))]


def _slice(xs: Sequence[np.ndarray], p: Any) -> list[np.ndarray]:
    strides = p["strides"] or [1] * xs[0].ndim
    return [xs[0][tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]]


def _pad(xs: Sequence[np.ndarray], p: Any) -> list[np.ndarray]:
    """Return the dependence of the result of `lax.pad`, from that of its operands."""
    x, filling = xs
    for axis, (low, high, gap) in enumerate(p["padding_config"]):
        places = low + (gap + 1) * np.arange(x.shape[axis])
        sources = np.full(low + high + len(places) + gap * max(len(places) - 1, 0), -1)
        is_kept = (places >= 0) & (places < len(sources))
        sources[places[is_kept]] = np.flatnonzero(is_kept)
        end = np.broadcast_to(filling, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, end], axis).take(sources, axis)
    return [x]


REARRANGEMENTS: dict[str, Callable[[Sequence[np.ndarray], Any], Sequence[Any]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda xs, p: [np.concatenate(xs, p["dimension"])],
    "pad": _pad,
    "reshape": lambda xs, p: [
        xs[0].transpose(p["dimensions"] or range(xs[0].ndim)).reshape(p["new_sizes"])
    ],
    "rev": lambda xs, p: [np.flip(xs[0], p["dimensions"])],
    "slice": _slice,
    "split": lambda xs, p: np.split(xs[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda xs, p: [xs[0].squeeze(p["dimensions"])],
    "stack": lambda xs, p: [np.stack(xs, p["axis"])],
    "transpose": lambda xs, p: [xs[0].transpose(p["permutation"])],
    "unstack": lambda xs, p: list(np.moveaxis(xs[0], p["axis"], 0)),
}


def dependence(fn: Closure, *labels: Tree, join: np.ufunc = np.bitwise_or) -> list[np.ndarray]:
    """Return labels for the entries of fn's result, from `labels` for the entries of its first
    arguments.

    Labels are numbers, with 0 for what is of no interest. Each entry of the result gets the `join`
    of those that reach it. An operation that is not known here mixes all of its inputs.
    """
    fn, leaves = fn.rewritten(AS_PADS), jax.tree.leaves(labels)
    unlabelled = len(fn.jaxpr.invars) - len(fn.captured) - len(leaves)
    return _Labels(join)(fn.jaxpr, [0] * len(fn.captured) + leaves + [0] * unlabelled)


def band_width(f: Closure, size: int) -> int:
    """Return how far from entry i of y the entries can lie that entry i of f(t, y, z) depends
    on."""
    labels = np.arange(1, size + 1)
    reaches = (dependence(f, 0, x, join=np.maximum)[0] - x for x in (labels, labels[::-1]))
    return max(1, *(int(reach.max()) for reach in reaches))


def independent_half(f: Closure, size: int) -> int | None:
    """Return which half of f(t, y, z) cannot depend on the same half of y, as q′ = p does not, or
    None."""
    if size % 2:
        return None
    halves = np.split(dependence(f, 0, np.repeat([1, 2], size // 2))[0], 2)
    return next((i for i, half in enumerate(halves) if not union([half]) >> i & 1), None)


def entries_read(fn: Closure, before: Tree, last: Tree) -> Tree:
    """Return a mask of the entries of `last` that `fn(*before, last)` can depend on."""
    leaves, structure = jax.tree.flatten(last)
    edges = np.cumsum([0, *(leaf.size for leaf in leaves)])
    bits = np.split(np.array([1 << i for i in range(edges[-1])], object), edges[1:])[:-1]
    labels = [part.reshape(leaf.shape) for part, leaf in zip(bits, leaves, strict=True)]
    read = union(dependence(fn, jax.tree.map(lambda _: 0, before), labels))
    return jax.tree.unflatten(structure, [np.asarray(part & read != 0, bool) for part in labels])


def union(labels: Sequence[Any], join: np.ufunc = np.bitwise_or) -> int:
    """Return the `join` of all the labels in some arrays."""
    each = [int(join.reduce(np.ravel(x), initial=0)) for x in labels]
    return join.reduce(np.array(each, object), initial=0)


class _Labels(Walker):
    """Its values are arrays of labels, each of which says what an entry depends on."""

    def __init__(self, join: np.ufunc) -> None:
        super().__init__()
        self.join = join

    def constant(self, array: Any) -> int:
        return 0

    def read(self, values: dict[Var, Any], variable: Any) -> np.ndarray:
        return np.broadcast_to(super().read(values, variable), variable.aval.shape)

    def result(self, value: np.ndarray, variable: Any) -> np.ndarray:
        return value

    def otherwise(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> Sequence[Any]:
        name = equation.primitive.name
        if name in REARRANGEMENTS:
            return REARRANGEMENTS[name](inputs, equation.params)
        if name in ELEMENTWISE:
            return [functools.reduce(self.join, inputs)]
        return [union(inputs, self.join)] * len(equation.outvars)


def reads_time(fn: Closure, position: int = 0) -> bool:
    """Return whether the result of fn can depend on the argument in this position."""
    return bool(union(dependence(fn, *[0] * position, 1)))
