"""The field y′ = f(t, y, z) between two stops, with the switches in it that can be locked.

A *switch* is an operation such as `>` or `floor` that makes f jump or kink. Locked at its *level*,
it gives the same answer whatever its argument does, so f is smooth across a step.
"""

import collections
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inspect.closure import Closure
from .._inspect.features import POLE, ROOT
from .._inspect.noise import with_noise
from .._inspect.primitives import Moves, Use
from .._inspect.sites import FREE, SWITCH, Kinds, Look, Seen, Site, joined
from .._inspect.survey import Survey
from .._trees import Record, Tree, any_leaf, irregular, static
from .linalg import eps_of
from .mass import Consistent, Mass, consistent, slope

_FEW_ENTRIES, _SOME_KINKS, _MOST_KINKS = 8, 512, 2048


class Switches(Record):
    """The switches and the features of f, and then those of any integrand. It is false if there are
    none."""

    parts: tuple[Site, ...] = static()

    @classmethod
    def of(cls, field: "Field", y: Array, most_kinks: int, use: Use = Use.NOT) -> "Switches":
        """Find the switches of a field. If it has more than `most_kinks` kinks, it keeps those that
        may well make a lone pulse: the ones in a short array, and failing that only those in
        time."""

        def value(fn: Closure, start: Array, held: Any, t: Array, y: Array) -> Array:
            return fn(start + t, y, held(t))

        t = jnp.zeros_like(field.start)
        each = [_arguments(field, t, y, i) for i in range(1 + (field.integrand is not None))]
        traced = [Closure.of(value, *args) for args in each]
        ladder = [
            (lambda moves, count: True, most_kinks),
            (lambda moves, count: Moves.STATE not in moves or count <= _FEW_ENTRIES, _SOME_KINKS),
            (lambda moves, count: Moves.STATE not in moves, _MOST_KINKS),
        ]
        for takes_kink, most in [*(ladder if most_kinks else []), (lambda *_: False, 0)]:
            survey = functools.partial(Survey(takes_kink), use=use | Use.VALUE | Use.SLOPE)
            found = cls(tuple(survey(fn, _moves_of(fn)) for fn in traced))
            if found.kinds.is_kink.sum() <= most:
                break
        return found if found.kinds.size or found.features else NO_SWITCHES

    def __bool__(self) -> bool:
        return bool(self.parts)

    @functools.cached_property
    def kinds(self) -> Kinds:
        return Kinds.joined(part.kinds for part in self.parts)

    @property
    def features(self) -> collections.Counter[str]:
        """How many features there are of each kind."""
        return sum((part.features for part in self.parts), collections.Counter[str]())

    @property
    def can_flip(self) -> bool:
        """Whether any switch can be crossed. An equality never is."""
        return not self.kinds.is_equality.all()

    def locked(self, field: "Field", t: Array, y: Array, part: int) -> Array:
        """Return f (`part` 0) or the integrand (`part` 1), with its switches locked."""
        assert field.levels is not None
        args, levels = _arguments(field, t, y, part), self._split(field.levels)[part]
        return self.parts[part].run(args, Look(_unless_free, frozenset()), levels)[0]

    def observe(self, field: "Field", t: Array, y: Array, wanted: frozenset[str]) -> Seen:
        """Return what the `wanted` kinds of switch and feature show at a point."""
        levels = jnp.full(self.kinds.size, FREE) if field.levels is None else field.levels
        return self._seen(field, t, y, Look(_unless_free, wanted), levels)

    def read(self, field: "Field", t: Array, y: Array) -> tuple[Array, Array]:
        """Return the arguments and the levels of the switches at a point."""
        return _columns(self.observe(field, t, y, frozenset({SWITCH})))

    def settle(self, field: "Field", t: Array, y: Array, *before: Array) -> tuple[Array, Array]:
        """Return the arguments and the levels, given the levels, arguments and slack from before.
        See `kept`."""
        look = Look(lambda rows, *now: kept(*rows.T, *now), frozenset({SWITCH}))
        return _columns(self._seen(field, t, y, look, jnp.stack(before, 1)))

    def with_equalities_free(self, levels: Array) -> Array:
        """Return the levels for a step. Nothing watches an equality, so it must be let go if it is
        to end."""
        is_equality = self.kinds.is_equality
        return jnp.where(is_equality, FREE, levels) if is_equality.any() else levels

    def just_after(self, field: "Field", t: Array, y: Array, moment: Array) -> Array:
        """Return the levels that hold for a while. At one instant an equality may hold, or an
        argument be zero, only in passing. So those are read a `moment` along the flow, as are any
        that are free."""
        levels = jnp.full(self.kinds.size, FREE) if field.levels is None else field.levels
        levels = self.with_equalities_free(levels)
        along = y + moment.astype(y.dtype) * field._replace(levels=levels).slope(t, y)
        aside = y + eps_of(y) ** 0.5 * (jnp.abs(y) + 1) * irregular(y.shape, y.dtype)
        is_open = (levels == 0) & ~self.kinds.is_staircase
        opened = field._replace(levels=jnp.where(is_open, FREE, levels))
        read = functools.partial(self.read, opened, t + moment)
        arguments, later = field.f.map(read, jnp.stack([along, aside]))
        return jnp.where(self.kinds.may_rest & (arguments == 0).all(axis=0), 0, later[0])

    def defined_at(self, field: "Field", t: Array, y: Array) -> "Field":
        """Return the field with its equalities let go if it is undefined with them locked. One that
        holds only in passing may be what keeps f from 0/0."""
        if field.levels is None or not self.kinds.is_equality.any():
            return field
        fixed, t, y = lax.stop_gradient((field, t, y))
        # In a branch that is not taken, only a derivative meets it.
        seen = self.observe(fixed, t, y, frozenset({POLE, ROOT}))
        is_defined = jnp.isfinite(fixed.rates(t, y)).all()
        is_defined &= ~any_leaf(lambda rows: rows[:, 0] == 0, seen)
        return field._replace(
            levels=jnp.where(is_defined, field.levels, self.with_equalities_free(field.levels))
        )

    def _seen(self, field: "Field", t: Array, y: Array, look: Look, rows: Array) -> Seen:
        pairs = enumerate(zip(self.parts, self._split(rows), strict=True))
        return joined(
            part.run(_arguments(field, t, y, i), look, own)[1] for i, (part, own) in pairs
        )

    def _split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, [self.parts[0].kinds.size])[: len(self.parts)]


