"""Reverse mode for a loop: run it again onto a short tape, and walk the tape backwards."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import trees
from .trees import Tree
from .trip import Body, Point, Run, first_point, make_trip, unless_strayed

# The tape and the checkpoints are cleared for every run, so they must be cheap beside one.
_BUFFER_BYTES = 2**23
_SHORTEST_TAPE, _USUAL_TAPE = 2, 32


class _Reversal(NamedTuple):
    checkpoints: Point  # A stack of points, each with the number of trips that led to it.
    positions: Array
    top: Array
    remaining: Array  # The trips before this one are still to be reversed.
    fingerprint: Array
    cotangents: Tree


def reverse_sweep(body: Body, pattern: Tree, run: Run, cotangents: Tree) -> Tree:
    """Recursive checkpointing (Griewank, 1992), with a stack in place of the recursion."""
    x_bar, rows_bar = cotangents
    first = first_point(body, run.control, run.x, run.params)
    # Traced here, once, to learn what a tape holds.
    trip = jax.jit(lambda *args: make_trip(body, *args)[:2])
    entry = (trees.shapes_of(run.x), jax.eval_shape(trip, first, run.params, run.trail)[1])
    length, depth = _buffer_sizes(body.max_trips, entry, first)

    def record(point: Point, trips: Array) -> tuple[Point, Tree, Array]:
        """Advance by `trips`, or to the end, keeping the latest on a circular tape."""

        def advance(carry: Tree) -> Tree:
            point, tape, count = carry
            following, decision = trip(point, run.params, run.trail)
            # The tape has one entry to spare, since a rejected trip is written too.
            tape = trees.write_row(tape, count % (length + 1), (point.x, decision))
            return following, tape, count + decision.accepted.astype(int)

        start = (point, trees.zeros(entry, length + 1), jnp.zeros((), int))
        return lax.while_loop(lambda c: body.running(c[0].control) & (c[2] < trips), advance, start)

    def undo(tape: Tree, index: Array, cotangents: Tree) -> Tree:
        x, decision = trees.read_row(tape, index % (length + 1))
        outputs_bar = {k: trees.read_row(rows_bar[k], slot) for k, slot in decision.slots.items()}
        x_bar, params_bar = trees.pull_back(
            lambda args: body.apply(decision.record, *args),
            (x, run.params),
            (trees.pattern_of(x), pattern),
            (cotangents[0], outputs_bar),
        )
        return x_bar, trees.add(cotangents[1], params_bar)

    def visit(state: _Reversal) -> _Reversal:
        position = trees.read_row(state.positions, state.top)
        gap, is_first = state.remaining - position, state.remaining > body.max_trips
        trips = jnp.where(is_first, gap, _stride(gap, length, depth - 1 - state.top))
        point, tape, count = record(trees.read_row(state.checkpoints, state.top), trips)
        arrived = trips == gap
        undone = jnp.where(arrived, jnp.minimum(count, length), 0)
        cotangents = lax.fori_loop(
            0, undone, lambda i, bar: undo(tape, count - 1 - i, bar), state.cotangents
        )
        return _Reversal(
            checkpoints=trees.write_row(state.checkpoints, state.top + 1, point),
            positions=trees.write_row(state.positions, state.top + 1, position + count),
            top=state.top + jnp.where(arrived, jnp.where(undone == count, -1, 0), 1),
            remaining=jnp.where(arrived, position + count - undone, state.remaining),
            fingerprint=jnp.where(is_first, body.fingerprint(point.control), state.fingerprint),
            cotangents=cotangents,
        )

    zero = jnp.zeros((), int)
    start = _Reversal(
        checkpoints=trees.write_row(trees.zeros(trees.shapes_of(first), depth + 1), zero, first),
        positions=jnp.zeros(depth + 1, int),
        top=zero,
        remaining=zero + body.max_trips + 1,
        fingerprint=body.fingerprint(run.control),
        cotangents=(x_bar, trees.zeros(trees.shapes_of(trees.pick(pattern, run.params)))),
    )
    end = lax.while_loop(lambda state: state.top >= 0, visit, start)
    return unless_strayed(run, end.fingerprint, end.cotangents)


def _stride(gap: Array, length: int, free_checkpoints: Array) -> Array:
    """Go one tape's length if there are checkpoints enough for the rest, else half way."""
    tapes = (gap + length - 1) // length
    return jnp.minimum(gap, length * jnp.where(tapes - 1 <= free_checkpoints, 1, tapes // 2))


def _buffer_sizes(max_trips: int, entry: Tree, point: Tree) -> tuple[int, int]:
    """Both about √trips, as far as memory allows. Halving needs only log₂ checkpoints."""

    def affordable(tree: Any) -> int:
        return _BUFFER_BYTES // sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))

    wished = max(_USUAL_TAPE, math.isqrt(max_trips) // 2)
    length = min(max_trips, max(_SHORTEST_TAPE, min(wished, affordable(entry))))
    tapes = -(-max_trips // length)
    return length, max(tapes.bit_length() + 1, min(math.isqrt(tapes), affordable(point)))
