"""A loop of steps, and how one step is taken forwards or a cotangent is pulled back through it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._trees import Tree
from .control import any_member, only_if
from .division import Demand, Pace, judged


class Part(NamedTuple):
    """A part of a step whose whole length counts as 1."""

    lower: Array
    upper: Array
    whole: Tree = None  # That step as it was solved, if it has been.


class Loop(NamedTuple):
    """Each step has two halves. `solve` iterates, and has no derivative. `apply` has one."""

    # (x, params) -> (a cursor, which says which step is next, and a warm start for `solve`)
    start: Callable[..., tuple[Tree, Tree]]
    # (i, cursor, warm start, a part or None for all, x, params, whether it is wanted)
    # -> (cursor, warm start, solved, the slot of each output)
    solve: Callable[..., Tree]
    # (solved, x, params, nudge) -> (x, outputs, x by a finer rule unless the nudge is None)
    apply: Callable[..., tuple[Tree, Tree, Tree]]
    moves: Tree  # The pattern of the leaves of x that have derivatives.
    most_steps: int
    native: Callable[..., Callable]  # Wraps each pass, given a test that it did not fail.
    # If steps may be divided, this gives the demand from the params.
    demand: Callable[[Tree], Demand] | None = None
    # (solved, x, params) -> x, after what happens at the start of a step and takes no time
    enter: Callable[..., Tree] | None = None
    tangents: Tree = None  # The pattern of the leaves of x that are derivatives.

    @property
    def divides(self) -> bool:
        """Whether the loop divides its steps on the way forwards, as it does for a tangent."""
        return self.demand is not None and self.tangents is not None


class LoopState(NamedTuple):
    """The state of a loop between two attempts. The members of a batch share the two counts."""

    attempts: Array
    i: Array
    cursor: Tree
    warm: Tree
    x: Tree
    pace: Pace | None

    @classmethod
    def first(cls, loop: Loop, x: Tree, params: Tree) -> "LoopState":
        zero, scratch = jnp.zeros((), int), loop.start(*lax.stop_gradient((x, params)))
        pace = Pace.first(trees.pick(loop.tangents, x)) if loop.divides else None
        return cls(zero, zero, *scratch, x, pace)


class Taken(NamedTuple):
    """An attempt, as a tape keeps it."""

    x: Tree  # The state once the step has been entered.
    solved: Tree
    outside: Tree  # x before that, if the loop has an `enter`.
    slots: dict[str, Array]
    accepted: Array | None  # It is None in a loop that rejects nothing.
    i: Array
    cursor: Tree
    part: Part | None


def try_next(
    loop: Loop, params: Tree, at: LoopState, wanted: Array
) -> tuple[LoopState, Taken, Tree]:
    """Take the next step, or try a part of it. Returns the new state, the entry for a tape, and the
    outputs."""
    pace, part, nudge = at.pace, None, None
    if pace is not None and loop.demand is not None:
        demand, wanted = loop.demand(params), wanted & (pace.done < 1)
        part, nudge = Part(pace.done, pace.reach), pace.nudge(demand)
    cursor, warm, solved, slots = loop.solve(at.i, at.cursor, at.warm, part, at.x, params, wanted)
    inside = loop.enter(solved, at.x, params) if loop.enter else at.x
    x, outputs, finer = loop.apply(solved, inside, params, nudge)
    taken = Taken(
        inside, solved, loop.enter and at.x, slots, None, at.i, loop.demand and at.cursor, part
    )
    if pace is None:
        x = trees.choose(wanted, x, at.x)
        return LoopState(at.attempts + 1, at.i + 1, cursor, warm, x, None), taken, outputs

    before, own, finer = (trees.pick(loop.tangents, tree) for tree in (inside, x, finer))
    none = jax.tree.map(lambda _: False, own)
    new, accepted, tangents = judged(pace, demand, before, own, finer, none)
    pace, accepted = trees.choose(wanted, new, pace), accepted & wanted
    x = trees.choose(accepted, trees.merge(tangents, x), at.x)
    cursor = trees.choose(accepted & (pace.done == 1), cursor, at.cursor)
    # A member of a batch waits at the end of the step for the others.
    is_over = ~any_member(wanted & (pace.done < 1))
    pace = trees.choose(is_over, pace.for_next_step(), pace)
    place = LoopState(at.attempts + 1, at.i + is_over.astype(int), cursor, warm, x, pace)
    return place, taken._replace(accepted=accepted), outputs


def is_first_part(part: Part | None) -> Array:
    """Return whether a part starts its step. What happens at the start, and the outputs, belong to
    that part."""
    return jnp.asarray(True) if part is None else part.lower == 0


class Cotangents(NamedTuple):
    """The state of reverse mode between two steps."""

    x: Tree
    params: Tree  # The cotangents of the params, summed over the steps so far.
    pace: Pace | None  # The pace as the latest step left it.


def pulled_back(
    loop: Loop, params: Tree, rows_bar: Tree, taken: Taken, old: Cotangents, wanted: Array
) -> Cotangents:
    """Return the cotangents before a step, from those after it."""
    outputs_bar = {name: trees.read_row(rows_bar[name], taken.slots[name]) for name in rows_bar}
    pattern = loop.moves, trees.pattern_of(old.params)

    def through(start: Tree, part: Part | None, after: Tree, nudge: Array | None) -> Tree:
        """Pull the cotangents `after` a part back through it: by the step's own rule, or if there
        is a `nudge` by the finer one."""

        def apply(args: Tree) -> Tree:
            own, outputs, finer = loop.apply(start[1], *args, nudge)
            return trees.pick(loop.moves, own if nudge is None else finer), outputs

        given = after[0], trees.choose(is_first_part(part), outputs_bar, trees.zeros(outputs_bar))
        x_bar, params_bar = trees.pull_back(apply, (start[0], params), pattern, given)
        return x_bar, trees.add(after[1], params_bar)

    if loop.demand is None:
        new = Cotangents._make((*through(taken[:2], None, old[:2], None), None))
    else:
        new = _in_parts(loop, params, through, taken, old, wanted)
    if (enter := loop.enter) is not None:

        def entered(args: Tree) -> Tree:
            return trees.pick(loop.moves, enter(taken.solved, *args))

        x_bar, params_bar = trees.pull_back(entered, (taken.outside, params), pattern, new.x)
        new = new._replace(x=x_bar, params=trees.add(new.params, params_bar))
    return trees.choose(wanted, new, old)


def _in_parts(
    loop: Loop, params: Tree, through: Callable, taken: Taken, old: Cotangents, wanted: Array
) -> Cotangents:
    """Pull cotangents back through a step in as many parts as they need. The parts go from its end
    to its start, and the first to be tried is all of it."""
    assert loop.demand is not None and old.pace is not None
    demand, (first, last, _) = loop.demand(params), taken.part or Part(jnp.zeros(()), jnp.ones(()))

    def attempt_part(state: Tree) -> Tree:
        pace, after, start = state
        lower = jnp.where(pace.reach == 1, first, last - pace.reach * (last - first))
        part, is_running = Part(lower, last - pace.done * (last - first)), pace.done < 1
        is_new = is_running & (pace.reach - pace.done < 1) & ~pace.is_nudged
        start = only_if(is_new, lambda _: _solved_again(loop, params, taken, part, is_new), start)
        own = through(start, part, after, None)
        finer = through(start, part, after, pace.nudge(demand))
        of_x = trees.pattern_of(own[0]), jax.tree.map(lambda _: False, own[1])
        new, accepted, entries = judged(pace, demand, after, own, finer, of_x)
        new = new._replace(done=jnp.where(is_running, new.done, 1))
        return new, trees.choose(accepted & is_running, entries, after), start

    pace = old.pace.for_next_step()
    state = pace._replace(done=jnp.where(wanted, 0.0, 1.0)), old[:2], taken[:2]
    pace, new, _ = lax.while_loop(lambda x: any_member(x[0].done < 1), attempt_part, state)
    return Cotangents(new[0], new[1], pace)


def _solved_again(loop: Loop, params: Tree, taken: Taken, part: Part, wanted: Array) -> Tree:
    """Return x at the start of a part, and that part solved. One step leads there, which is
    accurate since it is shorter than the one that was taken."""

    def take(carry: Tree, portion: Part) -> Tree:
        (warm, x, _), portion = carry, portion._replace(whole=taken.solved)
        has_length = wanted & (portion.upper > portion.lower)
        _, warm, solved, _ = loop.solve(taken.i, taken.cursor, warm, portion, x, params, has_length)
        following = trees.choose(has_length, loop.apply(solved, x, params, None)[0], x)
        return (warm, following, (x, solved)), None

    first = taken.part.lower if taken.part else jnp.zeros(())
    portions = Part(jnp.stack([first, part.lower]), jnp.stack([part.lower, part.upper]))
    start = loop.start(taken.x, params)[1], taken.x, taken[:2]
    return lax.scan(take, start, portions)[0][2]
