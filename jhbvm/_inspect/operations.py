"""The operations that can make f jump or kink, each as a function of a whole-number level.

The level is the sign of an argument, or for a *staircase* its floor. With the level locked, the
operation is smooth, and goes on past the switch as it was before. An *equality* is a test such as
`==`, whose level is 1 while it holds and else 0. It has no argument that crosses anything.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import Literal, bind, eval_context, frames_of
from .dependence import ELEMENTWISE
from .primitives import is_complex, is_real

COMPARISONS = {
    **dict.fromkeys(["lt", "lt_to"], operator.lt),
    **dict.fromkeys(["le", "le_to"], operator.le),
    "gt": operator.gt,
    "ge": operator.ge,
}
_MOST_SORTED = 32  # Each pair is a switch.

_MOST_DEPTH = 6


class Switch(NamedTuple):
    """One operation that can jump or kink, at given inputs."""

    argument: Array
    level: Array  # The level that it has when it is not locked.
    result: Callable[[Array], Any]  # Gives the result of the operation at any level.


class Operation(NamedTuple):
    """How a primitive is taken as a switch, and of what kind."""

    switch: Callable[..., Switch]  # (equation, its inputs)
    is_staircase: bool = False
    is_kink: bool = False
    is_equality: bool = False


def operation_of(equation: Any, readers: list[Any]) -> Operation | None:
    """Return how an equation is taken as a switch, or None if it is none. `readers` are the
    equations that use its result."""
    name, first = equation.primitive.name, equation.invars[0]
    operation = _OPERATIONS.get(name)
    if not is_real(first):
        return operation if operation and operation.is_equality and is_complex(first) else None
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
    """Return whether an equation is the remainder within `%` or `//`.

    JAX writes those as a remainder towards zero, which it then corrects by its sign. That sign is
    down to rounding just as it wraps round, so the two are taken as one operation.
    """
    frames = frames_of(equation) if equation.primitive.name == "rem" else ()
    own = (x.function_name for x in frames if x.file_name.endswith("ufuncs.py"))
    return next(own, None) in ("remainder", "_float_divmod")


def _takes_top_bit(equation: Any) -> bool:
    """Return whether an operation shifts out all but the sign bit."""
    if not equation.primitive.name.startswith("shift_right"):
        return False
    bits, shift = equation.invars
    return bool(np.all(getattr(shift, "val", -1) == 8 * bits.aval.dtype.itemsize - 1))


def _order(a: Array, b: Array | float) -> Array:
    """Return the sign of a − b, even if both are infinite."""
    return jnp.where(a > b, 1.0, jnp.where(a < b, -1.0, jnp.where(a == b, 0.0, jnp.nan)))


def _total_order(a: Array, b: Array) -> Array:
    """Return the sign of a − b in the order of sorting, in which NaN comes last."""
    order = _order(a, b)
    return jnp.where(
        jnp.isnan(order), jnp.isnan(a).astype(float) - jnp.isnan(b).astype(float), order
    )


def _comparison(equation: Any, a: Array, b: Array) -> Switch:
    """Return the switch of a comparison, whose argument is a − b."""
    name = equation.primitive.name
    order = _total_order if name.endswith("_to") else _order
    return Switch(a - b, order(a, b), lambda level: COMPARISONS[name](level, 0))


def _sorting(equation: Any, keys: Array, *others: Array) -> Switch:
    """Return a sort as a switch for each pair of its keys."""
    axis = equation.params["dimension"]
    rows = jnp.moveaxis(keys, axis, 0)
    left, right = np.triu_indices(len(rows), 1)

    def result(level: Array) -> list[Array]:
        is_swapped = (level > 0).astype(jnp.int32)
        ranks = jnp.zeros(rows.shape, jnp.int32).at[left].add(is_swapped)
        ranks = jnp.moveaxis(ranks.at[right].add(1 - is_swapped), 0, axis)
        return list(lax.sort((ranks, keys, *others), axis)[1:])

    return Switch(rows[left] - rows[right], _total_order(rows[left], rows[right]), result)


def _equality(equation: Any, *inputs: Array) -> Switch:
    """Return a test of equality as a switch. Its argument only serves to tell whether either side
    moves."""
    argument = jnp.real(inputs[0] + 2**0.5 * inputs[-1])
    is_negated = equation.primitive.name in ("ne", "is_finite")
    holds = bind(equation, inputs)[0] != is_negated
    return Switch(argument, holds, lambda level: (level > 0) != is_negated)


def _sign(equation: Any, x: Array) -> Switch:
    return Switch(x, _order(x, 0), lambda level: level)


def _sign_bit(equation: Any, x: Array) -> Switch:
    """Return the switch by which `signbit` and `copysign` read a sign from the bits."""

    def bits(level: Array) -> Array:
        signed = jnp.where(level == 0, x, jnp.copysign(x, level.astype(x.dtype)))
        return bind(equation, [signed])[0]

    return Switch(x, _order(x, 0), bits)


def _angle(equation: Any, y: Array, x: Array) -> Switch:
    """Return the switch of `arctan2`, which jumps by 2π across the negative axis."""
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
    """Return the switch of a mod b, whose level is the whole part of a/b."""

    def result(whole: Array) -> Array:
        return jnp.where(whole == 0, a, a - b * whole.astype(a.dtype))

    return Switch(a / b, jnp.floor_divide(a, b), result)


def _either(a: Array, b: Any, above: Array, below: Any, tie: Array) -> Switch:
    """Return the switch that chooses between three results by the order of a and b."""
    return Switch(
        a - b, _order(a, b), lambda s: jnp.where(s > 0, above, jnp.where(s < 0, below, tie))
    )


_OPERATIONS = {
    **dict.fromkeys(COMPARISONS, Operation(_comparison)),
    **dict.fromkeys(["eq", "eq_to", "ne", "is_finite"], Operation(_equality, is_equality=True)),
    **dict.fromkeys(["floor", "round", "ceil"], Operation(_rounding, is_staircase=True)),
    "sign": Operation(_sign),
    "atan2": Operation(_angle),
    "rem": Operation(_remainder, is_staircase=True),
    "abs": Operation(lambda _, x: _either(x, 0, x, -x, lax.abs(x)), is_kink=True),
    "max": Operation(lambda _, a, b: _either(a, b, a, b, lax.max(a, b)), is_kink=True),
    "min": Operation(lambda _, a, b: _either(a, b, b, a, lax.min(a, b)), is_kink=True),
}


def is_continuous_across(comparison: Any, jaxpr: Any) -> bool:
    """Return whether a jaxpr is sure not to jump at one of its comparisons, as that of `leaky_relu`
    does not.

    `where(a > b, p, q)` is a kink if p and q are the same once b is put in place of a.
    """
    (mask,), makers = comparison.outvars, {v: e for e in jaxpr.eqns for v in e.outvars}
    term = functools.partial(_term, makers)
    a, b = comparison.invars
    replaced, value = (b, term({}, a)) if isinstance(term({}, a), float) else (a, term({}, b))
    if isinstance(replaced, Literal) or any(v is mask for v in jaxpr.outvars):
        return False

    def is_seamless(user: Any) -> bool:
        if user.primitive.name != "select_n" or user.invars[0] is not mask:
            return False
        return len({term({replaced: value}, case) for case in user.invars[1:]}) == 1

    return all(is_seamless(e) for e in jaxpr.eqns if any(v is mask for v in e.invars))


def constant_of(makers: dict[Any, Any], variable: Any) -> float | None:
    """Return the one number that a variable is filled with, or None if the jaxpr does not show
    that."""
    return term if isinstance(term := _term(makers, {}, variable), float) else None


def _term(makers: dict[Any, Any], given: dict[Any, Any], variable: Any, depth: int = 0) -> Any:
    """Return a variable as a term: a number, a variable, or an operation on terms. Those that are
    `given` are replaced."""
    if isinstance(variable, Literal):
        return float(variable.val) if np.isrealobj(variable.val) else id(variable)
    if variable in given or variable not in makers or depth > _MOST_DEPTH:
        return given.get(variable, variable)
    equation = makers[variable]
    name = equation.primitive.name
    if name not in ELEMENTWISE:  # What is given holds for one entry, which this might move.
        inner = name == "broadcast_in_dim" and _term(makers, {}, equation.invars[0], depth + 1)
        return inner if isinstance(inner, float) else variable
    terms = [_term(makers, given, v, depth + 1) for v in equation.invars]
    if name == "select_n" and (isinstance(terms[0], float) or len(set(terms[1:])) == 1):
        return terms[1 + int(terms[0])] if isinstance(terms[0], float) else terms[1]
    if (name == "mul" and 0.0 in terms) or (name == "sub" and terms[0] == terms[1]):
        return 0.0
    if all(isinstance(x, float) for x in terms) and variable.aval.dtype.kind != "c":
        with eval_context():
            numbers = [np.asarray(x, v.aval.dtype) for x, v in zip(terms, equation.invars)]  # noqa: B905
            return float(bind(equation, numbers)[0])  # type: ignore[arg-type]
    return name, str(equation.params), *terms
