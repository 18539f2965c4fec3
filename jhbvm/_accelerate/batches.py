"""Ways to get through a batch.

In two of them, members first try a `provisional` function side by side. Its last result says
whether it served. Only those that it did not serve run the full one, and keep no other waiting.
`types` are those of one member's results. A provisional one may be shorter, and zeros fill it out.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _trees as trees
from .._autodiff.control import only_if
from .._autodiff.rules import Axes, Flat
from .batch_last import evaluate_batch_last
from .scalars import evaluate_on_scalars

# LLVM writes out a shorter loop over the members, and then does not vectorise it.
GROUP = 64
_VECTOR = 8
# A GPU solves this part of a batch again at a time, or this many, which take no longer than one.
_PART_RETRIED, _LEAST_RETRIED = 16, 4096
_SLACK = 4  # In trips. Small counts differ by chance.


class Batch(NamedTuple):
    """One `vmap`. A list of them goes from the innermost outwards."""

    axes: Axes
    size: int


def in_lockstep(fn: Flat, vmaps: Sequence[Batch]) -> Flat:
    """Return fn under each of these `vmap`s."""
    return functools.reduce(lambda fn, batch: jax.vmap(fn, batch.axes), vmaps, fn)


def _side_by_side(fn: Flat, vmaps: Sequence[Batch], *args: Array) -> list[Array]:
    return evaluate_batch_last(jax.make_jaxpr(in_lockstep(fn, vmaps))(*args), args)


def in_turns(fn: Flat, axes: Axes) -> Flat:
    """Return a function with the results of `jax.vmap(fn, axes)`, which takes one member after
    another."""

    def run(*args: Array) -> list[Array]:
        members = [None if a is None else x for x, a in zip(args, axes, strict=True)]
        return lax.map(lambda member: list(fn(*trees.merge(member, list(args)))), members)

    return run


def in_groups(provisional: Flat, fn: Flat, types: Any, axes: Axes) -> Flat:
    """Return the batched function for a CPU. Groups that fit its cache go side by side, and the
    members that the provisional function does not serve then take turns."""

    def retry(args: Sequence[Array], served: Array, i: Array, results: list[Array]) -> list[Array]:
        def solve_again(results: list[Array]) -> list[Array]:
            pairs = zip(args, axes, strict=True)
            member = (x if a is None else trees.read_row(x, i) for x, a in pairs)
            return trees.write_row(results, i, list(fn(*member)))

        return only_if(~trees.read_row(served, i), solve_again, results)

    def run(*args: Array) -> list[Array]:
        size = len(args[axes.index(0)])
        count = -(-size // GROUP)
        width = _VECTOR * -(-size // (count * _VECTOR))
        pairs = zip(args, axes, strict=True)
        groups = [x if a is None else trees.in_chunks(x, count, width) for x, a in pairs]
        run_group = functools.partial(_side_by_side, provisional, [Batch(axes, width)])
        grouped = in_turns(run_group, axes)(*groups)
        *results, served = (lax.collapse(y, 0, 2)[:size] for y in grouped)
        results = _filled_out(results, types)
        return lax.fori_loop(0, size, functools.partial(retry, args, served), results)

    return run


def all_at_once(provisional: Flat, fn: Flat, types: Any, vmaps: Sequence[Batch]) -> Flat:
    """Return the batched function for a GPU. All members go side by side, and those that the
    provisional function does not serve are gathered into smaller batches."""
    shape = tuple(batch.size for batch in reversed(vmaps))
    size = math.prod(shape)
    width = min(size, max(size // _PART_RETRIED, _LEAST_RETRIED))
    # For each argument, which of the axes of `shape` it has.
    spans = np.array([[axis == 0 for axis in batch.axes] for batch in reversed(vmaps)]).T
    axes = tuple(0 if span.any() else None for span in spans)

    def on_scalars(*args: Array) -> list[Array]:
        return evaluate_on_scalars(jax.make_jaxpr(provisional)(*args), args)

    def retry(args: Sequence[Array], state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        results, served = state
        # The first of them fills any places that are left over, so as to add no other work.
        # `nonzero` would do, but its cumulative sum, lowered for CUDA, crashes a CPU in the tests.
        is_spare, members = lax.sort_key_val(served.ravel(), jnp.arange(size))
        index = jnp.unravel_index(jnp.where(is_spare, members[0], members)[:width], shape)
        pairs = zip(args, spans, strict=True)
        again = jax.vmap(fn, axes)(*(x[tuple(itertools.compress(index, s))] for x, s in pairs))
        results = [old.at[index].set(new) for old, new in zip(results, again, strict=True)]
        return results, served.at[index].set(True)

    def run(*args: Array) -> list[Array]:
        *results, served = in_lockstep(on_scalars, vmaps)(*args)
        again, start = functools.partial(retry, args), (_filled_out(results, types), served)
        return lax.while_loop(lambda state: ~state[1].all(), again, start)[0]

    return run


def _filled_out(results: list[Array], types: Any) -> list[Array]:
    """Pad the results of a provisional function with zeros, to the types of the full one."""

    def pad(x: Array, shape: tuple[int, ...]) -> Array:
        gaps = np.subtract(x.shape[: x.ndim - len(shape)] + shape, x.shape).tolist()
        return jnp.pad(x, [(0, gap) for gap in gaps]) if any(gaps) else x

    return [pad(x, wanted.shape) for x, wanted in zip(results, types, strict=True)]


def lags(trips: Array, is_busy: Array) -> Array:
    """Return whether a member has made over twice the trips of a loop that the busy ones make on
    average. It is then cheaper to solve that member again than to have them all wait."""
    total, busy = _over_batch(jnp.where(is_busy, trips, 0)), _over_batch(is_busy.astype(int))
    return (trips - _SLACK) * busy > 2 * total


@jax.custom_batching.custom_vmap
def _over_batch(count: Array) -> Array:
    return count


@_over_batch.def_vmap
def _sum_of_members(size: int, is_batched: Any, count: Array) -> tuple[Array, bool]:
    return _over_batch(count.sum()), False
