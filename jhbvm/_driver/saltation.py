"""Derivatives in the times at which things happen at a stop.

Each memory acts at its own time. That is the time of the stop, but its derivative may differ, so
the state is first moved there by a flow that takes no time. `_switching/saltation.py` has the flow.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import as_if, derivative_only
from .._integrate.segment import Point
from .._memory.clock import Interval
from .._method.field import Field
from .._method.linalg import eps_of
from .._switching.saltation import flow, state_in
from .._trees import Tree
from .records import Carry, Problem


class Saltation(NamedTuple):
    """Moves the state to and fro at one end of a segment."""

    problem: Problem
    native: Callable
    interval: Interval
    side: int  # −1 at the end of a segment, and 1 at the start. f may jump between the two.

    def mesh_point(self, carry: Carry) -> Array:
        """Return the offset of the point of the mesh at which the state lies."""
        return self.interval.offset + carry.position.fraction * self.interval.length

    def to(self, carry: Carry, offset: Array, wanted: Array) -> Carry:
        """Return the carry at a time that differs from the mesh point only in its derivatives."""
        if (old := carry.position.shift) is None:
            return carry
        shift = derivative_only(offset - self.mesh_point(carry))
        moved = carry._replace(point=self.flowed(carry, shift - old, wanted))
        return moved.at(shift=jnp.where(wanted, shift, old))

    def flowed(self, carry: Carry, h: Array, wanted: Array) -> Point:
        """Return the point after a time h, which is 0 but for its derivatives."""
        x, watch, (_, fraction, _, shift) = carry.point.whole, self.problem.watch, carry.position
        t = fraction * self.interval.length
        rounding = 2 * eps_of(x) * (jnp.abs(self.interval.start) + jnp.abs(t))
        side = self.side * jnp.where(self.interval.length < 0, -1, 1).astype(float)
        t += side * lax.stop_gradient(rounding) + (0 if shift is None else shift)
        locks = (watch, carry.sides) if watch and watch.switches else None
        args = x, self.problem.field(carry.held, self.interval), locks, t, h, self.interval.length
        flow_if = functools.partial(_flow_if, self.side)
        return carry.point.with_whole(as_if(flow_if, (wanted & carry.is_ok, args), x, self.native))

    def delay_of_event(self, carry: Carry, number: int, fired: Array) -> Array:
        """Return 0, with the derivatives of the time from the mesh point to an event."""
        length, field = self.interval.length, self.problem.field(carry.held, self.interval)
        point = carry.position.fraction * length, carry.point.y, length
        args = self.problem.watch, lax.stop_gradient(carry.sides), field, *point
        delay_if = functools.partial(_delay_if, number)
        return as_if(delay_if, (fired, args), jnp.zeros(()), self.native)


def has_shifts(problem: Problem) -> bool:
    """Return whether anything acts at a time that may move apart from the mesh."""
    return problem.is_cut or (problem.span.movable and not problem.memory.is_lone)


def _flow_if(side: int, inputs: Tree) -> Array:
    """Return the state after a flow on that side of a stop, if the first input is true."""

    def run(x: Array, field: Field, locks: Tree, t: Array, h: Array, length: Array) -> Array:
        now = lax.stop_gradient((field, locks, t, state_in(field, x), length))
        return flow(field._replace(levels=_levels_on(side, *now)), t, x, h)

    return lax.cond(inputs[0], run, lambda x, *_: x, *inputs[1])


def _levels_on(side: int, field: Field, locks: Tree, t: Array, y: Array, length: Array) -> Tree:
    """Return the levels of the switches just before t or just after. Right at an event, a switch
    may be on either side, or on neither."""
    if not field.switches.kinds.size:
        return None
    if locks is not None:
        watch, sides = locks
        field = watch.locked(field, watch.settle(field, sides, t, y).levels)
        if side < 0:
            return field.levels
    return field.switches.just_after(field, t, y, side * eps_of(y) ** 0.6 * length)


def _delay_if(number: int, inputs: Tree) -> Array:
    """Return the delay of the event with this number if it has fired, and else 0."""
    fired, (watch, sides, field, *point) = inputs

    def delay() -> Array:
        if watch.switches:
            before = watch.locked(field, sides.levels)
        else:
            fixed, t, y, length = lax.stop_gradient((field, *point))
            before = field._replace(levels=_levels_on(-1, fixed, None, t, y, length))
        return watch.delay_of_event(number, before, *point)

    return lax.cond(fired, delay, lambda: jnp.zeros(()))
