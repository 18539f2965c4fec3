"""From the carry of one solve to its `State`, and from that to the first carry of the next."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._driver.problem import Carry, Problem, Solver
from .._integrate.period import Point
from .._layout import describe
from .._memory.base import Held
from .._method.method import Method
from .._trees import Tree, shapes_of
from .state import State


def resume(problem: Problem, method: Method, start: Carry, state: State) -> Carry:
    if state.memory != (memory := problem.memory.describe(method)):
        raise ValueError(f"y0 is a state made with {state.memory}, not {memory}. Use that.")
    old, new = (problem.memory.structure.unflatten(x.z for x in c.held) for c in (state, start))
    if shapes_of((old, state.peak)) != shapes_of((new, start.point.y)):
        raise ValueError(
            f"y0 is a state that holds z = {describe(old)}, where this memory holds "
            f"{describe(new)}. Resume with the same memory, and under vmap for a batch."
        )
    y = jnp.append(start.point.y[: problem.layout.shown], state.hidden)
    ticks = zip(start.ticks, state.ticks, strict=True)
    step_size, lost = lax.stop_gradient((state.step_size, state.lost))
    lost = start.control.lost and (lost or start.control.lost)  # Either may have had an atol.
    return start._replace(
        point=Point(y, *lax.stop_gradient((state.remainder, state.peak))),
        report=start.report._replace(y=y),
        held=tuple(map(_held, state.held, start.held)),
        ticks=tuple(tick._replace(due=due, n=n) for tick, (due, n) in ticks),
        sides=lax.stop_gradient(_sides(problem, start, state)),
        control=start.control._replace(step_size=step_size, lost=lost),
    )


def _held(old: Held, new: Held) -> Held:
    """f may differ from the one that made the state, in whether it has switches."""
    echoes = new.echoes and (old.echoes or new.echoes)
    return old._replace(doubt=old.doubt or new.doubt, echoes=echoes)


def _sides(problem: Problem, start: Carry, state: State) -> Tree:
    """If it has other switches, only those of the events are kept."""
    if state.switches == _kinds(problem):
        return state.sides
    if not problem.events:
        return start.sides
    count = len(problem.events)
    return jax.tree.map(lambda a, b: jnp.append(a[:-count], b[-count:]), start.sides, state.sides)


def _kinds(problem: Problem) -> bytes:
    is_followed = problem.watch and problem.watch.switches
    return problem.switches.kinds.is_staircase.tobytes() if is_followed else b""


def state_of(problem: Problem, solver: Solver, carry: Carry, has_marched: Any = True) -> State:
    """The caller adds the bookmark, which it has on the host if the times are known."""
    return State(
        y=problem.layout.unflatten(carry.point.y),
        hidden=carry.point.y[problem.layout.shown :],
        remainder=carry.point.remainder,
        held=tuple(x._replace(view=None) for x in carry.held),
        ticks=tuple((tick.due, tick.n) for tick in carry.ticks),
        sides=lax.stop_gradient(carry.sides),
        step_size=lax.stop_gradient(carry.control.step_size),
        peak=lax.stop_gradient(carry.point.peak),
        lost=lax.stop_gradient(carry.control.lost),
        has_newton=jnp.asarray(solver.method.has_newton & has_marched),
        bookmark=None,
        switches=_kinds(problem),
        memory=problem.memory.describe(solver.method),
    )
