"""The smooth operations that can make a narrow pulse or a steep edge out of a gentle argument.

Error control sees only what reaches the nodes of a step. These arguments show what lies between.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._jax import operation_name
from .primitives import Moves, either, is_complex, jax_function_of

# The kinds, by where the operation changes fast:
EXPONENT = "exponent"  # Like the exponential of its argument.
PHASE = "phase"  # In each turn of its argument.
POLE = "pole"  # Near a zero of its argument, where it may jump.
ROOT = "root"  # The same, but it has a kink there at worst.
THRESHOLD = "threshold"  # At a zero of its argument. This is a switch that cannot be locked.
FREE_KINK = "free kink"  # At a zero of its argument. This is a kink that is not locked.
RAMP = "ramp"  # Between a kink and the next, if they are as good as at one place.
RESULT = "result"  # Anywhere: nothing is known of it, so only its values can show a jump.
BITS = "bits"  # Everywhere: it reads the bits of a number.
# Those that steps must resolve, and those across which f may jump with no switch to show it.
STEEP = frozenset({EXPONENT, PHASE, POLE, ROOT, THRESHOLD})
ABRUPT = frozenset({EXPONENT, POLE, RAMP, RESULT, BITS})

_HIGH_POWER, _MOST_RAMPS = 16, 8
# (its inputs) -> its argument
Argument = Callable[..., Array]


def features_of(equation: Any, moves: list[Moves]) -> dict[str, Argument]:
    """Return the argument of each kind of feature that an equation has. `moves` says what each of
    its inputs moves with."""
    name = operation_name(equation)
    if name == "integer_pow":
        n = equation.params["y"]
        high = {EXPONENT: lambda x: _power(x, n)} if abs(n) >= _HIGH_POWER else {}
        return high | ({POLE: _size} if n < 0 else {})
    if name == "div" and not moves[1]:
        return {}
    if name == "pow" and not moves[0]:
        return {EXPONENT: _power}
    if name in ("max", "min"):
        is_clip = Moves.KINK in either(moves) and not all(moves)
        return {RAMP: lax.sub} if is_clip and equation.outvars[0].aval.size <= _MOST_RAMPS else {}
    if name == "abs":
        return {ROOT: _size} if is_complex(equation.invars[0]) else {}
    if (jax_function_of(equation) or "").startswith("logaddexp"):
        return {EXPONENT: lax.sub}
    features = _FEATURES.get(name, {})
    if is_complex(equation.invars[0]) and (name in _CIRCULAR or name in _HYPERBOLIC):
        turned = 1j if name in _CIRCULAR else 1
        return {EXPONENT: lambda z: (turned * z).real, PHASE: lambda z: (turned * z).imag}
    return features


def _size(x: Array) -> Array:
    return jnp.abs(x) if jnp.iscomplexobj(x) else x


def _power(x: Array, n: Any) -> Array:
    """Return the exponent of a power, which falls away from 1 as an exponential does. Near 0 it has
    nothing left to show."""
    return jnp.real(n).astype(float) / 2 * jnp.log(jnp.abs(x).astype(float) ** 2 + 2.0**-8)


def _score(x: Array, mean: Array, variance: Array) -> Array:
    """Return the exponent of the normal distribution that is like another with this mean and
    variance."""
    return (x - mean) * jnp.abs(x - mean) / (2 * variance)


def _beta_score(a: Array, b: Array, x: Array) -> Array:
    return _score(x, a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1)))


_CIRCULAR, _HYPERBOLIC = ("sin", "cos", "tan"), ("exp", "exp2", "expm1", "sinh", "cosh", "tanh")
_FEATURES: dict[str, dict[str, Argument]] = {
    **{x: {EXPONENT: lambda u: u} for x in "exp exp2 exp2m1 expm1 logistic sinh cosh".split()},
    "tanh": {EXPONENT: lambda u: 2 * u},
    **{x: {EXPONENT: lambda u: u * jnp.abs(u)} for x in ("erf", "erfc")},
    **{x: {EXPONENT: lambda a, x: _score(x, a, a)} for x in ("igamma", "igammac")},
    "regularized_incomplete_beta": {EXPONENT: _beta_score},
    **{x: {PHASE: lambda u: u} for x in ("sin", "cos")},
    **{x: {PHASE: lambda u: math.pi * u} for x in ("sinpi", "cospi")},
    "tan": {PHASE: lambda u: 2 * u, POLE: jnp.cos},
    "tanpi": {PHASE: lambda u: 2 * math.pi * u, POLE: lambda u: jnp.cos(math.pi * u)},
    "div": {POLE: lambda a, b: _size(b)},
    "rsqrt": {POLE: _size},
    **{x: {POLE: lambda u: 1 + jnp.abs(u)} for x in ("atan", "atanpi", "asinh")},
    "atan2": {POLE: lambda y, x: jnp.abs(x) + jnp.abs(y)},
    **{x: {ROOT: _size} for x in ("sqrt", "cbrt", "log", "log2")},
    **{x: {ROOT: lambda u: _size(1 + u)} for x in ("log1p", "log2p1")},
    "pow": {
        EXPONENT: _power,
        ROOT: lambda x, n: _size(x),
        POLE: lambda x, n: jnp.where(jnp.real(n) < 0, _size(x), 1),
    },
}
