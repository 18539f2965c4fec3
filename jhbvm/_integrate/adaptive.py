"""The adaptive mesh: accept a step if its error is within the tolerance, and size the next."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import any_member
from .._method.derivative import Linearisation
from .._method.equation import Field, Step, increment
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.newton import Accuracy
from .._method.step import accuracy_for
from .._status import Status, first_failure, succeeded
from .._trees import Record, Tree, choose, read_row, static, write_row
from . import probe, record, step_sizes
from .aiming import Ends
from .error_estimate import (
    LEAST_SHARE,
    Tolerance,
    error_of_integral,
    error_ratio,
    order_of,
    solve_with_reference,
)
from .landing import Landing
from .period import March, Period, Point, WarmStart, advance

# An error within this many last corrections of the iteration is round-off: f is the difference of
# much larger terms. Past this many tolerances, steps shrink all the same.
_CORRECTIONS, _MOST_ROUND_OFF = 8, 100
# The reference needs only enough digits to measure the error: this part of what is allowed.
_REFERENCE_ACCURACY = 0.05

_SPENT = 0.75  # Of `max_steps`. See `Locks.at`.


class _State(NamedTuple):
    march: March
    attempts: Array
    was_rejected: Array
    warm: WarmStart
    tangent: Array | None  # See `probe`.
    landing: Landing | None


class AdaptiveMesh(Record):
    tolerance: Tolerance
    max_steps: int = static()
    capacity: int = static()  # The room in the record of one period.
    bound_inside: bool = static()  # Whether the polynomial inside a step feeds back, as a delay's.
    longest: Array | None = None  # Of a step.
    # Which of the values that f and the integrand close over are being differentiated, if any.
    probed: tuple[bool, ...] | None = static(default=None)

    def cross(self, method: Method, period: Period, start: March) -> March:
        """The number of steps is not known in advance, so this is a `while_loop`."""
        y, zero = start.point.y, jnp.zeros((), int)
        warm = WarmStart.at_sample(method, y, with_reference=True)
        tangent = None if self.probed is None else probe.first_tangent(y, self.tolerance)
        first = _State(start, zero, zero > 0, warm, tangent, Landing.at_sample(method, period, y))
        attempt = functools.partial(self._attempt, method, period)
        return lax.while_loop(lambda state: any_member(state.march.running), attempt, first).march

    def _attempt(self, method: Method, period: Period, old: _State) -> _State:
        march, landing, wished = (
            old.march,
            old.landing,
            step_sizes.wished_for(old.march, period, self.longest),
        )
        # Divide the rest of the period evenly, so as to land on its end with no sliver.
        rest = (period.end - march.fraction) * jnp.abs(period.length)
        code = record.encode(jnp.maximum(jnp.ceil(rest / wished * (1 - 1e-6)), 1))
        # Without the barriers, XLA would compile these values again for each use of them.
        planned = lax.optimization_barrier(record.end_of_step(code, march.fraction, period.end))
        upper, most = planned, self.capacity if self.is_recorded else self.max_steps
        if landing is not None:
            is_spent = old.attempts > int(_SPENT * most)
            landing, march, period, upper = landing.begin(period, march, planned, is_spent)
        step = period.step(march.point.y, march.fraction, upper)
        solved, reuse, error, is_exact, tangent = self._solve(
            method, step, upper - march.fraction, old
        )
        error = step_sizes.with_features(error, method, period, step, solved, self.tolerance)
        if landing is not None:
            ends = Ends(march.fraction, upper, planned)
            found, solved = landing.search(period, march, ends, solved, error <= 1)
            found = found._replace(is_exact=found.is_exact & is_exact)
            error = jnp.where(succeeded(solved.status), error, jnp.inf)

        factor = step_sizes.growth(error, order_of(method.scheme), old.was_rejected)
        # A step that was cut short to land on something says nothing against the longer one.
        is_sound = (
            factor > 1 if landing is None else jnp.where(upper == planned, factor > 1, error <= 1)
        )
        step_size = jnp.maximum(jnp.abs(step.h) * factor, jnp.where(is_sound, wished, 0))
        is_stuck = ((error > 1) | (step.h != 0)) & step_sizes.is_unresolved(period, step, step_size)
        status = self._verdict(step, solved.status, is_stuck, old)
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
        after = after._replace(control=after.control._replace(step_size=step_size))
        (gamma, h), tangent = choose(accepted, (warm[:2], tangent), (old.warm[:2], old.tangent))
        attempts = old.attempts + (1 if landing is None else (landing.tries == 0).astype(int))
        return _State(after, attempts, ~is_good, WarmStart(gamma, h, reuse), tangent, landing)

    def _solve(self, method: Method, step: Step, fraction: Array, old: _State) -> Tree:
        """Also the error, in units of what is allowed and infinite on failure, whether it is
        negligible inside the step too, and the probe."""
        tolerance, tangent, h = self.tolerance, old.tangent, step.h.astype(step.y.dtype)
        rough = _REFERENCE_ACCURACY * tolerance.for_step(jnp.abs(step.y), fraction)
        own = accuracy_for(step, eps_of(h) * tolerance.atol, 4 * rough)
        asked = [own, accuracy_for(step, rough)]
        guess, reuse, wanted = old.warm.guess(method, step.h), old.warm.reuse, old.march.running
        if old.landing is not None:
            guess = old.landing.first_guess(step, guess)
        solved, finer, reuse = solve_with_reference(method, step, asked, guess, reuse, wanted)

        size = jnp.maximum(jnp.abs(step.y), jnp.abs(step.y + increment(step, solved.gamma)))
        floor = jnp.minimum(_CORRECTIONS * solved.correction, _MOST_ROUND_OFF * tolerance.at(size))
        allowed = jnp.maximum(tolerance.for_step(size, fraction), floor)
        error = error_ratio(h * solved.gamma, h * finer, allowed, size, self.bound_inside)
        is_exact = (
            old.landing is not None
            and error_ratio(h * solved.gamma, h * finer, allowed, size, True) <= _REFERENCE_ACCURACY
        )
        if (integral := old.march.integral) is not None:
            both = solved.gamma, finer
            error = jnp.maximum(
                error,
                error_of_integral(method.scheme, step, both, integral.peak, tolerance, fraction),
            )
        error = jnp.where(succeeded(solved.status), error, jnp.inf)
        if tangent is not None and self.probed is not None:
            # Where y is known only to its round-off, no more is asked of the probe.
            excess = jnp.maximum(1, jnp.max(floor / tolerance.at(size)) / LEAST_SHARE)
            loosened = Tolerance(excess * tolerance.rtol, excess * tolerance.atol)
            direction = probe.direction(step, tangent, self.probed, not self.bound_inside)
            at = Linearisation(step, finer, reuse.stiff[1], wanted=error <= 1)
            its_error, tangent = probe.advance(method, at, direction, loosened, self.bound_inside)
            error = jnp.where(error <= 1, jnp.maximum(error, its_error), error)
        return (
            solved,
            reuse,
            jnp.where(jnp.isnan(error), jnp.inf, error).astype(float),
            is_exact,
            tangent,
        )

    def _verdict(self, step: Step, status: Array, stuck: Array, old: _State) -> Array:
        """Whether to give up. A step that merely failed is tried again, shorter."""
        is_undefined, size = status == int(Status.NON_FINITE), jnp.abs(step.y)
        unlocked = step.field._replace(levels=None)
        has_slope = jnp.all(jnp.isfinite(unlocked(step.t + step.h * 1e-12, step.y)))
        is_full = self.is_recorded and old.march.steps >= self.capacity
        return first_failure(
            (is_undefined & (stuck | ~has_slope), Status.NON_FINITE),
            (jnp.any(self.tolerance.at(size) < eps_of(size) * size), Status.TOLERANCE_TOO_SMALL),
            (stuck, Status.STEP_TOO_SMALL),
            (old.attempts >= self.max_steps, Status.MAX_STEPS),
            (is_full, Status.RECORD_FULL),
        )

    def blank_record(self, s: int, y: Array) -> Array:
        """With a spare entry, since a rejected attempt is written too."""
        return jnp.zeros(self.capacity + 1, jnp.uint16)

    def point_after(self, period: Period, fraction: Array, i: Array, codes: Array) -> Array:
        """The end of the i-th step of a march that has been recorded."""
        return record.end_of_step(read_row(codes, i), fraction, period.end)

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        """For a step that is taken again: round-off, or as a last resort the reference's."""
        tolerable = _REFERENCE_ACCURACY * self.tolerance.at(jnp.abs(point.y))
        return accuracy_for(step, eps_of(point.y) * self.tolerance.atol, tolerable)

    @property
    def is_recorded(self) -> bool:
        return self.probed is not None

    def for_derivatives(self, moving: Field, s: int, checkpoint: bool) -> "AdaptiveMesh":
        """It then keeps a record, and controls the error of a tangent too."""
        moves = [x is not None for x in probe.parameters(moving)]
        return self._replace(probed=tuple(map(operator.or_, self.probed or moves, moves)))
