"""The batch-last layout: run a jaxpr with the axes of every array reversed.

`vmap` puts the members of a batch on the first axis, and XLA vectorises only along the last, which
in a step is tiny. Reversed, the members lie side by side, and each instruction serves several.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from .._autodiff.jaxprs import body_of, callee, inputs_of
from .._inspect.closure import bind
from .._inspect.dependence import ELEMENTWISE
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

Rule = Callable[[Any, list[Array]], Sequence[Array]]  # (an equation, its inputs) -> its outputs


def evaluate_batch_last(traced: Any, args: Sequence[Array]) -> list[Array]:
    """The results of `traced`. Both they and `args` have their axes in the usual order."""
    return [x.T for x in _evaluate(traced, *(x.T for x in args))]


def _evaluate(traced: Any, *args: Array) -> list[Array]:
    jaxpr, inputs = body_of(traced), [*map(jnp.transpose, traced.consts), *args]
    values = dict(zip(inputs_of(jaxpr), inputs, strict=True))

    def read(v: Any) -> Array:
        dtype = v.aval.dtype
        return jnp.asarray(v.val, dtype).T if isinstance(v, Literal) else values[v]

    factors = {e.outvars[0]: e.invars for e in jaxpr.eqns if e.primitive.name == "mul"}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name == "reduce_sum" and not isinstance(inputs[0], Literal):
            inputs = factors.get(inputs[0], inputs)
        xs, rule = [*map(read, inputs)], _RULES.get(name, _in_usual_order)
        call = callee(equation, xs)
        outputs = _evaluate(call[0], *call[1]) if call else rule(equation, xs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def _in_usual_order(equation: Any, xs: list[Array]) -> Sequence[Array]:
    """Right for any operation. Every other rule only saves these transposes."""
    return [y.T for y in bind(equation, [x.T for x in xs])]


def _cond(equation: Any, xs: list[Array]) -> Sequence[Array]:
    branches = tuple(_trace(branch) for branch in equation.params["branches"])
    return bind(equation, xs, branches=branches)


def _scan(equation: Any, xs: list[Array]) -> Sequence[Array]:
    def moved(arrays: Sequence[Array], inside: Any, source: int, target: int) -> list[Array]:
        """The axis that a scan runs along must be the first."""
        pairs = zip(arrays, inside, strict=True)
        return [x if x.ndim == a.ndim else jnp.moveaxis(x, source, target) for x, a in pairs]

    body = equation.params["jaxpr"]
    ys = bind(equation, moved(xs, body.in_avals, -1, 0), jaxpr=_trace(body))
    return moved(ys, body.out_avals, 0, -1)


def _while(equation: Any, xs: list[Array]) -> Sequence[Array]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def is_going(carry: list[Array]) -> Array:
        return _evaluate(params["cond_jaxpr"], *xs[:first], *carry)[0]

    def advance(old: list[Array]) -> list[Array]:
        """Each member may have its own test, and stands still once that is false."""
        going, new = is_going(old), _evaluate(params["body_jaxpr"], *xs[first:second], *old)
        if going.ndim == 0:
            return new
        pairs = zip(new, old, strict=True)
        return [lax.select(jnp.broadcast_to(going, a.shape), a, b) for a, b in pairs]

    return lax.while_loop(lambda carry: is_going(carry).any(), advance, xs[second:])


def _trace(traced: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(a.shape[::-1], a.dtype) for a in traced.in_avals]
    return jax.make_jaxpr(functools.partial(_evaluate, traced))(*shapes)


def _reduction(equation: Any, factors: list[Array]) -> Sequence[Array]:
    """Of the product of the `factors`. One that is too large to fuse is written out."""
    whole = equation.invars[0].aval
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


def _gather(equation: Any, xs: list[Array]) -> Sequence[Array]:
    """`vmap` makes one of a dynamic slice, even if all members take it at the same place."""
    (whole, index), params = xs, equation.params
    if index.ndim > 1 or not _is_clipped(equation) or equation.outvars[0].aval.ndim != whole.ndim:
        return _in_usual_order(equation, xs)
    corner = _corner(index, params["dimension_numbers"].start_index_map, whole.ndim)
    return [lax.dynamic_slice(whole, corner, params["slice_sizes"][::-1], **_FROM_THE_START)]


def _scatter(equation: Any, xs: list[Array]) -> Sequence[Array]:
    """The same for an update, which as a scatter cannot be fused."""
    (whole, index, update), numbers = xs, equation.params["dimension_numbers"]
    axes, is_shared = numbers.scatter_dims_to_operand_dims, index.ndim == 1
    is_own = numbers.operand_batching_dims == numbers.scatter_indices_batching_dims == (0,)
    is_window = update.ndim == whole.ndim and not numbers.inserted_window_dims
    if not (_is_clipped(equation) and is_window and (is_shared or (is_own and index.ndim == 2))):
        return _in_usual_order(equation, xs)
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
    def rule(equation: Any, xs: list[Array]) -> Sequence[Array]:
        last = max(xs[0].ndim, equation.outvars[0].aval.ndim) - 1
        return bind(equation, xs, **{name: last - equation.params[name]})

    return rule


def _for_each_axis(*names: str) -> Rule:
    def rule(equation: Any, xs: list[Array]) -> Sequence[Array]:
        given = {name: equation.params[name] for name in names}
        return bind(equation, xs, **{name: x and x[::-1] for name, x in given.items()})

    return rule


def _broadcast(equation: Any, xs: list[Array]) -> Sequence[Array]:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(xs[0], shape[::-1], _mirrored(axes, len(shape)))]


def _transpose(equation: Any, xs: list[Array]) -> Sequence[Array]:
    return [lax.transpose(xs[0], _mirrored(equation.params["permutation"], xs[0].ndim))]


def _mirrored(axes: Sequence[int], ndim: int) -> tuple[int, ...]:
    return tuple(int(ndim - 1 - axis) for axis in axes[::-1])


_RULES: dict[str, Rule] = {
    **dict.fromkeys([*ELEMENTWISE, "optimization_barrier"], _for_each_axis()),
    **dict.fromkeys(REDUCTIONS, _reduction),
    "broadcast_in_dim": _broadcast,
    "concatenate": _along("dimension"),
    "cond": _cond,
    "gather": _gather,
    "pad": _for_each_axis("padding_config"),
    "scan": _scan,
    "scatter": _scatter,
    "slice": _for_each_axis("start_indices", "limit_indices", "strides"),
    "split": _along("axis"),
    "stack": _along("axis"),
    "transpose": _transpose,
    "unstack": _along("axis"),
    "while": _while,
}
