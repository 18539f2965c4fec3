"""Under a singular mass matrix, the part of y that the constraints fix jumps whenever z does."""

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import derivative_only
from .._integrate.segment import Segment
from .._integrate.tolerance import Tolerance
from .._memory.clock import Interval
from .._method.linalg import eps_of
from .._method.mass import Consistent
from .._status import Failure, Status, succeeded
from .records import Carry, InitialCheck, Problem

_ROUNDINGS = 64  # y0 may be this many roundings from consistent, besides the tolerance.


def initial_check(
    problem: Problem, start: Carry, tolerance: Tolerance, samples_change_z: bool
) -> InitialCheck:
    """Return the check of y0, which must suit z as it is before the first samples or after them."""
    if not samples_change_z:
        return InitialCheck(tolerance, is_due=jnp.asarray(True))
    field = problem.field(start.held, problem.span.interval(start.tally.segments))
    field, y = lax.stop_gradient((field, start.report.y))
    return InitialCheck(tolerance, ~_is_near(tolerance, y, field.consistent(jnp.zeros(()), y)))


def made_consistent(
    problem: Problem, carry: Carry, segment: Segment, interval: Interval, wanted: Array
) -> Carry:
    """Return the carry with y on the constraints at the start of a segment. So is the y of its
    report, whose time has other derivatives."""
    if problem.rhs.mass is None:
        return carry
    watch, sides, wanted = segment.watch, carry.sides, wanted & carry.is_ok

    def at(pair: tuple[Array, Array]) -> Consistent:
        if watch is None or sides is None:
            return segment.field.consistent(*pair, wanted)
        return watch.consistent(segment.field, sides, *pair, wanted)

    t = carry.position.fraction * segment.length
    later = carry.report.offset - interval.offset - t
    old = jnp.stack([carry.point.y, carry.report.y])
    found = lax.map(at, (jnp.stack([t, t + derivative_only(later)]), old))
    y, reported = jnp.where(wanted & succeeded(found.status).all(), found.y, old)
    if (check := problem.initial_check) is not None:
        first = lax.stop_gradient(Consistent(*(x[1] for x in found)))
        is_posed = succeeded(first.status) | (first.status == int(Status.NO_CONSISTENT_STATE))
        is_wrong = is_posed & ~_is_near(check.tolerance, old[1], first)
        failure = Failure(is_wrong, Status.INCONSISTENT, (first.residual, first.residual))
        carry = carry.failing(failure, wanted & check.is_due & (carry.tally.segments == 0))
    carry = carry._replace(point=carry.point.moved_to(y), report=carry.report._replace(y=reported))
    return carry.failing(Failure(~succeeded(found.status[0]), found.status[0]))


def _is_near(tolerance: Tolerance, y: Array, found: Consistent) -> Array:
    allowed = tolerance.at(jnp.abs(y)) + _ROUNDINGS * eps_of(y) * jnp.max(jnp.abs(y))
    return succeeded(found.status) & jnp.all(jnp.abs(found.y - y) <= allowed)
