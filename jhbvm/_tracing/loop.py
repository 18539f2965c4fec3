"""A while loop with forward, reverse and higher derivatives, at a cost that follows its trips.

Each trip has two halves. `decide` does whatever has no derivative (iterating, choosing a step,
rejecting it) and writes a record. `apply` is the differentiable map that the record describes.
Reverse mode runs the loop again, keeps the records on a short tape, and walks the tape backwards.

Rounding can tip a choice when the loop is run again. That is harmless to the final x, but outputs
would land in other rows. So a loop with rows leaves a trail of choices for later runs to follow.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from . import trees
from .kernel import fused, kernel, linear_kernel
from .trees import Tree

# The tape and the checkpoints are cleared for every run, so they must be cheap beside one.
_BUFFER_BYTES = 2**23
_SHORTEST_TAPE, _USUAL_TAPE = 2, 32
_SAME_PATH = 1e-6
# What `jax.checkpoint` must keep, for a loop to be checked against its very first run.
FINGERPRINT = "jhbvm_fingerprint"


class Decision(NamedTuple):
    record: Tree
    accepted: Array
    choice: Array  # A byte that, given back as the hint, makes `decide` choose the same again.
    slots: dict[str, Array]  # The row of each buffer to which this trip's output is added.


class Body(NamedTuple):
    """`control` enters and leaves the loop; `scratch` lives inside it. Neither has derivatives."""

    start: Callable[[Tree, Tree, Tree], Tree]  # (control, x, params) -> scratch
    running: Callable[[Tree], Array]  # control -> whether to go on
    # (control, scratch, x, params, a hint or 0) -> (control, scratch, decision)
    decide: Callable[[Tree, Tree, Tree, Tree, Array], tuple[Tree, Tree, Decision]]
    apply: Callable[[Tree, Tree, Tree], tuple[Tree, Tree]]  # (record, x, params) -> (x, outputs)
    fingerprint: Callable[[Tree], Array]  # control -> a number that depends on every trip so far
    has_choices: bool
    max_trips: int


def loop(body: Body, control: Tree, x: Tree, params: Tree, rows: Tree) -> tuple[Tree, Tree, Tree]:
    """Run `body`, and return the last control, the last `x`, and `rows` with the outputs added."""
    _, *results = _loop(body, None, control, x, params, rows)
    return tuple(results)


def _loop(
    body: Body, trail: Array | None, control: Tree, x: Tree, params: Tree, rows: Tree
) -> Tree:
    """The same, following `trail` where it is not 0, and returning it filled in."""
    shapes, buffers = trees.shapes_of((trail, control, x, rows)), len(jax.tree.leaves(rows))

    def jvp(args: Tree, moving: Tree) -> tuple[Tree, Tree]:
        (given, *args), (*_, dx, dparams, drows) = args, moving
        dx, drows = trees.merge((dx, drows), trees.zeros(shapes[2:]))
        needs_trail = given is None and buffers and body.has_choices
        blank = jnp.zeros(body.max_trips + 1, jnp.uint8) if needs_trail else given
        trail, *output = _loop(body, blank, *args)
        fingerprint = checkpoint_name(body.fingerprint(output[0]), FINGERPRINT) if buffers else None
        dx, drows = linear_kernel(
            functools.partial(_push, body),
            functools.partial(_pull, body, trees.pattern_of(dparams)),
            _Run(trail, control=args[0], x=args[1], params=args[2], fingerprint=fingerprint),
            (dx, dparams, drows),
            shapes[2:],
            buffers=buffers,
        )
        return (None if needs_trail else trail, *output), (None, None, dx, drows)

    args = (trail, control, x, params, rows)
    return kernel(lambda args: _run(body, *args), args, shapes, jvp=jvp, buffers=buffers)


class _Run(NamedTuple):
    trail: Array | None
    control: Tree
    x: Tree
    params: Tree
    fingerprint: Array | None  # At its end, if it has rows.


class _Point(NamedTuple):
    control: Tree
    scratch: Tree
    x: Tree
    trips: Array


def _first_point(body: Body, control: Tree, x: Tree, params: Tree) -> _Point:
    scratch = body.start(*lax.stop_gradient((control, x, params)))
    return _Point(control, scratch, x, trips=jnp.zeros((), int))


def _trip(
    body: Body, point: _Point, params: Tree, trail: Array | None
) -> tuple[_Point, Decision, Tree]:
    hint = jnp.zeros((), jnp.uint8) if trail is None else trees.read_row(trail, point.trips)
    seen = (point.control, point.scratch, point.x, params, hint)
    control, scratch, decision = body.decide(*lax.stop_gradient(seen))
    x, outputs = body.apply(decision.record, point.x, params)
    x = trees.choose(decision.accepted, x, point.x)
    return _Point(control, scratch, x, point.trips + 1), decision, outputs


def _run(body: Body, trail: Array | None, control: Tree, x: Tree, params: Tree, rows: Tree) -> Tree:
    def trip(carry: Tree) -> Tree:
        before, trail, rows = carry[0], carry[1], dict(carry[2])
        point, decision, outputs = _trip(body, before, params, trail)
        is_idle = _roll_call(body.running(before.control))[1]
        trail = trees.write_row(trail, before.trips, None if trail is None else decision.choice)
        for name, slot in decision.slots.items():
            old = trees.read_row(rows[name], slot)
            new = trees.choose(decision.accepted & ~is_idle, trees.add(old, outputs[name]), old)
            rows[name] = trees.write_row(rows[name], slot, new)
        return trees.choose(is_idle, before, point), trail, rows

    def is_going(control: Tree) -> Array:
        return _roll_call(body.running(control))[0]

    def run(start: Tree) -> Tree:
        trail, control, x, rows = start
        first = (_first_point(body, control, x, params), trail, rows)
        point, trail, rows = lax.while_loop(lambda c: is_going(c[0].control), trip, first)
        return trail, point.control, point.x, rows

    # The scratch may be large, so a loop with no trips does not even set it up.
    return trees.rarely(is_going(control), run, (trail, control, x, rows))


@jax.custom_batching.custom_vmap
def _roll_call(running: Array) -> tuple[Array, Array]:
    """Whether any member of a batch is running, and whether this one only waits for the others.
    Left to itself, `vmap` would hold a finished member still by copying all its rows each trip."""
    return running, jnp.asarray(False)


@_roll_call.def_vmap
def _roll_call_of_batch(size: int, is_batched: Tree, running: Array) -> Tree:
    return (_roll_call(running.any())[0], ~running), (False, True)


def _push(body: Body, run: _Run, tangents: Tree) -> Tree:
    """Forward mode is the same loop on pairs, so it can be differentiated in its turn."""
    dx, dparams, drows = tangents

    def apply(record: Tree, x: Tree, params: Tree) -> tuple[Tree, Tree]:
        at, along = zip(x, params, strict=True)
        (new, _), (dnew, doutputs) = trees.jvp_along(lambda a: body.apply(record, *a), at, along)
        return (new, dnew), doutputs

    paired = body._replace(
        start=lambda control, x, params: body.start(control, x[0], params[0]),
        decide=lambda c, scratch, x, params, hint: body.decide(c, scratch, x[0], params[0], hint),
        apply=apply,
    )
    pairs = (run.x, dx), (run.params, dparams)
    _, last, (_, dx), drows = _loop(paired, run.trail, run.control, *pairs, drows)
    return _unless_strayed(run, body.fingerprint(last), dx), drows


def _unless_strayed(run: _Run, fingerprint: Array, derivative: Tree) -> Tree:
    """If the trail could not be followed, the derivative would be wrong: make it NaN instead."""
    if run.fingerprint is None:
        return derivative
    factor = jnp.where(jnp.abs(fingerprint - run.fingerprint) <= _SAME_PATH, 1.0, jnp.nan)
    return jax.tree.map(lambda d: d * factor.astype(d.dtype), derivative)


def _pull(body: Body, pattern: Tree, run: _Run, cotangents: Tree) -> Tree:
    def reverse(args: Tree) -> tuple[Tree, None]:
        run, cotangents = args
        unchanged = (cotangents[0], trees.zeros(shapes[1]))
        is_run = body.running(run.control)
        return trees.rarely(is_run, lambda _: _reverse(body, pattern, *args), unchanged), None

    def reverse_of_reverse(args: Tree, wanted: Tree, direction: Tree) -> Tree:
        # ⟨direction, Lᵀ cotangents⟩ = ⟨L direction, cotangents⟩, and L has a reverse mode.
        def pairing(args: Tree) -> Array:
            run, cotangents = args
            pushed = _push(body, run, (*direction, jax.tree.map(jnp.zeros_like, cotangents[1])))
            products = jax.tree.map(lambda a, b: jnp.sum(a * b).astype(float), pushed, cotangents)
            return sum(jax.tree.leaves(products), jnp.zeros(()))

        return trees.pull_back(pairing, args, wanted, jnp.ones(()))

    shapes = trees.shapes_of((run.x, trees.pick(pattern, run.params)))
    (x_bar, params_bar), _ = fused(reverse, (run, cotangents), (shapes, None), reverse_of_reverse)
    return x_bar, params_bar, cotangents[1]


class _Reversal(NamedTuple):
    checkpoints: _Point  # A stack of points, each with the number of trips that led to it.
    positions: Array
    top: Array
    remaining: Array  # The trips before this one are still to be reversed.
    fingerprint: Array
    cotangents: Tree


def _reverse(body: Body, pattern: Tree, run: _Run, cotangents: Tree) -> Tree:
    """Recursive checkpointing (Griewank, 1992), with a stack in place of the recursion."""
    x_bar, rows_bar = cotangents
    first = _first_point(body, run.control, run.x, run.params)
    # Traced here, once, to learn what a tape holds.
    trip = jax.jit(lambda *args: _trip(body, *args)[:2])
    entry = (trees.shapes_of(run.x), jax.eval_shape(trip, first, run.params, run.trail)[1])
    length, depth = _buffer_sizes(body.max_trips, entry, first)

    def record(point: _Point, trips: Array) -> tuple[_Point, Tree, Array]:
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
    return _unless_strayed(run, end.fingerprint, end.cotangents)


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
