"""What is known of JAX's primitives. One that is not known to be smooth is not taken to be."""

from typing import Any

from .closure import Closure

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(["call", "closed_call", "eval_jaxpr"], "call_jaxpr"),
    **dict.fromkeys(["custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}
_RULES = {
    **dict.fromkeys(["custom_jvp_call", "CustomJVPTraced"], "jvp"),
    **dict.fromkeys(["custom_vjp_call", "CustomVJPTraced"], "vjp"),
    "custom_vmap_call": "vmap",
}


def name_of(equation: Any) -> str:
    """All of JAX's high-level primitives, such as `SearchSorted`, go through one primitive."""
    name = equation.primitive.name
    return type(equation.params["_prim"]).__name__ if name == "call_hi_primitive" else name


def has_own_rules(equation: Any) -> str:
    """For which transformation, if any."""
    return _RULES.get(name_of(equation), "")


def expansion(equation: Any) -> Closure | None:
    """The function that it stands for, of its flat inputs."""
    params, types = equation.params, [v.aval for v in equation.invars]
    if equation.primitive.name == "call_hi_primitive":
        primitive = params["_prim"]
        return Closure.of(
            lambda *x: primitive.out_tree.flatten_up_to(
                primitive.expand(*primitive.in_tree.unflatten(x))
            ),
            *types,
        )
    if (traced := params.get(_CALLS.get(equation.primitive.name))) is None:
        return None
    return Closure.around(traced)
