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
from .._jax import JaxprEqn, bind, called_by, equations_in, frames_of
from .._status import Failure, Status
from .._trees import Tree
from .closure import Closure
from .walker import CONTROL_FLOW, Walker

_AS_GIVEN = 0.5  # Stands for the value that JAX gives.
# Between them, the others cross any likely threshold.
_STAND_INS = (_AS_GIVEN, 0.0, 2.0**20, -(2.0**20))
_EFFECTS = ("check", "debug_callback", "debug_print")


class Overrun(NamedTuple):
    """A read past the end of a table."""

    entry: Array  # The index that was read.
    size: Array  # The length of the table. It is 0 if there was no overrun.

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
    """Return whether a function has a read that JAX would clamp without a word."""
    return any(map(_is_clamped_silently, equations_in(fn.jaxpr)))


def taint_of(fn: Closure, args: Tree, last: Tree, taint: Taint) -> Taint:
    """Return the taint of `fn(*args, last)`, which is shaped like `last`, given the taint of
    that."""
    fn, args, last = lax.stop_gradient((fn, args, last))

    def call(stand_in: Array) -> tuple[Tree, Overrun]:
        altered = jax.tree.map(functools.partial(_replaced, stand_in), taint.entries, last)
        inputs = fn.captured + jax.tree.leaves((args, altered))
        walker = _StandingIn(stand_in)
        return fn.result.unflatten(walker(fn.jaxpr, inputs)), walker.notes

    def compare(_: Tree) -> Tree:
        results = lax.map(lambda stand_in: call(stand_in)[0], jnp.array(_STAND_INS))
        # NaN is no evidence: a stand-in may overflow, and then be multiplied by zero.
        return jax.tree.map(lambda x: jnp.any((x != x[:1]) & (x == x), axis=0), results)

    cause = taint.cause.or_else(call(jnp.array(_AS_GIVEN))[1])
    entries = only_if(cause.happened, compare, Taint.none(last).entries)
    return Taint(entries, cause.only_if(trees.any_leaf(lambda x: x, entries)))


def _is_clamped_silently(equation: Any) -> bool:
    """Return whether an operation would read past the end of a table without being asked to
    clip."""
    name, default = equation.primitive.name, lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if name != "dynamic_slice" and (name != "gather" or equation.params["mode"] != default):
        return False
    return not is_asked_to_clip(equation)


def is_asked_to_clip(equation: Any) -> bool:
    """Return whether a read is `table.at[n].get(…)`, by which users say what lies past the end. It
    is the same operation as `table[n]`, and only the call that made it differs."""
    is_read = equation.primitive.name in ("dynamic_slice", "gather")
    frames = frames_of(equation) if is_read else ()
    return any(frame.function_name == "_IndexUpdateRef.get" for frame in frames)


def _replaced(stand_in: Array, mask: Array, x: Array) -> Array:
    """Return x with a stand-in for the entries in the mask."""
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        data = _replaced(stand_in, mask[..., None], jax.random.key_data(x))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
    return jnp.where(mask & (stand_in != _AS_GIVEN), stand_in.astype(x.dtype), x)


class _StandingIn(Walker):
    """Puts a stand-in for each value from past the end of a table, and notes the first overrun."""

    def __init__(self, stand_in: Array) -> None:
        reads = dict.fromkeys(["dynamic_slice", "gather"], _read)
        super().__init__(CONTROL_FLOW | reads | dict.fromkeys(_EFFECTS, lambda *_: []))
        self.stand_in, self.notes = stand_in, Overrun.none()

    def opens(self, equation: JaxprEqn) -> bool:
        return called_by(equation) is not None

    @property
    def tester(self) -> Walker:
        """A walker with no stand-ins, since one of those might keep a loop from ever ending."""
        return _StandingIn(jnp.array(_AS_GIVEN))


def _read(walker: _StandingIn, equation: JaxprEqn, inputs: list[Array]) -> list[Array] | None:
    """Apply a read of a table, with the stand-in for whatever lies past its end."""
    table, *starts = inputs
    if not _is_clamped_silently(equation) or not any(map(jnp.size, starts)):
        return None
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
    walker.notes = walker.notes.or_else(overrun)
    return [_replaced(walker.stand_in, is_outside, value)]


def _overrun(starts: Array, sizes: np.ndarray, widths: np.ndarray) -> Overrun:
    """Return the first overrun among some windows. Each argument has the axes of the table along
    its last."""
    starts, sizes = jnp.asarray(starts, int).reshape(-1, len(sizes)), sizes[None]
    # A negative index has had the size added to it.
    indices = jnp.where(starts < 0, starts - sizes, starts + widths[None] - 1)
    each = Overrun(indices, jnp.where((starts < 0) | (indices >= sizes), sizes, 0))
    first = lax.argmax(each.happened.ravel(), 0, np.int32)
    return jax.tree.map(lambda x: trees.read_row(x.ravel(), first), each)
