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
from .reversal import Loop, reverse
from .rules import linear, with_jvp


def run(loop: Loop, count: Array, x: Tree, params: Tree, rows: Tree) -> tuple[Tree, Tree]:
    """x after `count` steps, and `rows` with each step's outputs added to the rows it names."""

    def jvp(args: Tree, moving: Tree) -> tuple[Tree, Tree]:
        return run(loop, *args), tangents(loop, args, moving)

    forwards = loop.native(functools.partial(_run, loop), lambda result: _has_no_nan(result[0]))
    return with_jvp(forwards, jvp, (count, x, params, rows))


def tangents(loop: Loop, args: Tree, moving: Tree) -> tuple[Tree, Tree]:
    """Those of the results of `run(loop, *args)`, from the partial tree of those of `args`."""
    (count, x, params, rows), (_, dx, dparams, drows) = args, moving
    zeros = trees.zeros((trees.pick(loop.moves, x), rows))
    dx, drows = trees.merge((trees.pick(loop.moves, dx), drows), zeros)
    push = functools.partial(_push, loop)
    pull = functools.partial(_pull, loop, trees.pattern_of(dparams))
    return linear(push, pull, (count, x, params), (dx, dparams, drows))


def _run(loop: Loop, args: Tree) -> tuple[Tree, Tree]:
    count, _, params, _ = args

    def take_step(carry: Tree) -> Tree:
        i, scratch, x, rows = carry
        wanted = i < count
        scratch, solved, slots = loop.solve(i, scratch, x, params, wanted)
        following, outputs = loop.apply(solved, x, params)
        rows = {name: add_row(rows[name], slots[name], outputs[name], wanted) for name in rows}
        return i + 1, scratch, trees.choose(wanted, following, x), rows

    def take_steps(start: Tree) -> Tree:
        carry = (jnp.zeros_like(count, shape=()), loop.start(start[0], params), *start)
        return lax.while_loop(lambda c: any_member(c[0] < count), take_step, carry)[2:]

    # The scratch may be large, so a loop with no steps does not even set it up.
    return only_if(any_member(count > 0), take_steps, (args[1], args[3]))


def add_row(rows: Tree, slot: Array, row: Tree, wanted: Array) -> Tree:
    """Adding, unlike writing, has a transpose that leaves the rows alone."""
    old = trees.read_row(rows, slot)
    return trees.write_row(rows, slot, trees.choose(wanted, trees.add(old, row), old))


def _push(loop: Loop, fixed: Tree, operand: Tree) -> Tree:
    """Forward mode is the same loop on pairs, so it can be differentiated in its turn."""
    (count, x, params), (dx, dparams, drows) = fixed, operand

    def apply(solved: Tree, x: Tree, params: Tree) -> tuple[Tree, Tree]:
        at, along = zip(x, params, strict=True)
        (new, _), (dnew, doutputs) = trees.jvp_along(lambda a: loop.apply(solved, *a), at, along)
        return (new, trees.pick(loop.moves, dnew)), doutputs

    paired = loop._replace(
        start=lambda x, params: loop.start(x[0], params[0]),
        solve=lambda i, scratch, x, params, wanted: loop.solve(i, scratch, x[0], params[0], wanted),
        apply=apply,
        moves=(loop.moves, loop.moves),
    )
    (_, dx), drows = run(paired, count, (x, dx), (params, dparams), drows)
    return dx, drows


def _pull(loop: Loop, pattern: Tree, fixed: Tree, cotangents: Tree) -> Tree:
    """Reverse mode, onto the `pattern` of the parameters."""

    def backwards(args: Tree) -> Tree:
        return reverse(loop, pattern, *args[0], *args[1])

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
            loop.native(lambda args, moving: trees.jvp_along(backwards, args, moving)[1]),
            lambda args, direction: trees.pull_back(
                functools.partial(pairing, direction), args, wanted, jnp.ones(())
            ),
            args,
            moving,
        )

    return *with_jvp(loop.native(backwards, _has_no_nan), jvp, (fixed, cotangents)), cotangents[1]


def _has_no_nan(tree: Tree) -> Array:
    """A step that fails leaves NaN in all that follows from it."""
    return ~trees.any_leaf(jnp.isnan, tree)
