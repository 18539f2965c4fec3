"""Reverse mode for a loop: take its steps again onto a short tape, and read the tape backwards.

A loop that is longer than the tape is reversed from checkpoints (Griewank, 1992).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._trees import Tree
from .control import longest_count, only_if
from .division import MOST_ATTEMPTS, Pace
from .steps import Cotangents, Loop, LoopState, Taken, pulled_back, try_next

# The tape and the checkpoints are cleared for every run, so they must be cheap beside one.
_BUFFER_BYTES = 2**23
_SHORTEST_TAPE, _USUAL_TAPE = 2, 32
_UNKNOWN = 2**31 - 1


def reverse(
    loop: Loop, pattern: Tree, count: Array, x: Tree, params: Tree, x_bar: Tree, rows_bar: Tree
) -> tuple[Tree, Tree]:
    """Return the cotangents of the loop's first x, and of the `pattern` of its parameters."""
    # The members of a batch share a place on the tape, or each would copy all of it at every step.
    longest, is_within = longest_count(count)

    def take_step(at: LoopState) -> tuple[LoopState, Taken]:
        return try_next(loop, params, at, is_within(at.i))[:2]

    def undo_step(i: Array, taken: Taken, cotangents: Cotangents) -> Cotangents:
        wanted = is_within(i) if taken.accepted is None else taken.accepted
        return pulled_back(loop, params, rows_bar, taken, cotangents, wanted)

    def undo_all(cotangents: Tree) -> Tree:
        last = Cotangents(
            cotangents[0], cotangents[1], Pace.first(cotangents) if loop.demand else None
        )
        first = LoopState.first(loop, x, params)
        return _undo(loop, jax.jit(take_step), undo_step, first, longest, last)[:2]

    return only_if(longest > 0, undo_all, (x_bar, trees.zeros(trees.pick(pattern, params))))


def _undo(
    loop: Loop,
    take_step: Callable[..., Tree],
    undo_step: Callable[..., Tree],
    first: LoopState,
    count: Array,
    cotangents: Tree,
) -> Tree:
    """Pull cotangents back through `count` steps from the `first` state, and return them."""
    entry = jax.eval_shape(take_step, first)[1]
    length, depth = _buffer_sizes(loop, entry, first)

    def recorded(start: LoopState, stop: Array) -> tuple[LoopState, Tree]:
        """Return the state after `stop` attempts in all or at the end, and a tape of the latest
        ones."""

        def record(carry: Tree) -> Tree:
            following, entry = take_step(carry[0])
            return following, trees.write_row(carry[1], lax.rem(carry[0].attempts, length), entry)

        def goes_on(carry: Tree) -> Array:
            return (carry[0].attempts < stop) & (carry[0].i < count)

        return lax.while_loop(goes_on, record, (start, trees.zeros(entry, length)))

    def undone(tape: Tree, stop: Array, steps: Array, cotangents: Tree) -> Tree:
        def undo(done: Array, cotangents: Tree) -> Tree:
            i = stop - 1 - done
            return undo_step(i, trees.read_row(tape, lax.rem(i, length)), cotangents)

        return lax.fori_loop(0, steps, undo, cotangents)

    def from_top_of_stack(state: Tree) -> Tree:
        """Undo the steps after the latest checkpoint if they fit the tape, or add a checkpoint."""
        stack, top, remaining, cotangents = state
        start, is_counting = trees.read_row(stack, top), remaining == _UNKNOWN
        stop = start.attempts + _stride(remaining - start.attempts, length, depth - 1 - top)
        end, tape = recorded(start, jnp.where(is_counting, _UNKNOWN, stop))
        remaining, steps = jnp.where(is_counting, end.attempts, remaining), end.attempts - start[0]
        fits = (end.attempts == remaining) & (steps <= length)
        cotangents = undone(tape, remaining, jnp.where(fits, steps, 0), cotangents)
        stack = trees.write_row(stack, top + 1, end)
        top += jnp.where(fits, -1, (~is_counting).astype(int))
        return stack, top, jnp.where(fits, start.attempts, remaining), cotangents

    if loop.most_steps <= length and not loop.divides:
        return undone(recorded(first, count)[1], count, count, cotangents)
    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (depth + 1, *x.shape)), first)
    # If steps are divided, a first pass must count the attempts.
    remaining = jnp.full_like(count, _UNKNOWN) if loop.divides else count
    start = (stack, jnp.zeros_like(count), remaining, cotangents)
    return lax.while_loop(lambda state: state[1] >= 0, from_top_of_stack, start)[-1]


def _stride(gap: Array, length: int, free_checkpoints: Array) -> Array:
    """Go one tape's length if there are checkpoints enough for the rest, else half way."""
    tapes = lax.div(gap + length - 1, length)
    half = lax.div(tapes, 2)
    return jnp.minimum(gap, length * jnp.where(tapes - 1 <= free_checkpoints, 1, half))


def _buffer_sizes(loop: Loop, entry: Tree, checkpoint: Tree) -> tuple[int, int]:
    """Return the length of the tape and the number of checkpoints. Both are about √steps, as far as
    memory allows, and halving needs only log₂ checkpoints."""

    def affordable(tree: Tree) -> int:
        return _BUFFER_BYTES // sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))

    most = loop.most_steps + loop.divides * 2 * MOST_ATTEMPTS
    wished = max(_USUAL_TAPE, math.isqrt(min(loop.most_steps, 2**14)) // 2)
    length = min(most, max(_SHORTEST_TAPE, min(wished, affordable(entry))))
    tapes = -(-loop.most_steps // length)
    least = (-(-most // length)).bit_length() + 1
    return length, max(least, min(math.isqrt(tapes), affordable(checkpoint)))
