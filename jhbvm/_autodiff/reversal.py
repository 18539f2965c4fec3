"""Reverse mode for a loop: take its steps again onto a short tape, and read the tape backwards.

A loop that is longer than the tape is reversed from checkpoints (Griewank, 1992).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._trees import Tree
from .control import longest_count, only_if

# The tape and the checkpoints are cleared for every run, so they must be cheap beside one.
_BUFFER_BYTES = 2**23
_SHORTEST_TAPE, _USUAL_TAPE = 2, 32


class Loop(NamedTuple):
    """Each step has two halves. `solve` iterates, and has no derivative. `apply` has one."""

    start: Callable[..., Tree]  # (x, params) -> scratch, which passes from one `solve` to the next
    # (i, scratch, x, params, whether it is wanted) -> (scratch, solved, the slot of each output)
    solve: Callable[..., tuple[Tree, Tree, dict[str, Array]]]
    apply: Callable[..., tuple[Tree, Tree]]  # (solved, x, params) -> (x, outputs)
    moves: Tree  # The pattern of the leaves of x that have derivatives.
    most_steps: int
    native: Callable[..., Callable]  # Wraps each pass, given a test that it did not fail.


class _Checkpoint(NamedTuple):
    i: Array
    scratch: Tree
    x: Tree


def reverse(
    loop: Loop, pattern: Tree, count: Array, x: Tree, params: Tree, x_bar: Tree, rows_bar: Tree
) -> tuple[Tree, Tree]:
    """The cotangents of the first x, and of the `pattern` of `params`."""
    # The members of a batch share a place on the tape, or each would copy all of it at every step.
    longest, is_within = longest_count(count)

    def take_step(at: _Checkpoint) -> tuple[_Checkpoint, Tree]:
        seen = lax.stop_gradient((at.x, params))
        scratch, solved, slots = loop.solve(at.i, at.scratch, *seen, is_within(at.i))
        following = _Checkpoint(at.i + 1, scratch, loop.apply(solved, at.x, params)[0])
        return following, (at.x, solved, slots)

    def undo_step(i: Array, entry: Tree, cotangents: Tree) -> Tree:
        x, solved, slots = entry

        def apply(args: Tree) -> Tree:
            following, outputs = loop.apply(solved, *args)
            return trees.pick(loop.moves, following), outputs

        outputs_bar = {name: trees.read_row(rows_bar[name], slots[name]) for name in rows_bar}
        wanted, given = (loop.moves, pattern), (cotangents[0], outputs_bar)
        x_bar, params_bar = trees.pull_back(apply, (x, params), wanted, given)
        return trees.choose(is_within(i), (x_bar, trees.add(cotangents[1], params_bar)), cotangents)

    def undo_all(cotangents: Tree) -> Tree:
        first = _Checkpoint(jnp.zeros_like(longest), loop.start(*lax.stop_gradient((x, params))), x)
        return _undo(jax.jit(take_step), undo_step, first, longest, loop.most_steps, cotangents)

    return only_if(longest > 0, undo_all, (x_bar, trees.zeros(trees.pick(pattern, params))))


def _undo(
    take_step: Callable[..., Tree],
    undo_step: Callable[..., Tree],
    first: _Checkpoint,
    count: Array,
    most_steps: int,
    cotangents: Tree,
) -> Tree:
    entry = jax.eval_shape(take_step, first)[1]
    length, depth = _buffer_sizes(most_steps, entry, first)

    def visit(start: _Checkpoint, steps: Array, undone: Array, cotangents: Tree) -> Tree:
        """Take `steps` steps onto the tape, and undo the last `undone` of them."""

        def record(carry: Tree) -> Tree:
            following, entry = take_step(carry[0])
            return following, trees.write_row(carry[1], lax.rem(carry[0].i, length), entry)

        def undo(done: Array, cotangents: Tree) -> Tree:
            i = end.i - 1 - done
            return undo_step(i, trees.read_row(tape, lax.rem(i, length)), cotangents)

        blank = trees.zeros(entry, length)
        end, tape = lax.while_loop(lambda c: c[0].i < start.i + steps, record, (start, blank))
        return end, lax.fori_loop(0, undone, undo, cotangents)

    def from_top_of_stack(state: Tree) -> Tree:
        """Undo the steps after the latest checkpoint if they fit the tape, or add a checkpoint."""
        stack, top, remaining, cotangents = state
        start = trees.read_row(stack, top)
        steps = _stride(remaining - start.i, length, depth - 1 - top)
        fits = start.i + steps == remaining
        end, cotangents = visit(start, steps, jnp.where(fits, steps, 0), cotangents)
        stack = trees.write_row(stack, top + 1, end)
        return stack, top + jnp.where(fits, -1, 1), jnp.where(fits, start.i, remaining), cotangents

    if most_steps <= length:
        return visit(first, count, count, cotangents)[1]
    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (depth + 1, *x.shape)), first)
    start = (stack, jnp.zeros_like(count), count, cotangents)
    return lax.while_loop(lambda state: state[1] >= 0, from_top_of_stack, start)[-1]


def _stride(gap: Array, length: int, free_checkpoints: Array) -> Array:
    """Go one tape's length if there are checkpoints enough for the rest, else half way."""
    tapes = lax.div(gap + length - 1, length)
    half = lax.div(tapes, 2)
    return jnp.minimum(gap, length * jnp.where(tapes - 1 <= free_checkpoints, 1, half))


def _buffer_sizes(most_steps: int, entry: Tree, checkpoint: Tree) -> tuple[int, int]:
    """Both about √steps, as far as memory allows. Halving needs only log₂ checkpoints."""

    def affordable(tree: Tree) -> int:
        return _BUFFER_BYTES // sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))

    wished = max(_USUAL_TAPE, math.isqrt(most_steps) // 2)
    length = min(most_steps, max(_SHORTEST_TAPE, min(wished, affordable(entry))))
    tapes = -(-most_steps // length)
    return length, max(tapes.bit_length() + 1, min(math.isqrt(tapes), affordable(checkpoint)))
