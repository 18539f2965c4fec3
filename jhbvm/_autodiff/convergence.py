"""Derivatives that are taken on finer and finer meshes, until two of them agree.

This is for a solve that reads back the polynomials of its steps. Those of a derivative then need
shorter steps too, so dividing one step at a time will not do.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _trees as trees
from .._trees import Tree
from .rules import linear, with_jvp

_MOST_LEVELS, _MOST_DIRECTIONS = 16, 16
# The finer of two is far more accurate than their difference, which may be this many tolerances.
_TOLERANCES = 32
# In an array with more rows than this, some are near zero by chance. So none counts as less than
# this part of the largest in its column.
_FEW_ROWS, _SHARE_OF_LARGEST = 64, 0.01


class Trial(NamedTuple):
    """Which mesh a derivative is to be taken on."""

    level: Array  # It counts from 0, and each level has shorter steps than the one before.
    # The relative change in the tangents, in the states that they are taken at, and in the steps.
    nudge: Array


class Alike(NamedTuple):
    """Arguments in one unit, whose cotangents are judged against the largest of them."""

    arrays: Tree


class _Search(NamedTuple):
    """The state of the search for two meshes that agree."""

    level: Array
    is_nudged: Array
    coarser: Tree
    finer: Tree
    result: Tree  # Each entry from the finer of two that agree on it, or NaN.
    goes_on: Array


def converged_tangents(fn: Callable[..., Tree], rtol: Array, args: Tree, moving: Tree) -> Tree:
    """Return the tangents of `fn(trial, args)`, for a partial tree of those of `args`. An entry is
    NaN if no two meshes agree on it."""
    pattern = trees.pattern_of(moving)

    def pushed(trial: Trial, inputs: Tree) -> Tree:
        args, tangents = inputs
        return trees.jvp_along(functools.partial(fn, trial), args, _nudged(trial, tangents))[1]

    def pulled(trial: Trial, inputs: Tree) -> Tree:
        args, cotangents = inputs[0], _nudged(trial, inputs[1])
        return trees.pull_back(functools.partial(fn, trial), args, pattern, cotangents)

    return linear(
        lambda fixed, changes: _converged(pushed, fixed[0], (fixed[1], changes)),
        lambda fixed, cotangents: _converged(pulled, fixed[0], (fixed[1], cotangents)),
        (rtol, args),
        moving,
    )


def _nudged(trial: Trial, changes: Tree) -> Tree:
    """Return the tangents with each entry changed by another small amount, so that terms which
    cancel show their size."""
    leaves, structure = jax.tree.flatten(changes)
    each = (
        x + x * trial.nudge.astype(x.dtype) * trees.irregular(x.shape, x.dtype, seed)
        for seed, x in enumerate(leaves)
    )
    return jax.tree.unflatten(structure, each)


def sufficient_level(
    fn: Callable[..., Tree], rtol: Array, args: Tree, moving: Tree
) -> tuple[Array, Array]:
    """Return a level that suits a change in each number that is `moving`, and whether any does.

    It is for results that belong to one mesh, which must be chosen before any cotangent of theirs
    is known. If there are many numbers, several change at once, each in proportion to its size.
    """
    args = lax.stop_gradient(args)
    leaves, structure = jax.tree.flatten(trees.pick(moving, args))
    if not leaves:
        return jnp.zeros((), int), jnp.asarray(True)
    sizes = (jnp.where(x == 0, jnp.ones_like(x), x) for x in leaves)
    changes = [x * trees.irregular(x.shape, x.dtype, seed) for seed, x in enumerate(sizes)]

    firsts = np.cumsum([0, *(x.size for x in leaves)])
    count = int(np.clip(firsts[-1], 1, _MOST_DIRECTIONS))
    groups = [
        (first + np.arange(x.size)).reshape(x.shape) % count
        for first, x in zip(firsts, leaves, strict=False)
    ]

    def pushed(trial: Trial, group: Array) -> Tree:
        own = [jnp.where(ours == group, x, 0) for ours, x in zip(groups, changes, strict=True)]
        return trees.jvp_along(
            functools.partial(fn, trial), args, jax.tree.unflatten(structure, own)
        )[1]

    each = jax.vmap(pushed, (None, 0), -1)
    end = _search(lambda trial: each(trial, jnp.arange(count)), lax.stop_gradient(rtol))
    is_open = jax.tree.map(lambda x, y: jnp.isnan(x) & ~jnp.isnan(y), end.result, end.coarser)
    return end.level - (end.level == 1).astype(int), ~trees.any_leaf(jnp.any, is_open)


def _converged(fn: Callable[..., Tree], rtol: Array, args: Tree) -> Tree:
    """Return `fn(trial, args)` on meshes that agree, as a differentiable function of `args`."""

    def search(inputs: Tree) -> Tree:
        return _search(lambda trial: fn(trial, inputs[1]), inputs[0]).result

    def jvp(inputs: Tree, moving: Tree) -> tuple[Tree, Tree]:
        return _converged(fn, *inputs), converged_tangents(fn, inputs[0], inputs[1], moving[1])

    return with_jvp(search, jvp, (rtol, args))


def _search(fn: Callable[[Trial], Tree], rtol: Array) -> _Search:
    """Evaluate fn on finer and finer meshes until each entry has agreed, and return the last state.

    An entry may be what is left of larger terms, and then no mesh makes it accurate. So after a
    disagreement the finer mesh is taken again, nudged by rtol, and the change that this makes is
    allowed too.
    """
    fn = jax.jit(fn)

    def take(old: _Search) -> _Search:
        level = old.level + (~old.is_nudged).astype(int)
        new = fn(Trial(level, jnp.where(old.is_nudged, rtol, 0)))
        coarser, finer = trees.choose(old.is_nudged, (old.coarser, old.finer), (old.finer, new))
        allowed = jax.tree.map(functools.partial(_allowed, rtol), finer, new, is_leaf=_is_alike)
        result = jax.tree.map(
            functools.partial(_agreed, level), old.result, coarser, finer, allowed
        )
        # A finer mesh will not mend what has failed on this one.
        is_open = jax.tree.map(lambda x, y: jnp.isnan(x) & ~jnp.isnan(y), result, finer)
        goes_on = (level == 0) | (trees.any_leaf(jnp.any, is_open) & (level < _MOST_LEVELS))
        return _Search(level, (level > 0) & ~old.is_nudged, coarser, finer, result, goes_on)

    level, yes = jnp.full((), -1, int), jnp.asarray(True)
    shapes = jax.eval_shape(fn, Trial(level, jnp.where(yes, rtol, 0)))
    blank = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), shapes)
    return lax.while_loop(lambda x: x.goes_on, take, _Search(level, ~yes, blank, blank, blank, yes))


def _is_alike(node: Tree) -> bool:
    return isinstance(node, Alike)


def _allowed(rtol: Array, finer: Tree, nudged: Tree) -> Tree:
    """Return the difference that is allowed between two meshes, for one array or several that are
    alike."""
    if _is_alike(finer):
        each = jax.tree.map(functools.partial(_allowed, rtol), finer, nudged)
        return jax.tree.map(lambda x: _largest(each).astype(x.dtype), each)
    size = jnp.abs(finer)
    if size.ndim and len(size) > _FEW_ROWS:
        size = jnp.fmax(size, _SHARE_OF_LARGEST * jnp.nanmax(size, axis=0, keepdims=True))
    return _TOLERANCES * jnp.fmax(rtol.astype(size.dtype) * size, jnp.abs(nudged - finer))


def _largest(tree: Tree) -> Array:
    """Return the largest finite magnitude in a tree."""
    sizes = (jnp.where(jnp.isfinite(x), jnp.abs(x), 0) for x in jax.tree.leaves(tree))
    return functools.reduce(
        jnp.maximum, (x.max(initial=0).astype(float) for x in sizes), jnp.zeros(())
    )


def _agreed(level: Array, earlier: Array, coarser: Array, finer: Array, allowed: Array) -> Array:
    """Return the finer value where two meshes agree. An earlier result stands while it is close
    too, since a finer mesh has more rounding."""

    def is_close(other: Array) -> Array:
        return (jnp.abs(finer - other) <= allowed) | (finer == other)

    return jnp.where((level > 0) & is_close(coarser) & ~is_close(earlier), finer, earlier)
