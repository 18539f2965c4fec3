"""`jax.jit` for arguments that mix arrays with strings, functions and other objects."""

import dataclasses
import enum
import functools
import inspect
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .. import _interrupt
from .._trees import Tree
from .sharding import gathered, on_each_device

Result = TypeVar("Result")

# Each entry holds compiled code, so there must be a bound.
_MAX_ENTRIES = 64
_IMMUTABLE = (str, bytes, int, enum.Enum, range, frozenset, np.dtype, jax.tree_util.PyTreeDef)

# With each, weak references that remove it when one of its functions is collected.
_entries: OrderedDict[Hashable, tuple[Callable[..., Any], list[weakref.ref]]] = OrderedDict()


def is_array(leaf: Any) -> bool:
    """Python integers are not: they may be shapes or loop counts."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def compile_once(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Trace the arrays among the arguments, and compile once for each value of the rest."""
    return functools.wraps(fn)(lambda *args: specialise(fn, *args)())


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled function, with its first arguments. Further ones must be pytrees of arrays."""

    compiled: Any
    arrays: list[Any]
    leaves: list[Any]  # They must outlive the call, since the cache holds functions weakly.

    def __call__(self, *rest: Tree) -> Any:
        with jax.disable_jit(False):  # Or every period would compile its kernels afresh.
            return self.compiled(self.arrays, *rest)

    def prepare(self, *rest: Tree) -> None:
        """Compile for these arguments now, in a way that Ctrl-C can interrupt."""
        with jax.disable_jit(False):
            _interrupt.aside(self.compiled.lower(self.arrays, *rest).compile)


def specialise(fn: Callable[..., Any], *args: Tree, unchecked: bool = True) -> Program:
    """`functools.partial`, compiled. By default it escapes the checks of a `shard_map`."""
    leaves, structure = jax.tree.flatten(args)
    holders = tuple(None if is_array(leaf) else _hold(leaf) for leaf in leaves)
    is_mutable = any(isinstance(holder, _Mutable) for holder in holders)
    compiled = (_jit if is_mutable else _cached_jit)(fn, structure, holders, unchecked)
    return Program(compiled, [leaf for leaf in leaves if is_array(leaf)], leaves)


def _cached_jit(
    fn: Callable[..., Result], structure: Any, holders: Any, unchecked: bool
) -> Callable[..., Result]:
    key = (fn, structure, holders, unchecked)
    if key not in _entries:
        owners = [holder.owner() for holder in holders if isinstance(holder, _Function)]
        watchers = [weakref.ref(owner, lambda _: _entries.pop(key, None)) for owner in owners]
        _entries[key] = _jit(fn, structure, holders, unchecked), watchers
        if len(_entries) > _MAX_ENTRIES:
            _entries.popitem(last=False)
    _entries.move_to_end(key)
    return _entries[key][0]


def _jit(
    fn: Callable[..., Result], structure: Any, holders: Any, unchecked: bool
) -> Callable[..., Result]:
    def on_arrays(arrays: list[jax.Array], *rest: Tree) -> Result:
        run = functools.partial(on_each_device, with_the_rest) if unchecked else with_the_rest
        return gathered(run, arrays, *rest)

    def with_the_rest(arrays: list[jax.Array], *rest: Tree) -> Result:
        remaining = iter(arrays)
        args = structure.unflatten(next(remaining) if h is None else h.get() for h in holders)
        return fn(*args, *rest)

    on_arrays.__name__ = fn.__name__.strip("_")
    return jax.jit(on_arrays)


@dataclasses.dataclass(frozen=True)
class _Constant:
    value: Any
    text: str  # True == 1 and 0.0 == -0.0, but they need not trace alike.

    def get(self) -> Any:
        return self.value


class _Mutable(_Constant):
    """An object that may have changed since it was last traced, so nothing is cached for it."""


@dataclasses.dataclass(frozen=True)
class _Function:
    """Held weakly, because a function may close over tracers, or over a great deal of memory."""

    identity: Hashable
    get: Callable[[], Any] = dataclasses.field(compare=False)

    def owner(self) -> Any:
        """What must stay alive for its identity to mean anything."""
        function = self.get()
        return function.__self__ if inspect.ismethod(function) else function


def _hold(leaf: Any) -> _Constant | _Function:
    if not callable(leaf):
        return _Constant(leaf, repr(leaf)) if _is_immutable(leaf) else _Mutable(leaf, "")
    try:
        if inspect.ismethod(leaf):
            return _Function((id(leaf.__self__), leaf.__func__), weakref.WeakMethod(leaf))
        return _Function(id(leaf), weakref.ref(leaf))
    except TypeError:  # It has no weak references.
        return _Constant(leaf, repr(leaf)) if isinstance(leaf, Hashable) else _Mutable(leaf, "")


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    options = getattr(type(value), "__dataclass_params__", None)
    if options and options.frozen and type(value).__hash__ not in (None, object.__hash__):
        return all(_is_immutable(getattr(value, f.name)) for f in dataclasses.fields(value))
    return value is None or isinstance(value, (*_IMMUTABLE, float, complex, types.FunctionType))
