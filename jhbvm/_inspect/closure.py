"""A user's function, traced once into a pytree whose leaves are the values it closes over."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .._trees import Record, Tree, static

Values = dict[Any, Any]  # Of the variables of a jaxpr.
# By the name of a primitive: (equation, its inputs) -> its result, or None to leave it as it is.
Rewrites = Mapping[str, Callable[..., Any]]


class Closure(Record):
    """Derivative rules see only arguments, so closed-over values must become arguments."""

    captured: list[Array]
    jaxpr: Any = static()  # It takes `captured` first.
    result: Any = static()

    @classmethod
    def of(cls, fn: Callable[..., Tree], *examples: Tree) -> "Closure":
        # The fresh lambda keeps JAX from caching, under `fn`, a trace that holds tracers.
        traced, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*examples)
        jaxpr = body_of(traced).replace(constvars=[], invars=inputs_of(traced))
        return cls(list(traced.consts), jaxpr, jax.tree.structure(shapes))

    def __call__(self, *args: Tree) -> Tree:
        inputs = self.captured + jax.tree.leaves(args)
        return self.result.unflatten(_evaluate(self.jaxpr, inputs, {}))

    def rewritten(self, rewrites: Rewrites) -> "Closure":
        """The same function, with some operations replaced."""
        types = [v.aval for v in self.jaxpr.invars[len(self.captured) :]]
        flat = Closure.of(lambda *x: _evaluate(self.jaxpr, [*self.captured, *x], rewrites), *types)
        return flat._replace(result=self.result)


def body_of(traced: Any) -> Any:
    """Before JAX 0.12, a jaxpr with constants was a wrapper around one without."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def inputs_of(traced: Any) -> list[Any]:
    return [*body_of(traced).constvars, *body_of(traced).invars]


def _evaluate(traced: Any, inputs: Sequence[Array], rewrites: Rewrites) -> list[Array]:
    jaxpr = body_of(traced)
    values = run(jaxpr.eqns, dict(zip(inputs_of(jaxpr), inputs, strict=True)), rewrites)
    return [jnp.asarray(read(values, v), v.aval.dtype) for v in jaxpr.outvars]


def read(values: Values, variable: Any) -> Any:
    return variable.val if isinstance(variable, Literal) else values[variable]


def run(equations: Iterable[JaxprEqn], values: Values, rewrites: Rewrites) -> Values:
    """Add the results of `equations` to `values`. Calls of `jit` are opened up."""
    for equation in equations:
        name, inputs = equation.primitive.name, [read(values, v) for v in equation.invars]
        outputs: Sequence[Array]
        if name == "jit":
            inner = equation.params["jaxpr"]
            outputs = _evaluate(inner, [*inner.consts, *inputs], rewrites)
        elif name in rewrites and (result := rewrites[name](equation, *inputs)) is not None:
            outputs = [result]
        else:
            outputs = bind(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return values


def bind(equation: JaxprEqn, inputs: Sequence[Array], **changes: Any) -> Sequence[Array]:
    """The equation's operation on other inputs, with some of its parameters changed."""
    primitive, params = equation.primitive, equation.params | changes
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]
