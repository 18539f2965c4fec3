"""The batch-last layout: run a jaxpr with the axes of every array reversed.

`vmap` puts the members of a batch on the first axis, and XLA vectorises only along the last, which
in a step is tiny. Reversed, the members lie side by side, and each instruction serves several.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from .._autodiff.jaxprs import body_of, inputs_of
from .._inspect.closure import bind
from .._inspect.dependence import ELEMENTWISE
from .fusion import MAX_REDUCED

_MOST_TERMS = 32

Evaluate = Callable[..., list[Array]]  # (a closed jaxpr, its arguments) -> its results
Rule = Callable[[Evaluate, Any, list[Array]], Sequence[Array]]  # (…, equation, inputs) -> outputs
Rules = dict[str, Rule]  # By the name of a primitive.


def evaluate_batch_last(traced: Any, args: Sequence[Array], more_rules: Rules) -> list[Array]:
    """The results of `traced`. Both they and `args` have their axes in the usual order."""
    return [x.T for x in _evaluate(_RULES | more_rules, traced, *(x.T for x in args))]


def _evaluate(rules: Rules, traced: Any, *args: Array) -> list[Array]:
    jaxpr, inputs = body_of(traced), [*map(jnp.transpose, traced.consts), *args]
    values = dict(zip(inputs_of(jaxpr), inputs, strict=True))

    def read(v: Any) -> Array:
        dtype = v.aval.dtype
        return jnp.asarray(v.val, dtype).T if isinstance(v, Literal) else values[v]

    for equation in jaxpr.eqns:
        rule = rules.get(equation.primitive.name, _in_usual_order)
        outputs = rule(functools.partial(_evaluate, rules), equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def _in_usual_order(_: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
    """Right for any operation. Every other rule only saves these transposes."""
    return [y.T for y in bind(equation, [x.T for x in xs])]


def _call(name: str) -> Rule:
    return lambda evaluate, equation, xs: evaluate(equation.params[name], *xs)


def _cond(evaluate: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
    branches = tuple(_trace(evaluate, branch) for branch in equation.params["branches"])
    return bind(equation, xs, branches=branches)


def _scan(evaluate: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
    def moved(arrays: Sequence[Array], inside: Any, source: int, target: int) -> list[Array]:
        """The axis that a scan runs along must be the first."""
        pairs = zip(arrays, inside, strict=True)
        return [x if x.ndim == a.ndim else jnp.moveaxis(x, source, target) for x, a in pairs]

    body = equation.params["jaxpr"]
    ys = bind(equation, moved(xs, body.in_avals, -1, 0), jaxpr=_trace(evaluate, body))
    return moved(ys, body.out_avals, 0, -1)


def _while(evaluate: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def is_going(carry: list[Array]) -> Array:
        return evaluate(params["cond_jaxpr"], *xs[:first], *carry)[0]

    def advance(old: list[Array]) -> list[Array]:
        """Each member may have its own test, and stands still once that is false."""
        going, new = is_going(old), evaluate(params["body_jaxpr"], *xs[first:second], *old)
        if going.ndim == 0:
            return new
        pairs = zip(new, old, strict=True)
        return [lax.select(jnp.broadcast_to(going, a.shape), a, b) for a, b in pairs]

    return lax.while_loop(lambda carry: is_going(carry).any(), advance, xs[second:])


def _trace(evaluate: Evaluate, traced: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(a.shape[::-1], a.dtype) for a in traced.in_avals]
    return jax.make_jaxpr(functools.partial(evaluate, traced))(*shapes)


def _reduction(combine: Callable[[Array, Array], Array]) -> Rule:
    def rule(_: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
        x, axes = xs[0], _mirrored(equation.params["axes"], xs[0].ndim)
        if x.size <= MAX_REDUCED or any(x.shape[axis] > _MOST_TERMS for axis in axes):
            return bind(equation, xs, axes=axes)
        for axis in sorted(axes, reverse=True):  # Too large to fuse, so it is written out.
            x = functools.reduce(combine, jnp.unstack(x, axis=axis))
        return [x]

    return rule


def _along(name: str) -> Rule:
    def rule(_: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
        last = max(xs[0].ndim, equation.outvars[0].aval.ndim) - 1
        return bind(equation, xs, **{name: last - equation.params[name]})

    return rule


def _for_each_axis(*names: str) -> Rule:
    def rule(_: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
        given = {name: equation.params[name] for name in names}
        return bind(equation, xs, **{name: x and x[::-1] for name, x in given.items()})

    return rule


def _broadcast(_: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(xs[0], shape[::-1], _mirrored(axes, len(shape)))]


def _transpose(_: Evaluate, equation: Any, xs: list[Array]) -> Sequence[Array]:
    return [lax.transpose(xs[0], _mirrored(equation.params["permutation"], xs[0].ndim))]


def _mirrored(axes: Sequence[int], ndim: int) -> tuple[int, ...]:
    return tuple(int(ndim - 1 - axis) for axis in axes[::-1])


_RULES: Rules = {
    **dict.fromkeys([*ELEMENTWISE, "optimization_barrier"], _for_each_axis()),
    "broadcast_in_dim": _broadcast,
    "concatenate": _along("dimension"),
    "cond": _cond,
    "custom_jvp_call": _call("call_jaxpr"),
    "custom_vmap_call": _call("call"),
    "jit": _call("jaxpr"),
    "pad": _for_each_axis("padding_config"),
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_max": _reduction(lax.max),
    "reduce_or": _reduction(lax.bitwise_or),
    "reduce_sum": _reduction(lax.add),
    "scan": _scan,
    "slice": _for_each_axis("start_indices", "limit_indices", "strides"),
    "split": _along("axis"),
    "stack": _along("axis"),
    "transpose": _transpose,
    "unstack": _along("axis"),
    "while": _while,
    "with_rules": _call("jaxpr"),
}
