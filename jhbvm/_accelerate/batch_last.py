"""The batch-last layout: run a jaxpr with the axes of every array reversed.

`vmap` puts the members of a batch on the first axis, and XLA vectorises only along the last, which
in a step is tiny. Reversed, the members lie side by side, and each instruction serves several.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inspect.dependence import ELEMENTWISE
from .._inspect.walker import CONTROL_FLOW, Rule, Walker
from .._jax import bind
from .._trees import read_row
from .fusion import MAX_REDUCED, stored

REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_MOST_TERMS = 128
_FROM_THE_START: dict[str, Any] = {"allow_negative_indices": False}


def evaluate_batch_last(traced: Any, args: Sequence[Array]) -> list[Array]:
    """Return the results of a jaxpr. Both they and `args` have their axes in the usual order."""
    return [x.T for x in _Reversed()(traced, [x.T for x in args])]


class _Reversed(Walker):
    """Its values are arrays with their axes reversed."""

    def __init__(self) -> None:
        super().__init__(_RULES)
        self.factors: dict[int, tuple[Array, list[Array]]] = {}  # Of each product, by its id.

    def opens(self, equation: Any) -> bool:
        return True

    def otherwise(self, equation: Any, inputs: list[Array]) -> Sequence[Array]:
        """Apply any operation with the axes in their usual order. The rules only save these
        transposes."""
        return [y.T for y in bind(equation, [x.T for x in inputs])]

    def constant(self, array: Any) -> Array:
        return jnp.transpose(array)

    def literal(self, variable: Any) -> Array:
        return jnp.asarray(variable.val, variable.aval.dtype).T

    def rows(self, value: Array, to_scan: bool) -> Array:
        return jnp.moveaxis(value, -1, 0) if to_scan else jnp.moveaxis(value, 0, -1)

    def chosen(self, test: Array, new: Array, old: Array) -> Array:
        return lax.select(jnp.broadcast_to(test, new.shape), new, old)


def _product(walker: _Reversed, equation: Any, xs: list[Array]) -> Sequence[Array]:
    """Multiply, and remember the factors in case the product is summed."""
    (result,) = bind(equation, xs)
    walker.factors[id(result)] = result, xs
    return [result]


def _reduction(walker: _Reversed, equation: Any, xs: list[Array]) -> Sequence[Array]:
    """Apply a reduction. One that is too large for XLA to fuse is written out term by term."""
    whole, factors = equation.invars[0].aval, xs
    if equation.primitive.name == "reduce_sum" and id(xs[0]) in walker.factors:
        factors = walker.factors[id(xs[0])][1]
    shape, axes = whole.shape[::-1], _mirrored(equation.params["axes"], whole.ndim)
    lengths = [shape[axis] for axis in axes]

    def term(factors: Sequence[Array], index: tuple[int, ...]) -> Array:
        at = tuple(
            dict(zip(axes, index, strict=True)).get(i, slice(None)) for i in range(len(shape))
        )
        return functools.reduce(lax.mul, (jnp.broadcast_to(x, shape)[at] for x in factors))

    def written_out(*factors: Array) -> Array:
        terms = (term(factors, index) for index in np.ndindex(*lengths))
        return functools.reduce(REDUCTIONS[equation.primitive.name], terms)

    if whole.size <= MAX_REDUCED or math.prod(lengths) > _MOST_TERMS:
        return bind(equation, [functools.reduce(lax.mul, factors)], axes=axes)
    return [stored(written_out, *factors)]


def _gather(walker: Walker, equation: Any, xs: list[Array]) -> Sequence[Array] | None:
    """Turn a gather back into a slice, if all members take it at the same place. `vmap` makes a
    gather of every dynamic slice."""
    (whole, index), params = xs, equation.params
    if index.ndim > 1 or not _is_clipped(equation) or equation.outvars[0].aval.ndim != whole.ndim:
        return None
    corner = _corner(index, params["dimension_numbers"].start_index_map, whole.ndim)
    return [lax.dynamic_slice(whole, corner, params["slice_sizes"][::-1], **_FROM_THE_START)]


def _scatter(walker: Walker, equation: Any, xs: list[Array]) -> Sequence[Array] | None:
    """Turn a scatter back into updates of slices, which XLA can fuse."""
    (whole, index, update), numbers = xs, equation.params["dimension_numbers"]
    axes, is_shared = numbers.scatter_dims_to_operand_dims, index.ndim == 1
    is_own = numbers.operand_batching_dims == numbers.scatter_indices_batching_dims == (0,)
    is_window = update.ndim == whole.ndim and not numbers.inserted_window_dims
    if not (_is_clipped(equation) and is_window and (is_shared or (is_own and index.ndim == 2))):
        return None
    write: Callable = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)
    if is_shared:
        return [write(whole, update, _corner(index, axes, whole.ndim))]

    def for_member(i: Array, whole: Array) -> Array:
        corner = _corner(read_row(index.T, i), axes, whole.ndim)
        part = lax.dynamic_slice_in_dim(update, i, 1, -1, **_FROM_THE_START)
        return write(whole, part, [*corner[:-1], i.astype(index.dtype)])

    return [lax.fori_loop(0, whole.shape[-1], for_member, whole)]


def _is_clipped(equation: Any) -> bool:
    return equation.params["mode"].name in ("CLIP", "PROMISE_IN_BOUNDS")


def _corner(index: Array, axes: Sequence[int], ndim: int) -> list[Array]:
    places = dict(zip(axes, jnp.unstack(index), strict=True))
    return [places.get(axis, jnp.zeros((), index.dtype)) for axis in reversed(range(ndim))]


def _along(name: str) -> Rule:
    """Return the rule for an operation whose parameter of this name is an axis."""

    def rule(walker: Walker, equation: Any, xs: list[Array]) -> Sequence[Array] | None:
        last = max(xs[0].ndim, equation.outvars[0].aval.ndim) - 1
        return bind(equation, xs, **{name: last - equation.params[name]})

    return rule


def _for_each_axis(*names: str) -> Rule:
    """Return the rule for an operation whose parameters of these names have an entry for each
    axis."""

    def rule(walker: Walker, equation: Any, xs: list[Array]) -> Sequence[Array] | None:
        given = {name: equation.params[name] for name in names}
        return bind(equation, xs, **{name: x and x[::-1] for name, x in given.items()})

    return rule


def _broadcast(walker: Walker, equation: Any, xs: list[Array]) -> Sequence[Array] | None:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(xs[0], shape[::-1], _mirrored(axes, len(shape)))]


def _transpose(walker: Walker, equation: Any, xs: list[Array]) -> Sequence[Array] | None:
    return [lax.transpose(xs[0], _mirrored(equation.params["permutation"], xs[0].ndim))]


def _mirrored(axes: Sequence[int], ndim: int) -> tuple[int, ...]:
    return tuple(int(ndim - 1 - axis) for axis in axes[::-1])


_RULES: dict[str, Rule] = {
    **dict.fromkeys([*ELEMENTWISE, "optimization_barrier"], _for_each_axis()),
    **dict.fromkeys(REDUCTIONS, _reduction),
    **CONTROL_FLOW,
    "broadcast_in_dim": _broadcast,
    "concatenate": _along("dimension"),
    "gather": _gather,
    "mul": _product,
    "pad": _for_each_axis("padding_config"),
    "scatter": _scatter,
    "slice": _for_each_axis("start_indices", "limit_indices", "strides"),
    "split": _along("axis"),
    "stack": _along("axis"),
    "transpose": _transpose,
    "unstack": _along("axis"),
}
