"""A user's function, traced once into a pytree whose leaves are the values it closes over."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal
from jax.extend.source_info_util import user_context

from .._autodiff.jaxprs import body_of, equations_in, inputs_of
from .._trees import Record, Tree, static

Values = dict[Any, Any]  # Of the variables of a jaxpr.
# By the name of a primitive: (equation, its inputs) -> its result, or None to leave it as it is.
Rewrites = Mapping[str, Callable[..., Any]]


class Closure(Record):
    """Derivative rules see only arguments, so closed-over values must become arguments."""

    captured: list[Array]
    jaxpr: Any = static()  # It takes `captured` first.
    result: Any = static()
    checks: "Closure | None" = None  # The same function with its `checkify.check`s, if it had any.

    @classmethod
    def of(cls, fn: Callable[..., Tree], *examples: Tree) -> "Closure":
        # The fresh lambda keeps JAX from caching, under `fn`, a trace that holds tracers.
        traced, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*examples)
        jaxpr = body_of(traced).replace(constvars=[], invars=inputs_of(traced))
        return cls(list(traced.consts), jaxpr, jax.tree.structure(shapes))

    @classmethod
    def around(cls, traced: Any) -> "Closure":
        """A jaxpr that is a parameter of a primitive, as a function that returns a list."""
        jaxpr = body_of(traced)
        jaxpr = jaxpr.replace(constvars=[], invars=inputs_of(jaxpr)) if jaxpr.constvars else jaxpr
        result = jax.tree.structure([0] * len(jaxpr.outvars))
        return cls(list(getattr(traced, "consts", ())), jaxpr, result)

    def __call__(self, *args: Tree) -> Tree:
        inputs = self.captured + jax.tree.leaves(args)
        return self.result.unflatten(evaluate(self.jaxpr, inputs, {}))

    @property
    def types(self) -> list[Any]:
        """Those of the leaves of its arguments."""
        return [v.aval for v in self.jaxpr.invars[len(self.captured) :]]

    @property
    def result_types(self) -> Tree:
        return self.result.unflatten(v.aval for v in self.jaxpr.outvars)

    @property
    def is_serial(self) -> bool:
        """Whether it has effects, which `vmap` would reorder, or a callback that `vmap` refuses."""
        methods = (e.params.get("vmap_method", "") for e in equations_in(self.jaxpr))
        return bool(self.jaxpr.effects) or None in methods

    def map(self, caller: Callable[..., Tree], *rows: Array) -> Tree:
        """`jax.vmap(caller)(*rows)`, for a `caller` of this function."""
        if self.is_serial:
            return lax.map(lambda row: caller(*row), rows)
        return jax.vmap(caller)(*rows)

    def rewritten(self, rewrites: Rewrites) -> "Closure":
        """The same function, with some operations replaced."""
        flat = Closure.of(
            lambda *x: evaluate(self.jaxpr, [*self.captured, *x], rewrites), *self.types
        )
        return flat._replace(result=self.result)


def evaluate(traced: Any, inputs: Sequence[Array], rewrites: Rewrites) -> list[Array]:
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
            outputs = evaluate(inner, [*inner.consts, *inputs], rewrites)
        elif name in rewrites and (result := rewrites[name](equation, *inputs)) is not None:
            outputs = result if equation.primitive.multiple_results else [result]
        else:
            outputs = bind(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return values


def bind(equation: JaxprEqn, inputs: Sequence[Array], **changes: Any) -> Sequence[Array]:
    """The equation's operation on other inputs, with some of its parameters changed."""
    primitive, params = equation.primitive, equation.params | changes
    # An error, and `tables`, can then tell which of the user's lines it came from.
    with equation.ctx.manager, user_context(equation.source_info.traceback):
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]
