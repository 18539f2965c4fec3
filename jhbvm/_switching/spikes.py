"""A few kinks that steps do not land on may make a spike, of which no node shows anything."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.control import any_member
from .._autodiff.nan import nan_second_derivatives_where
from .._inspect.features import FREE_KINK
from .._inspect.sites import FREE, SWITCH
from .._method.equation import Step
from .._method.field import Field
from .._method.linalg import finite_or_zero
from .._method.polynomial import values_at
from .._trees import Tree, choose
from .crossing import grid
from .steepness import enclosure, least_length, points_along, tail_of
from .unlocked import rounding_of_time

_MARGIN = 1e-6  # This part of a step is left out at each of its ends.
_DEGREE = 16  # The interpolant of a smooth f is then about as accurate as the step.
_NARROWEST = 2.0**-24  # No window is a smaller part of a step than this.
# A step across a network or a grid may pass thousands of kinks. So the search ends at the first
# clear window once it has met this many windows and kinks. There is no such limit for free
# switches, which are few in any one place, as the knots of a table are.
_MOST_WORK = 64


class _Search(NamedTuple):
    """The state between two windows."""

    start: Array  # Where the next window starts, as a part of the step. It is 1 when there is none.
    width: Array
    work: Array
    error: Array


def may_pass_kinks(field: Field) -> bool:
    """Return whether a step might ever pass a kink or a switch of f without landing on it."""
    switches = field.switches
    return switches.can_flip or switches.features[FREE_KINK] > 0


def error_at_kinks(
    step: Step, gamma: Array, length: Array, rtol: Array, atol: Array, wanted: Array
) -> Array:
    """Return the area between f and its interpolant around the kinks that a step passes, in units
    of the tolerance.

    It goes along the step in windows, and closes in on any gap between two nodes that may hold two
    kinks. Once they are parted, a node lies on any spike between them. `length` is that of the
    period.
    """
    field, nodes, h = step.field, grid(_DEGREE).nodes, jnp.abs(step.h).astype(gamma.dtype)
    least = jnp.maximum(_NARROWEST, least_length(step, length) / jnp.abs(step.h))
    margin = rounding_of_time(step)  # f may jump right at either end.
    wanted &= _are_switches_free(field) | (field.switches.features[FREE_KINK] > 0)
    most_work = jnp.where(_are_switches_free(field), jnp.inf, _MOST_WORK)

    def sample(t: Array, y: Array) -> tuple[Array, Array]:
        return field.rates(t, y), _free_kinks(field, t, y)

    def visit(old: _Search) -> _Search:
        width = jnp.minimum(old.width, 1 - margin - old.start)
        cs = old.start + width * nodes
        rates, rows = field.f.map(sample, *points_along(step, gamma, cs, atol))
        passed, may_return = _kinks_in_gaps(rows[:-1], jnp.abs(rows[-1, :, 0] - rows[0, :, 0]))

        padding = 0, rates.shape[1] - step.y.size  # For any integrand.
        floor = jnp.pad(atol + rtol * jnp.abs(step.y), padding, constant_values=atol.min())
        allowed = floor + rtol * h * jnp.abs(rates).max(axis=0)
        roughness = tail_of(rates[:-1]) - jnp.abs(rates[-1] - rates[0])
        error = finite_or_zero(h * roughness / allowed).max().astype(float) * width
        error = jnp.maximum(old.error, jnp.where(passed.any(), error, 0))

        is_suspect = ((passed >= 2) | may_return) & (jnp.diff(cs) > least)
        gap, work = jnp.argmax(is_suspect), old.work + 1 + passed.sum()
        onward = jnp.where(work < most_work, old.start + width, 1), _DEGREE * width
        start, width = choose(is_suspect.any(), (cs[gap], cs[gap + 1] - cs[gap]), onward)
        is_over = (error > 1) | (start + least + margin >= 1)
        return choose(old.start < 1, _Search(jnp.where(is_over, 1, start), width, work, error), old)

    zero = jnp.zeros(())
    whole = _Search(jnp.where(wanted, margin, 1), zero + 1, zero, zero)
    return lax.while_loop(lambda search: any_member(search.start < 1), visit, whole).error


def nan_if_kinks_move(step: Step, gamma: Array, values: Tree) -> Tree:
    """Return `values`, with NaN second derivatives if the step passes a kink that moves. The
    Jacobian of f jumps there, so they would lack the movement of that jump."""
    field, switches = step.field, step.field.switches
    if not (switches.features[FREE_KINK] or switches.kinds.is_kink.any()):
        return values
    # One that a step has landed on is within rounding of its end, on either side.
    margin = lax.stop_gradient(jnp.where(step.h == 0, 0, _MARGIN + 64 * rounding_of_time(step)))
    cs = jnp.stack([margin, 1 - margin])
    points = step.t + step.h * cs, values_at(step.y, step.h, gamma, cs)
    rows = field.f.map(functools.partial(_free_kinks, field), *points)
    is_passed = (jnp.abs(rows[1, :, 1] - rows[0, :, 1]) > 1) & (step.h != 0)
    return nan_second_derivatives_where(is_passed, values, jnp.where(is_passed, rows[0, :, 0], 0))


def _are_switches_free(field: Field) -> Array:
    """Return whether no switch is locked. So it is in a fractional solve, and once the knots of a
    table have used up the steps."""
    is_free = True if field.levels is None else jnp.all(field.levels == FREE)
    return jnp.asarray(field.switches.can_flip) & is_free


def _free_kinks(field: Field, t: Array, y: Array) -> Array:
    """Return an argument and a level for each kink that is never locked. Then those of each switch
    follow, which are NaN unless it is free."""
    seen = field.switches.observe(field, t, y, frozenset({FREE_KINK, SWITCH}))
    rows = [seen[FREE_KINK]] if FREE_KINK in seen else []
    if field.switches.can_flip:
        # Each counts as two, since one comparison in a table may stand for several of its knots.
        doubled = seen[SWITCH][~field.switches.kinds.is_equality] * np.array([[1.0, 2.0]])
        rows.append(jnp.where(_are_switches_free(field), doubled, jnp.nan))
    return jnp.concatenate(rows)


def _kinks_in_gaps(rows: Array, noise: Array) -> tuple[Array, Array]:
    """Return how many kinks are passed in each gap, and whether one may be passed there and back.
    `rows` has an argument and a level for each node and kink."""
    arguments, levels, noise = rows[..., 0], rows[..., 1], noise[None]
    low, high = enclosure(arguments)
    changes = finite_or_zero(jnp.where(high - low > noise, jnp.abs(jnp.diff(levels, axis=0)), 0))
    may_return = (low < -noise) & (high > noise) & (changes == 0)
    # A level is a sign, so it changes by 2 at a kink.
    return changes.sum(axis=1) / 2, may_return.any(axis=1)
