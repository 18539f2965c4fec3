"""The switches of a field, locked at their levels or let go."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._inspect.closure import Closure
from .._inspect.switches import FREE, Choice, Kinds, Switching, may_switch, switching
from .._method.equation import Field
from .._trees import Record, static


class Switches(Record):
    """Those of f, and then those of any integrand."""

    parts: tuple[Switching, ...] = static()

    @classmethod
    def of(cls, field: Field, y: Array, most_kinks: int) -> "Switches | None":
        """If there are more kinks than that, they are all left out."""

        def value(fn: Closure, start: Array, held: Any, t: Array, y: Array) -> Array:
            return fn(start + t, y, held(t))

        t = jnp.zeros_like(field.start)
        each = [_arguments(field, t, y, i) for i in range(1 + (field.integrand is not None))]
        traced = [Closure.of(value, *args) for args in each]
        if not any(may_switch(fn.jaxpr) for fn in traced):
            return None
        flags = [[False] * (len(jax.tree.leaves(args)) - 2) + [True, True] for args in each]
        found = cls(tuple(map(switching, traced, flags, [most_kinks > 0] * len(each))))
        if found.kinds.is_kink.sum() > most_kinks:
            return cls.of(field, y, most_kinks=0)
        return found if found.kinds.size else None

    @property
    def kinds(self) -> Kinds:
        return Kinds.joined([part.kinds for part in self.parts])

    def locked(self, field: Field, t: Array, y: Array, part: int) -> Array:
        assert field.levels is not None
        args, levels = _arguments(field, t, y, part), self._split(field.levels)[part]
        return self.parts[part](args, _unless_free, levels)[0]

    def read(self, field: Field, t: Array, y: Array) -> tuple[Array, Array]:
        """Their arguments and their levels."""
        levels = jnp.full(self.kinds.size, FREE) if field.levels is None else field.levels
        return self._read(field, t, y, _unless_free, levels)

    def settle(self, field: Field, t: Array, y: Array, *before: Array) -> tuple[Array, Array]:
        """The same, given the levels, arguments and slack from before. See `kept`."""
        rows = jnp.stack(before, 1)
        arguments, levels = self._read(field, t, y, lambda rows, *now: kept(*rows.T, *now), rows)
        return arguments, jnp.where(self.kinds.is_hidden, FREE, levels)

    def _read(self, field: Field, t: Array, y: Array, choice: Choice, rows: Array) -> Any:
        pairs = enumerate(zip(self.parts, self._split(rows), strict=True))
        seen = [part(_arguments(field, t, y, i), choice, own)[1] for i, (part, own) in pairs]
        return tuple(jnp.concatenate(seen).T)

    def _split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, [self.parts[0].kinds.size])[: len(self.parts)]


def kept(level: Array, before: Array, slack: Array, argument: Array, own: Array) -> Array:
    """A level is kept for as long as its argument does not jump. On a switch, it is only rounding
    that would decide the level afresh."""
    return jnp.where((jnp.abs(argument - before) <= slack) & (level != FREE), level, own)


def _unless_free(level: Array, argument: Array, own: Array) -> Array:
    return jnp.where(level == FREE, own, level)


def _arguments(field: Field, t: Array, y: Array, part: int) -> tuple[Any, ...]:
    fn = (field.f, field.integrand)[part]
    assert fn is not None
    return fn._replace(checks=None), field.start, field.held, t, y
