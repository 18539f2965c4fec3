"""An advanced argument: the reading r which, when held, leads y to r at the reading's time."""

import jax.numpy as jnp
from jax import Array

from .._integrate.march import march
from .._integrate.period import March
from .._method.roots import fixed_point
from .._status import Status, succeeded, work
from .consistency import made_consistent
from .jumps import after_jumps
from .problem import Carry, Problem, Solver, accuracy_of, failing
from .timetable import Leg, segment_of


def read_ahead(
    problem: Problem, solver: Solver, carry: Carry, leg: Leg, wanted: Array
) -> tuple[Carry, Array]:
    """It is the only memory."""
    interval, point, (part,), (tick,) = leg.interval, carry.point, problem.memory.parts, leg.ticks
    assert tick is not None

    def outcome_of(reading: Array) -> tuple[Array, Array, Array]:
        held = part.sample(carry.held[0], carry.ticks[0], reading, (None,))
        period = segment_of(problem, solver, carry._replace(held=(held,)), interval)
        period = period._replace(begin=jnp.zeros_like(period.begin), end=interval.at)
        trial = made_consistent(problem, carry._replace(scrutiny=None), period, interval, wanted)
        control = trial.control._replace(work=work())
        start = March.at(period, trial.point, control, carry.sides, wanted)
        start = start._replace(integral=carry.integral)
        end = march(solver.method, solver.mesh, period, start, solver.checkpoint)
        is_good = succeeded(end.control.status)
        at_sample = wanted & is_good & tick.due & (interval.at == 1)
        y = after_jumps(problem, [tick._replace(due=at_sample)], end.point.y)
        # Its steps are not steps of the solution.
        return y, is_good, end.control.work * (1 - work(steps=1))

    root = fixed_point(outcome_of, point.y, accuracy_of(solver.mesh, point.y), wanted)
    control = carry.control._replace(work=carry.control.work + root.work)
    carry = failing(carry._replace(control=control), wanted & ~root.found, Status.NO_HELD_VALUE)
    return carry, root.x
