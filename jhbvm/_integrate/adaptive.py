"""The adaptive mesh: accept a step if its error is within the tolerance, and size the next."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._method.equation import Step
from .._method.legendre import as_legendre
from .._method.linalg import eps_of, tiny_of
from .._method.method import Method
from .._method.newton import Accuracy
from .._method.step import accuracy_for
from .._status import Status, first_failure, succeeded
from .._trees import Record, choose, read_row, static, write_row
from .attempt import Attempt, Criterion
from .error_control import REFERENCE_ACCURACY, Allowance, ErrorControl
from .mesh import Ends, Fate, Mesh, Plan
from .record import encode, end_of_step
from .regrowth import Lost
from .segment import March, Point, Segment
from .tolerance import (
    Borrowed,
    Tolerance,
    absolute_tolerance,
    for_derivatives,
    foreseen,
    near_zero,
    rounding_of_rates,
)

_FIRST_STEP = 1 / 16  # Of the period. A whole one could step over what happens early on.
_SAFETY = 0.87  # At order 16 this aims at a tenth of what is allowed, so rejections are rare.
_MOST_GROWTH, _MOST_SHRINKAGE = 4.0, 0.2
_SHRINKAGE_AFTER_MISJUDGING = 0.4  # The error did not follow its order: a kink, or stiffness.
_SPENT = 0.75  # Once this part of the budget or the record is used, steps stop landing on kinks.


class Budget(Record):
    """How many attempts a segment may take."""

    max_steps: int = static()
    is_asked: bool = static()  # Whether that is the user's number, and not the default.
    refund: Array  # Crossing a whole period earns back this many attempts.


class Refinement(Record):
    """How the mesh is changed for a derivative that compares whole meshes."""

    nudge: Array  # The relative change in the data of each step.
    first_step: Array  # After each stop, steps double from this part of the period.
    lands_on_more: bool = static()  # Whether to land on many kinks, even where that is slower.


class _Controller(NamedTuple):
    """What the adaptive mesh carries from one attempt to the next."""

    step_size: Array  # The length to try next, or 0 if there is no opinion yet.
    attempts: Array  # The attempts made so far, less those that progress has earned back.
    was_rejected: Array
    # The largest that each component of y and of any integral has been. One that starts from zero
    # has no size yet, and takes what a rejected step would have made it.
    scale: Array
    # The rounding of f. One measurement may find none by chance, so it is remembered.
    rounding: Array
    mild: Array  # The length of the latest step that was not stiff.
    lost: Lost | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Plan(Plan):
    """A plan, with what is needed to record its step and to size the next."""

    code: Array  # The step, as the record keeps it.
    step_size: Array  # The length of this step at first, and of the next once it is decided.
    wished: Array  # The length that the controller asked for.


class AdaptiveMesh(Mesh):
    """Steps chosen by error control."""

    tolerance: Tolerance  # Its atol is None if the user gave none. See `tolerance.py`.
    budget: Budget
    bounds_inside: bool = static()  # Whether the polynomial inside a step is read back, by a delay.
    longest: Array | None = None  # The longest step that is allowed.
    borrowed: Borrowed | None = None
    refinement: Refinement | None = None

    equations = 2
    controls_error = True

    def roughness(self, y: Array) -> Array:
        return for_derivatives(self.tolerance.rtol)

    def controller(self, march: March) -> _Controller:
        scale = march.point.peaks
        return _Controller(
            step_size=march.control.step_size,
            attempts=jnp.zeros(()),
            was_rejected=jnp.asarray(False),
            scale=scale,
            rounding=jnp.zeros_like(scale),
            mild=jnp.zeros_like(scale[0]),
            lost=march.control.lost,
        )

    def plan(self, segment: Segment, march: March, controller: _Controller) -> _Plan:
        """Divide the rest of the segment evenly, so as to land on its end with no sliver."""
        wished, count = self._wished(segment, march, controller.step_size), march.point.y.size
        rest = (segment.end - march.fraction) * jnp.abs(segment.length)
        code = encode(jnp.maximum(jnp.ceil(rest / wished * (1 - 1e-6)), 1))
        # Without the barrier, XLA would compile this value again for each use of it.
        end = lax.optimization_barrier(end_of_step(code, march.fraction, segment.end, self.nudge))
        near = self._near(controller.scale[:count])
        near += 4 * controller.mild * controller.rounding[:count]
        is_spent = controller.attempts > _SPENT * self.budget.max_steps
        is_spent |= self.is_recorded and march.steps > int(_SPENT * self.capacity)
        return _Plan(
            end, march, controller, near, is_spent, code=code, step_size=wished, wished=wished
        )

    def criterion(self, segment: Segment, step: Step, ends: Ends, plan: _Plan) -> Criterion:
        (rtol, atol), scale = self.tolerance, plan.controller.scale
        fraction = ends.upper - ends.lower
        if atol is not None:  # An integral gets the least of the absolute tolerances.
            atol = jnp.append(atol, jnp.full(scale.size - atol.size, atol.min()))
            allowance = Allowance(Tolerance(rtol, atol), fraction, near=atol)
        else:
            atol = absolute_tolerance(rtol, step, scale, self.borrowed)
            rounding = jnp.maximum(rounding_of_rates(step, scale), plan.controller.rounding / 16)
            allowance = Allowance(Tolerance(rtol, atol), fraction, self._near(scale), rounding)
        return ErrorControl.of(step, allowance, plan, segment.length, self.bounds_inside)

    def decide(
        self, method: Method, segment: Segment, ends: Ends, tried: Attempt, plan: _Plan
    ) -> tuple[Attempt, _Plan]:
        """Size the next step. One that merely failed is tried again, shorter."""
        step, error = tried.step, tried.error
        factor = _growth(error, as_legendre(method.basis).order, plan.controller.was_rejected)
        # A step that was cut short to land on something says nothing against the longer one.
        is_sound = jnp.where(ends.upper == ends.planned, factor > 1, error <= 1)
        step_size = jnp.maximum(jnp.abs(step.h) * factor, jnp.where(is_sound, plan.wished, 0))
        is_stuck = ((error > 1) | (step.h != 0)) & _is_unresolved(segment, step, step_size)
        status = self._status(tried, is_stuck, plan)
        gives_up = method.newton.gives_up(error, plan.march.steps)
        status = jnp.where(gives_up, int(Status.NOT_CONVERGED), status)
        status, is_good = lax.optimization_barrier((status, (error <= 1) & succeeded(status)))
        tried = tried._replace(solved=tried.solved._replace(status=status), is_good=is_good)
        return tried, dataclasses.replace(plan, step_size=step_size)

    def recorded(self, record: Array, plan: _Plan, tried: Attempt) -> Array:
        return write_row(record, plan.march.steps, plan.code)

    def adapt(
        self, segment: Segment, plan: _Plan, tried: Attempt, fate: Fate, after: March
    ) -> _Controller:
        old, before, step, found = plan.controller, plan.march, tried.step, tried.findings
        step_size = _after_cut(segment, plan, fate, after.fraction)
        attempts = old.attempts + jnp.logical_not(fate.is_aiming).astype(float)
        scale, rounding, lost = old.scale, old.rounding, old.lost
        if found.rounding is not None:
            sizes = jnp.where(jnp.isfinite(tried.error), found.sizes, 0)
            scale = jnp.maximum(foreseen(scale, sizes, step, tried.solved.gamma), after.point.peaks)
            rounding = jnp.where(fate.accepted, found.rounding, rounding)
        if found.regrowth is not None:
            lost = choose(fate.accepted & before.running, found.regrowth.lost, lost)
        is_mild = ~tried.solved.used_newton & (step.h != 0)
        return _Controller(
            step_size=jnp.where(before.running & (step.h != 0), step_size, old.step_size),
            attempts=jnp.maximum(
                attempts - self.budget.refund * (after.fraction - before.fraction), 0
            ),
            was_rejected=~tried.is_good,
            scale=scale,
            rounding=rounding,
            mild=jnp.where(is_mild, abs(step.h).astype(scale.dtype), old.mild),
            lost=lost,
        )

    def finish(self, march: March, controller: _Controller) -> March:
        control = march.control._replace(step_size=controller.step_size, lost=controller.lost)
        return march._replace(control=control)

    def _wished(self, segment: Segment, march: March, step_size: Array) -> Array:
        """Return the length for the next step, within the bounds that are set on it."""
        length = jnp.abs(segment.length) + 16 * tiny_of(segment.length)
        wished = jnp.where(step_size > 0, step_size, _FIRST_STEP * length)
        if self.refinement is not None:
            doubled = self.refinement.first_step + march.fraction - segment.begin
            wished = jnp.minimum(wished, doubled * length)
        return wished if self.longest is None else jnp.minimum(wished, self.longest)

    def _near(self, scale: Array) -> Array:
        """Return the absolute tolerance for anything but the error of a step."""
        rtol, atol = self.tolerance
        return near_zero(rtol, scale) if atol is None else atol

    def _status(self, tried: Attempt, is_stuck: Array, plan: _Plan) -> Array:
        """Return the reason to give up after this attempt, or OK."""
        step, regrown, size = tried.step, tried.findings.regrowth, jnp.abs(tried.step.y)
        is_undefined = tried.solved.status == int(Status.NON_FINITE)
        unlocked = step.field._replace(levels=None)
        has_slope = jnp.all(jnp.isfinite(unlocked(step.t + step.h * 1e-12, step.y)))
        allowed = Tolerance(self.tolerance.rtol, self._near(size)).at(size)
        return first_failure(
            (is_undefined & (is_stuck | ~has_slope), Status.NON_FINITE),
            (jnp.any(allowed < eps_of(size) * size), Status.TOLERANCE_TOO_SMALL),
            (is_stuck, Status.STEP_TOO_SMALL),
            (regrown is not None and regrown.has_surfaced & (tried.error <= 1), Status.REGROWN),
            (plan.controller.attempts >= self.budget.max_steps, Status.MAX_STEPS),
            (self.is_recorded and plan.march.steps >= self.capacity, Status.RECORD_FULL),
        )

    def for_derivatives(self, s: int, checkpoint: bool) -> Self:
        return self._replace(is_recorded=True)

    def blank_record(self, s: int, y: Array) -> Array:
        """Return a code for each step, and a spare one, since a rejected attempt is written too."""
        return jnp.zeros(self.capacity + 1, jnp.uint16)

    def point_after(self, segment: Segment, fraction: Array, i: Array, record: Array) -> Array:
        return end_of_step(read_row(record, i), fraction, segment.end, self.nudge)

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        """Ask for round-off, or as a last resort for the accuracy of the reference."""
        tolerance = Tolerance(self.tolerance.rtol, self._near(point.peak))
        tolerable = REFERENCE_ACCURACY * tolerance.at(jnp.abs(point.y))
        return accuracy_for(step, eps_of(point.y) * tolerance.atol, tolerable)

    @property
    def demand(self) -> Tolerance | None:
        """The tolerance, unless polynomials are kept. A divided step has no one polynomial."""
        return self.tolerance if self.refinement is None and not self.bounds_inside else None

    @property
    def nudge(self) -> Array | None:
        return None if self.refinement is None else self.refinement.nudge


def _growth(error: Array, order: int, was_rejected: Array) -> Array:
    """Return the factor that would have made the error just right (Hairer et al., II.4)."""
    cautious = jnp.where(error <= 1, 1, _SHRINKAGE_AFTER_MISJUDGING)
    most = jnp.where(was_rejected, cautious, _MOST_GROWTH)
    return jnp.clip(_SAFETY * error ** (-1 / (order + 1)), _MOST_SHRINKAGE, most)


def _after_cut(segment: Segment, plan: _Plan, fate: Fate, fraction: Array) -> Array:
    """Return the next step size. It does not grow after a step that was cut at a crossing, and
    shrinks towards the time between events, since a step far past the next only adds rounding."""
    since, wished = (fraction - segment.begin) * jnp.abs(segment.length), plan.wished
    longest = jnp.where(fate.ends_at_event, jnp.clip(2 * since, wished / 4, wished), wished)
    return jnp.where(fate.is_cut, jnp.minimum(plan.step_size, longest), plan.step_size)


def _is_unresolved(segment: Segment, step: Step, step_size: Array) -> Array:
    """Return whether this step and the next are both down to the round-off in t."""
    eps = eps_of(step.h)
    least = 16 * eps * jnp.maximum(jnp.abs(step.t), eps**2 * jnp.abs(segment.length))
    return (step_size <= least) & (jnp.abs(step.h) <= 8 * least)
