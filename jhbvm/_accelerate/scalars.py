"""Run a jaxpr with each entry of its small arrays as a value of its own.

Under `vmap`, every operation is then elementwise over the members. On a GPU, XLA fuses long runs of
those into one kernel, in which a thread keeps its member's numbers in registers. With γ as an
array, each product with a matrix would end a kernel, and go through memory.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inspect.dependence import ELEMENTWISE, REARRANGEMENTS
from .._inspect.walker import CONTROL_FLOW, Value, Walker
from .._jax import Var, bind, body_of
from .._trees import Tree
from .batch_last import REDUCTIONS

# A larger array stays whole, unless it is made from one that is split, as the terms of a product.
_MOST_ENTRIES, _MOST_TERMS = 96, 2048


def evaluate_on_scalars(traced: Any, args: Sequence[Array]) -> list[Array]:
    """Return the results of a jaxpr, computed with its small arrays split into their entries."""
    return [*map(_whole, _OnScalars()(traced, args))]


def _is_split(x: Value) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object


def _from_entries(entries: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape)


def _split(x: Value) -> np.ndarray:
    """Return a value as a NumPy array of its scalars."""
    if isinstance(x, np.ndarray):
        return _from_entries(x.flat, x.shape)
    return _from_entries(jnp.unstack(x.ravel()) if x.ndim else [x], x.shape)


def _whole(x: Value) -> Array:
    """Return a value as one array, whether or not it was split."""
    if not _is_split(x):
        return x
    return jnp.stack(list(x.flat)).reshape(x.shape) if x.ndim else jnp.asarray(x.item())


class _OnScalars(Walker):
    """A value is an array, or if it is split, its entries in a NumPy array of objects."""

    def __init__(self) -> None:
        super().__init__(CONTROL_FLOW | {"optimization_barrier": lambda walker, equation, xs: xs})

    def opens(self, equation: Any) -> bool:
        return equation.primitive.name != "custom_vmap_call"  # That one awaits the `vmap`.

    def read(self, values: dict[Var, Value], variable: Any) -> Value:
        x = super().read(values, variable)
        return x if _is_split(x) or isinstance(x, Array) else np.asarray(x, variable.aval.dtype)

    def result(self, value: Value, variable: Any) -> Value:
        return value

    def otherwise(self, equation: Any, inputs: list[Value]) -> Sequence[Value]:
        name, types = equation.primitive.name, [v.aval for v in equation.invars + equation.outvars]
        most = _MOST_TERMS if any(_is_split(x) and x.size > 1 for x in inputs) else _MOST_ENTRIES
        if name in _ON_ENTRIES and all(0 < x.size <= most for x in types):
            return _ON_ENTRIES[name](equation, [*map(_split, inputs)])
        return bind(equation, [*map(_whole, inputs)])

    def array(self, value: Value) -> Array:
        return _whole(value)

    def packed(self, values: Sequence[Value], body: Any) -> list[Any]:
        """Turn each small array into a list of its entries, unless the body writes rows into it."""
        jaxpr = body_of(body)
        buffers = {v for e in jaxpr.eqns if _writes_rows(e) for v in e.outvars}

        def pack(x: Value, v: Any) -> Any:
            is_small = 0 < x.size <= _MOST_ENTRIES and not any(v is buffer for buffer in buffers)
            return [*map(jnp.asarray, _split(x).flat)] if is_small else _whole(x)

        return [*map(pack, values, jaxpr.outvars)]

    def unpacked(self, tree: Tree, body: Any) -> list[Value]:
        pairs = zip(tree, body.out_avals, strict=False)
        return [_from_entries(x, a.shape) if isinstance(x, list) else x for x, a in pairs]

    def rows(self, value: Value, to_scan: bool) -> Array:
        return _whole(value)

    def row(self, value: Value) -> Array:
        return _whole(value)


def _elementwise(equation: Any, xs: list[np.ndarray]) -> Sequence[Value]:
    """Apply an operation to each scalar in turn, and return the split result."""
    shape = equation.outvars[0].aval.shape
    rows = zip(*(np.broadcast_to(x, shape).flat for x in xs), strict=True)
    return [_from_entries((bind(equation, row)[0] for row in rows), shape)]


def _rearrangement(equation: Any, xs: list[np.ndarray]) -> Sequence[Value]:
    """Apply an operation that only moves entries about, by moving them in NumPy."""
    results = REARRANGEMENTS[equation.primitive.name](xs, equation.params)
    arrays = (
        y if _is_split(y) else _from_entries([y], ()) for y in results
    )  # NumPy unwraps those.
    return [np.broadcast_to(y, v.aval.shape) for y, v in zip(arrays, equation.outvars, strict=True)]


def _reduction(equation: Any, xs: list[np.ndarray]) -> Sequence[Value]:
    """Reduce a split array by combining its scalars, and return the split result."""
    axes, result = equation.params["axes"], equation.outvars[0].aval
    rows = np.moveaxis(xs[0], axes, range(-len(axes), 0)).reshape(result.size, -1)
    combine = REDUCTIONS[equation.primitive.name]
    return [_from_entries((functools.reduce(combine, row) for row in rows), result.shape)]


def _writes_rows(equation: Any) -> bool:
    return equation.params.get("name", equation.primitive.name).startswith("dynamic_update")


_ON_ENTRIES = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(REARRANGEMENTS, _rearrangement),
    **dict.fromkeys(REDUCTIONS, _reduction),
}
