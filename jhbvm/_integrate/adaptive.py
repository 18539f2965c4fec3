"""The adaptive mesh: accept a step if its error is within the tolerance, and size the next."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import any_member
from .._method.equation import Step, increment
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.newton import Accuracy
from .._method.step import accuracy_for
from .._status import Status, first_failure, succeeded, work
from .._trees import Record, choose, read_row, static, write_row
from . import record, scales, step_sizes
from .aiming import Ends
from .error_estimate import Tolerance, order_of
from .judging import REFERENCE_ACCURACY, Allowance, Judged, judged
from .landing import Landing
from .period import March, Period, Point, WarmStart, advance
from .regrowth import Regrowth, regrowth

_SPENT = 0.75  # Of `max_steps`, or of the record. See `Locks.at`.


class _State(NamedTuple):
    march: March
    attempts: Array  # Less those that its progress has earned back.
    was_rejected: Array
    warm: WarmStart
    landing: Landing | None
    # The largest that each component of y and of any integral has been. One that starts from zero
    # has no size yet, and takes what a rejected step would have made it.
    scale: Array
    rounding: Array  # That of f. One measurement may find none by chance, so it is remembered.
    mild: Array  # The length of the latest step that was not stiff.


class AdaptiveMesh(Record):
    tolerance: Tolerance  # Its atol is None if the user gave none. See `scales`.
    max_steps: int = static()
    refund: Any  # Crossing a whole period earns back this many attempts.
    capacity: int = static()  # The room in the record of one period.
    bound_inside: bool = static()  # Whether the polynomial inside a step feeds back, as a delay's.
    longest: Array | None = None  # Of a step.
    first: Array | None = None  # If given, steps double from this part of the period at a boundary.
    borrowed: scales.Borrowed | None = None
    is_recorded: bool = static(default=False)
    asked_steps: int | None = static(default=None)  # The user's `max_steps`.
    nudge: Array | None = None  # If a derivative compares whole meshes. See `Trial`.
    lands_on_more: bool = static(default=False)  # On many kinks, even where that is slower.
    is_adaptive = True

    def cross(self, method: Method, period: Period, start: March) -> March:
        """The number of steps is not known in advance, so this is a `while_loop`."""
        y, zero = start.point.y, jnp.zeros(())
        warm, scale = WarmStart.at_sample(method, y, with_reference=True), _peaks(start)
        landing = Landing.at_sample(method, period, y)
        first = _State(
            start, zero, zero > 0, warm, landing, scale, jnp.zeros_like(scale), jnp.zeros_like(y[0])
        )
        attempt = functools.partial(self._attempt, method, period)
        return lax.while_loop(lambda state: any_member(state.march.running), attempt, first).march

    def _attempt(self, method: Method, period: Period, old: _State) -> _State:
        march, landing = old.march, old.landing
        wished = step_sizes.wished_for(march, period, self.longest, self.first)
        # Divide the rest of the period evenly, so as to land on its end with no sliver.
        rest = (period.end - march.fraction) * jnp.abs(period.length)
        code = record.encode(jnp.maximum(jnp.ceil(rest / wished * (1 - 1e-6)), 1))
        # Without the barriers, XLA would compile these values again for each use of them.
        planned = record.end_of_step(code, march.fraction, period.end, self.nudge)
        planned = lax.optimization_barrier(planned)
        upper, count = planned, march.point.y.size
        near = self._near(old.scale[:count]) + 4 * old.mild * old.rounding[:count]
        if landing is not None:
            is_spent = old.attempts > _SPENT * self.max_steps
            is_spent |= self.is_recorded and march.steps > int(_SPENT * self.capacity)
            if period.watch.atol is not None:
                period = period._replace(watch=period.watch._replace(atol=near))
            landing, march, period, upper = landing.begin(period, march, planned, is_spent)
        step = period.step(march.point.y, march.fraction, upper)
        allowance = self._allowance(step, upper - march.fraction, old)
        verdict, regrown = self._judged(method, step, allowance, old)
        solved, reuse, error = verdict[:3]
        rough = Tolerance(self.tolerance.rtol, near)
        error = step_sizes.with_features(error, method, period, step, solved, rough)
        if landing is not None:
            ends = Ends(march.fraction, upper, planned)
            found, solved = landing.search(period, march, ends, solved, error <= 1)
            found = found._replace(is_exact=found.is_exact & verdict.is_exact)
            error = jnp.where(succeeded(solved.status), error, jnp.inf)

        factor = step_sizes.growth(error, order_of(method.scheme), old.was_rejected)
        # A step that was cut short to land on something says nothing against the longer one.
        is_sound = (
            factor > 1 if landing is None else jnp.where(upper == planned, factor > 1, error <= 1)
        )
        step_size = jnp.maximum(jnp.abs(step.h) * factor, jnp.where(is_sound, wished, 0))
        is_stuck = ((error > 1) | (step.h != 0)) & step_sizes.is_unresolved(period, step, step_size)
        has_regrown = regrown is not None and regrown.has_surfaced & (error <= 1)
        status = self._status(step, solved.status, is_stuck, has_regrown, old)
        if not method.has_newton:  # A shorter step would not give the result that Newton gives.
            gives_up = jnp.isinf(error) & (not method.shortens)
            gives_up |= method.tuning.holds_up_batch(march.steps)
            status = jnp.where(gives_up, int(Status.NOT_CONVERGED), status)
        status, is_good = lax.optimization_barrier((status, (error <= 1) & succeeded(status)))

        if march.record is not None:
            march = march._replace(record=write_row(march.record, march.steps, code))
        solved, warm = solved._replace(status=status), WarmStart.after(step, solved, reuse)
        if landing is None:
            after, accepted = advance(method, period, march, upper, step, solved, is_good), is_good
        else:
            landing, after = landing.advance(method, period, march, ends, solved, found, is_good)
            accepted, is_cut = after.steps > march.steps, after.fraction != planned
            step_size = jnp.where(
                is_cut,
                jnp.minimum(step_size, step_sizes.after_cut(period, after, wished)),
                step_size,
            )
            warm = warm._replace(gamma=jnp.where(is_cut, 0, warm.gamma))  # y′ may jump there.
        step_size = jnp.where(march.running & (step.h != 0), step_size, march.control.step_size)
        control = after.control._replace(step_size=step_size)
        if regrown is not None:
            lost = choose(accepted & march.running, regrown.lost, control.lost)
            control = control._replace(lost=lost)
        gamma, h = choose(accepted, warm[:2], old.warm[:2])
        attempts = old.attempts + (1 if landing is None else (landing.tries == 0).astype(float))
        attempts = jnp.maximum(attempts - self.refund * (after.fraction - march.fraction), 0)
        scale, rounding = old.scale, old.rounding
        if allowance.rounding is not None:
            sizes = jnp.where(jnp.isfinite(error), verdict.sizes, 0)
            scale = jnp.maximum(scales.foreseen(scale, sizes, step, solved.gamma), _peaks(after))
            rounding = jnp.where(accepted, allowance.rounding, rounding)
        mild = jnp.where(
            solved.used_newton | (step.h == 0), old.mild, abs(step.h).astype(scale.dtype)
        )
        after, warm = after._replace(control=control), WarmStart(gamma, h, reuse)
        return _State(after, attempts, ~is_good, warm, landing, scale, rounding, mild)

    def _near(self, scale: Array) -> Array:
        """The absolute tolerance for anything but the error of a step."""
        rtol, atol = self.tolerance
        return scales.near_zero(rtol, scale) if atol is None else atol

    def _allowance(self, step: Step, fraction: Array, old: _State) -> Allowance:
        (rtol, atol), scale = self.tolerance, old.scale
        if atol is not None:  # An integral gets the least of the absolute tolerances.
            atol = jnp.append(atol, jnp.full(scale.size - atol.size, atol.min()))
            return Allowance(Tolerance(rtol, atol), fraction, atol)
        atol = scales.absolute_tolerance(rtol, step, scale, self.borrowed)
        rounding = jnp.maximum(scales.rounding_of_rates(step, scale), old.rounding / 16)
        return Allowance(Tolerance(rtol, atol), fraction, self._near(scale), rounding)

    def _judged(
        self, method: Method, step: Step, allowance: Allowance, old: _State
    ) -> tuple[Judged, Regrowth | None]:
        march, guess = old.march, old.warm.guess(method, step.h)
        guess = guess if old.landing is None else old.landing.first_guess(step, guess)
        start, peak = (guess, old.warm.reuse, march.running), march.integral and march.integral.peak
        verdict = judged(method, step, allowance, start, peak, self.bound_inside)
        if march.control.lost is None:
            return verdict, None
        solved, y = verdict.solved, step.y + increment(step, verdict.solved.gamma)
        regrown = regrowth(
            march.control.lost, step, y, march.point.peak, verdict.gap, self.tolerance.rtol
        )
        excess = jnp.clip(regrown.exponent.astype(float) / method.scheme.s, 0, 4)
        error = jnp.maximum(verdict.error, excess ** (order_of(method.scheme) + 1))
        measured = work(evaluations=march.running.astype(int) * len(scales.POINTS))
        solved = solved._replace(work=solved.work + measured)
        return verdict._replace(solved=solved, error=error), regrown

    def _status(
        self, step: Step, status: Array, stuck: Array, has_regrown: Array | bool, old: _State
    ) -> Array:
        """Whether to give up. A step that merely failed is tried again, shorter."""
        is_undefined, size = status == int(Status.NON_FINITE), jnp.abs(step.y)
        unlocked = step.field._replace(levels=None)
        has_slope = jnp.all(jnp.isfinite(unlocked(step.t + step.h * 1e-12, step.y)))
        allowed = Tolerance(self.tolerance.rtol, self._near(size)).at(size)
        is_full = self.is_recorded and old.march.steps >= self.capacity
        return first_failure(
            (is_undefined & (stuck | ~has_slope), Status.NON_FINITE),
            (jnp.any(allowed < eps_of(size) * size), Status.TOLERANCE_TOO_SMALL),
            (stuck, Status.STEP_TOO_SMALL),
            (has_regrown, Status.REGROWN),
            (old.attempts >= self.max_steps, Status.MAX_STEPS),
            (is_full, Status.RECORD_FULL),
        )

    @property
    def divides(self) -> bool:
        """Whether a derivative divides single steps for its accuracy."""
        return self.nudge is None and not self.bound_inside

    def blank_record(self, s: int, y: Array) -> Array:
        """With a spare entry, since a rejected attempt is written too."""
        return jnp.zeros(self.capacity + 1, jnp.uint16)

    def point_after(self, period: Period, fraction: Array, i: Array, codes: Array) -> Array:
        """The end of the i-th step of a march that has been recorded."""
        return record.end_of_step(read_row(codes, i), fraction, period.end, self.nudge)

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        """For a step that is taken again: round-off, or as a last resort the reference's."""
        tolerance = Tolerance(self.tolerance.rtol, self._near(point.peak))
        tolerable = REFERENCE_ACCURACY * tolerance.at(jnp.abs(point.y))
        return accuracy_for(step, eps_of(point.y) * tolerance.atol, tolerable)

    def for_derivatives(self, s: int, checkpoint: bool) -> "AdaptiveMesh":
        return self._replace(is_recorded=True)


def _peaks(march: March) -> Array:
    """Of y, and then of any integral. y may have just jumped."""
    peak = jnp.maximum(march.point.peak, jnp.abs(march.point.y))
    return jnp.append(peak, march.integral.peak) if march.integral else peak
