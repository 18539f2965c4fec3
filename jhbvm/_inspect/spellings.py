"""Operations that hide switches, written out in terms of those that `operations` knows."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import JaxprEqn, Literal, bind, lt_to_p, operation_name
from .closure import Closure
from .operations import constant_of, is_modulo
from .primitives import (
    SMOOTH,
    Moves,
    Variation,
    either,
    expansion,
    has_own_rules,
    is_call,
    is_real,
    jax_function_of,
)
from .walker import EachEquation, typed_inputs

_Spelling = Callable[..., Any]  # From the inputs of an equation to its results.
_MOST_COMPARED = 2**11  # Past this many, the kinks of a maximum are left to error control.


def spelled_out(fn: Closure, moves: Sequence[Moves]) -> Closure:
    """Return fn with each operation that hides switches written out, if it moves. `moves` has an
    entry for each leaf of its arguments."""
    fn = fn.rewritten({})
    variation, equations = Variation(fn.jaxpr, moves), fn.jaxpr.eqns
    makers = {v: e for e in equations for v in e.outvars}
    spellings = [either(variation.of(e.invars)) and _spelling(e, makers) for e in equations]
    if not any(spellings):
        return fn

    def spell(place: int, equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        if not (spelling := spellings[place]):
            return bind(equation, inputs)
        return jax.tree.leaves(spelling(*typed_inputs(equation, inputs)))

    def spelled(*inputs: Array) -> list[Array]:
        return EachEquation(spell)(fn.jaxpr, [*fn.captured, *inputs])

    return spelled_out(Closure.of(spelled, *fn.types)._replace(result=fn.result), moves)


def _spelling(equation: Any, makers: dict[Any, Any]) -> _Spelling | None:
    """Return a function to take the place of an equation, or None to leave it. `makers` has the
    equation that makes each variable."""

    name, first = operation_name(equation), equation.invars[0]
    maker = functools.partial(_maker, makers)
    if is_call(equation) and name not in SMOOTH:
        if has_own_rules(equation) in ("", "vmap"):
            return expansion(equation)
        return _RECTIFIERS.get(jax_function_of(equation))
    if name == "select_n" and _is_canonicalising(equation, maker(first), makers):
        return lambda test, x, constant: x
    if not is_real(first):
        return None
    if name in ("lt", "ne", "sign") and maker(first) and is_modulo(maker(first)):
        result = equation.outvars[0].aval  # That remainder needs no correcting.
        return lambda *_: jnp.zeros(result.shape, result.dtype)
    if name == "convert_element_type" and equation.params["new_dtype"].kind == "b":
        return lambda x: x != 0
    is_extreme = name.endswith(("_max", "_min", "cummax", "cummin"))
    if name not in _SPELLINGS or (is_extreme and not 0 < first.aval.size <= _MOST_COMPARED):
        return None
    return functools.partial(_SPELLINGS[name], equation)


def _maker(makers: dict[Any, Any], variable: Any) -> Any:
    return None if isinstance(variable, Literal) else makers.get(variable)


def _is_canonicalising(select: Any, test: Any, makers: dict[Any, Any]) -> bool:
    """Return whether a selection is one by which `searchsorted` turns −0 into 0, or all NaNs into
    one. The first would leave x no slope there, and neither matters to a level."""
    if test is None or test.primitive.name not in ("eq", "ne") or len(select.invars) != 3:
        return False
    (x, other), constant = test.invars, constant_of(makers, select.invars[2])
    if x is not select.invars[1] or constant is None:
        return False
    if test.primitive.name == "ne":
        return other is x and math.isnan(constant)
    return constant == 0 == constant_of(makers, other)


def _best(equation: Any, x: Array) -> Array:
    """Return `argmax` or `argmin`, by comparisons. Both take the first NaN, if there is one."""
    rows = jnp.moveaxis(
        x if equation.primitive.name == "argmax" else -x, equation.params["axes"][0], 0
    )
    indices = lax.broadcasted_iota(equation.params["index_dtype"], rows.shape, 0)

    def compare(best: tuple[Array, Array], row: tuple[Array, Array]) -> Any:
        wins = lt_to_p.bind(best[0], row[0])
        return (jnp.where(wins, row[0], best[0]), jnp.where(wins, row[1], best[1])), None

    return lax.scan(compare, (rows[0], indices[0]), (rows[1:], indices[1:]))[0][1]


def _extreme(pick: Callable[[Array, Array], Array], equation: Any, x: Array) -> Array:
    """Return a maximum or a minimum along some axes, by pairs."""
    axes = equation.params["axes"]
    rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *equation.outvars[0].aval.shape)
    while half := len(rows) // 2:
        rows = jnp.concatenate([pick(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0]


def _running(pick: Callable[[Array, Array], Array], equation: Any, x: Array) -> Array:
    """Return a running maximum or minimum. `lax.associative_scan` would interleave by adding, which
    is no use for an infinity."""
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    rows, span = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1], 1
    while span < len(rows):
        rows, span = jnp.concatenate([rows[:span], pick(rows[span:], rows[:-span])]), 2 * span
    return jnp.moveaxis(rows[:: -1 if reverse else 1], 0, axis)


def _top(equation: Any, x: Array) -> list[Array]:
    """Return the results of `top_k`, spelled as a sort."""
    axis, count = equation.params.get("axis", -1) % x.ndim, equation.params["k"]
    negated, order = lax.sort((-x, lax.broadcasted_iota(np.int32, x.shape, axis)), axis)
    return [lax.slice_in_dim(part, 0, count, axis=axis) for part in (-negated, order)]


_SPELLINGS: dict[str, Callable[..., Any]] = {
    "argmax": _best,
    "argmin": _best,
    "reduce_max": functools.partial(_extreme, lax.max),
    "reduce_min": functools.partial(_extreme, lax.min),
    "cummax": functools.partial(_running, lax.max),
    "cummin": functools.partial(_running, lax.min),
    "top_k": _top,
    "clamp": lambda _, low, x, high: lax.min(lax.max(x, low), high),
}
# Their own rules give them no slope at a corner, and so do these.
_RECTIFIERS: dict[str | None, Callable[[Array], Array]] = {
    "relu": lambda x: jnp.where(x <= 0, 0, x),
    "relu6": lambda x: jnp.where(x <= 0, 0, jnp.where(x >= 6, 6, x)),
}
