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

from .._trees import Tree

Result = TypeVar("Result")

# Each entry holds compiled code, so there must be a bound.
_MAX_ENTRIES = 256
_IMMUTABLE = (str, bytes, int, enum.Enum, range, frozenset, np.dtype, jax.tree_util.PyTreeDef)

_entries: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()


def is_array(leaf: Any) -> bool:
    """Python integers are not: they may be shapes or loop counts."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def compile_once(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Trace the arrays among the arguments, and compile once for each value of the rest."""
    return functools.wraps(fn)(lambda *args: specialise(fn, *args)())


def specialise(fn: Callable[..., Result], *args: Tree) -> Callable[..., Result]:
    """`functools.partial`, compiled. Further arguments must be pytrees of arrays."""
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf for leaf in leaves if is_array(leaf)]
    holders = tuple(None if is_array(leaf) else _hold(leaf) for leaf in leaves)
    if any(isinstance(holder, _Mutable) for holder in holders):
        compiled = _jit(fn, structure, holders)
    else:
        compiled = _cached_jit(fn, structure, holders)
    return functools.partial(_call, compiled, arrays, leaves)


def _call(compiled: Callable[..., Result], arrays: Tree, keep_alive: Any, *rest: Tree) -> Result:
    with jax.disable_jit(False):  # Or every period would compile its kernels afresh.
        return compiled(arrays, *rest)


def _cached_jit(fn: Callable[..., Result], structure: Any, holders: Any) -> Callable[..., Result]:
    key = (fn, structure, holders)
    if key not in _entries:
        _entries[key] = _jit(fn, structure, holders)
        for holder in holders:
            if isinstance(holder, _Function):
                holder.when_collected(lambda: _entries.pop(key, None))
        if len(_entries) > _MAX_ENTRIES:
            _entries.popitem(last=False)
    _entries.move_to_end(key)
    return _entries[key]


def _jit(fn: Callable[..., Result], structure: Any, holders: Any) -> Callable[..., Result]:
    def on_arrays(arrays: list[jax.Array], *rest: Tree) -> Result:
        remaining = iter(arrays)
        args = structure.unflatten(next(remaining) if h is None else h.get() for h in holders)
        return fn(*args, *rest)

    on_arrays.__name__ = fn.__name__.strip("_")
    return jax.jit(on_arrays)


@dataclasses.dataclass(frozen=True)
class _Constant:
    value: Any
    kind: type  # True == 1, but they need not trace alike.

    def get(self) -> Any:
        return self.value


class _Mutable(_Constant):
    """An object that may have changed since it was last traced, so nothing is cached for it."""


@dataclasses.dataclass(frozen=True)
class _Function:
    """Held weakly, because a function may close over tracers, or over a great deal of memory."""

    identity: Hashable
    get: Callable[[], Any] = dataclasses.field(compare=False)

    def when_collected(self, forget: Callable[[], Any]) -> None:
        function = self.get()
        weakref.finalize(function.__self__ if inspect.ismethod(function) else function, forget)


def _hold(leaf: Any) -> _Constant | _Function:
    if not callable(leaf):
        return (_Constant if _is_immutable(leaf) else _Mutable)(leaf, type(leaf))
    try:
        if inspect.ismethod(leaf):
            return _Function((id(leaf.__self__), leaf.__func__), weakref.WeakMethod(leaf))
        return _Function(id(leaf), weakref.ref(leaf))
    except TypeError:  # It has no weak references.
        return (_Constant if isinstance(leaf, Hashable) else _Mutable)(leaf, type(leaf))


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    if dataclasses.is_dataclass(value) and type(value).__hash__ not in (None, object.__hash__):
        return all(_is_immutable(getattr(value, f.name)) for f in dataclasses.fields(value))
    return value is None or isinstance(value, (*_IMMUTABLE, float, complex, types.FunctionType))
