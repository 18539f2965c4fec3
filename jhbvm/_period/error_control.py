"""The adaptive mesh: accept a step if its error is within the tolerance, and size the next."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._status import Status, first_failure, succeeded
from .._step.equation import Outcome, Solver, Step, increment, solve_step
from .._step.iteration import Memo
from .._step.polynomial import EXTRAPOLATED, rebase
from .._step.tangent import Linearised
from .._tracing import trees
from . import probing
from .error_estimate import difference, error_ratio, order_of, reference_for
from .march import Attempt, Course, Period

# Local errors add up, so a step gets a part of the tolerance: its part of the period, times this,
_SHARE = 0.25
# but no less than this, or a fast transient could never be crossed.
_LEAST_SHARE = 0.005
# An estimate within this many ε of the state is rounding, and a smaller step would not help.
_ROUNDING = 4
# So is one within this many last corrections: f is the difference of much larger terms. Past this
# many tolerances, steps shrink all the same.
_BLURS, _MOST_NOISE = 8, 100
# The reference needs only enough digits to measure the error.
_REFERENCE_AIM = 0.05

_FIRST_STEP = 1 / 16  # Of the period. A whole one could step over what happens early on.
_SAFETY = 0.87  # At order 16 this aims at a tenth of what is allowed; rejections are rare.
_MOST_GROWTH, _MOST_SHRINKAGE = 4.0, 0.2
_SHRINKAGE_AFTER_MISJUDGING = 0.4  # The error did not follow its order: a kink, or stiffness.
# A step grows by a whole number of rungs, so that rounding seldom changes the mesh, and so that one
# byte can hold a choice: twice the rung above the lowest, plus 1 if the step is accepted.
_RUNGS_PER_OCTAVE, _LOWEST_RUNG = 16, -64


class _Trend(NamedTuple):
    """The first coefficients of the latest step, from which to guess the next."""

    gamma: Array
    t: Array
    h: Array


class _Scratch(NamedTuple):
    attempts: Array
    was_rejected: Array
    trend: _Trend
    memo: Memo
    reference_memo: Memo
    probe: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ErrorControl:
    rtol: Array
    atol: Array
    max_steps: int = dataclasses.field(metadata={"static": True})
    # Whether the polynomial inside a step feeds back, as with a delay.
    bound_inside: bool = dataclasses.field(metadata={"static": True})
    # Which of the values that f closes over are being differentiated. None if nothing is.
    probed: tuple[bool, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    has_choices: ClassVar[bool] = True

    def tolerable(self, y: Array, course: Course) -> Array:
        return _REFERENCE_AIM * self._tolerance(jnp.abs(y))

    def start(self, solver: Solver, period: Period, y: Array) -> _Scratch:
        gamma = jnp.zeros((min(EXTRAPOLATED, solver.scheme.s), y.size), y.dtype)
        return _Scratch(
            attempts=jnp.zeros((), int),
            was_rejected=jnp.asarray(False),
            trend=_Trend(gamma, t=period.begin * period.length, h=period.length),
            memo=solver.blank_memo(y),
            reference_memo=reference_for(solver).blank_memo(y),
            probe=None if self.probed is None else probing.seed(y, self.rtol, self.atol),
        )

    def next_point(self, scratch: _Scratch, course: Course, period: Period, at: Array) -> Array:
        """Divide the rest of the period evenly, so as to land on its end with no sliver."""
        rest = period.end - at
        steps = jnp.ceil(rest * jnp.abs(period.length) / _pace(course, period) * (1 - 1e-6))
        return jnp.where(steps > 1, at + rest / jnp.maximum(steps, 1), period.end)

    def attempt(
        self,
        solver: Solver,
        scratch: _Scratch,
        course: Course,
        period: Period,
        step: Step,
        hint: Array,
        wanted: Array,
    ) -> tuple[_Scratch, Attempt]:
        share = jnp.maximum(_SHARE * _ratio(step.h, period.length), _LEAST_SHARE).astype(
            step.y.dtype
        )
        scratch, outcome, reference = self._solve_twice(solver, scratch, step, share, wanted)
        error, probe = self._error(solver, scratch, step, outcome, reference, share)
        error = jnp.where(succeeded(outcome.status) & ~jnp.isnan(error), error, jnp.inf).astype(
            float
        )
        choice = jnp.where(hint > 0, hint, _choice(error, order_of(solver), scratch.was_rejected))
        accepted = (choice & 1 == 1) & succeeded(outcome.status)
        pace = _next_pace(_pace(course, period), step.h, choice)
        status = self._verdict(scratch, period, step, outcome.status, accepted, pace)
        accepted &= succeeded(status)
        stiff = scratch.memo.stiff | scratch.reference_memo.stiff
        trend = _Trend(jnp.where(stiff, 0, outcome.gamma[:EXTRAPOLATED]), step.t, step.h)
        scratch = scratch._replace(
            attempts=scratch.attempts + 1,
            was_rejected=~accepted,
            trend=trees.choose(accepted, trend, scratch.trend),
            probe=trees.choose(accepted, probe, scratch.probe),
        )
        pace = jnp.where(step.h == 0, course.pace, pace)
        # The iteration's own estimate can miss a stiff component that is far smaller than the rest.
        stiff |= outcome.rescued
        return scratch, Attempt(outcome._replace(status=status), accepted, stiff, pace, choice)

    def _tolerance(self, size: Array) -> Array:
        return self.atol + self.rtol * size + jnp.finfo(size.dtype).tiny

    def _allowed(self, size: Array, share: Array) -> Array:
        rounding = _ROUNDING * jnp.finfo(size.dtype).eps * size + jnp.finfo(size.dtype).tiny
        return jnp.maximum(share * self._tolerance(size), rounding)

    def _solve_twice(
        self, solver: Solver, scratch: _Scratch, step: Step, share: Array, wanted: Array
    ) -> tuple[_Scratch, Outcome, Array]:
        """The reference first, roughly. From there the step itself, to round-off as on any mesh."""
        finer, trend = reference_for(solver), scratch.trend
        aim = _REFERENCE_AIM * self._allowed(jnp.abs(step.y), share)
        start, length = _ratio(step.t - trend.t, trend.h), _ratio(step.h, trend.h)
        guess = rebase(finer.rule, trend.gamma, start, length)
        reference, reference_memo = solve_step(
            finer, step, guess, scratch.reference_memo, aim=aim, wanted=wanted
        )
        outcome, memo = solve_step(
            solver,
            step,
            reference.gamma[:-1],
            scratch.memo._replace(stiff=reference_memo.stiff),
            aim=jnp.finfo(aim.dtype).eps * self.atol,
            tolerable=4 * aim,
            wanted=succeeded(reference.status),
        )
        outcome = outcome._replace(
            status=jnp.where(succeeded(reference.status), outcome.status, reference.status),
            blur=outcome.blur + reference.blur,
            rescued=outcome.rescued | reference.rescued,
            work=trees.add(outcome.work, reference.work),
        )
        return scratch._replace(memo=memo, reference_memo=reference_memo), outcome, reference.gamma

    def _error(
        self,
        solver: Solver,
        scratch: _Scratch,
        step: Step,
        outcome: Outcome,
        reference: Array,
        share: Array,
    ) -> tuple[Array, Array | None]:
        gammas = (outcome.gamma, reference)
        size = jnp.maximum(jnp.abs(step.y), jnp.abs(step.y + increment(step, gammas[0])))
        gap = difference(*(step.h.astype(size.dtype) * gamma for gamma in gammas))
        noise = jnp.minimum(_BLURS * outcome.blur, _MOST_NOISE * self._tolerance(size))
        allowed = jnp.maximum(self._allowed(size, share), noise)
        error = error_ratio(gap, allowed, size, self.bound_inside)
        if self.probed is None or scratch.probe is None:
            return error, None
        direction = probing.direction(step, scratch.probe, self.probed, not self.bound_inside)

        def with_probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            linear = Linearised.at(
                reference_for(solver), step, reference, scratch.reference_memo.stiff
            )
            excess = jnp.maximum(1, jnp.max(noise / self._tolerance(size)) / _LEAST_SHARE)
            scales = (excess * self._tolerance(size), excess * self.rtol, self.bound_inside)
            probe_error, probe = probing.advance(linear, direction, *scales)
            return jnp.maximum(carry[0], probe_error), probe

        return trees.rarely(
            succeeded(outcome.status) & (error <= 1), with_probe, (error, scratch.probe)
        )

    def _verdict(
        self,
        scratch: _Scratch,
        period: Period,
        step: Step,
        status: Array,
        accepted: Array,
        pace: Array,
    ) -> Array:
        """Whether to give up. A step that merely failed is tried again, shorter."""
        is_undefined = status == int(Status.NON_FINITE)
        hopeless = trees.rarely(
            is_undefined,
            lambda _: ~jnp.all(jnp.isfinite(step.field(step.t + step.h * 1e-12, step.y))),
            is_undefined,
        )
        eps, size = jnp.finfo(pace.dtype).eps, jnp.abs(step.y)
        resolution = 16 * eps * jnp.maximum(jnp.abs(step.t), eps**2 * jnp.abs(period.length))
        stuck = (
            (~accepted | (step.h != 0)) & (pace <= resolution) & (jnp.abs(step.h) <= 8 * resolution)
        )
        return first_failure(
            (hopeless | (stuck & is_undefined), Status.NON_FINITE),
            (
                jnp.any(self._tolerance(size) < jnp.finfo(size.dtype).eps * size),
                Status.TOLERANCE_TOO_SMALL,
            ),
            (stuck, Status.STEP_TOO_SMALL),
            (scratch.attempts >= self.max_steps, Status.MAX_STEPS),
        )


def _pace(course: Course, period: Period) -> Array:
    first = _FIRST_STEP * jnp.abs(period.length) + jnp.finfo(period.length.dtype).tiny
    return jnp.where(course.pace > 0, course.pace, first)


def _choice(error: Array, order: int, was_rejected: Array) -> Array:
    """Go to the step whose error would have been just right (Hairer, Nørsett, Wanner II.4)."""
    octaves = jnp.log2(_SAFETY) - jnp.log2(error) / (order + 1)
    most = jnp.where(error <= 1, 1.0, _SHRINKAGE_AFTER_MISJUDGING)
    most = jnp.where(was_rejected, most, _MOST_GROWTH)
    octaves = jnp.clip(octaves, jnp.log2(_MOST_SHRINKAGE), jnp.log2(most))
    rung = jnp.round(_RUNGS_PER_OCTAVE * octaves)
    return (2 * (rung - _LOWEST_RUNG) + jnp.where(error <= 1, 1, 0)).astype(jnp.uint8)


def _next_pace(pace: Array, h: Array, choice: Array) -> Array:
    rung = (choice >> 1).astype(pace.dtype) + _LOWEST_RUNG
    proposed = jnp.abs(h) * jnp.exp2(rung / _RUNGS_PER_OCTAVE)
    # A step cut short to land on a sample says nothing against the longer one.
    return jnp.where(rung > 0, jnp.maximum(proposed, pace), proposed)


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / jnp.where(denominator == 0, 1, denominator)
