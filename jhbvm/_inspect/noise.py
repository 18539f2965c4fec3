"""A function as if it had rounded otherwise, which shows how much its rounding matters.

Where terms cancel, as in 1 − cos x for a small x, a function is a staircase of roundings. Nearby
points show nothing of that, and a component that is still zero would close in on every stair.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from .._autodiff.jaxprs import count_whole
from .._trees import irregular
from .closure import Closure, bind
from .primitives import is_continuous, is_real

_SLOPE_FROM_RESULT = "tanh", "logistic", "expm1"  # Such as 1 − tanh², which cancels too.


class _Both(NamedTuple):
    """Whatever could jump is computed from the exact values, so that noise flips no switch."""

    exact: Any
    noisy: Any  # None for a constant, whose rounding is the same everywhere.

    @property
    def filled(self) -> "_Both":
        return _Both(self.exact, self.exact if self.noisy is None else self.noisy)


def with_noise(fn: Callable[..., Array], noise: Array, *args: Array) -> Array:
    """`fn(*args)`, with the terms of each sum changed by about `noise` ε."""
    (result,) = _call(Closure.of(fn, *args), noise, [_Both(x, x) for x in args])
    return jnp.asarray(result.filled.noisy)


def _call(fn: Closure, noise: Array, args: Sequence[_Both]) -> list[_Both]:
    given = [*(_Both(x, None) for x in fn.captured), *args]
    values = dict(zip(fn.jaxpr.invars, given, strict=True))

    def both(variable: Any) -> _Both:
        dtype, is_literal = getattr(variable.aval, "dtype", None), isinstance(variable, Literal)
        return _Both(jnp.asarray(variable.val, dtype), None) if is_literal else values[variable]

    for seed, equation in enumerate(fn.jaxpr.eqns):
        results = _results(equation, noise, [both(v) for v in equation.invars], seed)
        values.update(zip(equation.outvars, results, strict=True))
    return [both(v) for v in fn.jaxpr.outvars]


def _results(equation: Any, noise: Array, inputs: list[_Both], seed: int) -> list[_Both]:
    name, moves = equation.primitive.name, any(x.noisy is not None for x in inputs)
    if moves and name in _COMPOUNDS and not equation.effects:
        return _COMPOUNDS[name](equation, noise, inputs)
    exact = bind(equation, [x.exact for x in inputs])
    may_pass = is_continuous(equation) or name in ("max", "min")
    if not (moves and may_pass and all(map(is_real, equation.outvars))) or equation.effects:
        return [_Both(x, x if moves else None) for x in exact]
    operands = [x.filled.noisy for x in inputs]
    noisy = bind(equation, operands)
    if name in ("add", "sub", *_SLOPE_FROM_RESULT):
        (result,), size = noisy, _size_of_terms(name, noisy[0], *operands)
        # The weights of two terms may cancel, so each sign of the noise has its own.
        plus, minus = (irregular(result.shape, result.dtype, 2 * seed + i) for i in (0, 1))
        change = float(jnp.finfo(result.dtype).eps) * noise.astype(result.dtype)
        noisy = [result + change * jnp.where(noise > 0, plus, minus) * _finite(size)]
    return [*map(_Both, exact, noisy)]


def _size_of_terms(name: str, result: Array, *operands: Array) -> Array:
    """Its derivatives are as large as the terms of theirs."""
    if name in _SLOPE_FROM_RESULT:
        dx = _finite(operands[0] - lax.stop_gradient(operands[0]))
        return lax.stop_gradient(_finite(result)) * dx * (1 + dx)
    return (lax.sub if name == "add" else lax.add)(*operands)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _inlined(equation: Any, noise: Array, inputs: list[_Both]) -> list[_Both]:
    return _call(Closure.around(equation.params["jaxpr"]), noise, inputs)


def _branches(equation: Any, noise: Array, inputs: list[_Both]) -> list[_Both]:
    def take(branch: Any) -> list[_Both]:
        return [x.filled for x in _call(Closure.around(branch), noise, inputs[1:])]

    each = [functools.partial(take, branch) for branch in equation.params["branches"]]
    return lax.switch(inputs[0].exact, each)


def _scan(equation: Any, noise: Array, inputs: list[_Both]) -> list[_Both]:
    traced, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    whole = count_whole(equation.invars, traced.in_avals)
    carried = count_whole(equation.outvars, traced.out_avals)
    fixed = whole - carried

    def advance(carry: list[_Both], row: list[_Both]) -> tuple[list[_Both], list[_Both]]:
        results = _call(Closure.around(traced), noise, [*inputs[:fixed], *carry, *row])
        return [x.filled for x in results[:carried]], results[carried:]

    start = [x.filled for x in inputs[fixed:whole]]
    end, stacked = lax.scan(advance, start, inputs[whole:], length, reverse)
    return [*end, *stacked]


_COMPOUNDS = {"jit": _inlined, "cond": _branches, "scan": _scan}
