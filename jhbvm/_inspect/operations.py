"""The operations that can make f jump or kink, each as a function of a whole-number level.

The level is the sign of an argument, or for a *staircase* its floor. With the level locked, the
operation is smooth, and goes on past the switch as it was before.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.rules import derivative_only
from .closure import Closure, Rewrites, bind, evaluate

COMPARISONS = {
    **dict.fromkeys(["lt", "lt_to"], operator.lt),
    **dict.fromkeys(["le", "le_to"], operator.le),
    "gt": operator.gt,
    "ge": operator.ge,
}


class Switch(NamedTuple):
    argument: Array
    level: Array  # As it is, when it is not locked.
    result: Callable[[Array], Array]  # Of the operation, at any level.


class Operation(NamedTuple):
    switch: Callable[..., Switch]  # (equation, its inputs)
    is_staircase: bool = False
    is_kink: bool = False


def operation_of(equation: Any) -> Operation | None:
    name = equation.primitive.name
    if not equation.invars or not is_real(equation.invars[0]):
        return None
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return Operation(_truncation, is_staircase=True)
    if name == "custom_jvp_call":
        is_relu = [e.params.get("name") for e in equation.params["call_jaxpr"].eqns] == ["relu"]
        return Operation(_relu, is_kink=True) if is_relu else None
    return _OPERATIONS.get(name)


def is_real(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)


def _order(a: Array, b: Array | float) -> Array:
    """The sign of a − b, even if both are infinite."""
    return jnp.where(a > b, 1.0, jnp.where(a < b, -1.0, jnp.where(a == b, 0.0, jnp.nan)))


def _comparison(equation: Any, a: Array, b: Array) -> Switch:
    return Switch(a - b, _order(a, b), lambda level: COMPARISONS[equation.primitive.name](level, 0))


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
    def result(whole: Array) -> Array:
        return jnp.where(whole == 0, a, a - b * whole.astype(a.dtype))

    return _towards_zero(a / b, jnp.round((a - lax.rem(a, b)) / b), result)


def _either(a: Array, b: Any, above: Array, below: Any, tie: Array) -> Switch:
    return Switch(
        a - b, _order(a, b), lambda s: jnp.where(s > 0, above, jnp.where(s < 0, below, tie))
    )


def _relu(equation: Any, x: Array) -> Switch:
    return _either(x, 0, x, 0, bind(equation, [x])[0])


_OPERATIONS = {
    **dict.fromkeys(COMPARISONS, Operation(_comparison)),
    **dict.fromkeys(["floor", "round", "ceil"], Operation(_rounding, is_staircase=True)),
    "sign": Operation(_sign),
    "atan2": Operation(_angle),
    "bitcast_convert_type": Operation(_sign_bit),
    "rem": Operation(_remainder, is_staircase=True),
    "abs": Operation(lambda _, x: _either(x, 0, x, -x, lax.abs(x)), is_kink=True),
    "max": Operation(lambda _, a, b: _either(a, b, a, b, lax.max(a, b)), is_kink=True),
    "min": Operation(lambda _, a, b: _either(a, b, b, a, lax.min(a, b)), is_kink=True),
}


def _search(equation: Any, *inputs: Array) -> Any:
    """From JAX 0.12 on, `searchsorted` is a primitive that stands for a loop of comparisons."""
    primitive = equation.params["_prim"]
    if type(primitive).__name__ != "SearchSorted":
        return None
    return [Closure.of(primitive.expand, *inputs)(*inputs)]


def _best(equation: Any, x: Array) -> Array:
    """`argmax` or `argmin`."""
    is_better = operator.gt if equation.primitive.name == "argmax" else operator.lt
    rows = jnp.moveaxis(x, equation.params["axes"][0], 0)
    indices = lax.broadcasted_iota(equation.params["index_dtype"], rows.shape, 0)

    def compare(best: tuple[Array, Array], row: tuple[Array, Array]) -> Any:
        wins = is_better(row[0], best[0])
        return (jnp.where(wins, row[0], best[0]), jnp.where(wins, row[1], best[1])), None

    return lax.scan(compare, (rows[0], indices[0]), (rows[1:], indices[1:]))[0][1]


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Array) and not np.any(value)


def spelled_out() -> Rewrites:
    """Operations that hide switches, in terms of those above."""
    remainders: list[tuple[Array, Array]] = []  # Each has a result, and what it is of.
    zero_tests: list[tuple[Array, Array]] = []

    def remainder(equation: Any, a: Array, b: Array) -> Array:
        remainders.append((bind(equation, [a, b])[0], a))
        return remainders[-1][0]

    def less(equation: Any, x: Array, bound: Any) -> Array | None:
        """`%` asks if a remainder is negative, which is down to rounding just as it wraps round."""
        dividend = next((a for result, a in remainders if result is x), None)
        if dividend is None or not _is_zero(bound):
            return None
        return (dividend < 0) & (x != 0)

    def equal(equation: Any, x: Array, other: Any) -> Array | None:
        if not (is_real(equation.invars[0]) and _is_zero(other)):
            return None
        zero_tests.append((bind(equation, [x, other])[0], x))
        return zero_tests[-1][0]

    def select(equation: Any, test: Array, x: Array, *others: Any) -> Array | None:
        """`searchsorted` turns −0 into 0 in a way that would leave x no slope there."""
        if not any(test is a and x is b for a, b in zero_tests) or not _is_zero(others[0]):
            return None
        return jnp.where(test, derivative_only(x), x)

    rewrites: Rewrites = {
        "eq": equal,
        "select_n": select,
        "rem": remainder,
        "lt": less,
        "call_hi_primitive": _search,
        "argmax": _best,
        "argmin": _best,
        "clamp": lambda _, low, x, high: lax.min(lax.max(x, low), high),
        "remat2": lambda equation, *inputs: evaluate(equation.params["jaxpr"], inputs, rewrites),
    }
    return rewrites
