"""Two ways for a CPU to get through a batch without leaving one native function."""

import jax
from jax import Array, lax

from .. import _trees as trees
from .._autodiff.rules import Axes, Flat
from .batch_last import Rules, evaluate_batch_last

# LLVM writes out a shorter loop over the members, and then does not vectorise it.
GROUP = 64
_VECTOR = 8


def in_turns(fn: Flat, axes: Axes) -> Flat:
    """`jax.vmap`, one member after another."""

    def run(*args: Array) -> list[Array]:
        members = [None if a is None else x for x, a in zip(args, axes, strict=True)]
        return lax.map(lambda member: list(fn(*trees.merge(member, list(args)))), members)

    return run


def in_groups(shortcut: Flat, fn: Flat, axes: Axes, rules: Rules) -> Flat:
    """The same, but groups of members first try `shortcut` side by side. Its last result says
    whether it served. Where it did not, that member alone runs `fn`, and keeps no other waiting."""

    def run_group(*args: Array) -> list[Array]:
        return evaluate_batch_last(jax.make_jaxpr(jax.vmap(shortcut, axes))(*args), args, rules)

    def finish(*values: Array) -> list[Array]:
        args, (*results, served) = values[: len(axes)], values[len(axes) :]
        return lax.cond(served, lambda: results, lambda: list(fn(*args)))

    def run(*args: Array) -> list[Array]:
        size = len(args[axes.index(0)])
        count = -(-size // GROUP)
        width = _VECTOR * -(-size // (count * _VECTOR))
        pairs = zip(args, axes, strict=True)
        groups = [x if a is None else trees.in_chunks(x, count, width) for x, a in pairs]
        tried = [lax.collapse(y, 0, 2)[:size] for y in in_turns(run_group, axes)(*groups)]
        return list(in_turns(finish, (*axes, *[0] * len(tried)))(*args, *tried))

    return run
