"""Error control for a derivative: a step is divided until the derivative is accurate across it.

At a steady state y has no error at any step size, but its derivatives do. So each entry of the very
tangent or cotangent that is being computed is compared with what a finer rule makes of it. Its
error counts against its present size, so it keeps its digits as it decays, down to a floor.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._trees import Tree

MOST_ATTEMPTS = 2**20  # After this many attempts at parts of steps, the derivative is NaN.
_SAFETY, _MOST_GROWTH = 0.85, 4.0
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 1 / 2, 1 / 8
_NARROWEST = 64  # No part is shorter than this many ε of its step.
# An entry that starts from zero has no size yet, so it gets this part of what a long step makes it.
_SHARE_OF_FORESEEN = 1e-3
# A second look changes the data by so many ε, and allows this many times the effect of that.
_NUDGES, _MARGIN = (3, -4, 5, -6, 7), 8
# Rounding does not follow the order, and may hold parts short. So at times a long one is tried.
_BOLD = 19
_NOISY = 16  # An entry that a nudge changes by this many tolerances keeps that allowance.
# Among n entries, one may be 1/n of its terms by chance. So each counts as up to n times its size,
# if that is no more than the largest: in full for so many roundings, but only so far for the rest.
_ROUNDINGS, _MOST_FOR_CHANCE = 16, 8
_LONGEST_REDUCED = 2048
# The rounding in a cotangent grows with the stiffness of a step, so past this many tolerances the
# step is divided all the same. If it is this part of the entry, no division will help.
_MOST_FOR_STIFFNESS, _MOSTLY_ROUNDING = 300, 1e-3
# The iterations do not resolve an entry that is this power of ε times the largest beside it, or
# that is so near to underflow.
_OF_LARGEST, _OF_UNDERFLOW = 2.6, 0.85


class Demand(NamedTuple):
    """What is asked of a derivative in each step."""

    tolerance: Array  # The error that is allowed, relative to each entry.
    order: int
    retries: bool  # Whether a step whose iteration fails is divided too.
    may_lack: bool  # Whether the step's own rule may make NaN on purpose, and not only by failing.


class Pace(NamedTuple):
    """How a derivative is getting through one step, whose length counts as 1."""

    done: Array  # The part of the step that has been crossed.
    width: Array  # The length of the next part.
    is_nudged: Array  # Whether the next attempt is a second look at a part that was rejected.
    gaps: Tree  # The differences between the two rules at the latest attempt.
    floors: Tree  # No entry counts as smaller than this. It is NaN for one that does not exist.
    # The fields below last from one step to the next, since a stiff step does not damp rounding.
    noise: Tree  # The rounding that earlier parts left in each entry.
    attempts: Array  # How many attempts there have been at parts of steps.
    was_rounding: Array  # Whether the latest second look accepted its part.

    @classmethod
    def first(cls, entries: Tree) -> "Pace":
        zero, zeros = jnp.zeros(()), trees.zeros(entries)
        return cls(zero, zero + 1, zero > 0, zeros, zeros, zeros, jnp.zeros((), int), zero > 0)

    def for_next_step(self) -> "Pace":
        lasting = {x: getattr(self, x) for x in ("noise", "attempts", "was_rounding")}
        return Pace.first(self.noise)._replace(**lasting)

    @property
    def reach(self) -> Array:
        """The end of the next part."""
        return jnp.where(self.done + 1.25 * self.width >= 1, 1, self.done + self.width)

    def nudge(self, demand: Demand) -> Array:
        """Return the relative change in the data for a second look, or else 0. It differs each
        time, since one that is too like the last may round the same way."""
        precision = jnp.finfo(demand.tolerance.dtype)
        nudges = jnp.array(_NUDGES, precision.dtype) * precision.eps
        return jnp.where(self.is_nudged, nudges[self.attempts % len(nudges)], 0)


class _Comparison(NamedTuple):
    """What the step's own rule and the finer one make of the entries of one array."""

    size: Array
    gap: Array  # The difference between the rules. It is infinite if an iteration failed.
    foreseen: Array  # For an entry that was zero, the size that both rules give it.
    is_undefined: Array  # Whether only the step's own rule makes it NaN, as at a jump that moves.


