"""Which computations XLA's CPU backend can compile, loops and all, to one native function.

By default it dispatches each operation of a loop separately, at about 50 ns apiece, which is the
cost of a whole sweep on a small system. It has an attribute that compiles a call in one piece, but
compilation fails if the call needs a library routine. So the test here is a list of what is safe.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params
from jax.interpreters import mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func

# XLA hands a reduction of 4096 elements or more to a library.
MAX_REDUCED = 2048
# The attribute is internal to XLA. An untested release takes the default path: slower, but safe.
_NEWEST_TESTED_JAX = (0, 12)

_REDUCTIONS = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split()
)
_SAFE = _REDUCTIONS | frozenset(
    """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp closed_call complex
    concatenate cond conj convert_element_type copy cos custom_jvp_call custom_linear_solve div
    dynamic_slice dynamic_update_slice empty empty2 eq eq_to exp exp2 expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le le_to log log1p log2 logistic lt lt_to max min mul ne neg not
    one_minus_square or pad pow real rem reshape rev round rsqrt scan select_n shift_left
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    tile transpose unstack while xor
    """.split()
)


def can_fuse(jaxpr: Any, judge_other: Callable[[Any], bool]) -> bool:
    """Whether every equation is safe. `judge_other` decides those that are not on the list."""

    def is_safe(equation: Any) -> bool:
        name = equation.primitive.name
        if name not in _SAFE:
            return judge_other(equation)
        if name in _REDUCTIONS:
            return equation.invars[0].aval.size <= MAX_REDUCED
        return all(can_fuse(inner, judge_other) for inner in jaxprs_in_params(equation.params))

    return jax.__version_info__[:2] <= _NEWEST_TESTED_JAX and all(map(is_safe, jaxpr.eqns))


def lower_fused(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Like `mlir.lower_fun`, for a function that `can_fuse`."""

    def lower(context: Any, *args: Any) -> Any:
        # XLA aborts if a fused call has an unused parameter, so it passes them all on to another.
        inner = _function(context, lambda *a: mlir.lower_fun(fn)(context, *a), args)
        outer = _function(context, lambda *a: _call(inner, a, inlineable="false"), args)
        return _call(outer, args, inlineable="false", xla_cpu_small_call="true")

    return lower


def _function(context: Any, body: Callable[..., Any], args: Sequence[Any]) -> Any:
    module = context.module_context
    results = [
        ir.RankedTensorType.get(a.shape, mlir.dtype_to_ir_type(a.dtype)) for a in context.avals_out
    ]
    signature = ir.FunctionType.get([arg.type for arg in args], results)
    function = func.FuncOp("jhbvm_kernel", signature, visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    with ir.InsertionPoint(function.add_entry_block()):
        func.ReturnOp(list(body(*function.arguments)))
    return function


def _call(function: Any, args: Sequence[Any], **attributes: str) -> Any:
    call = func.CallOp(function, list(args))
    values = {name: ir.StringAttr.get(value) for name, value in attributes.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(values)
    return call.results
