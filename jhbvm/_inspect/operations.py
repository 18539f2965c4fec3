"""The operations that can make f jump or kink, each as a function of a whole-number level.

The level is the sign of an argument, or for a *staircase* its floor. With the level locked, the
operation is smooth, and goes on past the switch as it was before. A *tie* is a test such as `==`,
whose level is 1 while it holds and else 0. It has no argument that crosses anything.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import bind, frames_of
from .primitives import is_complex, is_real

COMPARISONS = {
    **dict.fromkeys(["lt", "lt_to"], operator.lt),
    **dict.fromkeys(["le", "le_to"], operator.le),
    "gt": operator.gt,
    "ge": operator.ge,
}
_MOST_SORTED = 32  # Each pair is a switch.


class Switch(NamedTuple):
    argument: Array
    level: Array  # As it is, when it is not locked.
    result: Callable[[Array], Any]  # Of the operation, at any level.


class Operation(NamedTuple):
    switch: Callable[..., Switch]  # (equation, its inputs)
    is_staircase: bool = False
    is_kink: bool = False
    is_tie: bool = False


def operation_of(equation: Any, readers: list[Any]) -> Operation | None:
    """`readers` are the equations that use its result."""
    name, first = equation.primitive.name, equation.invars[0]
    operation = _OPERATIONS.get(name)
    if not is_real(first):
        return operation if operation and operation.is_tie and is_complex(first) else None
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return Operation(_truncation, is_staircase=True)
    if name == "bitcast_convert_type" and readers and all(map(_takes_top_bit, readers)):
        return Operation(_sign_bit) if equation.outvars[0].aval.shape == first.aval.shape else None
    if is_modulo(equation):
        return Operation(_modulo, is_staircase=True)
    if name == "sort" and equation.params["num_keys"] == 1:
        is_short = 1 < first.aval.shape[equation.params["dimension"]] <= _MOST_SORTED
        return Operation(_sorting, is_kink=len(equation.invars) == 1) if is_short else None
    return operation


def is_modulo(equation: Any) -> bool:
    """JAX writes `%` and `//` as a remainder towards zero, which it then corrects by its sign. That
    sign is down to rounding just as it wraps round. So the two are taken as one operation."""
    frames = frames_of(equation) if equation.primitive.name == "rem" else ()
    own = (x.function_name for x in frames if x.file_name.endswith("ufuncs.py"))
    return next(own, None) in ("remainder", "_float_divmod")


def _takes_top_bit(equation: Any) -> bool:
    if not equation.primitive.name.startswith("shift_right"):
        return False
    bits, shift = equation.invars
    return bool(np.all(getattr(shift, "val", -1) == 8 * bits.aval.dtype.itemsize - 1))


def _order(a: Array, b: Array | float) -> Array:
    """The sign of a − b, even if both are infinite."""
    return jnp.where(a > b, 1.0, jnp.where(a < b, -1.0, jnp.where(a == b, 0.0, jnp.nan)))


def _total_order(a: Array, b: Array) -> Array:
    """That of sorting, in which NaN comes last."""
    order = _order(a, b)
    return jnp.where(
        jnp.isnan(order), jnp.isnan(a).astype(float) - jnp.isnan(b).astype(float), order
    )


def _comparison(equation: Any, a: Array, b: Array) -> Switch:
    name = equation.primitive.name
    order = _total_order if name.endswith("_to") else _order
    return Switch(a - b, order(a, b), lambda level: COMPARISONS[name](level, 0))


def _sorting(equation: Any, keys: Array, *others: Array) -> Switch:
    axis = equation.params["dimension"]
    rows = jnp.moveaxis(keys, axis, 0)
    left, right = np.triu_indices(len(rows), 1)

    def result(level: Array) -> list[Array]:
        is_swapped = (level > 0).astype(jnp.int32)
        ranks = jnp.zeros(rows.shape, jnp.int32).at[left].add(is_swapped)
        ranks = jnp.moveaxis(ranks.at[right].add(1 - is_swapped), 0, axis)
        return list(lax.sort((ranks, keys, *others), axis)[1:])

    return Switch(rows[left] - rows[right], _total_order(rows[left], rows[right]), result)


def _tie(equation: Any, *inputs: Array) -> Switch:
    """Its argument only serves to tell whether either side moves."""
    argument = jnp.real(inputs[0] + 2**0.5 * inputs[-1])
    is_negated = equation.primitive.name in ("ne", "is_finite")
    holds = bind(equation, inputs)[0] != is_negated
    return Switch(argument, holds, lambda level: (level > 0) != is_negated)


def _sign(equation: Any, x: Array) -> Switch:
    return Switch(x, _order(x, 0), lambda level: level)


def _sign_bit(equation: Any, x: Array) -> Switch:
    """`signbit` and `copysign` read it from the bits."""

    def bits(level: Array) -> Array:
        signed = jnp.where(level == 0, x, jnp.copysign(x, level.astype(x.dtype)))
        return bind(equation, [signed])[0]

    return Switch(x, _order(x, 0), bits)


def _angle(equation: Any, y: Array, x: Array) -> Switch:
    """`arctan2` jumps by 2π across the negative axis."""
    angle = lax.atan2(y, x)

    def result(level: Array) -> Array:
        is_past = (x < 0) & (level.astype(y.dtype) * angle < 0)
        return jnp.where(is_past, angle + 2 * np.pi * level.astype(y.dtype), angle)

    return Switch(y, _order(y, 0), result)


def _rounding(equation: Any, x: Array) -> Switch:
    shift = {"floor": 0, "round": 0.5, "ceil": 1}[equation.primitive.name]
    return Switch(x + shift, bind(equation, [x])[0], lambda level: level)


def _towards_zero(x: Array, whole: Array, result: Callable[[Array], Array]) -> Switch:
    level = jnp.where(x < 0, whole - 1, whole)
    return Switch(x, level, lambda level: result(jnp.where(level < 0, level + 1, level)))


def _truncation(equation: Any, x: Array) -> Switch:
    return _towards_zero(x, jnp.trunc(x), lambda whole: whole)


def _remainder(equation: Any, a: Array, b: Array) -> Switch:
    whole = jnp.round((a - lax.rem(a, b)) / b)
    return _towards_zero(a / b, whole, _modulo(equation, a, b).result)


def _modulo(equation: Any, a: Array, b: Array) -> Switch:
    def result(whole: Array) -> Array:
        return jnp.where(whole == 0, a, a - b * whole.astype(a.dtype))

    return Switch(a / b, jnp.floor_divide(a, b), result)


def _either(a: Array, b: Any, above: Array, below: Any, tie: Array) -> Switch:
    return Switch(
        a - b, _order(a, b), lambda s: jnp.where(s > 0, above, jnp.where(s < 0, below, tie))
    )


_OPERATIONS = {
    **dict.fromkeys(COMPARISONS, Operation(_comparison)),
    **dict.fromkeys(["eq", "eq_to", "ne", "is_finite"], Operation(_tie, is_tie=True)),
    **dict.fromkeys(["floor", "round", "ceil"], Operation(_rounding, is_staircase=True)),
    "sign": Operation(_sign),
    "atan2": Operation(_angle),
    "rem": Operation(_remainder, is_staircase=True),
    "abs": Operation(lambda _, x: _either(x, 0, x, -x, lax.abs(x)), is_kink=True),
    "max": Operation(lambda _, a, b: _either(a, b, a, b, lax.max(a, b)), is_kink=True),
    "min": Operation(lambda _, a, b: _either(a, b, b, a, lax.min(a, b)), is_kink=True),
}
