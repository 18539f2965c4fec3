"""A user's function, traced once into a pytree whose leaves are the values it closes over."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from .fusion import ELEMENTWISE
from .rewriting import rewritten
from .trees import Tree

Values = dict[Any, Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """Custom derivative rules see only arguments, so closed-over values must become arguments."""

    captured: list[Array]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    result: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, fn: Callable[..., Tree], *examples: Tree) -> "Closure":
        # The fresh lambda keeps JAX from caching, under `fn`, a trace that holds tracers.
        traced, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*examples)
        jaxpr = traced.jaxpr
        bare = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return cls(list(traced.consts), bare, jax.tree.structure(shapes))

    def __call__(self, *args: Tree) -> Tree:
        inputs = [*self.captured, *jax.tree.leaves(args)]
        return self.result.unflatten(_evaluate(self.jaxpr, self.jaxpr.invars, inputs))


def hoist(fn: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """Evaluate now all of `fn` that ignores its argument. XLA leaves such work inside a loop."""
    closure = Closure.of(fn, example)
    *captured, argument = closure.jaxpr.invars
    varying, fixed, repeated = {argument}, [], []
    for equation in closure.jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            repeated.append(equation)
        else:
            fixed.append(equation)
    known = _run(fixed, dict(zip(captured, closure.captured, strict=True)))
    # A broadcast is free where it is used, and memory traffic when it is stored.
    broadcasts = [e for e in fixed if e.primitive.name == "broadcast_in_dim"]
    (result,) = closure.jaxpr.outvars
    return lambda x: _read(_run(broadcasts + repeated, {**known, argument: x}), result)


def some_columns(fn: Callable[[Array], Array], x: Array, columns: slice) -> Array:
    """`fn(x)[:, columns]`, with the slice taken early enough for XLA to skip the other columns."""
    closure = Closure.of(fn, x)
    jaxpr = closure.jaxpr
    values = _run(jaxpr.eqns, dict(zip(jaxpr.invars, [*closure.captured, x], strict=True)))
    elementwise = {e.outvars[0]: e for e in jaxpr.eqns if e.primitive.name in ELEMENTWISE}

    def narrow(variable: Any) -> Array:
        if variable.aval.shape[1:] in ((), (1,)):
            return _read(values, variable)
        if (equation := elementwise.pop(variable, None)) is None:
            return lax.slice_in_dim(values[variable], columns.start, columns.stop, axis=1)
        return _apply(equation, [narrow(v) for v in equation.invars])[0]

    return narrow(jaxpr.outvars[0])


def _evaluate(jaxpr: Any, names: Sequence[Any], inputs: Sequence[Array]) -> list[Array]:
    values = _run(jaxpr.eqns, dict(zip(names, inputs, strict=True)))
    return [jnp.asarray(_read(values, v), v.aval.dtype) for v in jaxpr.outvars]


def _read(values: Values, variable: Any) -> Any:
    return variable.val if isinstance(variable, Literal) else values[variable]


def _run(equations: Iterable[JaxprEqn], values: Values) -> Values:
    for equation in equations:
        outputs = _apply(equation, [_read(values, v) for v in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return values


def _apply(equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
    if equation.primitive.name == "jit":  # Opened up, so that what is inside can be hoisted too.
        inner = equation.params["jaxpr"]
        names = [*inner.jaxpr.constvars, *inner.jaxpr.invars]
        return _evaluate(inner.jaxpr, names, [*inner.consts, *inputs])
    result = rewritten(equation, inputs)
    return bind(equation, inputs) if result is None else [result]


def bind(equation: JaxprEqn, inputs: Sequence[Array], **changes: Any) -> Sequence[Array]:
    """The equation's operation on other inputs, with some of its parameters changed."""
    primitive, params = equation.primitive, equation.params | changes
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]
