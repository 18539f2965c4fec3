"""What every memory does, and the several of a solve as one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from .._inspect.tables import Doubt
from .._layout import Layout
from .._method.equation import Constant
from .._method.method import Method
from .._trees import Record, Tree, static
from .clock import Interval, Tick

THROUGHOUT = np.float64(0), np.float64(np.inf)


class Held(NamedTuple):
    """All that a memory carries from one period to the next."""

    z: Tree = None
    past: Tree = None  # Earlier readings, newest first. For a delay, the last period's steps.
    present: Any = None  # For a delay, this period's steps.
    doubt: Doubt | None = None  # About z, if `update` reads a table.
    coming: Any = None  # With a latency, the z that has yet to take effect.
    echoes: Any = None  # For a delay, if y may jump or kink between its samples.
    n: Array | None = None  # For a delay, the number of its latest sample,
    since: Any = None  # and its offset, unless it is the only memory.
    view: Any = None  # The part of `past` and of the echoes that it reads for now, if not all.


class Memory(Record):
    layout: Layout = static()
    jump: Any
    spacing: Any  # Of its first two samples, if the clock of the solve is not its own.

    @property
    def reading_types(self) -> Tree:
        """Those of its z as the user's functions get it, unless an `update` makes another."""
        return self.layout.types

    def start(self, method: Method, first: Interval, y0: Array) -> tuple[Self, Held]:
        """This memory with its history traced, and what it holds before any sample."""
        raise NotImplementedError

    def sample(self, held: Held, tick: Tick, reading: Array, others: Tree) -> Held:
        """`others` has the z of each memory, with None for this one."""
        raise NotImplementedError

    def source(self, held: Held, offset: Array, within: Tree = THROUGHOUT) -> Any:
        """z as a pytree and a function of the time since `offset`. If z jumps at either end of a
        segment, the side that counts is the one `within` these two such times."""
        return Constant(held.z)

    def seen(self, z: Tree, y: Array) -> Tree:
        """What the user's functions get, from what `source` gives and the flat state."""
        return z

    def row(self, n: Array) -> Tree:
        """What its tables give for the n-th sample."""
        return None

    def describe(self, method: Method) -> str:
        """What a state must have been made with, for this memory to resume from it."""
        raise NotImplementedError


class Source(Record):
    """The whole z, as a function of time."""

    parts: tuple[Any, ...]
    structure: Any = static()

    def __call__(self, t: Array) -> Tree:
        return self.structure.unflatten([part(t) for part in self.parts])


class Memories(Record):
    """With none, it is a plain ODE."""

    parts: tuple[Any, ...]
    structure: Any = static()  # Of `memory`, and so of z.

    def source(self, held: Sequence[Held], offset: Array, within: Tree = THROUGHOUT) -> Source:
        pairs = zip(self.parts, held, strict=True)
        return Source(tuple(x.source(own, offset, within) for x, own in pairs), self.structure)

    def seen(self, z: Tree, y: Array) -> Tree:
        pairs = zip(self.parts, self.structure.flatten_up_to(z), strict=True)
        return self.structure.unflatten([part.seen(own, y) for part, own in pairs])

    def others(self, held: Sequence[Held], index: int, offset: Array, y: Array) -> tuple:
        pairs = enumerate(zip(self.parts, self.source(held, offset).parts, strict=True))
        return tuple(None if i == index else x.seen(z(0 * offset), y) for i, (x, z) in pairs)

    def having(self, name: str) -> list[int]:
        """The indices of those that have a `condition`, a `latency` or whatever else is named."""
        return [i for i, part in enumerate(self.parts) if getattr(part, name, None) is not None]

    def describe(self, method: Method) -> str:
        each = self.structure.unflatten([part.describe(method) for part in self.parts])
        return "memory=None" if each is None else str(each)


def flat_history(history: Any, layout: Layout) -> Callable[[Array, Array], Array]:
    """(t, y0) -> y, from a value, a function of t, or None for y0."""

    def at(t: Array, y0: Array) -> Array:
        value = history(t.astype(y0.dtype)) if callable(history) else history
        return y0 if value is None else layout.flatten(value, "history", broadcast=True)

    return at


def replaced(parts: Sequence[Tree], index: int, part: Tree) -> tuple[Tree, ...]:
    return (*parts[:index], part, *parts[index + 1 :])
