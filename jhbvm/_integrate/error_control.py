"""The local error of a step, from a second solution with one more coefficient.

That reference is two orders better, so the difference is the error itself and no steps are wasted.
On a stiff mode, Gauss methods with s and s + 1 coefficients err with opposite signs, so the
difference sees what step doubling misses. What lies between the nodes of both is looked for apart.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._autodiff.control import only_if
from .._inspect.features import STEEP
from .._method.equation import Step, accrued
from .._method.legendre import Legendre, as_legendre, norms
from .._method.linalg import eps_of, size_of
from .._method.method import Method
from .._method.polynomial import increment
from .._method.step import Reference, Solved, accuracy_for, padded
from .._status import succeeded, work
from .._switching.spikes import error_at_kinks, may_pass_kinks
from .._switching.steepness import excess_of_step, may_be_steep
from .attempt import Attempt, Criterion
from .mesh import Plan
from .regrowth import Regrowth, regrowth
from .tolerance import LEAST_SHARE, ROUNDING_POINTS, Tolerance

# An error within this many last corrections of the iteration is round-off: f is the difference of
# much larger terms. Past this many tolerances, steps shrink all the same.
_CORRECTIONS, _MOST_ROUND_OFF = 8, 100
# With no atol, an error within this many times the rounding of f is allowed, or if Newton's
# iteration has measured that, this many times its bound.
_ROUNDINGS, _BOUNDS = 16, 4
# The reference needs only enough digits to measure the error: this part of what is allowed.
REFERENCE_ACCURACY = 0.05
_HUGE = 1e30  # The error in a component that has no size yet may overflow, and that is no failure.

# No step can place a jump more finely than t is rounded. A pole would cost far more than this.
_TOLERANCES_FOR_AN_EDGE = 100


class Allowance(NamedTuple):
    """The error that one step may make. Each array has an entry for y, and then any integral."""

    tolerance: Tolerance
    fraction: Array  # The part of the period that the step covers.
    near: Array  # A change that is too small to matter to a switch.
    rounding: Array | None = None  # The rounding of f, if the user gave no atol.


class Findings(NamedTuple):
    """What the adaptive mesh learns from a step, besides its error."""

    sizes: Array  # The sizes of y and of any integral, in this step.
    rounding: Array | None  # The rounding of f, if the user gave no atol.
    regrowth: Regrowth | None


@dataclasses.dataclass(frozen=True)
class ErrorControl(Criterion):
    """The criterion of the adaptive mesh: the estimated error must be within the allowance."""

    allowance: Allowance
    plan: Plan
    length: Array  # The length of the period.
    bounds_inside: bool  # Whether the error counts all along the step, and not only at its end.

    @classmethod
    def of(
        cls, step: Step, allowance: Allowance, plan: Plan, length: Array, bounds_inside: bool
    ) -> "ErrorControl":
        """Return the criterion, with the accuracies that the two iterations need for it."""
        (rtol, atol), count = allowance.tolerance, step.y.size
        tolerance = Tolerance(rtol, atol[:count])
        rough = REFERENCE_ACCURACY * tolerance.for_step(jnp.abs(step.y), allowance.fraction)
        accuracy = accuracy_for(step, eps_of(step.y) * tolerance.atol, 4 * rough)
        of_slope = 0.0 if allowance.rounding is None else 4 * allowance.rounding[:count]
        reference = Reference(accuracy_for(step, rough), of_slope)
        return cls(accuracy, reference, allowance, plan, length, bounds_inside)

    def judged(self, method: Method, tried: Attempt) -> Attempt:
        basis, step, solved = as_legendre(method.basis), tried.step, tried.solved
        assert solved.finer is not None
        h = step.h.astype(step.y.dtype)
        own, finer, y = h * solved.gamma, h * solved.finer, step.y + increment(step, solved.gamma)
        size, gap = jnp.maximum(jnp.abs(step.y), jnp.abs(y)), jnp.abs(finer[0] - own[0])
        allowed = self._allowed(step, solved, size)
        error = _error_ratio(own, finer, allowed, size, self.bounds_inside)
        is_exact = _error_ratio(own, finer, allowed, size, inside=True) <= REFERENCE_ACCURACY
        error, sizes = self._with_integral(basis, tried, error, jnp.maximum(size, gap))
        is_known = succeeded(solved.status) & ~jnp.isnan(error)
        error = jnp.where(is_known, jnp.minimum(error, _HUGE), jnp.inf).astype(float)
        regrown, march = None, self.plan.march
        if (lost := self.plan.controller.lost) is not None:
            regrown = regrowth(lost, step, y, march.point.peak, gap, self.allowance.tolerance.rtol)
            excess = jnp.clip(regrown.exponent.astype(float) / basis.s, 0, 4)
            error = jnp.maximum(error, excess ** (basis.order + 1))
            measured = work(evaluations=march.running.astype(int) * len(ROUNDING_POINTS))
            solved = solved._replace(work=solved.work + measured)
        error = self._with_what_lies_between_nodes(basis, step, solved.gamma, error)
        findings = Findings(sizes, self.allowance.rounding, regrown)
        return Attempt(step, solved, tried.reuse, error <= 1, error, is_exact, findings)

    def _allowed(self, step: Step, solved: Solved, size: Array) -> Array:
        """Return the error allowed in each component of y, which is no less than its rounding."""
        ((rtol, atol), fraction, near, rounding), count = self.allowance, step.y.size
        tolerance, floor = Tolerance(rtol, atol[:count]), _CORRECTIONS * solved.correction
        if rounding is None:
            floor = jnp.minimum(floor, _MOST_ROUND_OFF * tolerance.at(size))
        else:  # A stiff step damps most of the rounding, and Newton's iteration finds what is left.
            undamped = _ROUNDINGS * jnp.abs(step.h.astype(size.dtype)) * rounding[:count]
            damped = jnp.minimum(undamped, near[:count]) + _BOUNDS * solved.rounding
            floor = jnp.maximum(floor, jnp.where(solved.used_newton, damped, undamped))
        return jnp.maximum(tolerance.for_step(size, fraction), floor)

    def _with_integral(
        self, basis: Legendre, tried: Attempt, error: Array, sizes: Array
    ) -> tuple[Array, Array]:
        """Return the error and the sizes of y, with those of any integral taken in."""
        if (integral := self.plan.march.point.integral) is None:
            return error, sizes
        ((rtol, atol), fraction, _, rounding), (step, solved, *_) = self.allowance, tried
        assert solved.finer is not None
        own, finer = accrued(basis, step, solved.gamma), accrued(basis.finer, step, solved.finer)
        total, count = integral.peak + size_of(own), step.y.size
        allowed = Tolerance(rtol, atol[count:]).for_step(total, fraction)
        if rounding is not None:
            allowed += _ROUNDINGS * jnp.abs(step.h.astype(total.dtype)) * rounding[count:]
        error = jnp.maximum(error, _error_ratio(own, finer, allowed, total, inside=False))
        return error, jnp.append(sizes, jnp.maximum(total, jnp.abs(finer[0])))

    def _with_what_lies_between_nodes(
        self, basis: Legendre, step: Step, gamma: Array, error: Array
    ) -> Array:
        """Return the error, raised if a pulse or a spike in f may have slipped between the nodes.
        A step that is too long for a feature of f gets the error that would shorten it enough."""
        near = self.plan.near
        assert near is not None

        def with_steepness(error: Array) -> Array:
            excess, is_at_edge = excess_of_step(step, gamma, self.length, near)
            error = jnp.where(is_at_edge, error * LEAST_SHARE / _TOLERANCES_FOR_AN_EDGE, error)
            return jnp.maximum(error, jnp.minimum(excess ** (basis.order + 1), _HUGE))

        if STEEP & set(step.field.switches.features):
            is_suspect = jnp.isfinite(error) & may_be_steep(step, gamma, STEEP)
            error = only_if(is_suspect, with_steepness, error)
        if not may_pass_kinks(step.field):
            return error
        rtol = self.allowance.tolerance.rtol
        missed = error_at_kinks(step, gamma, self.length, rtol, near, wanted=error <= 1)
        return jnp.maximum(error, missed)


def _error_ratio(own: Array, reference: Array, allowed: Array, size: Array, inside: bool) -> Array:
    """Return the error in units of what is `allowed`, from hγ of a step and of its reference. If
    `inside`, it is the error all along the step."""
    gap = jnp.abs(reference - padded(own))
    # Below the rounding of the increment, only luck would decide how fast the steps grow.
    at_end = jnp.maximum(gap[0], eps_of(gap) * jnp.abs(own[0]))
    within = jnp.sum(gap / norms(len(gap)).astype(gap.dtype)[:, None], axis=0)  # |∫₀ᶜ P_j| ≤ 1/norm
    # Within the step the error is about the square root of that at its end. If it is more, the
    # step is not resolved, and the ends agree by accident or by symmetry.
    if not inside:
        within *= within / (size + allowed)
    return jnp.max(jnp.maximum(at_end, within) / allowed)
