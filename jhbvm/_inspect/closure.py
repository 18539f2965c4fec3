"""A user's function, traced once into a pytree whose leaves are the values it closes over."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax import Array, lax

from .._jax import JaxprEqn, body_of, equations_in, inputs_of
from .._trees import Record, Structure, Tree, static
from .walker import Rule, Walker

# By the name of a primitive: (equation, its inputs) -> its result, or None to leave it as it is.
Rewrites = Mapping[str, Callable[..., Any]]


class Closure(Record):
    """A traced function. Derivative rules see only arguments, so the values that it closes over are
    its leaves."""

    captured: list[Array]
    jaxpr: Any = static()  # It takes `captured` first.
    result: Structure = static()
    checks: "Closure | None" = None  # The same function with its `checkify.check`s, if it had any.

    @classmethod
    def of(cls, fn: Callable[..., Tree], *examples: Tree) -> "Closure":
        # The fresh lambda keeps JAX from caching, under `fn`, a trace that holds tracers.
        traced, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*examples)
        jaxpr = body_of(traced).replace(constvars=[], invars=inputs_of(traced))
        return cls(list(traced.consts), jaxpr, jax.tree.structure(shapes))

    @classmethod
    def around(cls, traced: Any) -> "Closure":
        """Return a jaxpr that is a parameter of a primitive, as a function that returns a list."""
        jaxpr = body_of(traced)
        jaxpr = jaxpr.replace(constvars=[], invars=inputs_of(jaxpr)) if jaxpr.constvars else jaxpr
        result = jax.tree.structure([0] * len(jaxpr.outvars))
        return cls(list(getattr(traced, "consts", ())), jaxpr, result)

    def __call__(self, *args: Tree) -> Tree:
        inputs = self.captured + jax.tree.leaves(args)
        return self.result.unflatten(Walker()(self.jaxpr, inputs))

    @property
    def types(self) -> list[Any]:
        """The types of the leaves of its arguments."""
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
        """Return `jax.vmap(caller)(*rows)` for a `caller` of this function, row by row if it is
        serial."""
        if self.is_serial:
            return lax.map(lambda row: caller(*row), rows)
        return jax.vmap(caller)(*rows)

    def rewritten(self, rewrites: Rewrites) -> "Closure":
        """Return the same function, with some operations replaced and every call of `jit` opened
        up."""
        walker = Walker({name: _as_rule(rewrite) for name, rewrite in rewrites.items()})
        flat = Closure.of(lambda *x: walker(self.jaxpr, [*self.captured, *x]), *self.types)
        return flat._replace(result=self.result)


def _as_rule(rewrite: Callable[..., Any]) -> Rule:
    """Return a rewrite in the form that a `Walker` takes."""

    def rule(walker: Walker, equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array] | None:
        result = rewrite(equation, *inputs)
        return result if result is None or equation.primitive.multiple_results else [result]

    return rule