def judged(
    pace: Pace, demand: Demand, before: Tree, own: Tree, finer: Tree, are_cotangents: Tree
) -> tuple[Pace, Array, Tree]:
    """Judge an attempt at a part of a step. Returns the new pace, whether the part is accepted, and
    the entries of the derivative if it is.

    An entry may be what is left of larger terms, and then no division makes it accurate. So a part
    that is rejected may be tried again with the finer rule's data nudged by a few roundings. Any
    change that this makes is allowed too. `are_cotangents` says which arrays are cotangents of the
    loop's state.
    """

    def measure(
        is_cotangent: bool, first_gap: Array, floor: Array, noise: Array, *entries: Array
    ) -> Tree:
        found = _compared(demand.may_lack, *entries)
        spread = _spread(demand.tolerance, pace.is_nudged, found, first_gap, is_cotangent)
        gap = jnp.where(pace.is_nudged, first_gap, found.gap)
        return *_error(demand.tolerance, found, gap, spread, floor, noise), found.gap

    # Without the barriers, XLA would compile each of these values again for each use of it.
    own, finer = lax.optimization_barrier((own, finer))
    each = jax.tree.map(
        measure, are_cotangents, pace.gaps, pace.floors, pace.noise, before, own, finer
    )
    errors, floors, noise, are_lost, gaps = jax.tree.transpose(jax.tree.structure(own), None, each)
    error = lax.optimization_barrier(functools.reduce(jnp.maximum, jax.tree.leaves(errors)))

    width, has_failed = pace.reach - pace.done, jnp.isinf(error)
    is_narrowest = width <= _NARROWEST * jnp.finfo(width.dtype).eps
    # The finer rule has nodes at both ends, where f may have no derivative.
    error = jnp.where(has_failed & is_narrowest, 0, error)
    is_hopeless = is_narrowest & (error**2 * demand.tolerance.astype(float) > 1)
    is_hopeless |= (pace.attempts >= MOST_ATTEMPTS) | (has_failed & (not demand.retries))
    accepted = lax.optimization_barrier((error <= 1) | is_narrowest | is_hopeless)
    factor = _SAFETY * error ** (-1 / (demand.order + 1))
    # A whole step that only just fails is seldom saved by a second look, so it is simply halved.
    is_halved = (width == 1) & (factor > _LEAST_SHRINKAGE) & ~pace.was_rounding
    looks_again = ~accepted & ~pace.is_nudged & ~has_failed & ~is_halved

    shrinkage = jnp.clip(factor, _MOST_SHRINKAGE, _LEAST_SHRINKAGE)
    is_bold = pace.is_nudged | (pace.attempts % _BOLD == _BOLD - 1)
    factor = jnp.where(is_bold, _MOST_GROWTH, factor)
    factor = jnp.where(accepted, jnp.clip(factor, 1, _MOST_GROWTH), shrinkage)
    following = Pace(
        done=jnp.where(accepted, pace.reach, pace.done),
        width=jnp.where(looks_again, pace.width, jnp.where(is_hopeless, 1, width * factor)),
        is_nudged=looks_again,
        gaps=gaps,
        floors=floors,
        noise=trees.choose(accepted, noise, pace.noise),
        attempts=pace.attempts + (width < 1).astype(int),
        was_rounding=jnp.where(pace.is_nudged, accepted, pace.was_rounding),
    )

    def final(x: Array, floor: Array, is_lost: Array) -> Array:
        """Return the entries to go on with. They stay NaN if the whole step made them so, since a
        part may have missed the jump that it met."""
        is_nan = is_hopeless | (jnp.isnan(floor) & (width < 1))
        return jnp.where(is_nan, jnp.nan, jnp.where(is_lost, 0, x))

    return following, accepted, jax.tree.map(final, own, floors, are_lost)


