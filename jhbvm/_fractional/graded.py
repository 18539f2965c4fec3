"""The mesh of a fractional solve. y is singular at the start of each period, like t^α, so the steps
grow geometrically from the round-off in t until they are all of one length."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import derivative_only
from .._inspect.features import EXPONENT, PHASE, POLE
from .._integrate.attempt import Attempt, Criterion
from .._integrate.mesh import Ends, Fate, Mesh, Plan
from .._integrate.segment import March, Point, Segment
from .._integrate.tolerance import Tolerance, near_zero
from .._method.basis import Basis
from .._method.equation import Step, polynomial_of
from .._method.method import Method
from .._method.newton import Accuracy
from .._method.step import to_round_off
from .._status import Status, first_failure
from .._switching.spikes import error_at_kinks, may_pass_kinks
from .._switching.steepness import excess_of_step
from .._switching.unlocked import (
    MOST_ROUNDING_OF_TIME,
    Jumps,
    jumps_within,
    may_jump,
    rounding_of_time,
)
from .._trees import static
from .history import FractionalPoint, FractionalStep
from .jacobi import Jacobi

_EVEN_SHARE = 1 / 3  # As many steps are of one length as this part of those that grow.
_PULSES = frozenset({EXPONENT, PHASE, POLE})


class GradedMesh(Mesh):
    """Its `capacity` is the most steps that a period may be given."""

    steps: Array  # In each period. It is traced, so that one program serves every count.
    tolerance: Tolerance | None  # Only a mesh that is checked against another has one.
    t1: Array
    last_period: Array  # The number of the one that t1 ends.
    eps: float = static()  # The first step is about this part of the period.
    perturbation: Array | None = None  # See `Mesh.nudge`.

    has_saltation = False  # The state cannot flow along y′ = f.

    def controller(self, march: March) -> Array:
        """Return the length of the step up to a jump in f, which stays 0 unless one is met."""
        return jnp.zeros(())

    def step(
        self, basis: Basis, segment: Segment, point: Point, lower: Array, upper: Array
    ) -> Step:
        """Return the step, with its history. All the points move with the end of the segment, and
        t1 moves that even if it is a sample."""
        assert isinstance(basis, Jacobi) and isinstance(point, FractionalPoint)
        is_last = (segment.period == self.last_period) & (segment.end != 0)
        moved = derivative_only(self.t1 - segment.field.start) / jnp.where(is_last, segment.end, 1)
        length = jnp.where(is_last, lax.stop_gradient(segment.length) + moved, segment.length)
        h = (upper - lower) * length
        history = point.history(h, basis.nodes)
        return FractionalStep(segment.field, lower * length, point.y, h, history, basis.power(h))

    def criterion(self, segment: Segment, step: Step, ends: Ends, plan: Plan) -> Criterion:
        accuracy = self.accuracy(step, plan.march.point)
        if self.tolerance is None or not segment.field.switches:
            return Criterion(accuracy, reference=None)
        return _Smoothness(accuracy, None, self, segment, ends, plan.march)

    def adapt(
        self, segment: Segment, plan: Plan, tried: Attempt, fate: Fate, after: March
    ) -> Array:
        if tried.findings is None:
            return plan.controller
        return jnp.where(plan.march.running, tried.findings, plan.controller)

    def finish(self, march: March, controller: Array) -> March:
        return march._replace(control=march.control._replace(step_size=controller))

    def point_after(self, segment: Segment, fraction: Array, i: Array, record: None) -> Array:
        """Return a point that is exponential in i at first, and then linear."""
        reach, done = -math.log(self.eps) * (1 + _EVEN_SHARE), (i + 1).astype(float)
        scaled = jnp.log1p(self.eps * jnp.expm1(reach * done / self.steps.astype(float)))
        scaled /= math.log1p(self.eps * math.expm1(reach))
        return jnp.where(i + 1 == self.steps, segment.end, scaled * segment.end)

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        """Ask for round-off in a γ that is multiplied by h^α and added to the history."""
        sizes = step._replace(y=jnp.abs(step.origins).max(axis=0), h=step.factor)
        return to_round_off(sizes, point.peak)

    def jumps_passed(
        self, segment: Segment, step: Step, polynomial: Array, ends: Ends, wanted: Array
    ) -> Jumps:
        """Return the jumps in f within a step. The first steps lie within the rounding of a sample,
        so a jump in those is the sample's own."""
        margin = rounding_of_time(step)
        last = jnp.where(ends.upper == segment.end, 1 - margin, 1)
        wanted &= margin < MOST_ROUNDING_OF_TIME
        return jumps_within(step, polynomial, segment.length, (0 * last, 0 * last, last), wanted)

    @property
    def nudge(self) -> Array | None:
        return self.perturbation


@dataclasses.dataclass(frozen=True)
class _Smoothness(Criterion):
    """Two meshes may agree although both miss a pulse, and no number of steps resolves a jump. So
    a step fails at either. Its `findings` are the length of a step that ends just before the jump.
    """

    mesh: GradedMesh
    segment: Segment
    ends: Ends
    march: March

    def judged(self, method: Method, tried: Attempt) -> Attempt:
        step, wanted = tried.step, tried.is_good & self.march.running
        polynomial = polynomial_of(method.basis, step, jnp.where(wanted, tried.solved.gamma, 0))
        has_jumped, reach = jnp.asarray(False), jnp.zeros(())
        if may_jump(step.field):
            jumps = self.mesh.jumps_passed(self.segment, step, polynomial, self.ends, wanted)
            has_jumped = jumps.any()
            reach = jnp.where(has_jumped, jumps.around[0] * step.h, 0)
        status = first_failure(
            (has_jumped, Status.INACCURATE),
            (~tried.is_good, tried.solved.status),
            (self._hides_pulse(step, polynomial), Status.NOT_CONVERGED),
        )
        return tried.with_status(status)._replace(findings=reach)

    def _hides_pulse(self, step: Step, polynomial: Array) -> Array:
        assert self.mesh.tolerance is not None
        rtol, atol = self.mesh.tolerance
        atol = near_zero(rtol, self.march.point.peak) if atol is None else atol
        where, is_hidden = (step, polynomial, self.segment.length), jnp.asarray(False)
        if _PULSES & set(step.field.switches.features):
            is_hidden |= excess_of_step(*where, jnp.zeros((), polynomial.dtype), _PULSES)[0] > 1
        if may_pass_kinks(step.field):
            is_hidden |= error_at_kinks(*where, rtol, atol, wanted=~is_hidden) > 1
        return is_hidden
