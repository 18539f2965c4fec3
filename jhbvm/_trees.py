"""Small operations on pytrees, and derivatives with respect to only some of their leaves.

A *partial tree* has `None` in place of the leaves that do not move. Leaving them out, instead of
giving them a zero tangent, saves work and avoids 0·∞ where a function is singular in them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._jax import Tracer

Tree = Any  # Any pytree.
Structure = Any  # A PyTreeDef, whose type stubs do not match the objects.
Numbers = Array | np.ndarray  # On the host if they are known, so that they can fix shapes.


def static(**options: Any) -> Any:
    """Return a field of a `Record` that is compiled in, and not traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """Each subclass is a frozen dataclass and a pytree: a named tuple with `static` fields."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _is_none(leaf: Any) -> bool:
    return leaf is None


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def inexact_part(tree: Tree) -> Tree:
    """Return the partial tree of the leaves that are real or complex."""
    return jax.tree.map(lambda leaf: leaf if is_inexact(leaf) else None, tree)


def branches_at(prefix: Tree, tree: Tree) -> list[Tree]:
    """Return the part of `tree` under each leaf or None of `prefix`."""
    structure: Structure = jax.tree.structure(prefix, is_leaf=_is_none)
    return structure.flatten_up_to(tree)


def pattern_of(partial: Tree) -> Tree:
    """Return which leaves of a partial tree are present, in a form that holds no tracer."""
    return jax.tree.map(lambda _: True, partial)


def or_none(partial: Tree) -> Tree:
    """Return a partial tree, or None if it has no leaves. None then fits any static fields."""
    return partial if jax.tree.leaves(partial) else None


def pick(pattern: Tree, tree: Tree) -> Tree:
    """Return the partial tree of the leaves that are present in a pattern."""
    return jax.tree.map(lambda p, x: None if p is None else x, pattern, tree, is_leaf=_is_none)


def merge(partial: Tree, tree: Tree) -> Tree:
    """Return the tree, with the leaves that are present in a partial tree put in."""
    return jax.tree.map(lambda p, x: x if p is None else p, partial, tree, is_leaf=_is_none)


def jvp_along(fn: Callable[[Tree], Tree], at: Tree, tangents: Tree) -> Any:
    """Return `jax.jvp` of fn, for a partial tree of tangents."""
    moving = pick(tangents, at)
    return jax.jvp(lambda part: fn(merge(part, at)), (moving,), (tangents,))


def pull_back(fn: Callable[[Tree], Tree], at: Tree, pattern: Tree, cotangents: Tree) -> Tree:
    """Return the cotangents of the leaves in `pattern`, from those of fn's result."""
    return jax.vjp(lambda part: fn(merge(part, at)), pick(pattern, at))[1](cotangents)[0]


def shapes_of(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), tree)


def zeros(like: Tree, *leading: int) -> Tree:
    """Return zeros like each leaf, with these leading axes."""
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), like)


def irregular(shape: tuple[int, ...], dtype: np.dtype, seed: int = 0) -> Array:
    """Return fixed numbers of size ½ to 1 and of either sign, for probing a linear map in every
    direction."""
    count = int(np.prod(shape))
    # A prime period keeps the constant small, and out of step with the shape.
    values = np.random.default_rng(seed).uniform(-0.5, 0.5, min(count, 1021))
    values += np.copysign(0.5, values)
    if count > len(values):
        return jnp.resize(jnp.asarray(values, dtype), shape)
    return jnp.asarray(values.reshape(shape), dtype)


def add(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lax.add, first, second)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Return one of two trees, leaf by leaf, by `jnp.where`."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def read_row(rows: Tree, index: Array | int) -> Tree:
    """Return one row of each leaf."""
    read = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x: read(x, index, keepdims=False), rows)


def write_row(rows: Tree, index: Array | int, row: Tree) -> Tree:
    """Return the tree with one row of each leaf replaced."""
    write = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x, value: write(x, value, index, 0), rows, row)


def in_chunks(batch: Tree, count: int, chunk: int) -> Tree:
    """Split a batch into equal chunks, which compile once. Copies of the first member fill them,
    and have no derivative."""

    def split(x: Array) -> Array:
        filling = jnp.broadcast_to(x[:1], (count * chunk - len(x), *x.shape[1:]))
        return jnp.concatenate([x, lax.stop_gradient(filling)]).reshape(count, chunk, *x.shape[1:])

    return jax.tree.map(split, batch)


def any_leaf(test: Callable[[Array], Array], tree: Tree) -> Array:
    """Return whether a test holds for any entry of any leaf."""
    found = (jnp.any(test(leaf)) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.logical_or, found, jnp.asarray(False))


def is_traced(tree: Tree) -> bool:
    """Return whether any leaf is a tracer."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def module_for(*values: Tree) -> Any:
    """Return NumPy if the values are known, so that counts made from them can fix shapes, and else
    `jax.numpy`."""
    return jnp if is_traced(values) else np