def kept(level: Array, before: Array, slack: Array, argument: Array, own: Array) -> Array:
    """Return the old level if its argument has not jumped, and else the new one. On a switch, it is
    only rounding that would decide the level afresh."""
    return jnp.where((jnp.abs(argument - before) <= slack) & (level != FREE), level, own)


def _unless_free(level: Array, argument: Array, own: Array) -> Array:
    return jnp.where(level == FREE, own, level)


def _columns(seen: Seen) -> tuple[Array, Array]:
    rows = seen.get(SWITCH, np.zeros((0, 2)))
    return jnp.asarray(rows[:, 0]), jnp.asarray(rows[:, 1])


def _moves_of(fn: Closure) -> list[Moves]:
    return [Moves.NOT] * (len(fn.types) - 2) + [Moves.TIME, Moves.STATE]


NO_SWITCHES = Switches(())


class Constant(NamedTuple):
    """A z that is held, as a function of time."""

    z: Tree

    def __call__(self, t: Array) -> Tree:
        return self.z


class Field(NamedTuple):
    """The right side of the equation, on flat states, with t counted from `start`."""

    f: Closure  # f(t, y, z)
    linear_solve: Closure | None
    start: Array
    held: Tree  # A pytree that is called with t, and returns z.
    integrand: Closure | None = None  # Like f, for components of the state that nothing reads.
    switches: Switches = NO_SWITCHES
    levels: Array | None = None  # The levels at which the switches are locked, if they are.
    mass: Mass | None = None  # Only a singular mass matrix is kept apart from f.
    noise: Array | None = None  # If given, every sum in f is perturbed by about this many ε.

    def __call__(self, t: Array, y: Array) -> Array:
        """Return f."""
        if self.noise is not None:
            return with_noise(self._replace(noise=None).__call__, self.noise, t, y)
        if self.levels is not None:
            return self.switches.locked(self, t, y, 0)
        return self.f(self.start + t, y, self.held(t))

    def accrual(self, t: Array, y: Array) -> Array:
        """Return the integrand."""
        if self.noise is not None:
            return with_noise(self._replace(noise=None).accrual, self.noise, t, y)
        if self.levels is not None:
            return self.switches.locked(self, t, y, 1)
        assert self.integrand is not None
        return self.integrand(self.start + t, y, self.held(t))

    def with_accrual(self, of_y: Array, t: Array, y: Array) -> Array:
        """Append any integrand to a vector that has an entry for each component of y."""
        return jnp.concatenate([of_y, *([self.accrual(t, y)] if self.integrand else [])])

    def rates(self, t: Array, y: Array) -> Array:
        """Return f, followed by any integrand."""
        return self.with_accrual(self(t, y), t, y)

    def slope(self, t: Array, y: Array) -> Array:
        """Return y′, which is f unless there are constraints."""
        return self(t, y) if self.mass is None else slope(self.mass, self.__call__, t, y)

    def consistent(self, t: Array, y: Array, wanted: Array | bool = True) -> Consistent:
        """Return the state near y that meets the constraints of a singular mass matrix."""
        assert self.mass is not None
        return consistent(self.mass, self.__call__, self.start, t, y, wanted)


def _arguments(field: Field, t: Array, y: Array, part: int) -> Any:
    """Return the arguments of the `Site` of f (`part` 0), or of the integrand (`part` 1)."""
    fn = (field.f, field.integrand)[part]
    assert fn is not None
    return fn._replace(checks=None), field.start, field.held, t, y
