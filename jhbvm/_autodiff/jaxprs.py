"""Reading a jaxpr, in the same way on every release of JAX."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params


def body_of(traced: Any) -> Any:
    """Before JAX 0.12, a jaxpr with constants was a wrapper around one without."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def inputs_of(traced: Any) -> list[Any]:
    return [*body_of(traced).constvars, *body_of(traced).invars]


def equations_in(traced: Any) -> Iterator[JaxprEqn]:
    """Those inside its loops, branches and calls too."""
    for equation in body_of(traced).eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def uses(traced: Any, primitive: str) -> bool:
    return any(equation.primitive.name == primitive for equation in equations_in(traced))
