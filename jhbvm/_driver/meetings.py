"""y′ may jump twice at one time, and a neutral delay keeps nothing of what lay between.

Its echo is then a single jump, which cannot follow both if they move apart. So the derivative is
NaN in whatever sets the time of a jump: the clocks, and all that switches and conditions read.
"""

import jax.numpy as jnp
from jax import lax

from .._autodiff.nan import nan_derivatives_where
from .._memory.clock import Interval, Tick
from .._trees import Tree
from .problem import Carry, Problem


def unless_echoes_meet(
    problem: Problem, carry: Carry, interval: Interval, index: int, tick: Tick
) -> Carry:
    """At a sample of that neutral delay."""
    held, tick, clock = lax.stop_gradient((carry.held[index], tick, problem.span.clock))
    length = clock.period if held.since is None else tick.offset - held.since
    # Everything is sampled at t0, and stays together there.
    have_met = tick.due & held.echoes.meet(length, 2 * clock.slack(tick.offset), tick.n > 1)
    causes = _causes(problem, carry, interval)
    y = nan_derivatives_where(have_met & (tick.n > 0), carry.point.y, causes)
    return carry._replace(point=carry.point._replace(y=y))


def _causes(problem: Problem, carry: Carry, interval: Interval) -> Tree:
    clock, parts = problem.span.clock, problem.memory.parts
    held, interval, y = carry.held, lax.stop_gradient(interval), carry.point.y
    field, t = problem.field(held, interval), jnp.zeros(())
    conditions = [parts[i].condition(interval.start, y, field.held(t)) for i in problem.events]
    latencies = [parts[i].latency for i in problem.memory.having("latency")]
    times = clock.period, [tick.offset for tick in clock.ticks or ()], latencies
    if problem.switches is None:
        return times, conditions
    is_jump = ~problem.switches.kinds.is_kink & ~problem.switches.kinds.is_tie
    return times, conditions, problem.switches.read(field, t, y)[0][is_jump]
