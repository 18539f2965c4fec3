"""The derivatives of something that happens at a time which moves.

The mesh stays where it is. The state flows from the mesh point to the true time, it is acted on,
and it flows back. Those flows take no time, but their lengths have derivatives. To first order this
is the saltation matrix, and it holds to the fourth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.nan import nan_derivatives_where
from .._autodiff.rules import derivative_only
from .._inspect.features import ABRUPT
from .._method.field import Field
from .._method.linalg import eps_of
from .._trees import read_row


class Flip(NamedTuple):
    """The switch that was crossed just before a step."""

    switch: Array  # Its index, or −1 if there was none.
    is_first: Array  # Whether it is the first of those crossed at this time, which take turns.
    before_all: Array  # The levels before the first of those flips.
    before: Array  # The levels before this flip.
    after: Array  # The levels after it.


def flow(field: Field, t: Array, x: Array, h: Array) -> Array:
    """Return x after a time h that is 0 but for its derivatives. x is y, followed by any
    integral."""
    field = _defined_at(field, t, state_in(field, x))

    def rates(elapsed: Array, x: Array) -> Array:
        now, y = t + elapsed, state_in(field, x)
        return field.with_accrual(field.slope(now, y), now, y)

    if field.mass is None:
        return _runge_kutta(rates, x, h)
    y = state_in(field, x)  # It may not have caught up with a change in z or in the levels.
    start = jnp.append(field.consistent(t, y).y, x[y.size :])
    return x + (_runge_kutta(rates, start, h) - start)


def delay_of_root(
    field: Field, guard: Callable[[Array, Array], Array], t: Array, y: Array
) -> Array:
    """Return the time from t until `guard(t, y)`, which crosses zero there, is back at that value.
    With the guard as the independent variable, that is an initial value problem (Hénon, 1982)."""
    field = _defined_at(field, t, y)

    def rates(_: Array, x: Array) -> Array:
        now, y = t + x[0].astype(t.dtype), x[1:]
        slope = field.slope(now, y)
        speed = jax.jvp(guard, (now, y), (jnp.ones_like(now), slope))[1].astype(y.dtype)
        return jnp.append(jnp.ones(1, y.dtype), slope) / jnp.where(speed == 0, 1, speed)

    value, speed = jax.jvp(guard, (t, y), (jnp.ones_like(t), field.slope(t, y)))
    delay = _runge_kutta(rates, jnp.append(jnp.zeros(1, y.dtype), y), -derivative_only(value))[0]
    # A root with no slope has no derivative, unless it stays where it is.
    return nan_derivatives_where(speed == 0, delay.astype(t.dtype), value)


def delay_of_event(field: Field, condition: Field, t: Array, y: Array, length: Array) -> Array:
    """Return 0, with the derivatives of the time of an event. If its condition jumps through zero,
    that is the time of a switch within the condition. `length` is that of the period."""
    if not (switches := condition.switches):
        return delay_of_root(field, condition.__call__, t, y)
    size = jnp.abs(field.start) + jnp.abs(t)
    moment = lax.stop_gradient(eps_of(y) ** 0.5 * length + 64 * eps_of(y) * jnp.sign(length) * size)

    def at(moments: Array) -> tuple[Array, Array]:
        own, t0, y0, slope = lax.stop_gradient((condition, t, y, field.slope(t, y)))
        there = t0 + moments * moment, y0 + (moments * moment).astype(y.dtype) * slope
        return own(*there), switches.read(own, *there)[1]

    values, levels = condition.f.map(at, jnp.array([-64.0, -1, 1, 64]))
    leaps = jnp.abs(values[2] - values[1]) > 0.1 * jnp.abs(values[3] - values[0])
    has_flipped = leaps & (levels[1] != levels[2]) & ~switches.kinds.is_equality
    locked = condition._replace(levels=switches.with_equalities_free(levels[1]))

    def guard(t: Array, y: Array) -> Array:
        arguments = jnp.append(switches.read(locked, t, y)[0], locked(t, y))
        return arguments[jnp.argmax(jnp.append(has_flipped, True))]

    seen = switches.observe(condition, t, y, ABRUPT)
    causes = [rows[:, 0] for rows in seen.values()]
    return nan_derivatives_where(
        leaps & ~has_flipped.any(), delay_of_root(field, guard, t, y), causes
    )


def across(field: Field, flip: Flip, t: Array, x: Array, arrival: Array) -> tuple[Array, Array]:
    """Return x after a flip, and the delay of that flip. `arrival` is y before any of the flips at
    this time."""
    old = _defined_at(field._replace(levels=flip.before_all), t, arrival)

    def guard(t: Array, y: Array) -> Array:
        return read_row(field.switches.read(old, t, y)[0], flip.switch)

    def flow_one_way(x: Array, way: tuple[Array, Array, Array]) -> tuple[Array, None]:
        levels, start, length = way
        return flow(field._replace(levels=levels), start, x, length), None

    delay = delay_of_root(old, guard, t, arrival)
    ways = (flip.before, flip.after), (t, t + delay), (delay, -delay)
    there_and_back: Any = tuple(map(jnp.stack, ways))
    return lax.scan(flow_one_way, x, there_and_back)[0], delay


def _defined_at(field: Field, t: Array, y: Array) -> Field:
    return field.switches.defined_at(field, t, y) if field.switches else field


def state_in(field: Field, x: Array) -> Array:
    """Return the y that x begins with."""
    return x[: field.f.types[1].size]


def _runge_kutta(rates: Callable[[Array, Array], Array], x: Array, h: Array) -> Array:
    """Return x after one step of the classical method."""

    def stage(slope: Array, c: Array) -> tuple[Array, Array]:
        slope = rates(c * h, x + (c * h).astype(x.dtype) * slope)
        return slope, slope

    slopes = lax.scan(stage, jnp.zeros_like(x), jnp.array([0, 0.5, 0.5, 1], h.dtype))[1]
    mean = (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    return x + h.astype(x.dtype) * mean
