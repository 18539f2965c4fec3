"""The adaptive mesh: accept a step if its error is within the tolerance, and size the next."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._autodiff.control import any_member
from .._method.equation import Field, Step, increment
from .._method.linalg import eps_of, tiny_of
from .._method.newton import Accuracy, Reuse
from .._method.step import Method, Solved, accuracy_for
from .._status import Status, first_failure, succeeded
from .._trees import static
from . import probe, record
from .error_estimate import difference, error_ratio, order_of, reference_for
from .pair import solve_with_reference
from .period import March, Period, Point, Predictor, advance

# Local errors add up, so a step gets a part of the tolerance: its part of the period, times this,
_SHARE = 0.25
# but no less than this, or a fast transient could never be crossed.
_LEAST_SHARE = 0.005
# An estimate within this many ε of the state is rounding, and a smaller step would not help.
_ROUNDING = 4
# So is one within this many last corrections of the iteration: f is the difference of much larger
# terms. Past this many tolerances, steps shrink all the same.
_CORRECTIONS, _MOST_ROUND_OFF = 8, 100
# The reference needs only enough digits to measure the error: this part of what is allowed.
_REFERENCE_ACCURACY = 0.05

_FIRST_STEP = 1 / 16  # Of the period. A whole one could step over what happens early on.
_SAFETY = 0.87  # At order 16 this aims at a tenth of what is allowed; rejections are rare.
_MOST_GROWTH, _MOST_SHRINKAGE = 4.0, 0.2
_SHRINKAGE_AFTER_MISJUDGING = 0.4  # The error did not follow its order: a kink, or stiffness.


class _Attempts(NamedTuple):
    march: March
    count: Array
    was_rejected: Array
    predictor: Predictor
    reuse: Reuse  # Of the step, and of its reference.
    tangent: Array | None  # See `probe`.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AdaptiveMesh:
    rtol: Array
    atol: Array
    max_steps: int = static()
    longest_replay: int = static()  # The room in the record of one period.
    bound_inside: bool = static()  # Whether the polynomial inside a step feeds back, as a delay's.
    # Which of the values that f closes over are being differentiated. None if nothing is.
    probed: tuple[bool, ...] | None = static(default=None)

    def cross(self, method: Method, period: Period, start: March) -> March:
        """The number of steps is not known in advance, so this is a `while_loop`."""
        y = start.point.y
        first = _Attempts(
            march=start,
            count=jnp.zeros((), int),
            was_rejected=jnp.asarray(False),
            predictor=Predictor.at_sample(method, y),
            reuse=method.nothing_to_reuse(method.scheme.s + 1, y, rows=2),
            tangent=None if self.probed is None else probe.first_tangent(y, self.rtol, self.atol),
        )
        return lax.while_loop(
            lambda state: any_member(state.march.running),
            lambda state: self._attempt(method, period, state),
            first,
        ).march

    def _attempt(self, method: Method, period: Period, old: _Attempts) -> _Attempts:
        march, wished = old.march, _step_size(old.march, period)
        # Divide the rest of the period evenly, so as to land on its end with no sliver.
        rest = (period.end - march.fraction) * jnp.abs(period.length)
        code = record.encode(jnp.maximum(jnp.ceil(rest / wished * (1 - 1e-6)), 1))
        upper = lax.optimization_barrier(record.end_of_step(code, march.fraction, period.end))
        step = period.step(march.point.y, march.fraction, upper)

        share = jnp.maximum(_SHARE * (upper - march.fraction), _LEAST_SHARE).astype(step.y.dtype)
        rough = _REFERENCE_ACCURACY * self._allowed(jnp.abs(step.y), share)
        accuracies = (
            accuracy_for(step, eps_of(rough) * self.atol, 4 * rough),
            accuracy_for(step, rough, 0.0),
        )
        guess = old.predictor.guess(step.h, method.scheme.s)
        solved, reference, reuse = solve_with_reference(
            method, step, accuracies, guess, old.reuse, march.running
        )
        error, tangent = self._error(method, step, share, solved, reference, reuse, old.tangent)
        factor = _growth(error, order_of(method.scheme), old.was_rejected)
        # A step that was cut short to land on a sample says nothing against the longer one.
        step_size = jnp.maximum(jnp.abs(step.h) * factor, jnp.where(factor > 1, wished, 0))
        status = self._verdict(method, period, step, solved.status, error <= 1, step_size, old)
        # Without the barriers, XLA would compile each of these again for every use of it.
        status, accepted = lax.optimization_barrier((status, (error <= 1) & succeeded(status)))

        sized = jnp.where(march.running & (step.h != 0), step_size, march.control.step_size)
        march = march._replace(
            control=march.control._replace(step_size=sized),
            record=None
            if march.record is None
            else trees.write_row(march.record, march.steps, code),
        )
        solved = solved._replace(status=status)
        predictor = Predictor.after(step, solved, reuse, method.scheme.s)
        return _Attempts(
            march=advance(period, march, upper, step, solved, accepted),
            count=old.count + 1,
            was_rejected=~accepted,
            predictor=trees.choose(accepted, predictor, old.predictor),
            reuse=reuse,
            tangent=trees.choose(accepted, tangent, old.tangent),
        )

    def _error(
        self,
        method: Method,
        step: Step,
        share: Array,
        solved: Solved,
        reference: Array,
        reuse: Reuse,
        tangent: Array | None,
    ) -> tuple[Array, Array | None]:
        """In units of what is allowed, and infinite if the step failed. Also the next tangent."""
        size = jnp.maximum(jnp.abs(step.y), jnp.abs(step.y + increment(step, solved.gamma)))
        h, tolerance = step.h.astype(size.dtype), self._tolerance(size)
        round_off = jnp.minimum(_CORRECTIONS * solved.correction, _MOST_ROUND_OFF * tolerance)
        allowed = jnp.maximum(self._allowed(size, share), round_off)
        gap = difference(h * solved.gamma, h * reference)
        error, is_solved = (
            error_ratio(gap, allowed, size, self.bound_inside),
            succeeded(solved.status),
        )
        if tangent is not None and self.probed is not None:
            excess = jnp.maximum(1, jnp.max(round_off / tolerance) / _LEAST_SHARE)
            tangent_error, tangent = probe.advance(
                dataclasses.replace(method, scheme=reference_for(method.scheme)),
                step,
                reference,
                reuse.stiff[1],
                probe.direction(step, tangent, self.probed, not self.bound_inside),
                excess * tolerance,
                excess * self.rtol,
                self.bound_inside,
                wanted=is_solved & (error <= 1),
            )
            error = jnp.where(error <= 1, jnp.maximum(error, tangent_error), error)
        return jnp.where(is_solved & ~jnp.isnan(error), error, jnp.inf).astype(float), tangent

    def _verdict(
        self,
        method: Method,
        period: Period,
        step: Step,
        status: Array,
        accepted: Array,
        step_size: Array,
        old: _Attempts,
    ) -> Array:
        """Whether to give up. A step that merely failed is tried again, shorter."""
        is_undefined, size = status == int(Status.NON_FINITE), jnp.abs(step.y)
        has_slope = jnp.all(jnp.isfinite(step.field(step.t + step.h * 1e-12, step.y)))
        eps = eps_of(step.h)
        least = 16 * eps * jnp.maximum(jnp.abs(step.t), eps**2 * jnp.abs(period.length))
        stuck = (~accepted | (step.h != 0)) & (step_size <= least) & (jnp.abs(step.h) <= 8 * least)
        return first_failure(
            (~succeeded(status) & (not method.has_newton), status),
            (is_undefined & (stuck | ~has_slope), Status.NON_FINITE),
            (jnp.any(self._tolerance(size) < eps_of(size) * size), Status.TOLERANCE_TOO_SMALL),
            (stuck, Status.STEP_TOO_SMALL),
            (old.count >= self.max_steps, Status.MAX_STEPS),
            (
                self.probed is not None and old.march.steps >= self.longest_replay,
                Status.RECORD_FULL,
            ),
        )

    def _tolerance(self, size: Array) -> Array:
        return self.atol + self.rtol * size + tiny_of(size)

    def _allowed(self, size: Array, share: Array) -> Array:
        rounding = _ROUNDING * eps_of(size) * size + tiny_of(size)
        return jnp.maximum(share * self._tolerance(size), rounding)

    def point_after(self, period: Period, fraction: Array, i: Array, codes: Array) -> Array:
        """The end of the i-th step of a march that has been recorded."""
        return record.end_of_step(trees.read_row(codes, i), fraction, period.end)

    def tolerable(self, point: Point) -> Array:
        """How far from converged a step may be, if its iteration can do no better."""
        return _REFERENCE_ACCURACY * self._tolerance(jnp.abs(point.y))

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        """Round-off as on any mesh, but of nothing smaller than the absolute tolerance."""
        return accuracy_for(step, eps_of(self.atol) * self.atol, self.tolerable(point))

    def blank_record(self) -> Array | None:
        """It has a spare entry, since a rejected attempt is written too."""
        return None if self.probed is None else jnp.zeros(self.longest_replay + 1, jnp.uint16)

    def for_derivatives(self, moving: Field) -> "AdaptiveMesh":
        """It then keeps a record, and controls the error of a tangent too."""
        before = self.probed or [False] * len(moving.f.captured)
        pairs = zip(before, moving.f.captured, strict=True)
        return dataclasses.replace(self, probed=tuple(was or x is not None for was, x in pairs))


def _step_size(march: March, period: Period) -> Array:
    first = _FIRST_STEP * jnp.abs(period.length) + tiny_of(period.length)
    return jnp.where(march.control.step_size > 0, march.control.step_size, first)


def _growth(error: Array, order: int, was_rejected: Array) -> Array:
    """Go to the step whose error would have been just right (Hairer, Nørsett, Wanner II.4)."""
    most = jnp.where(
        was_rejected, jnp.where(error <= 1, 1, _SHRINKAGE_AFTER_MISJUDGING), _MOST_GROWTH
    )
    return jnp.clip(_SAFETY * error ** (-1 / (order + 1)), _MOST_SHRINKAGE, most)
