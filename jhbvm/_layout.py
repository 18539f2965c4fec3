"""States as users write them (pytrees, real or complex), and as one flat real vector."""

import dataclasses
import datetime
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._trees import Structure, Tree, is_inexact


def as_arrays(tree: Tree, name: str) -> Tree:
    """Make each leaf an array. A list of numbers counts as one leaf, as in SciPy."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | int | float | complex):
            return leaf
        if isinstance(leaf, list) and any(isinstance(x, jax.Array) for x in jax.tree.leaves(leaf)):
            with jax.numpy_dtype_promotion("standard"):
                return jnp.asarray(leaf)
        array = np.ma.filled(leaf, np.nan) if np.ma.is_masked(leaf) else np.asarray(leaf)
        if array.dtype.kind not in "biufc":
            wrong = f"{name} must hold only numbers or arrays of them, but holds {leaf!r}."
            raise TypeError(complaint_about_units(array, name) or wrong)
        return array

    return jax.tree.map(convert, tree, is_leaf=lambda node: _list_shape(node) is not None)


def complaint_about_units(array: np.ndarray, name: str) -> str | None:
    """Return a message if an array holds durations or dates, for which only the user can choose the
    unit."""
    kinds = {type(x) for x in array.flat} if array.dtype == object else {array.dtype.type}
    unit = 'by a unit, such as np.timedelta64(1, "s")'
    if any(issubclass(kind, np.timedelta64 | datetime.timedelta) for kind in kinds):
        return f"{name} must hold numbers, but holds durations (timedelta). Divide them {unit}."
    if any(issubclass(kind, np.datetime64 | datetime.date) for kind in kinds):
        return f"{name} must hold numbers, but holds dates. Subtract the first, and divide {unit}."
    return None


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """Return the shape of a rectangular nest of lists of scalars, or None for anything else."""
    if not isinstance(node, list):
        return None
    shapes = {() if _is_scalar(entry) else _list_shape(entry) for entry in node} or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(node), *inner)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def describe(tree: Tree) -> str:
    """Return the structure and the shapes of a pytree, for a message."""
    return repr(jax.tree.map(lambda leaf: f"shape {jnp.shape(leaf)}", tree)).replace("'", "")


@dataclasses.dataclass(frozen=True)
class Layout:
    """A complex leaf is stored as its real and imaginary parts, so f need not be analytic."""

    structure: Structure
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    dtype: np.dtype  # The real type of the flat vector.
    hidden: int = 0  # The entries after the user's. `flatten` makes them 0.

    @classmethod
    def of(cls, state: Tree, dtype: Any = None) -> "Layout":
        leaves, structure = jax.tree.flatten(state)
        types = [jax.typeof(leaf) for leaf in leaves]
        precisions = [jnp.finfo(t.dtype).bits for t in types if _fixes_precision(t)]
        is_single = bool(precisions) and max(precisions) <= 32
        return cls(
            structure=structure,
            shapes=tuple(t.shape for t in types),
            is_complex=tuple(t.dtype.kind == "c" for t in types),
            dtype=np.dtype(dtype or (np.float32 if is_single else jnp.result_type(float))),
        )

    @property
    def sizes(self) -> list[int]:
        return [math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)]

    @property
    def shown(self) -> int:
        return sum(self.sizes)

    @property
    def size(self) -> int:
        return self.shown + self.hidden

    @property
    def types(self) -> Tree:
        """The types of a state as the user's functions get it."""
        dtypes = (np.result_type(self.dtype, 1j) if x else self.dtype for x in self.is_complex)
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, dtypes))

    def flatten(self, state: Tree, name: str, *, broadcast: bool = False) -> Array:
        """Return a state as one real vector. It must be shaped like y0, or with `broadcast`,
        stretch to that."""
        state = as_arrays(state, name)
        if broadcast:
            state = self._stretched(state)
        leaves, structure = jax.tree.flatten(state)
        if structure != self.structure or tuple(map(jnp.shape, leaves)) != self.shapes:
            raise ValueError(
                f"{name} must be shaped like the state: expected {describe(self._example())}, "
                f"but got {describe(state)}. Give one value for each component."
            )
        parts: list[Any] = []
        for leaf, is_complex in zip(leaves, self.is_complex, strict=True):
            if jnp.iscomplexobj(leaf) and not is_complex:
                raise TypeError(f"{name} is complex, but the state is real. Make y0 complex.")
            parts += [jnp.real(leaf), jnp.imag(leaf)] if is_complex else [leaf]
        parts += [np.zeros(self.hidden)] if self.hidden else []
        return jnp.concatenate([jnp.ravel(jnp.asarray(part, self.dtype)) for part in parts])

    def flatten_scales(self, scales: Tree, name: str) -> Array:
        """Return a scale for each entry of the flat state. One number may serve many components,
        and serves both parts of a complex one."""
        both_parts = jax.tree.map(
            lambda x: jax.lax.complex(x.real, x.real) if jnp.iscomplexobj(x) else x,
            self.unflatten(self.flatten(scales, name, broadcast=True)),
        )
        return self.flatten(both_parts, name)

    def unflatten(self, flat: Any) -> Tree:
        """Return flat states in the user's structure. Leading axes are kept."""
        edges = list(itertools.accumulate(self.sizes))[:-1]
        parts = jnp.split(flat[..., : self.shown], edges, axis=-1)
        leaves = []
        for part, shape, is_complex in zip(parts, self.shapes, self.is_complex, strict=True):
            leaf = jax.lax.complex(*jnp.split(part, 2, axis=-1)) if is_complex else part
            leaves.append(leaf.reshape((*flat.shape[:-1], *shape)))
        return self.structure.unflatten(leaves)

    def _example(self) -> Tree:
        return self.structure.unflatten(np.broadcast_to(0.0, shape) for shape in self.shapes)

    def _stretched(self, state: Tree) -> Tree:
        try:
            whole = jax.tree.broadcast(state, self._example())
            return jax.tree.map(lambda x, y: jnp.broadcast_to(x, y.shape), whole, self._example())
        except ValueError:
            return state  # For `flatten` to refuse.


def _fixes_precision(leaf_type: Any) -> bool:
    return is_inexact(leaf_type.dtype) and not leaf_type.weak_type
