"""What every memory does. On its own it is `memory=None`: a plain ODE."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jax import Array
from jax.tree_util import Partial

from .._inspect.tables import Doubt
from .._integrate.buffers import Buffer
from .._layout import Layout
from .._method.method import Method
from .._trees import Record, Tree
from .clock import Interval


class Held(NamedTuple):
    """All that a memory carries from one period to the next."""

    z: Tree = None
    past: Tree = None  # Earlier readings, newest first. For a delay, the last period's steps.
    present: Buffer | None = None  # For a delay, this period's steps.
    doubt: Doubt | None = None  # About z, if `update` reads a table.


class Memory(Record):
    def start(self, method: Method, args: Any, first: Interval, y0: Array) -> tuple[Self, Held]:
        """This memory with the user's functions traced, and what it holds before any sample."""
        return self, Held()

    def sample(self, held: Held, n: Array, t: Array, reading: Array) -> Held:
        return held

    def source(self, held: Held, n: Array) -> Partial:
        """z as a function of the time since the n-th sample."""
        return constant(held.z)

    def describe(self, method: Method) -> str:
        """What a state must have been made with, for this memory to resume from it."""
        return "memory=None"


def constant(z: Tree) -> Partial:
    return Partial(_constant, z)


def _constant(z: Tree, t: Array) -> Tree:
    return z


def flat_history(history: Any, layout: Layout) -> Callable[[Array, Array], Array]:
    """(t, y0) -> y, from a value, a function of t, or None for y0."""

    def at(t: Array, y0: Array) -> Array:
        value = history(t.astype(y0.dtype)) if callable(history) else history
        return y0 if value is None else layout.flatten(value, "history", broadcast=True)

    return at
