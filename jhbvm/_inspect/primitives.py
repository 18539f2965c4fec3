"""What is known of JAX's primitives, and which values of a jaxpr move within a step.

A primitive that is not known to be smooth is not taken to be.
"""

import enum
import functools
import inspect
import operator
import os
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._jax import JaxprEqn, body_of, called_by, equations_in, operation_name, uses
from .closure import Closure
from .walker import Walker

# These cannot jump as their real inputs move, but for rounding and at a pole. Any whole numbers
# among their inputs stay as they are until a switch changes them.
SMOOTH = frozenset(
    """
    add add_any sub mul neg div square integer_pow pow sqrt rsqrt cbrt fma fmuladd
    one_minus_square polynomial
    exp exp2 exp2m1 expm1 log log1p log2 log2p1 logistic
    sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh
    sinpi cospi tanpi asinpi acospi atanpi
    erf erfc erf_inv lgamma digamma polygamma zeta igamma igammac igamma_grad_a
    regularized_incomplete_beta bessel_i0e bessel_i1e
    complex conj real imag convert_element_type reduce_precision nextafter
    and or xor not clz population_count mulhi shift_left shift_right_arithmetic shift_right_logical
    reduce_sum reduce_prod reduce_and reduce_or reduce_xor reduce_window_sum
    cumsum cumprod cumlogsumexp
    dot_general dot_general_ext ragged_dot_general conv_general_dilated fft symmetric_product
    cholesky cholesky_update triangular_solve tridiagonal_solve
    broadcast_in_dim broadcast_to concatenate copy pad reshape rev slice split squeeze stack tile
    transpose unstack select_n dynamic_slice dynamic_update_slice gather
    scatter scatter-add scatter-sub scatter-mul
    stop_gradient optimization_barrier name stage tie device_put reshard sharding_constraint
    layout_constraint pvary untyped CheckpointName CheckpointNameFwd
    """.split()
)
# For complex numbers, these have a cut across which they jump.
_CUT = frozenset(
    "log log1p log2 log2p1 sqrt rsqrt cbrt pow asin acos atan asinh acosh atanh sign".split()
)
# These have kinks at worst, which may be left to error control.
CONTINUOUS = frozenset(
    """
    abs scatter-max scatter-min reduce_window_max reduce_window_min
    reduce_max reduce_min cummax cummin
    """.split()
)

_RULES = {
    **dict.fromkeys(["custom_jvp_call", "CustomJVPTraced", "CustomRoot", "Frexp", "Ldexp"], "jvp"),
    **dict.fromkeys(["custom_vjp_call", "CustomVJPTraced"], "vjp"),
    "custom_vmap_call": "vmap",
}

# A locked level stays as it is, as every whole number does.
_LEVELS = ("sign", "floor", "round", "ceil")
_KINKS = ("max", "min", "sort", "select_n")


def is_real(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)


def is_complex(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.complexfloating)


def is_continuous(equation: Any) -> bool:
    """Return whether the results of an equation are known not to jump."""
    name = operation_name(equation)
    if name in _CUT and any(map(is_complex, equation.invars)):
        return False
    if name == "sort":  # What is sorted along with the keys would jump.
        return len(equation.invars) == 1 or not any(map(is_real, _keys_of(equation)))
    if name == "custom_linear_solve":  # However it pivots or iterates, it has the one solution.
        return all(map(is_continuous, equations_in(equation.params["jaxprs"].matvec)))
    return name in SMOOTH or name in CONTINUOUS or name == "jit"


def deciding_inputs(equation: Any) -> list[Any]:
    """Return the inputs that an equation's results depend on. The factors of a matrix only help to
    find them."""
    if operation_name(equation) != "custom_linear_solve":
        return equation.invars
    sizes = equation.params["const_lengths"]
    return equation.invars[: sizes.matvec] + equation.invars[sum(sizes) :]


def _keys_of(sort: Any) -> list[Any]:
    return sort.invars[: sort.params["num_keys"]]


def has_own_rules(equation: Any) -> str:
    """Return the transformation for which a function has a rule of its own, or "" if there is
    none."""
    return _RULES.get(operation_name(equation), "")


def jax_function_of(equation: Any) -> str | None:
    """Return which of a few of JAX's own functions an equation calls, or None. A user's function
    may have the same name, or may be one of those with another rule around it."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    called = body_of(equation.params["call_jaxpr"])
    name, file = called.debug_info.func_name, called.debug_info.func_filename or ""
    is_own = file.startswith(os.path.dirname(inspect.getfile(jax)) + os.sep) and not uses(
        called, "custom_jvp_call"
    )
    return name if is_own and name in ("relu", "relu6", "logaddexp", "logaddexp2") else None


def is_call(equation: Any) -> bool:
    """Return whether an equation stands for a function that `expansion` can give."""
    name = equation.primitive.name
    is_plain = called_by(equation) is not None and name not in ("jit", "with_rules")
    return is_plain or name == "call_hi_primitive"


def expansion(equation: Any) -> Closure:
    """Return the function that a call stands for, of its flat inputs."""
    if (primitive := equation.params.get("_prim")) is None:
        return Closure.around(called_by(equation))

    def expanded(*inputs: Any) -> list[Any]:
        results = primitive.expand(*primitive.in_tree.unflatten(inputs))
        return primitive.out_tree.flatten_up_to(results)

    return Closure.of(expanded, *(v.aval for v in equation.invars))


class Moves(enum.Flag):
    """What a value moves with."""

    NOT = 0
    TIME = enum.auto()
    STATE = enum.auto()
    KINK = enum.auto()  # It has been through one, so it may rest at a value for a while.
    CARRY = enum.auto()  # It has been round a loop, as an iterate has.


def either(flags: Iterable[Any], none: Any = Moves.NOT) -> Any:
    """Return the union of some flags."""
    return functools.reduce(operator.or_, flags, none)


class Variation(Walker):
    """What each variable of a jaxpr moves with, given what its last inputs do."""

    def __init__(self, jaxpr: Any, inputs: Sequence[Moves]) -> None:
        super().__init__()
        still = [Moves.NOT] * (len(jaxpr.invars) - len(inputs))
        self._flags = self.values_in(jaxpr, [*still, *inputs])

    def of(self, variables: Iterable[Any]) -> list[Moves]:
        return [self.read(self._flags, v) for v in variables]

    def constant(self, array: Any) -> Moves:
        return Moves.NOT

    def apply(self, equation: JaxprEqn, inputs: list[Moves]) -> list[Moves]:
        name, flags = equation.primitive.name, either(inputs)
        if flags and name in _LEVELS and not is_complex(equation.invars[0]):
            flags = Moves.NOT
        flags |= Moves.KINK if flags and name in _KINKS else Moves.NOT
        return [flags if _can_move(v) else Moves.NOT for v in equation.outvars]


def _can_move(variable: Any) -> bool:
    return is_real(variable) or is_complex(variable)


class Use(enum.Flag):
    """How a value reaches the result."""

    NOT = 0
    VALUE = enum.auto()
    SLOPE = enum.auto()  # By some way with no `stop_gradient`.
    STEERING = enum.auto()  # Through a switch or a steep function.
    EQUALITY = enum.auto()  # As it is, into a test of equality.
