"""The unknowns of a periodic orbit: the independent state just before a sample, as one vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _trees as trees
from .._driver.records import Carry, Problem
from .._inspect.dependence import entries_read
from .._layout import Layout
from .._memory.sampled import updating
from .._trees import Tree


class Unknowns(NamedTuple):
    floats: Layout | None  # Of the inexact leaves of z, if any is read before it is replaced.
    read: np.ndarray  # Which of their entries are.
    counters: list[int]  # The other leaves that are.

    @classmethod
    def of(cls, problem: Problem, start: Carry) -> "Unknowns":
        z = _z(start.held)
        pairs = list(
            zip(jax.tree.leaves(z), jax.tree.leaves(_still_read(problem, start)), strict=True)
        )
        counters = [i for i, (x, m) in enumerate(pairs) if m.any() and not trees.is_inexact(x)]
        parts = [
            np.tile(m.ravel(), 1 + jnp.iscomplexobj(x)) for x, m in pairs if trees.is_inexact(x)
        ]
        read = np.flatnonzero(np.concatenate([[], *parts]))
        return cls(Layout.of(trees.inexact_part(z)) if read.size else None, read, counters)

    def take(self, y: Array, held: Sequence[Any]) -> Array:
        parts = [y, *(x.past.ravel() for x in held if x.past is not None)]
        if self.floats is not None:
            parts.append(self._flat_z(held)[self.read].astype(y.dtype))
        return jnp.concatenate(parts)

    def put(self, carry: Carry, x: Array) -> Carry:
        before: Sequence[Any] = carry.held
        sizes = [carry.point.y.size, *(0 if x.past is None else x.past.size for x in before)]
        (y, *pasts, own), z = jnp.split(x, np.cumsum(sizes)), _z(carry.held)
        if self.floats is not None:
            flat = self._flat_z(carry.held).at[self.read].set(own.astype(self.floats.dtype))
            new = trees.merge(self.floats.unflatten(flat), z)
            z = jax.tree.map(lambda new, old: new.astype(old.dtype), new, z)
        held = tuple(
            old._replace(z=new, past=None if old.past is None else past.reshape(old.past.shape))
            for old, new, past in zip(before, z, pasts, strict=True)
        )
        return carry._replace(point=carry.point._replace(y=y), held=held)

    def counters_agree(self, first: Sequence[Any], second: Sequence[Any]) -> Array:
        before, after = jax.tree.leaves(_z(first)), jax.tree.leaves(_z(second))
        return ~trees.any_leaf(lambda x: x, [before[i] != after[i] for i in self.counters])

    def _flat_z(self, held: Sequence[Any]) -> Array:
        assert self.floats is not None
        return self.floats.flatten(trees.inexact_part(_z(held)), "z")


def _z(held: Sequence[Any]) -> tuple[Tree, ...]:
    return tuple(x.z for x in held)


def _still_read(problem: Problem, start: Carry) -> list[Tree]:
    """A clock replaces its z at once, so only the updates up to its own can read the old one. That
    of an event or a latency lasts for a while, and anything can read it."""
    held: Sequence[Any] = start.held
    memory, z = problem.memory, _z(held)
    lasting = [*problem.events, *memory.stopping]
    masks = [jax.tree.map(lambda x: np.zeros(x.shape, bool), part) for part in z]

    def note(readings: list[Tree], among: list[int]) -> None:
        for i in among:
            masks[i] = jax.tree.map(np.logical_or, masks[i], readings[i])

    for fn in (
        [problem.equation.f, *(x.condition for x in memory.triggers.values())] if lasting else ()
    ):
        note(entries_read(fn, (0, 0), z), lasting)
    for i, part in updating(memory).items():
        seen = part.lagged(held[i].past, start.point.y)
        *others, own = entries_read(part.update, (0, 0, seen), [*z[:i], *z[i + 1 :], z[i]])
        later = [] if i in problem.events else [*range(i, len(z))]
        note([*others[:i], own, *others[i:]], lasting + later)
    return masks
