"""Whether t, which the user's functions get in the dtype of y, is fine enough for them.

In float32, times near 1e7 are whole numbers, and cos t is a staircase. The method integrates the
staircase faithfully, so no error estimate objects.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inspect.closure import Closure
from .._inspect.dependence import dependence, union
from .._memory.base import replaced
from .._method.linalg import eps_of
from .._status import Status
from .problem import Carry, Problem

# Fractions of the span, out of step with any period.
_PROBES = np.arange(1, 7) * (5**0.5 - 1) / 2 % 1
# One rounding of t may change f by this part of its size. The roundings mostly cancel.
_MOST_JITTER = 2.0**-8


def reads_time(fn: Closure, position: int = 0) -> bool:
    return bool(union(dependence(fn, *[0] * position, 1)))


def require_resolved(problem: Problem, start: Carry, end: Carry) -> Carry:
    """Fail from the start if the equation, at its last state, is sensitive to the rounding of t."""
    if not problem.has_coarse_times:
        return end
    problem, last = lax.stop_gradient((problem, end))
    span, memory, y = problem.span, problem.memory, last.point.y
    updates = [i for i in memory.having("update") if _is_timed(memory.parts[i].update)]
    jumps = [i for i in memory.having("jump") if _is_timed(memory.parts[i].jump)]
    if not (updates or jumps or reads_time(problem.f)):
        return end

    def change(t: Array) -> Array:
        """In y, if its slope at t were kept up from start to end."""
        held = last.held
        for i in updates:
            others, tick = memory.others(held, i, last.offset, y), last.ticks[i]._replace(t=t)
            own = memory.parts[i].sample(held[i], tick, y, others)
            held = replaced(held, i, own._replace(z=(own.coming or own).z))
        slope = problem.f(t, y, memory.source(held, last.offset)(jnp.zeros_like(t)))
        jumped = sum(memory.parts[i].jump(last.ticks[i].n, t, y) for i in jumps)
        return duration.astype(y.dtype) * slope + jumped

    duration = last.offset - span.offset0
    times = span.t0 + duration * _PROBES.astype(duration.dtype)
    triples = jnp.concatenate([times * (1 + side * eps_of(y)) for side in (-1, 0, 1)])
    before, at, after = jnp.split(lax.map(change, triples), 3)
    # The lesser side, since f may truly jump on one of them.
    jitter = jnp.minimum(jnp.abs(at - before), jnp.abs(after - at)).max(axis=0)
    is_blurred = jnp.any(jitter > _MOST_JITTER * (last.point.peak + jnp.abs(at).max(axis=0)))
    if (jumps_by := last.control.jitter) is not None:  # Each was placed to within a few roundings.
        is_blurred |= jnp.any(4 * eps_of(y) * jumps_by > _MOST_JITTER * last.point.peak)
    is_blurred &= duration != 0
    control = end.control._replace(
        status=jnp.where(is_blurred, int(Status.TIME_UNRESOLVED), end.control.status)
    )
    return end._replace(control=control, offset=jnp.where(is_blurred, start.offset, end.offset))


def _is_timed(fn: Closure) -> bool:
    """Whether `update` or `jump` reads t. One with effects is not called at made-up times."""
    return not fn.is_serial and reads_time(fn, 1)
