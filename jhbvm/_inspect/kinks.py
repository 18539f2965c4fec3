"""Comparisons across which a function is sure to be continuous, such as that of `leaky_relu`.

`where(a > b, p, q)` is a kink if p and q are the same once b is put in place of a. Each becomes a
term: a number, a variable, or an operation on terms.
"""

import functools
from typing import Any

import numpy as np

from .._jax import Literal, bind, eval_context
from .dependence import ELEMENTWISE

_MOST_DEPTH = 6


def is_continuous_across(comparison: Any, jaxpr: Any) -> bool:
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
    """The one number that it is filled with, if the jaxpr shows that."""
    return term if isinstance(term := _term(makers, {}, variable), float) else None


def _term(makers: dict[Any, Any], given: dict[Any, Any], variable: Any, depth: int = 0) -> Any:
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
