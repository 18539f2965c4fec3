"""All that the package takes from the parts of JAX that may change between its releases.

No other module imports from those parts. `tests/test_jax_names.py` tries each name, so a release
that changes one fails there, and can be accommodated here.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from jax import Array
from jax.core import ShapedArray as ShapedArray
from jax.core import Tracer as Tracer
from jax.core import eval_context as eval_context
from jax.experimental import checkify as checkify
from jax.experimental.xla_metadata import set_xla_metadata as set_xla_metadata
from jax.extend.core import ClosedJaxpr as ClosedJaxpr
from jax.extend.core import Jaxpr, JaxprEqn, get_opaque_trace_state, jaxprs_in_params
from jax.extend.core import Literal as Literal
from jax.extend.core import Primitive as Primitive
from jax.extend.core import Var as Var
from jax.extend.core import jaxpr_as_fun as jaxpr_as_fun
from jax.extend.core.primitives import lt_to_p as lt_to_p
from jax.extend.source_info_util import user_context
from jax.interpreters import ad as ad
from jax.interpreters import batching as batching
from jax.interpreters import mlir as mlir
from jax.sharding import ManualAxisType as ManualAxisType

# The primitives whose value is that of a jaxpr, and the parameter that holds that jaxpr.
_CALLS = {
    **dict.fromkeys(["call", "closed_call", "eval_jaxpr"], "call_jaxpr"),
    **dict.fromkeys(["custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    **dict.fromkeys(["jit", "remat2", "with_rules"], "jaxpr"),
    "custom_vmap_call": "call",
}


def body_of(traced: Any) -> Any:
    """Return a jaxpr without its constants. Before JAX 0.12, one with constants was a wrapper
    around that."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def inputs_of(traced: Any) -> list[Any]:
    """Return the variables that a jaxpr starts from: those of its constants, and then of its
    arguments."""
    return [*body_of(traced).constvars, *body_of(traced).invars]


def equations_in(traced: Any) -> Iterator[JaxprEqn]:
    """Return the equations of a jaxpr, with those inside its loops, branches and calls."""
    for equation in body_of(traced).eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def uses(traced: Any, primitive: str) -> bool:
    """Return whether a jaxpr has the primitive of this name anywhere in it."""
    return any(equation.primitive.name == primitive for equation in equations_in(traced))


def has_lasting_effects(traced: Any) -> bool:
    """Return whether a jaxpr has side effects. Those of `jax.debug` do not count, since JAX itself
    may repeat or drop them."""
    return any("Debug" not in type(effect).__name__ for effect in body_of(traced).effects)


def bind(equation: JaxprEqn, inputs: Sequence[Array], **changes: Any) -> Sequence[Array]:
    """Apply an equation's operation to other inputs, with some of its parameters changed. Returns a
    list of results."""
    primitive, params = equation.primitive, equation.params | changes
    # An error, and `tables`, can then tell which of the user's lines it came from.
    with equation.ctx.manager, user_context(equation.source_info.traceback):
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def operation_name(equation: Any) -> str:
    """Return the name of an equation's primitive. JAX's high-level ones, such as `SearchSorted`,
    all go through a single primitive, and get their own names here."""
    name = equation.primitive.name
    return type(equation.params["_prim"]).__name__ if name == "call_hi_primitive" else name


def called_by(equation: JaxprEqn) -> Any:
    """Return the jaxpr that an equation does no more than call, or None."""
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def callee(equation: JaxprEqn, inputs: Sequence[Any]) -> tuple[Any, list[Any]] | None:
    """Return the jaxpr that gives an equation's results and its arguments, if there is one."""
    if equation.primitive.name == "custom_linear_solve":  # Each of its functions has some inputs.
        sizes = equation.params["const_lengths"]
        first = sizes.matvec + sizes.vecmat
        own = [*inputs[first : first + sizes.solve], *inputs[sum(sizes) :]]
        return equation.params["jaxprs"].solve, own
    return None if (traced := called_by(equation)) is None else (traced, list(inputs))


def parts_of_scan(equation: JaxprEqn, inputs: Sequence[Any]) -> tuple[list, list, list]:
    """Split the inputs of a scan into its constants, its carry and the arrays that it runs along.
    Only those last have one more axis outside its body than inside."""
    body = equation.params["jaxpr"]
    pairs = (equation.invars, body.in_avals), (equation.outvars, body.out_avals)
    whole, carried = (
        sum(v.aval.ndim == x.ndim for v, x in zip(*both, strict=True)) for both in pairs
    )
    return [*inputs[: whole - carried]], [*inputs[whole - carried : whole]], [*inputs[whole:]]


def parts_of_while(equation: JaxprEqn, inputs: Sequence[Any]) -> tuple[list, list, list]:
    """Split the inputs of a `while_loop` into the constants of its test, those of its body, and its
    carry."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return [*inputs[:first]], [*inputs[first:second]], [*inputs[second:]]


def frames_of(equation: JaxprEqn) -> Sequence[Any]:
    """Return the Python frames that made an equation, innermost first."""
    return getattr(equation.source_info.traceback, "frames", ())


def is_outside_transformations() -> bool:
    """Return whether an operation on known values would run at once, and not be traced."""
    state = get_opaque_trace_state()
    with eval_context():
        return state == get_opaque_trace_state()
