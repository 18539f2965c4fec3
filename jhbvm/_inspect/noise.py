"""A function as if it had rounded otherwise, which shows how much its rounding matters.

Where terms cancel, as in 1 − cos x for a small x, a function is a staircase of roundings. Nearby
points show nothing of that, and a component that is still zero would close in on every stair.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax import JaxprEqn, Literal, bind
from .._trees import Tree, irregular
from .closure import Closure
from .primitives import is_continuous, is_real
from .walker import Walker

_SLOPE_FROM_RESULT = "tanh", "logistic", "expm1"  # Such as 1 − tanh², which cancels too.


class _Both(NamedTuple):
    """Whatever could jump is computed from the exact values, so that noise flips no switch."""

    exact: Array
    noisy: Tree  # None for a constant, whose rounding is the same everywhere.

    @property
    def filled(self) -> "_Both":
        return _Both(self.exact, self.exact if self.noisy is None else self.noisy)


def with_noise(fn: Callable[..., Array], noise: Array, *args: Array) -> Array:
    """Return `fn(*args)`, with the terms of each sum changed by about `noise` ε."""
    closure, walker = Closure.of(fn, *args), _Noisy(noise)
    given = [*map(walker.constant, closure.captured), *(_Both(x, x) for x in args)]
    (result,) = walker(closure.jaxpr, given)
    return jnp.asarray(result.filled.noisy)


class _Noisy(Walker):
    """Its values are `_Both`. It leaves a `while_loop` exact, whose trips noise could change."""

    def __init__(self, noise: Array) -> None:
        super().__init__({"cond": Walker.branches, "scan": Walker.scan})
        self.noise = noise

    def constant(self, array: Any) -> _Both:
        return _Both(array, None)

    def literal(self, variable: Literal) -> _Both:
        return _Both(jnp.asarray(variable.val, getattr(variable.aval, "dtype", None)), None)

    def result(self, value: _Both, variable: Any) -> _Both:
        return value

    def array(self, value: _Both) -> Array:
        return value.exact

    def packed(self, values: Sequence[_Both], body: Any) -> list[_Both]:
        return [x.filled for x in values]

    def apply(self, equation: JaxprEqn, inputs: list[_Both]) -> Sequence[_Both]:
        moves = any(x.noisy is not None for x in inputs)
        if moves and not equation.effects:
            return super().apply(equation, inputs)
        return [_Both(x, x if moves else None) for x in bind(equation, [x.exact for x in inputs])]

    def otherwise(self, equation: JaxprEqn, inputs: list[_Both]) -> Sequence[_Both]:
        name, exact = equation.primitive.name, bind(equation, [x.exact for x in inputs])
        may_pass = is_continuous(equation) or name in ("max", "min")
        if not (may_pass and all(map(is_real, equation.outvars))):
            return [_Both(x, x) for x in exact]
        operands = [x.filled.noisy for x in inputs]
        noisy = bind(equation, operands)
        if name in ("add", "sub", *_SLOPE_FROM_RESULT):
            (result,), size = noisy, _size_of_terms(name, noisy[0], *operands)
            # The weights of two terms may cancel, so each sign of the noise has its own.
            plus, minus = (
                irregular(result.shape, result.dtype, 2 * self.place + i) for i in (0, 1)
            )
            change = float(jnp.finfo(result.dtype).eps) * self.noise.astype(result.dtype)
            noisy = [result + change * jnp.where(self.noise > 0, plus, minus) * _finite(size)]
        return [*map(_Both, exact, noisy)]


def _size_of_terms(name: str, result: Array, *operands: Array) -> Array:
    """Return a value as large as the terms of an operation, whose derivatives are as large as the
    terms of its derivatives."""
    if name in _SLOPE_FROM_RESULT:
        dx = _finite(operands[0] - lax.stop_gradient(operands[0]))
        return lax.stop_gradient(_finite(result)) * dx * (1 + dx)
    return (lax.sub if name == "add" else lax.add)(*operands)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
