"""Which computations XLA's CPU backend can compile, loops and all, to one native function.

By default it dispatches each operation of a loop separately, at about 50 ns apiece, which is the
cost of a whole sweep on a small system. It has an attribute that compiles a call in one piece, but
compilation fails if the call needs a library routine. So the test here is a list of what is safe.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func, stablehlo

# XLA hands a reduction of 4096 elements or more to a library.
MAX_REDUCED = 2048
# The attribute is internal to XLA. An untested release takes the default path: slower, but safe.
_NEWEST_TESTED_JAX = (0, 12)
# Before this, XLA fuses across a barrier on a CPU, but not across a branch that it hides.
_OLDEST_KEEPING_BARRIERS = (0, 12)

_TOUCH = jax.core.ShapedArray((), bool)
_REDUCTIONS = frozenset(
    """
    argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    """.split()
)
ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq eq_to erf erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le le_to log log1p log2 logistic lt lt_to max min mul ne neg not
    one_minus_square or pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()
)
_STRUCTURAL = frozenset(
    """
    bitcast_convert_type broadcast_in_dim closed_call concatenate cond custom_jvp_call
    custom_linear_solve custom_vmap_call dynamic_slice dynamic_update_slice empty empty2 gather iota
    jit name optimization_barrier pad reshape reshard rev scan slice split squeeze stack tile
    transpose unstack while
    """.split()
)
_SAFE = _REDUCTIONS | ELEMENTWISE | _STRUCTURAL


def is_available() -> bool:
    return jax.__version_info__[:2] <= _NEWEST_TESTED_JAX


def can_fuse(jaxpr: Any, judge_other: Callable[[Any], bool]) -> bool:
    """Whether every equation is safe. `judge_other` decides those that are not on the list."""

    def is_safe(equation: Any) -> bool:
        name = equation.primitive.name
        if name not in _SAFE:
            return judge_other(equation)
        if name in _REDUCTIONS:
            return equation.invars[0].aval.size <= MAX_REDUCED
        return all(can_fuse(inner, judge_other) for inner in jaxprs_in_params(equation.params))

    return is_available() and all(map(is_safe, jaxpr.eqns))


def stored(fn: Callable[..., Array], *args: Array) -> Array:
    """`fn(*args)`, kept in memory. XLA would otherwise compute it again for each use."""
    if jax.__version_info__ >= _OLDEST_KEEPING_BARRIERS or jax.default_backend() != "cpu":
        return lax.optimization_barrier(fn(*args))
    once = jax.jit(fn)
    shape = once.eval_shape(*args)
    return lax.cond(lax.optimization_barrier(True), once, lambda *_: jnp.zeros_like(shape), *args)


def can_be_touched(aval: Any) -> bool:
    """Whether it can be an argument of a fused call."""
    return aval.size > 0 and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def lower_fused(fn: Callable[..., Any], buffers: int) -> Callable[..., Any]:
    """Like `mlir.lower_fun`, for a function that `can_fuse` and updates its last few `buffers`.
    Those are surely read, and XLA would copy them whole if they were touched as well."""

    def lower(context: Any, *args: Any) -> Any:
        module, avals = context.module_context, [*context.avals_out, _TOUCH]
        results = [ir.RankedTensorType.get(a.shape, mlir.dtype_to_ir_type(a.dtype)) for a in avals]
        signature = ir.FunctionType.get([arg.type for arg in args], results)
        function = func.FuncOp("jhbvm_kernel", signature, visibility="private", ip=module.ip)
        module.symbol_table.insert(function)
        with ir.InsertionPoint(function.add_entry_block()):
            body = mlir.lower_fun(lambda *args: [*fn(*args), _touch(args[: len(args) - buffers])])
            func.ReturnOp(list(body(context.replace(avals_out=avals), *function.arguments)))
        # Else XLA folds a constant into the call, which then ignores that argument: see `_touch`.
        args = stablehlo.OptimizationBarrierOp(_replicated(context, args, context.avals_in)).results
        call = func.CallOp(function, list(args))
        marks = {"inlineable": "false", "xla_cpu_small_call": "true"}
        attributes = {name: ir.StringAttr.get(value) for name, value in marks.items()}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
        return _replicated(context, list(call.results)[:-1], context.avals_out)

    return lower


def _replicated(context: Any, values: Sequence[Any], avals: Sequence[Any]) -> Sequence[Any]:
    """A fused call cannot talk to other devices, so XLA must not split it among them."""
    devices = getattr(context.module_context.axis_context, "num_devices", 1)  # Not in shard_map.
    if devices == 1:
        return values
    whole = NamedSharding(AbstractMesh((devices,), ("devices",)), PartitionSpec())
    constrain = mlir.lower_fun(lambda *xs: lax.with_sharding_constraint(xs, whole))
    return constrain(context.replace(avals_in=avals, avals_out=avals), *values)


def _touch(args: tuple[Array, ...]) -> Array:
    """One more result, which reads every argument. XLA aborts if a fused call ignores one."""
    firsts = (lax.slice(x, (0,) * x.ndim, (1,) * x.ndim).reshape(()) for x in args)
    return functools.reduce(lax.bitwise_xor, (lax.ne(x, lax.full_like(x, 0)) for x in firsts))
