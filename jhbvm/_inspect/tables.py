"""Reads past the end of a table, and what they change.

JAX answers `table[n]` with the last entry when n is too large. That is harmless if the value is
then thrown away, as by `where(n < len(table), table[n], 0)`. So the function is called again with
other values in its place, and whatever comes out differently is tainted.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _trees as trees
from .._autodiff.control import only_if
from .._autodiff.jaxprs import count_whole, equations_in
from .._status import Failure, Status
from .._trees import Tree
from .closure import Closure, bind, evaluate

_AS_GIVEN = 0.5  # Stands for the value that JAX gives.
# Between them, the others cross any likely threshold.
_STAND_INS = (_AS_GIVEN, 0.0, 2.0**20, -(2.0**20))
_CALLS = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "with_rules": "jaxpr",
}
_EFFECTS = ("check", "debug_callback", "debug_print")


class Overrun(NamedTuple):
    entry: Array  # Its index.
    size: Array  # Of the table. It is 0 if there was no overrun.

    @classmethod
    def none(cls) -> "Overrun":
        return cls(jnp.zeros((), int), jnp.zeros((), int))

    @property
    def happened(self) -> Array:
        return self.size > 0

    @property
    def failure(self) -> Failure:
        return Failure(self.happened, Status.OUT_OF_BOUNDS, (self.entry, self.size))

    def only_if(self, condition: Array) -> "Overrun":
        return self._replace(size=jnp.where(condition, self.size, 0))

    def or_else(self, other: "Overrun") -> "Overrun":
        return trees.choose(self.happened, self, other)


class Taint(NamedTuple):
    """Which entries of a value an overrun has changed."""

    entries: Tree
    cause: Overrun

    @classmethod
    def none(cls, value: Tree) -> "Taint":
        return cls(jax.tree.map(lambda x: jnp.zeros(x.shape, bool), value), Overrun.none())


def reads_tables(fn: Closure) -> bool:
    return any(map(_is_clamped_silently, equations_in(fn.jaxpr)))


def taint_of(fn: Closure, args: Tree, last: Tree, taint: Taint) -> Taint:
    """That about `fn(*args, last)`, which is shaped like `last`, given the `taint` about that."""
    fn, args, last = lax.stop_gradient((fn, args, last))

    def call(stand_in: Array) -> tuple[Tree, Overrun]:
        altered = jax.tree.map(functools.partial(_replaced, stand_in), taint.entries, last)
        inputs = fn.captured + jax.tree.leaves((args, altered))
        outputs, overrun = _watch(fn.jaxpr, stand_in, inputs)
        return fn.result.unflatten(outputs), overrun

    def compare(_: Tree) -> Tree:
        results = lax.map(lambda stand_in: call(stand_in)[0], jnp.array(_STAND_INS))
        # NaN is no evidence: a stand-in may overflow, and then be multiplied by zero.
        return jax.tree.map(lambda x: jnp.any((x != x[:1]) & (x == x), axis=0), results)

    cause = taint.cause.or_else(call(jnp.array(_AS_GIVEN))[1])
    entries = only_if(cause.happened, compare, Taint.none(last).entries)
    return Taint(entries, cause.only_if(trees.any_leaf(lambda x: x, entries)))


def _is_clamped_silently(equation: Any) -> bool:
    name, default = equation.primitive.name, lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if name != "dynamic_slice" and (name != "gather" or equation.params["mode"] != default):
        return False
    return not is_asked_to_clip(equation)


def is_asked_to_clip(equation: Any) -> bool:
    """`table.at[n].get(mode="clip")` is the same operation as `table[n]`. Only the call that made
    it differs."""
    is_read = equation.primitive.name in ("dynamic_slice", "gather")
    frames = getattr(equation.source_info.traceback, "frames", ()) if is_read else ()
    return any(frame.function_name == "_IndexUpdateRef.get" for frame in frames)


def _replaced(stand_in: Array, mask: Array, x: Array) -> Array:
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        data = _replaced(stand_in, mask[..., None], jax.random.key_data(x))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
    return jnp.where(mask & (stand_in != _AS_GIVEN), stand_in.astype(x.dtype), x)


def _watch(traced: Any, stand_in: Array, inputs: Any) -> tuple[list[Array], Overrun]:
    """Evaluate a jaxpr with `stand_in` for each value from past the end of a table."""
    found = [Overrun.none()]

    def noting(rule: Any) -> Any:
        def rewrite(equation: Any, *xs: Array) -> Any:
            result, overrun = rule(equation, stand_in, *xs)
            found.append(overrun)
            return result

        return rewrite

    rules = {"dynamic_slice": _read, "gather": _read, "cond": _cond, "scan": _scan, "while": _while}
    rules |= dict.fromkeys(_CALLS, _call)
    rewrites = {name: noting(rule) for name, rule in rules.items()}
    rewrites |= dict.fromkeys(_EFFECTS, lambda *_: [])
    inputs = [*getattr(traced, "consts", ()), *inputs]
    return evaluate(traced, inputs, rewrites), functools.reduce(Overrun.or_else, found)


def _read(equation: Any, stand_in: Array, table: Array, *starts: Array) -> Tree:
    if not _is_clamped_silently(equation) or not any(map(jnp.size, starts)):
        return None, Overrun.none()
    (value,), params = bind(equation, [table, *starts]), equation.params
    sizes, widths = np.array(table.shape), np.array(params["slice_sizes"])
    if equation.primitive.name == "gather":
        axes = list(params["dimension_numbers"].start_index_map)
        overrun = _overrun(starts[0], sizes[axes], widths[axes])
        fill = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        (is_outside,) = bind(equation, [jnp.zeros(table.shape, bool), *starts], **fill)
    else:
        first = jnp.stack([jnp.asarray(start, int) for start in starts])
        overrun = _overrun(first, sizes, widths)
        is_outside = jnp.broadcast_to(overrun.happened, value.shape)
    return _replaced(stand_in, is_outside, value), overrun


def _overrun(starts: Array, sizes: np.ndarray, widths: np.ndarray) -> Overrun:
    """The first among some windows. Each argument has the axes of the table along its last."""
    starts, sizes = jnp.asarray(starts, int).reshape(-1, len(sizes)), sizes[None]
    # A negative index has had the size added to it.
    indices = jnp.where(starts < 0, starts - sizes, starts + widths[None] - 1)
    each = Overrun(indices, jnp.where((starts < 0) | (indices >= sizes), sizes, 0))
    first = lax.argmax(each.happened.ravel(), 0, np.int32)
    return jax.tree.map(lambda x: trees.read_row(x.ravel(), first), each)


def _call(equation: Any, stand_in: Array, *xs: Array) -> Tree:
    return _watch(equation.params[_CALLS[equation.primitive.name]], stand_in, xs)


def _cond(equation: Any, stand_in: Array, index: Array, *xs: Array) -> Tree:
    branches = [functools.partial(_watch, jaxpr, stand_in) for jaxpr in equation.params["branches"]]
    return lax.switch(index, branches, xs)


def _scan(equation: Any, stand_in: Array, *xs: Array) -> Tree:
    params, body = equation.params, equation.params["jaxpr"]
    carried = count_whole(equation.outvars, body.out_avals)
    whole = count_whole(equation.invars, body.in_avals)

    def advance(carry: Tree, rows: Tree) -> Tree:
        outputs, overrun = _watch(body, stand_in, [*xs[: whole - carried], *carry[0], *rows])
        return (outputs[:carried], carry[1].or_else(overrun)), outputs[carried:]

    start = list(xs[whole - carried : whole]), Overrun.none()
    (end, overrun), ys = lax.scan(advance, start, xs[whole:], params["length"], params["reverse"])
    return [*end, *ys], overrun


def _while(equation: Any, stand_in: Array, *xs: Array) -> Tree:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def is_going(carry: Tree) -> Array:
        return _watch(params["cond_jaxpr"], jnp.array(_AS_GIVEN), [*xs[:first], *carry[0]])[0][0]

    def advance(carry: Tree) -> Tree:
        outputs, overrun = _watch(params["body_jaxpr"], stand_in, [*xs[first:second], *carry[0]])
        return outputs, carry[1].or_else(overrun)

    if params["cond_jaxpr"].out_avals[0].ndim:  # It is under `vmap`, and each member has a test.
        return None, Overrun.none()
    return lax.while_loop(is_going, advance, (list(xs[second:]), Overrun.none()))