def _compared(may_lack: bool, before: Array, own: Array, finer: Array) -> _Comparison:
    """Compare what the step's own rule and the finer one make of the entries that were there
    `before`."""
    is_undefined, gap = jnp.isnan(own) & jnp.isfinite(finer) & may_lack, finer - own
    counts = jnp.isfinite(before) & ~is_undefined
    gap = jnp.where(counts, jnp.where(jnp.isfinite(gap), gap, jnp.inf), 0)
    size = jnp.where(counts & jnp.isfinite(own), jnp.maximum(jnp.abs(before), jnp.abs(own)), 0)
    foreseen = jnp.where((before == 0) & jnp.isfinite(gap), jnp.fmin(size, jnp.abs(finer)), 0)
    return _Comparison(size, gap, foreseen, is_undefined)


def _spread(
    tolerance: Array, is_nudged: Array, found: _Comparison, first_gap: Array, is_cotangent: bool
) -> Array:
    """Return the allowance that a second look gives to each entry."""
    is_seen = is_nudged & jnp.isfinite(found.gap)
    spread = _MARGIN * jnp.where(is_seen, jnp.abs(found.gap - first_gap), 0)
    if not is_cotangent:
        return spread
    capped = jnp.minimum(spread, _MOST_FOR_STIFFNESS * tolerance.astype(spread.dtype) * found.size)
    return jnp.where(spread > _MOSTLY_ROUNDING * found.size, spread, capped)


def _error(
    tolerance: Array, found: _Comparison, gap: Array, spread: Array, floor: Array, noise: Array
) -> tuple[Array, ...]:
    """Return the largest error in an array, in units of what is allowed, then its new floors and
    noise, and then which entries are both negligible and wrong. Long steps would not damp those if
    they are stiff, so they are to be cleared."""
    precision, tolerance, gap = jnp.finfo(floor.dtype), tolerance.astype(floor.dtype), jnp.abs(gap)
    noise = jnp.fmax(noise, jnp.where(spread > _NOISY * tolerance * found.size, spread, 0))
    of_rounding = jnp.where(spread > _MOSTLY_ROUNDING * found.size, spread / tolerance, 0)
    floor = jnp.maximum(floor, jnp.maximum(_SHARE_OF_FORESEEN * found.foreseen, of_rounding))
    floor = jnp.where(found.is_undefined, jnp.nan, floor)
    size, largest = jnp.maximum(found.size, floor), _largest(found.size)
    allowed = tolerance * jnp.clip(largest, size, min(size.size, _MOST_FOR_CHANCE) * size)
    allowed += _ROUNDINGS * float(precision.eps) * jnp.minimum(largest, size.size * size)
    allowed += jnp.maximum(spread, noise)
    negligible = float(precision.eps) ** _OF_LARGEST * largest
    allowed += negligible + float(precision.tiny) ** _OF_UNDERFLOW
    is_lost = (found.size < gap) & (gap <= negligible)
    ratio = jnp.where(jnp.isinf(gap), jnp.inf, jnp.minimum(gap / allowed, precision.max**0.25))
    return _largest(jnp.where(jnp.isnan(floor), 0, ratio)).astype(float), floor, noise, is_lost


def _largest(sizes: Array) -> Array:
    """Return the largest entry. XLA would hand a long reduction to a library, which keeps the loops
    around it from being fused, so the array is first folded."""
    sizes = sizes.ravel()
    while len(sizes) > _LONGEST_REDUCED:
        sizes = functools.reduce(jnp.maximum, jnp.split(jnp.pad(sizes, (0, -len(sizes) % 8)), 8))
    return sizes.max(initial=0)
