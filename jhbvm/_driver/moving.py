"""Derivatives in the times at which things happen at a boundary.

Each acts at its own time. That is the time of the boundary, but its derivative may differ, so the
state is first moved there by a flow that takes no time. See `saltation`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import as_if, derivative_only
from .._memory.clock import Interval
from .._method.equation import Field
from .._method.linalg import eps_of
from .._status import succeeded
from .._switching.saltation import flow, state_in
from .._trees import Tree
from .problem import Carry, Problem


class Mover(NamedTuple):
    problem: Problem
    native: Callable
    interval: Interval
    side: int  # −1 at the end of a segment, and 1 at the start. f may jump between the two.

    def offset_of(self, carry: Carry) -> Array:
        """That of the mesh point."""
        return self.interval.offset + carry.fraction * self.interval.length

    def to(self, carry: Carry, offset: Array, wanted: Array) -> Carry:
        if carry.shift is None:
            return carry
        shift = derivative_only(offset - self.offset_of(carry))
        y, integral = self.flowed(carry, shift - carry.shift, wanted)
        return carry._replace(
            point=carry.point._replace(y=y),
            integral=carry.integral and carry.integral._replace(y=integral),
            shift=jnp.where(wanted, shift, carry.shift),
        )

    def flowed(self, carry: Carry, h: Array, wanted: Array) -> tuple[Array, Tree]:
        """y and any integral, after a time h that is 0 but for its derivatives."""
        y, watch, t = carry.point.y, self.problem.watch, carry.fraction * self.interval.length
        rounding = 2 * eps_of(y) * (jnp.abs(self.interval.start) + jnp.abs(t))
        side = self.side * jnp.where(self.interval.length < 0, -1, 1).astype(float)
        t += side * lax.stop_gradient(rounding) + (0 if carry.shift is None else carry.shift)
        x = jnp.append(y, carry.integral.y) if carry.integral else y
        locks = (watch, carry.sides) if watch and watch.switches else None
        args = x, self.problem.field(carry.held, self.interval), locks, t, h, self.interval.length
        flow_if = functools.partial(_flow_if, self.side)
        x = as_if(flow_if, (wanted & succeeded(carry.control.status), args), x, self.native)
        return x[: y.size], carry.integral and x[y.size :]

    def delay_of_event(self, carry: Carry, number: int, fired: Array) -> Array:
        """0, with the derivatives of the time from the mesh point to the event."""
        watch, length, sides = (
            self.problem.watch,
            self.interval.length,
            lax.stop_gradient(carry.sides),
        )
        assert sides is not None
        field = self.problem.field(carry.held, self.interval)
        args = watch, sides, field, carry.fraction * length, carry.point.y, length
        return as_if(
            functools.partial(_delay_if, number), (fired, args), jnp.zeros(()), self.native
        )


def has_shifts(problem: Problem) -> bool:
    """Whether anything acts at a time that may move apart from the mesh."""
    return problem.is_cut or (problem.span.movable and not problem.is_lone)


def _flow_if(side: int, inputs: Tree) -> Array:
    def run(x: Array, field: Field, locks: Tree, t: Array, h: Array, length: Array) -> Array:
        now = lax.stop_gradient((field, locks, t, state_in(field, x), length))
        return flow(field._replace(levels=_levels_on(side, *now)), t, x, h)

    return lax.cond(inputs[0], run, lambda x, *_: x, *inputs[1])


def _levels_on(side: int, field: Field, locks: Tree, t: Array, y: Array, length: Array) -> Tree:
    """Those of the switches of f, just before t or just after. Right at an event they may be on
    either side, or on neither."""
    if field.switches is None or not field.switches.kinds.size:
        return None
    if locks is not None:
        watch, sides = locks
        field = watch.locked(field, watch.settle(field, sides, t, y).levels)
        if side < 0:
            return field.levels
    return field.switches.just_after(field, t, y, side * eps_of(y) ** 0.6 * length)


def _delay_if(number: int, inputs: Tree) -> Array:
    fired, (watch, sides, field, *point) = inputs

    def delay() -> Array:
        if watch.switches:
            before = watch.locked(field, sides.levels)
        else:
            fixed, t, y, length = lax.stop_gradient((field, *point))
            before = field._replace(levels=_levels_on(-1, fixed, None, t, y, length))
        return watch.delay_of_event(number, before, *point)

    return lax.cond(fired, delay, lambda: jnp.zeros(()))
