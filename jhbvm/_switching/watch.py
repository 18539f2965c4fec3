"""What a march watches: the switches of f, and then the conditions of its events.

A condition is a switch too, with its sign for a level. The difference is in what follows a
crossing: a switch changes level and the march goes on, while an event ends the march.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inspect.closure import Closure
from .._inspect.sites import FREE, Kinds
from .._method.field import Field, Switches, kept
from .._method.linalg import eps_of
from .._method.mass import Consistent, consistent
from .._trees import Record, static
from .saltation import delay_of_event


class Sides(NamedTuple):
    """Where each argument was, at the end of the latest step."""

    levels: Array
    arguments: Array
    slack: Array  # How far it may seem to move with no step, if it has not jumped.
    stalls: Array  # How many times it has crossed since it last got clear, signed as the last.


class Watch(Record):
    """The conditions and the switches that steps land on."""

    conditions: tuple[Closure, ...]
    sense: Array  # 1, or −1 if time runs backwards.
    within: tuple[Switches, ...]  # The switches and features of each condition.
    directions: tuple[int, ...] = static()
    room: int = static()  # How many marks a march may make, for what a replay cannot work out.
    switches: int = static(default=0)  # How many are followed: all of those of the field, or none.
    has_small_levels: bool = static(default=True)  # Whether none of them is a staircase.
    atol: Array | None = None  # A change in y that is too small to matter, if any switch is a kink.
    is_recorded: bool = static(default=False)

    @property
    def is_event(self) -> np.ndarray:
        """Which of the arguments that it watches are conditions, and not switches."""
        return np.arange(self.switches + len(self.conditions)) >= self.switches

    def unknown_sides(self) -> Sides:
        """Return the sides before the first step, when no level has been read."""
        zeros = jnp.zeros(len(self.is_event))
        return Sides(zeros + FREE, zeros, zeros, zeros.astype(int))

    def locked(self, field: Field, levels: Array) -> Field:
        """Return the field locked at these levels, if its switches are followed."""
        return field._replace(levels=levels[: self.switches]) if self.switches else field

    def for_step(self, field: Field, levels: Array) -> Field:
        """Return the field locked as it is in a step, which leaves its equalities free."""
        if not self.switches:
            return field
        return field._replace(levels=field.switches.with_equalities_free(levels[: self.switches]))

    def delay_of_event(self, index: int, field: Field, t: Array, y: Array, length: Array) -> Array:
        """Return 0, with the derivatives of the time of the event with this index."""
        return delay_of_event(field, self.conditions_of(field)[index], t, y, length)

    def settle(self, field: Field, sides: Sides, t: Array, y: Array, moment: Any = None) -> Sides:
        """Return the sides at the start of a step, which may follow a jump, an update or a change
        of level. Given a `moment`, the levels are those that hold for that long, and not just at
        t."""
        arguments = self.values(field, t, y)
        levels, before, slack = (x[self.switches :] for x in sides[:3])
        levels = kept(levels, before, slack, arguments, jnp.sign(arguments))
        if self.switches:
            switches, (own, *rest) = field.switches, (x[: self.switches] for x in sides[:3])
            own = own if moment is None else switches.with_equalities_free(own)
            found, own = switches.settle(field, t, y, own, *rest)
            if moment is not None and (switches.kinds.is_equality | switches.kinds.may_rest).any():
                own = switches.just_after(field._replace(levels=own), t, y, moment)
            arguments, levels = jnp.append(found, arguments), jnp.append(own, levels)
        return sides._replace(levels=levels, arguments=arguments)

    def consistent(
        self, field: Field, sides: Sides, t: Array, y: Array, wanted: Array
    ) -> Consistent:
        """Return the state near y that meets the constraints. As y moves there, it may take
        switches with it."""

        def f(t: Array, y: Array) -> Array:
            levels = self.settle(*lax.stop_gradient((field, sides, t, y))).levels
            return self.for_step(field, levels)(t, y)

        assert field.mass is not None
        return consistent(
            field.mass, f if self.switches else field.__call__, field.start, t, y, wanted
        )

    def kinds(self, field: Field) -> Kinds:
        """Return the kinds of all that it watches."""
        own = [field.switches.kinds] if self.switches else []
        return Kinds.joined([*own, Kinds.of(len(self.conditions))])

    def conditions_of(self, field: Field) -> list[Field]:
        """Return each condition as a function of t and y, with the z of that field."""
        pairs = zip(self.conditions, self.within, strict=True)
        return [Field(fn, None, field.start, field.held, switches=own) for fn, own in pairs]

    def nudged(self, field: Field, t: Array, y: Array) -> Array:
        """Return the time at which conditions are read. A jump in one that is at a sample, but for
        rounding, belongs to the period before."""
        size = lax.stop_gradient(jnp.abs(field.start) + jnp.abs(t))
        return t + 4 * eps_of(y) * self.sense * size

    def values(self, field: Field, t: Array, y: Array) -> Array:
        """Return the values of the conditions."""
        return jnp.array(
            [fn(self.nudged(field, t, y), y) for fn in self.conditions_of(field)], float
        )
