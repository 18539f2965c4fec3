"""Whether t, which the user's functions get in the dtype of y, is fine enough for them.

In float32, times near 1e7 are whole numbers, and cos t is a staircase. The method integrates the
staircase faithfully, so no error estimate objects.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inspect.closure import Closure
from .._inspect.dependence import reads_time
from .._memory.protocol import Reading, replaced
from .._method.linalg import eps_of
from .._status import Status
from .records import Carry, Problem

# Fractions of the span, out of step with any period.
_PROBES = np.arange(1, 7) * (5**0.5 - 1) / 2 % 1
# One rounding of t may change f by this part of its size. The roundings mostly cancel.
_MOST_JITTER = 2.0**-8


def require_resolved(problem: Problem, start: Carry, end: Carry) -> Carry:
    """Fail from the start if the equation, at its last state, is sensitive to the rounding of t."""
    if not problem.has_coarse_times:
        return end
    problem, last = lax.stop_gradient((problem, end))
    span, memory, y = problem.span, problem.memory, last.point.y
    updates = [i for i, part in enumerate(memory.parts) if part.sample_reads_time]
    jumps = [i for i, part in enumerate(memory.parts) if part.jump and _is_timed(part.jump)]
    if not (updates or jumps or reads_time(problem.rhs.f)):
        return end

    def change(t: Array) -> Array:
        """Return the change in y if its slope at t were kept up from start to end."""
        held = last.held
        for i in updates:
            others = memory.others(held, i, last.position.offset, y)
            instant = last.instants[i]._replace(t=t)
            own = memory.parts[i].sample(held[i], Reading(instant, y, others, jnp.zeros(())))
            held = replaced(held, i, memory.parts[i].after_stop(own))
        slope = problem.rhs.f(t, y, memory.source(held, last.position.offset)(jnp.zeros_like(t)))
        jumped = sum(memory.parts[i].jump(last.instants[i].n, t, y) for i in jumps)
        return duration.astype(y.dtype) * slope + jumped

    duration = last.position.offset - span.offset0
    times = span.t0 + duration * _PROBES.astype(duration.dtype)
    triples = jnp.concatenate([times * (1 + side * eps_of(y)) for side in (-1, 0, 1)])
    before, at, after = jnp.split(lax.map(change, triples), 3)
    # The lesser side, since f may truly jump on one of them.
    jitter = jnp.minimum(jnp.abs(at - before), jnp.abs(after - at)).max(axis=0)
    is_unresolved = jnp.any(jitter > _MOST_JITTER * (last.point.peak + jnp.abs(at).max(axis=0)))
    if (jumps_by := last.control.jitter) is not None:  # Each was placed to within a few roundings.
        is_unresolved |= jnp.any(4 * eps_of(y) * jumps_by > _MOST_JITTER * last.point.peak)
    is_unresolved &= duration != 0
    status = jnp.where(is_unresolved, int(Status.TIME_UNRESOLVED), end.control.status)
    offset = jnp.where(is_unresolved, start.position.offset, end.position.offset)
    return end.with_control(status=status).at(offset=offset)


def _is_timed(fn: Closure) -> bool:
    """Return whether a `jump` reads t. One with side effects is not to be called at made-up
    times."""
    return not fn.is_serial and reads_time(fn, 1)
