"""`jax.jit` for arguments that mix arrays with other things, such as a user's functions."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .. import _accelerate as accelerate
from .. import _interrupt
from .._accelerate import compiler
from .._inspect.fingerprint import fingerprint
from .._trees import Record, Structure, Tree, is_traced, static
from .checks import runs_at_once
from .sharding import as_gathered, gathered, on_each_device, plain_types

Result = TypeVar("Result")

# Each entry holds compiled code, so there must be a bound.
_MAX_ENTRIES = 64


def is_array(leaf: Any) -> bool:
    """Return whether a leaf is to be traced. Python integers are not, since they may be shapes or
    counts."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. Two count as the same if their keys do."""

    key: Hashable
    structure: Structure = dataclasses.field(compare=False)
    leaves: tuple[Any, ...] = dataclasses.field(compare=False)  # With None for each array.

    def filled(self, arrays: list[Any]) -> Tree:
        remaining = iter(arrays)
        return self.structure.unflatten(next(remaining) if x is None else x for x in self.leaves)


def taken_apart(tree: Tree) -> tuple[Skeleton, list[Any]]:
    """Return a pytree's skeleton and its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if is_array(x) else x for x in leaves)
    key = structure, others, tuple(map(type, others))  # True == 1, but they need not trace alike.
    return Skeleton(key, structure, others), [x for x in leaves if is_array(x)]


class Keyed(Record):
    """A pytree that holds a user's functions, told apart from others by what they compute now."""

    arrays: list[Any]
    skeleton: Skeleton = static()

    @classmethod
    def of(cls, tree: Tree, use: Callable[..., Tree], *examples: Tree) -> "Keyed":
        """Trace the functions in a tree, and return it keyed. `use(tree, *examples)` must call each
        function as the compiled program will."""
        skeleton, arrays = taken_apart(tree)
        trace = jax.make_jaxpr(lambda x, *rest: use(skeleton.filled(x), *rest), return_shape=True)
        with as_gathered((arrays, examples)):
            traced, result = trace(*plain_types((arrays, *examples)))
        key = fingerprint(traced, traced.consts), jax.tree.structure(result)
        return cls(
            arrays, dataclasses.replace(skeleton, key=None if is_traced(traced.consts) else key)
        )

    @property
    def tree(self) -> Tree:
        return self.skeleton.filled(self.arrays)


def compile_once(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Trace the arrays among the arguments, and compile once for each value of the rest."""
    return functools.wraps(fn)(lambda *args: specialise(fn, *args)())


@dataclasses.dataclass
class Program:
    """A compiled function, with its first arguments. Further ones must be pytrees of arrays."""

    with_options: Callable[..., Any]  # From options for the compiler to a `jax.jit`.
    skeleton: Skeleton
    arrays: list[Any]
    options: dict[str, Any] | None = None  # They are chosen at its first call outside `jit`.

    def __call__(self, *rest: Tree) -> Any:
        with jax.disable_jit(False):  # Or every period would compile its kernels afresh.
            return self._jitted(rest)(self.skeleton, self.arrays, *rest)

    def prepare(self, *rest: Tree) -> None:
        """Compile for these arguments now, in a way that Ctrl-C can interrupt."""
        with jax.disable_jit(False):
            _interrupt.aside(self._jitted(rest).lower(self.skeleton, self.arrays, *rest).compile)

    def _jitted(self, rest: Tree) -> Any:
        """Return the `jax.jit` to call with these arguments. All its variants share one trace."""
        plain, args = self.with_options(), (self.arrays, *rest)
        if not (accelerate.is_on() and runs_at_once(args) and compiler.takes_options(args)):
            return plain
        if self.options is None:
            self.options = compiler.options_for(plain.trace(self.skeleton, *args).jaxpr)
        return self.with_options(**self.options)


def specialise(fn: Callable[..., Any], *args: Tree, unchecked: bool = True) -> Program:
    """Return fn compiled, with these for its first arguments. By default it escapes the checks of a
    `shard_map`."""
    skeleton, arrays = taken_apart(args)
    holds_tracers = any(isinstance(x, Keyed) and x.skeleton.key is None for x in args)
    make = _jit.__wrapped__ if holds_tracers else _jit
    return Program(make(fn, unchecked, skeleton.key), skeleton, arrays)


@functools.lru_cache(_MAX_ENTRIES)
def _jit(fn: Callable[..., Result], unchecked: bool, key: Hashable) -> Callable[..., Any]:
    """Return `Program.with_options` for a key, whose code goes when the key is dropped. The
    skeleton is passed in with each call, so that any new trace is of the caller's own functions."""

    def on_arrays(skeleton: Skeleton, arrays: list[jax.Array], *rest: Tree) -> Result:
        def whole(arrays: list[jax.Array], *rest: Tree) -> Result:
            return fn(*skeleton.filled(arrays), *rest)

        run = functools.partial(on_each_device, whole) if unchecked else whole
        return gathered(run, arrays, *rest)

    on_arrays.__name__ = fn.__name__.strip("_")
    return functools.cache(
        lambda **options: jax.jit(on_arrays, static_argnums=0, compiler_options=options)
    )
