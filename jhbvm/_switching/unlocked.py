"""A step whose switches were not locked, as on a uniform mesh, may have passed over a jump in f.

Its derivative then lacks the movement of that jump, so it must be NaN if the jump moves.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.control import any_member
from .._autodiff.nan import nan_derivatives_where
from .._method.equation import Step, size_of_times
from .._method.linalg import eps_of
from .._method.polynomial import value_at
from .._trees import Tree, choose
from .crossing import grid

MOST_BLUR = 2.0**-10
_DEGREE = 16
_MOST_CHANGES = 256  # In one step. Past that, every switch counts as a jump.


def blur_of(step: Step) -> Array:
    """The rounding in t, as a part of the step."""
    return jnp.minimum(16 * eps_of(step.y) * size_of_times(step) / jnp.abs(step.h), MOST_BLUR)


def levels_at(step: Step, gamma: Array, c: Array) -> Array:
    field = step.field._replace(levels=None)
    return field.switches.read(field, *_point(step, gamma, c))[1]


def jumps_at(step: Step, gamma: Array, c: Array) -> Array:
    """Across a kink, f changes far less within a narrow margin than within a wide one."""
    field, eps = step.field._replace(levels=None), eps_of(gamma)
    around = c + (blur_of(step) + eps**0.6) * np.array([-64.0, -1, 1, 64])
    rates = field.f.map(lambda c: field.rates(*_point(step, gamma, c)), around)
    smooth = 0.1 * jnp.abs(rates[3] - rates[0]) + eps**0.75 * jnp.abs(rates[1])
    return jnp.any(jnp.abs(rates[2] - rates[1]) > smooth)


def jumps_within(step: Step, gamma: Array, first: Array, last: Array, wanted: Array) -> Array:
    """Which of the `wanted` switches f jumps across, between these fractions of the step."""
    field, eps = step.field._replace(levels=None), eps_of(gamma)
    cs = first + (last - first) * grid(_DEGREE).nodes

    def wanted_levels(c: Array) -> Array:
        return jnp.where(wanted, levels_at(step, gamma, c), 0)

    levels = field.f.map(wanted_levels, cs)

    def next_change(c: Array, now: Array) -> Array:
        """The first node after c at which the levels are not these, or inf."""
        return jnp.where((cs > c) & jnp.any(levels != now[None], axis=1), cs, jnp.inf).min()

    def examine(state: Any) -> Any:
        count, c, now, beyond, jumped = state

        def halve(_: Array, bracket: Any) -> Any:
            middle = (bracket[0] + bracket[1]) / 2
            there = wanted_levels(middle)
            is_before = jnp.all(there == now)
            return choose(is_before, (middle, *bracket[1:]), (bracket[0], middle, there))

        after = levels[jnp.argmax(cs >= beyond)]
        left, right, after = lax.fori_loop(0, -int(np.log2(eps)), halve, (c, beyond, after))
        is_last = count >= _MOST_CHANGES
        jumped |= ((after != now) & jumps_at(step, gamma, left)) | is_last
        beyond = jnp.where(is_last, jnp.inf, next_change(right, after))
        return choose(state[3] < jnp.inf, (count + 1, right, after, beyond, jumped), state)

    beyond = next_change(first, levels[0])
    start = jnp.zeros((), int), first, levels[0], beyond, jnp.zeros(levels.shape[1], bool)
    return lax.while_loop(lambda state: any_member(state[3] < jnp.inf), examine, start)[-1]


def nan_if_moving(step: Step, following: Array, jumped: Array, values: Tree) -> Tree:
    """`values`, with NaN derivatives if those switches move.
    `jumped` has a row for each end of the step."""
    field = step.field._replace(levels=None)

    def spoil(values: Tree) -> Tree:
        ends = jnp.stack([step.t, step.t + step.h]), jnp.stack([step.y, following])
        arguments = field.f.map(lambda t, y: field.switches.read(field, t, y)[0], *ends)
        return nan_derivatives_where(jumped.any(), values, jnp.where(jumped, arguments, 0))

    return lax.cond(jumped.any(), spoil, lambda values: values, values)


def _point(step: Step, gamma: Array, c: Array) -> tuple[Array, Array]:
    return step.t + c * step.h, value_at(step.y, step.h, gamma, c)
