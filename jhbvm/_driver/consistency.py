"""Under a singular mass matrix, the part of y that the constraints fix jumps whenever z does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import derivative_only
from .._integrate.error_estimate import Tolerance
from .._integrate.period import Period
from .._memory.clock import Interval
from .._method.linalg import eps_of
from .._method.mass import Consistent
from .._status import Status, succeeded
from .._trees import choose
from .problem import Carry, Problem, failing

_ROUNDINGS = 64


class Scrutiny(NamedTuple):
    """Of y0, which must suit z as it is before the first samples, or as it is after them."""

    tolerance: Tolerance
    is_due: Array
    residual: Array

    def passes(self, y: Array, found: Consistent) -> Array:
        allowed = self.tolerance.at(jnp.abs(y)) + _ROUNDINGS * eps_of(y) * jnp.max(jnp.abs(y))
        return succeeded(found.status) & jnp.all(jnp.abs(found.y - y) <= allowed)


def scrutinised(problem: Problem, start: Carry, tolerance: Tolerance) -> Carry:
    """The first carry, set to fail unless y0 is consistent."""
    field, y = lax.stop_gradient(
        (problem.field(start.held, problem.span.interval(start.completed)), start.report.y)
    )
    scrutiny = Scrutiny(tolerance, jnp.asarray(True), jnp.zeros((), y.dtype))
    may_change = problem.memory.having("update") or problem.memory.having("impulses")
    if may_change or problem.advanced:  # Otherwise the first samples leave z as it is.
        found = field.consistent(jnp.zeros(()), y)
        scrutiny = scrutiny._replace(is_due=~scrutiny.passes(y, found))
    return start._replace(scrutiny=scrutiny)


def made_consistent(
    problem: Problem, carry: Carry, period: Period, interval: Interval, wanted: Array
) -> Carry:
    """At the start of a segment. The report is a state too, at a time with other derivatives."""
    if problem.mass is None:
        return carry
    watch, wanted = period.watch, wanted & succeeded(carry.control.status)

    def at(pair: tuple[Array, Array]) -> Consistent:
        if watch is None:
            return period.field.consistent(*pair, wanted)
        return watch.consistent(period.field, carry.sides, *pair, wanted)

    t = carry.fraction * period.length
    later = carry.report.offset - interval.offset - t
    times = jnp.stack([t, t + derivative_only(later)])
    old = jnp.stack([carry.point.y, carry.report.y])
    found = lax.map(at, (times, old))
    y, reported = jnp.where(wanted & succeeded(found.status).all(), found.y, old)
    if (scrutiny := carry.scrutiny) is not None:
        first = lax.stop_gradient(Consistent(*(x[1] for x in found)))
        is_judged = wanted & scrutiny.is_due
        is_posed = succeeded(first.status) | (first.status == int(Status.NO_CONSISTENT_STATE))
        is_wrong = is_judged & is_posed & ~scrutiny.passes(old[1], first)
        judged = scrutiny._replace(is_due=jnp.asarray(False), residual=first.residual)
        carry = carry._replace(scrutiny=choose(is_judged, judged, scrutiny))
        carry = failing(carry, is_wrong, Status.INCONSISTENT)
    carry = carry._replace(point=carry.point.moved_to(y), report=carry.report._replace(y=reported))
    return failing(carry, ~succeeded(found.status[0]), found.status[0])
