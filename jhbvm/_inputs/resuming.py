"""From the carry of one solve to its `State`, and from that to the first carry of the next."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._accelerate.deferral import has_newton
from .._driver.records import Carry, Problem, Solver
from .._integrate.segment import Point
from .._layout import describe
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
    instants = zip(start.instants, state.instants, strict=True)
    remainder, peak = lax.stop_gradient((state.remainder, state.peak))
    parts = zip(problem.memory.parts, state.held, start.held, strict=True)
    step_size, lost = lax.stop_gradient((state.step_size, state.lost))
    lost = start.control.lost and (lost or start.control.lost)  # Either may have had an atol.
    return start._replace(
        point=Point(y, remainder, peak, start.point.integral),
        report=start.report._replace(y=y),
        held=tuple(part.resumed(stored, fresh) for part, stored, fresh in parts),
        instants=tuple(instant._replace(due=due, n=n) for instant, (due, n) in instants),
        sides=lax.stop_gradient(_sides(problem, start, state)),
        control=start.control._replace(step_size=step_size, lost=lost),
    )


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
    return problem.equation.switches.kinds.is_staircase.tobytes() if is_followed else b""


def state_of(problem: Problem, solver: Solver, carry: Carry, has_marched: Any = True) -> State:
    """The caller adds the bookmark, which it has on the host if the times are known."""
    return State(
        y=problem.layout.unflatten(carry.point.y),
        hidden=carry.point.y[problem.layout.shown :],
        remainder=carry.point.remainder,
        held=tuple(part.stored(own) for part, own in problem.memory.each(carry.held)),
        instants=tuple((instant.due, instant.n) for instant in carry.instants),
        sides=lax.stop_gradient(carry.sides),
        step_size=lax.stop_gradient(carry.control.step_size),
        peak=lax.stop_gradient(carry.point.peak),
        lost=lax.stop_gradient(carry.control.lost),
        has_newton=jnp.asarray(has_newton(solver.method) & has_marched),
        bookmark=None,
        switches=_kinds(problem),
        memory=problem.memory.describe(solver.method),
    )
