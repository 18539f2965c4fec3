"""A step may have passed over a jump in f: if its switches were not locked, as on a uniform mesh,
or if no switch shows that jump.

Its derivative then lacks the movement of that jump, so it must be NaN if the jump moves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.control import any_member, only_if
from .._autodiff.nan import nan_derivatives_where
from .._inspect.features import ABRUPT, BITS, EXPONENT, RAMP, RESULT
from .._inspect.sites import FREE, SWITCH, Seen
from .._method.equation import Step, size_of_times
from .._method.field import Field
from .._method.linalg import eps_of, finite_or_zero
from .._method.polynomial import values_at
from .._trees import Tree, choose
from .crossing import grid
from .steepness import DEGREE, enclosure, excess, least_length, may_be_steep, tail_of

MOST_ROUNDING_OF_TIME = 2.0**-10
_MOST_WINDOWS = 2**12  # In one step. Past that, all that might jump counts as having done so.


class Jumps(NamedTuple):
    """The jumps in f within a step."""

    causes: dict[str, Array]  # Which switches and features f jumped across.
    around: Array  # The parts of the step just before and after the first, and the last.

    def any(self) -> Array:
        return jnp.concatenate(list(self.causes.values())).any()


def may_jump(field: Field) -> bool:
    """Return whether a field has anything across which it might jump."""
    return bool(_counts(field))


def rounding_of_time(step: Step) -> Array:
    """Return the rounding in t, as a part of the step."""
    return jnp.minimum(
        16 * eps_of(step.y) * size_of_times(step) / jnp.abs(step.h), MOST_ROUNDING_OF_TIME
    )


def levels_at(step: Step, gamma: Array, c: Array) -> Array:
    """Return the levels that the switches would have at the part c of a step, if none were
    locked."""
    field = step.field._replace(levels=None)
    return field.switches.read(field, *_point(step, gamma, c))[1]


def jumps_at(step: Step, gamma: Array, c: Array, margin: Array | float = 0.0) -> Array:
    """Return whether f jumps at the part c of a step. Across a mere kink, it changes far less
    within a narrow margin than within a wide one. If it is locked, it jumps wherever the argument
    of a switch does."""
    field, eps = _with_kinks_free(step.field), eps_of(gamma)

    def at(c: Array) -> Array:
        rates = field.rates(*(point := _point(step, gamma, c))).astype(float)
        return (
            rates
            if field.levels is None
            else jnp.append(rates, field.switches.read(field, *point)[0])
        )

    rates = field.f.map(
        at, c + (margin + rounding_of_time(step) + eps**0.6) * np.array([-64.0, -1, 1, 64])
    )
    smooth = 0.1 * jnp.abs(rates[3] - rates[0]) + eps**0.75 * jnp.abs(rates[1])
    return jnp.any(jnp.abs(rates[2] - rates[1]) > smooth)


def jumps_within(
    step: Step, gamma: Array, length: Array, ends: tuple[Array, Array, Array], wanted: Array
) -> Jumps:
    """Return the jumps in a step, by closing in on each gap between two nodes in which something
    might jump.

    Features and equalities are looked at from the first of the `ends` to the last, as parts of the
    step, and free switches from the second. `length` is that of the period.
    """
    field, eps, (begin, first, last) = step.field, eps_of(gamma), ends
    least = jnp.maximum(eps**0.5, least_length(step, length) / jnp.abs(step.h))
    nodes, counts = grid(DEGREE).nodes, _counts(field)
    begin = (
        first if counts.keys() == {SWITCH} and not field.switches.kinds.is_equality.any() else begin
    )
    first = first if SWITCH in counts else begin
    has_free = SWITCH in counts if field.levels is None else jnp.any(field.levels == FREE)
    wanted &= has_free | may_be_steep(step, gamma, ABRUPT)

    def visit(state: Any) -> Any:
        count, start, width, jumps = state
        width = jnp.minimum(width, jnp.where(start < first, first, last) - start)
        cs = start + width * nodes
        ts, ys = step.t + cs * step.h, _along(step, gamma, cs)
        seen = _observed(field, ts, ys)
        suspects = {x: _suspects(field, x, rows, start >= first, eps) for x, rows in seen.items()}
        is_suspect = jnp.hstack(list(suspects.values())).any(axis=1)
        gap, is_clear = jnp.argmax(is_suspect), ~is_suspect.any()
        left, right = cs[gap], cs[gap + 1]
        is_there = ~is_clear & (right - left <= least) & (start < jnp.inf)
        middle, no = (left + right) / 2, jnp.asarray(False)
        is_jump = only_if(is_there, lambda _: jumps_at(step, gamma, middle, least), no)

        is_spent = count >= _MOST_WINDOWS
        causes = {x: jumps.causes[x] | (is_jump & suspects[x][gap]) | is_spent for x in counts}
        around = jnp.where(jumps.any(), jumps.around[:2], jnp.stack([left, right]))
        around = jnp.where(is_jump, jnp.append(around, jnp.stack([left, right])), jumps.around)
        onward = choose(is_there, (right, jnp.inf), (left, right - left))
        start, width = choose(is_clear, (start + width, 4 * width), onward)
        new = (
            count + 1,
            jnp.where(is_spent | (start >= last - eps), jnp.inf, start),
            width,
            Jumps(causes, around),
        )
        return choose(state[1] < jnp.inf, new, state)

    none = Jumps({x: jnp.full(n, (x == BITS) & wanted) for x, n in counts.items()}, jnp.zeros(4))
    start = jnp.zeros((), int), jnp.where(wanted, begin, jnp.inf), jnp.full((), jnp.inf), none
    return lax.while_loop(lambda state: any_member(state[1] < jnp.inf), visit, start)[-1]


def _suspects(field: Field, kind: str, rows: Array, takes_switches: Array, eps: float) -> Array:
    """Return, for each gap, which of the switches or features of one kind might jump in it."""
    arguments, results = rows[..., 0], rows[..., 1]
    if kind == SWITCH:
        kinds, (low, high) = field.switches.kinds, enclosure(arguments)
        level, noise = results[:-1], 64 * eps * jnp.abs(finite_or_zero(arguments)).max(axis=0)[None]
        floor = jnp.where(kinds.is_staircase[None], level, 0)
        bounds = floor, floor + kinds.is_staircase[None].astype(float)
        inside = [(low + noise < x) & (x < high - noise) for x in bounds]
        may_return = (inside[0] | inside[1]) & ~kinds.is_equality[None]
        is_free = True if field.levels is None else (field.levels == FREE)[None]
        return (
            ((level != results[1:]) | may_return)
            & is_free
            & (takes_switches | kinds.is_equality)[None]
        )
    if kind == BITS:
        return jnp.zeros_like(arguments[1:], bool)
    results = finite_or_zero(results)
    tail, size = tail_of(results), jnp.abs(results).max(axis=0)
    if kind == RAMP:
        left, right = arguments[:-1], arguments[1:]
        near, far = (pick(jnp.abs(left), jnp.abs(right)) for pick in (jnp.minimum, jnp.maximum))
        return (
            (jnp.sign(left) != jnp.sign(right)) & (far > 64 * near) & (near > eps**0.5 * size[None])
        )
    if kind == RESULT:
        return _is_largest_break(results) & (tail > eps ** (1 / 3) * size)[None]
    is_steep = excess(kind, rows, None, eps) > 1
    return is_steep & (tail > eps**0.5 * size)[None] if kind == EXPONENT else is_steep


def _is_largest_break(samples: Array) -> Array:
    """Return whether the change across each gap is among the least like what the other slopes
    suggest."""
    gaps = np.diff(grid(len(samples) - 1).nodes)[:, None]
    changes = jnp.diff(samples, axis=0)
    breaks = jnp.abs(changes - gaps * jnp.median(changes / gaps, axis=0)[None])
    return 8 * breaks >= breaks.max(axis=0)[None]


def nan_if_moving(step: Step, gamma: Array, jumps: Jumps, values: Tree) -> Tree:
    """Return `values`, with NaN derivatives if those jumps move."""

    def spoil(values: Tree) -> Tree:
        ts, ys = step.t + jumps.around * step.h, _along(step, gamma, jumps.around)
        seen = _observed(step.field, ts, ys)
        causes = jax.tree.map(
            lambda x, rows: jnp.where(x[None], rows[..., 0], 0), jumps.causes, seen
        )
        return nan_derivatives_where(jumps.any(), values, causes)

    return lax.cond(any_member(jumps.any()), spoil, lambda values: values, values)


def _with_kinks_free(field: Field) -> Field:
    """Return the field with its kinks let go. They may be what makes a jump, as in v/|v|."""
    if field.levels is None:
        return field
    return field._replace(levels=jnp.where(field.switches.kinds.is_kink, FREE, field.levels))


def _observed(field: Field, ts: Array, ys: Array) -> Seen:
    field, wanted = _with_kinks_free(field), frozenset(_counts(field))
    return field.f.map(lambda t, y: field.switches.observe(field, t, y, wanted), ts, ys)


def _counts(field: Field) -> dict[str, int]:
    counts = {SWITCH: field.switches.kinds.size} | {x: field.switches.features[x] for x in ABRUPT}
    return {kind: counts[kind] for kind in sorted(counts) if counts[kind]}


def _along(step: Step, gamma: Array, cs: Array) -> Array:
    """Return y at these parts of a step. Past either end it goes on in a straight line, since a
    polynomial would soon stray."""
    inside = jnp.clip(cs, 0, 1)
    beyond = ((cs - inside) * step.h).astype(gamma.dtype)
    return values_at(step.y, step.h, gamma, inside) + beyond[:, None] * gamma[:1]


def _point(step: Step, gamma: Array, c: Array) -> tuple[Array, Array]:
    return step.t + c * step.h, _along(step, gamma, c[None])[0]
