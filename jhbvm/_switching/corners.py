"""A few kinks that steps do not land on may make a spike, of which no node shows anything."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import any_member
from .._inspect.features import CORNER
from .._method.equation import Step
from .._method.linalg import finite_or_zero
from .._trees import choose
from .crossing import grid
from .steepness import enclosure, least_length, points_along, tail_of

_DEGREE = 16  # The interpolant of a smooth f is then about as accurate as the step.
_NARROWEST = 2.0**-24  # Of a step.
# A step across a network or a grid may pass thousands of kinks. So the search ends at the first
# clear window once it has met this many windows and kinks.
_MOST_WORK = 64


class _Search(NamedTuple):
    start: Array  # Of the next window, as a part of the step. It is 1 when there is none.
    width: Array
    work: Array
    error: Array


def error_at_corners(step: Step, gamma: Array, length: Array, rtol: Array, atol: Array) -> Array:
    """The area of what is rough in f around those kinks, in units of the tolerance.

    It goes along the step in windows, and closes in on any gap between two nodes that may hold two
    kinks. Once they are parted, a node lies on any spike between them. `length` is the period's."""
    field, nodes, h = step.field, grid(_DEGREE).nodes, jnp.abs(step.h).astype(gamma.dtype)
    least = jnp.maximum(_NARROWEST, least_length(step, length) / jnp.abs(step.h))

    def sample(t: Array, y: Array) -> tuple[Array, Array]:
        return field.rates(t, y), field.switches.observe(field, t, y, frozenset({CORNER}))[CORNER]

    def visit(old: _Search) -> _Search:
        width = jnp.minimum(old.width, 1 - old.start)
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
        onward = jnp.where(work < _MOST_WORK, old.start + width, 1), _DEGREE * width
        start, width = choose(is_suspect.any(), (cs[gap], cs[gap + 1] - cs[gap]), onward)
        is_over = (error > 1) | (start + least >= 1)
        return choose(old.start < 1, _Search(jnp.where(is_over, 1, start), width, work, error), old)

    zero = jnp.zeros(())
    whole = _Search(zero, zero + 1, zero, zero)
    return lax.while_loop(lambda search: any_member(search.start < 1), visit, whole).error


def _kinks_in_gaps(rows: Array, noise: Array) -> tuple[Array, Array]:
    """How many are passed in each gap, and whether one may be passed there and back.

    `rows` has an argument and a level for each node and kink."""
    arguments, levels, noise = rows[..., 0], rows[..., 1], noise[None]
    low, high = enclosure(arguments)
    changes = finite_or_zero(jnp.where(high - low > noise, jnp.abs(jnp.diff(levels, axis=0)), 0))
    may_return = (low < -noise) & (high > noise) & (changes == 0)
    return changes.sum(axis=1) / 2, may_return.any(axis=1)
