"""An advanced argument: the reading r which, when held, leads y to r at the reading's time."""

import jax.numpy as jnp
from jax import Array

from .._integrate.march import march
from .._integrate.period import March
from .._status import Status, succeeded, work
from .problem import Carry, Problem, Solver, accuracy_of, after_jump, failing, period_of
from .roots import fixed_point


def read_ahead(
    problem: Problem, solver: Solver, carry: Carry, wanted: Array
) -> tuple[Carry, Array]:
    interval, point = carry.interval, carry.point

    def outcome_of(reading: Array) -> tuple[Array, tuple[Array, Array]]:
        held = problem.memory.sample(carry.held, carry.n, interval.start, reading)
        period = period_of(problem, carry._replace(held=held))
        period = period._replace(begin=jnp.zeros_like(period.begin), end=interval.at)
        start = March.at(period.begin, point, carry.control._replace(work=work()), {}, wanted)
        end = march(solver.method, solver.mesh, period, start, solver.checkpoint)
        is_good = succeeded(end.control.status)
        at_sample = wanted & is_good & interval.closed & (interval.at == 1)
        y, _ = after_jump(problem, carry.n + 1, interval.stop, end.point.y, at_sample)
        # Its steps are not steps of the solution.
        return y, (is_good, end.control.work * (1 - work(steps=1)))

    root = fixed_point(outcome_of, point.y, accuracy_of(solver.mesh, point.y), wanted)
    control = carry.control._replace(work=carry.control.work + root.work)
    carry = failing(carry._replace(control=control), wanted & ~root.found, Status.NO_HELD_VALUE)
    return carry, root.x
