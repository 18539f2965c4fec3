"""Reading a jaxpr, in the same way on every release of JAX."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

# Primitives whose value is that of a jaxpr, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    **dict.fromkeys(["jit", "with_rules"], "jaxpr"),
    "custom_vmap_call": "call",
}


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


def has_lasting_effects(traced: Any) -> bool:
    """Those of `jax.debug` do not count, since JAX itself may repeat or drop them."""
    return any("Debug" not in type(effect).__name__ for effect in body_of(traced).effects)


def callee(equation: JaxprEqn, inputs: list[Any]) -> tuple[Any, list[Any]] | None:
    """If the equation does no more than call a jaxpr: that, and its arguments."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":  # Each of its four functions has some of the inputs.
        sizes = params["const_lengths"]
        first = sizes.matvec + sizes.vecmat
        return params["jaxprs"].solve, inputs[first : first + sizes.solve] + inputs[sum(sizes) :]
    return (params[_CALLS[name]], inputs) if _CALLS.get(name) in params else None


def count_whole(outside: Any, inside: Any) -> int:
    """Among the variables of a scan. The rest have one more axis outside its body than inside."""
    return sum(v.aval.ndim == x.ndim for v, x in zip(outside, inside, strict=True))
