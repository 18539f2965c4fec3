"""A loop whose count is traced, with derivatives of every order at a cost that follows the count.

JAX cannot reverse a `while_loop`, and a masked `scan` costs its full length.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._trees import Tree
from .control import any_member, only_if
from .reversal import reverse
from .rules import linear, with_jvp
from .steps import Loop, LoopState, is_first_part, try_next


def run_loop(loop: Loop, count: Array, x: Tree, params: Tree, rows: Tree) -> tuple[Tree, Tree]:
    """Return x after `count` steps, and `rows` with each step's outputs added to the rows that it
    names."""

    def jvp(args: Tree, moving: Tree) -> tuple[Tree, Tree]:
        return run_loop(loop, *args), loop_tangents(loop, args, moving)

    forwards = loop.native(functools.partial(_run, loop), lambda result: _has_no_nan(result[0]))
    return with_jvp(forwards, jvp, (count, x, params, rows))


def loop_tangents(loop: Loop, args: Tree, moving: Tree) -> tuple[Tree, Tree]:
    """Return the tangents of the results of `run_loop(loop, *args)`, from the partial tree of those
    of `args`."""
    (count, x, params, rows), (_, dx, dparams, drows) = args, moving
    zeros = trees.zeros((trees.pick(loop.moves, x), rows))
    dx, drows = trees.merge((trees.pick(loop.moves, dx), drows), zeros)
    push = functools.partial(_push, loop)
    pull = functools.partial(_pull, loop, trees.pattern_of(dparams))
    return linear(push, pull, (count, x, params), (dx, dparams, drows))


def _run(loop: Loop, args: Tree) -> tuple[Tree, Tree]:
    """Do as `run_loop`, with no derivative."""
    count, _, params, _ = args

    def take_step(carry: tuple[LoopState, Tree]) -> tuple[LoopState, Tree]:
        (at, rows), wanted = carry, carry[0].i < count
        at, taken, outputs = try_next(loop, params, at, wanted)
        wanted = wanted if taken.accepted is None else taken.accepted & is_first_part(taken.part)
        return at, {k: add_row(rows[k], taken.slots[k], outputs[k], wanted) for k in rows}

    def take_steps(start: Tree) -> Tree:
        carry = LoopState.first(loop, start[0], params), start[1]
        end, rows = lax.while_loop(lambda c: any_member(c[0].i < count), take_step, carry)
        return end.x, rows

    # The warm start may be large, so a loop with no steps does not even set it up.
    return only_if(any_member(count > 0), take_steps, (args[1], args[3]))


def add_row(rows: Tree, slot: Array, row: Tree, wanted: Array) -> Tree:
    """Return the rows with one added to, if that is wanted. Adding, unlike writing, has a transpose
    that leaves the rows alone."""
    old = trees.read_row(rows, slot)
    return trees.write_row(rows, slot, trees.choose(wanted, trees.add(old, row), old))


def _paired(loop: Loop, keeps_outputs: bool) -> Loop:
    """Return the same loop on pairs of a value and its tangent. Its outputs are only the tangents,
    unless it `keeps_outputs`."""

    def solve(i: Array, cursor: Tree, warm: Tree, part: Tree, *pairs_and_wanted: Tree) -> Tree:
        x, params, wanted = pairs_and_wanted
        return loop.solve(i, cursor, warm, part, x[0], params[0], wanted)

    def apply(solved: Tree, x: Tree, params: Tree, nudge: Array | None) -> Tree:
        at, along = zip(x, params, strict=True)
        (new, outputs, finer), (dnew, doutputs, dfiner) = trees.jvp_along(
            lambda args: loop.apply(solved, *args, nudge), at, along
        )
        outputs = {k: (outputs[k], doutputs[k]) for k in outputs} if keeps_outputs else doutputs
        finer = None if nudge is None else (finer, trees.pick(loop.moves, dfiner))
        return (new, trees.pick(loop.moves, dnew)), outputs, finer

    def enter(solved: Tree, x: Tree, params: Tree) -> Tree:
        (at, along), own = zip(x, params, strict=True), loop.enter
        assert own is not None
        new, dnew = trees.jvp_along(lambda args: own(solved, *args), at, along)
        return new, trees.pick(loop.moves, dnew)

    demand = loop.demand
    return loop._replace(
        start=lambda x, params: loop.start(x[0], params[0]),
        solve=solve,
        apply=apply,
        moves=(loop.moves, loop.moves),
        demand=demand and (lambda params: demand(params[0])),
        enter=loop.enter and enter,
        tangents=(loop.tangents, loop.moves),
    )


def _push(loop: Loop, fixed: Tree, operand: Tree) -> Tree:
    """Return the tangents of x and of the rows. Forward mode is a loop too, so it can be
    differentiated in its turn."""
    (count, x, params), (dx, dparams, drows) = fixed, operand
    (_, dx), drows = run_loop(_paired(loop, False), count, (x, dx), (params, dparams), drows)
    return dx, drows


def _pull(loop: Loop, pattern: Tree, fixed: Tree, cotangents: Tree) -> Tree:
    """Return the cotangents of the first x, of the `pattern` of the parameters, and of the rows."""

    def backwards(args: Tree) -> Tree:
        return reverse(loop, pattern, *args[0], *args[1])

    def change(args: Tree, moving: Tree) -> Tree:
        """Return the tangent of a pull-back.

        d(Lᵀλ) is the gradient of ⟨dλ, result⟩ + ⟨λ, d result⟩, which reverses the pairs.
        """
        ((count, x, params), (x_bar, rows_bar)), ((_, dx, dparams), dcotangents) = args, moving
        dx = trees.merge(trees.pick(loop.moves, dx), trees.zeros(trees.pick(loop.moves, x)))
        dx_bar, drows_bar = trees.merge(dcotangents, trees.zeros(args[1]))
        given = (dx_bar, x_bar), {k: (drows_bar[k], rows_bar[k]) for k in rows_bar}
        pairs = count, (x, dx), (params, dparams)
        x_bars, params_bars, _ = _pull(_paired(loop, True), (pattern, None), pairs, given)
        return x_bars[0], params_bars[0]

    def pairing(direction: Tree, args: Tree) -> Array:
        fixed, cotangents = args
        pushed = _push(loop, fixed, (*direction, trees.zeros(cotangents[1])))
        products = jax.tree.map(lambda a, b: jnp.sum(a * b).astype(float), pushed, cotangents)
        return sum(jax.tree.leaves(products), jnp.zeros(()))

    def jvp(args: Tree, moving: Tree) -> tuple[Tree, Tree]:
        # To reverse a reversal: ⟨direction, Lᵀ cotangents⟩ = ⟨L direction, cotangents⟩, and the
        # loop on the right has a reverse mode.
        wanted = trees.pattern_of(moving)
        return _pull(loop, pattern, *args)[:2], linear(
            change,
            lambda args, direction: trees.pull_back(
                functools.partial(pairing, direction), args, wanted, jnp.ones(())
            ),
            args,
            moving,
        )

    return *with_jvp(loop.native(backwards, _has_no_nan), jvp, (fixed, cotangents)), cotangents[1]


def _has_no_nan(tree: Tree) -> Array:
    """Return whether a pass has succeeded. A step that fails leaves NaN in all that follows from
    it."""
    return ~trees.any_leaf(jnp.isnan, tree)
