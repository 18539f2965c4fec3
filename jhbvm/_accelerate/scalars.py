"""Run a jaxpr with each entry of its small arrays as a value of its own.

Under `vmap`, every operation is then elementwise over the members. On a GPU, XLA fuses long runs of
those into one kernel, in which a thread keeps its member's numbers in registers. With γ as an
array, each product with a matrix would end a kernel, and go through memory.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.jaxprs import body_of, callee, inputs_of
from .._inspect.closure import bind, read
from .._inspect.dependence import ELEMENTWISE, REARRANGEMENTS
from .batch_last import REDUCTIONS

# A larger array stays whole, unless it is made from one that is split, as the terms of a product.
_MOST_ENTRIES, _MOST_TERMS = 96, 2048

Value = Any  # An array, or if it is split, its entries in a NumPy array of objects.


def evaluate_on_scalars(traced: Any, args: Sequence[Array]) -> list[Array]:
    return [*map(_whole, _evaluate(traced, *args))]


def _is_split(x: Value) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object


def _from_entries(entries: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape)


def _split(x: Value) -> np.ndarray:
    if isinstance(x, np.ndarray):
        return _from_entries(x.flat, x.shape)
    return _from_entries(jnp.unstack(x.ravel()) if x.ndim else [x], x.shape)


def _whole(x: Value) -> Array:
    if not _is_split(x):
        return x
    return jnp.stack(list(x.flat)).reshape(x.shape) if x.ndim else jnp.asarray(x.item())


def _evaluate(traced: Any, *args: Value) -> list[Value]:
    jaxpr = body_of(traced)
    values = dict(zip(inputs_of(jaxpr), [*traced.consts, *args], strict=True))

    def value_of(v: Any) -> Value:
        x = read(values, v)
        return x if _is_split(x) or isinstance(x, Array) else np.asarray(x, v.aval.dtype)

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [*map(value_of, equation.invars)])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(value_of, jaxpr.outvars)]


def _apply(equation: Any, xs: list[Value]) -> Sequence[Value]:
    name, types = equation.primitive.name, [v.aval for v in equation.invars + equation.outvars]
    if name != "custom_vmap_call" and (call := callee(equation, xs)):  # That one awaits `vmap`.
        return _evaluate(call[0], *call[1])
    if name in _ON_ANY_SIZE:
        return _ON_ANY_SIZE[name](equation, xs)
    most = _MOST_TERMS if any(_is_split(x) and x.size > 1 for x in xs) else _MOST_ENTRIES
    if name in _ON_ENTRIES and all(0 < x.size <= most for x in types):
        return _ON_ENTRIES[name](equation, [*map(_split, xs)])
    return bind(equation, [*map(_whole, xs)])


def _elementwise(equation: Any, xs: list[np.ndarray]) -> Sequence[Value]:
    shape = equation.outvars[0].aval.shape
    rows = zip(*(np.broadcast_to(x, shape).flat for x in xs), strict=True)
    return [_from_entries((bind(equation, row)[0] for row in rows), shape)]


def _rearrangement(equation: Any, xs: list[np.ndarray]) -> Sequence[Value]:
    results = REARRANGEMENTS[equation.primitive.name](xs, equation.params)
    arrays = (
        y if _is_split(y) else _from_entries([y], ()) for y in results
    )  # NumPy unwraps those.
    return [np.broadcast_to(y, v.aval.shape) for y, v in zip(arrays, equation.outvars, strict=True)]


def _reduction(equation: Any, xs: list[np.ndarray]) -> Sequence[Value]:
    axes, result = equation.params["axes"], equation.outvars[0].aval
    rows = np.moveaxis(xs[0], axes, range(-len(axes), 0)).reshape(result.size, -1)
    combine = REDUCTIONS[equation.primitive.name]
    return [_from_entries((functools.reduce(combine, row) for row in rows), result.shape)]


def _packed(xs: Sequence[Value], body: Any) -> list[Any]:
    """The first results of `body`, as a pytree. One that it writes rows into stays whole."""
    jaxpr = body_of(body)
    buffers = {v for e in jaxpr.eqns if _writes_rows(e) for v in e.outvars}

    def pack(x: Value, v: Any) -> Any:
        is_small = 0 < x.size <= _MOST_ENTRIES and not any(v is buffer for buffer in buffers)
        return [*map(jnp.asarray, _split(x).flat)] if is_small else _whole(x)

    return [*map(pack, xs, jaxpr.outvars)]


def _writes_rows(equation: Any) -> bool:
    return equation.params.get("name", equation.primitive.name).startswith("dynamic_update")


def _unpacked(xs: Sequence[Any], body: Any) -> list[Value]:
    pairs = zip(xs, body.out_avals, strict=False)
    return [_from_entries(x, a.shape) if isinstance(x, list) else x for x, a in pairs]


def _while(equation: Any, xs: list[Value]) -> Sequence[Value]:
    params = equation.params
    test, body, first = params["cond_jaxpr"], params["body_jaxpr"], params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def is_going(carry: list[Any]) -> Array:
        return _whole(_evaluate(test, *xs[:first], *_unpacked(carry, body))[0])

    def advance(carry: list[Any]) -> list[Any]:
        return _packed(_evaluate(body, *xs[first:second], *_unpacked(carry, body)), body)

    return _unpacked(lax.while_loop(is_going, advance, _packed(xs[second:], body)), body)


def _cond(equation: Any, xs: list[Value]) -> Sequence[Value]:
    branches = equation.params["branches"]

    def run(branch: Any) -> list[Any]:
        return _packed(_evaluate(branch, *xs[1:]), branches[0])

    results = lax.switch(_whole(xs[0]), [functools.partial(run, branch) for branch in branches])
    return _unpacked(results, branches[0])


def _scan(equation: Any, xs: list[Value]) -> Sequence[Value]:
    body = equation.params["jaxpr"]
    # Those that it runs along come last, and have one more axis.
    unscanned = sum(x.ndim == a.ndim for x, a in zip(xs, body.in_avals, strict=True))
    results = zip(equation.outvars, body.out_avals, strict=True)
    carried = sum(v.aval.ndim == a.ndim for v, a in results)
    fixed, start = xs[: unscanned - carried], xs[unscanned - carried : unscanned]

    def advance(carry: list[Any], rows: list[Array]) -> Any:
        ys = _evaluate(body, *fixed, *_unpacked(carry, body), *rows)
        return _packed(ys[:carried], body), [*map(_whole, ys[carried:])]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    end, rows = lax.scan(advance, _packed(start, body), [*map(_whole, xs[unscanned:])], **options)
    return [*_unpacked(end, body), *rows]


_ON_ANY_SIZE = {
    "cond": _cond,
    "optimization_barrier": lambda _, xs: xs,
    "scan": _scan,
    "while": _while,
}
_ON_ENTRIES = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(REARRANGEMENTS, _rearrangement),
    **dict.fromkeys(REDUCTIONS, _reduction),
}
