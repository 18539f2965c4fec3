"""What a solve starts from: an initial value, or the state in which an earlier one stopped."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._accelerate.deferral import has_newton
from .._driver.records import Carry, Problem, Solver
from .._integrate.regrowth import Lost
from .._integrate.segment import Point
from .._layout import Layout, as_arrays, describe
from .._memory.protocol import Held
from .._method.method import Method
from .._method.newton import Reuse
from .._switching.watch import Sides
from .._trees import Record, Tree, is_traced, shapes_of, static
from .times import Bookmark, first_bookmark


class State(Record):
    """Pass this as `y0` to continue a solve. Its fields are private."""

    y: Tree
    hidden: Array  # The components that follow the user's in the flat state.
    remainder: Array
    held: tuple[Held, ...]
    instants: tuple[tuple[Array, Array], ...]  # Whether each latest sample is due, and its number.
    sides: Sides | None
    step_size: Array
    peak: Array
    lost: Lost | None
    reuse: Reuse | None
    has_newton: Array  # Whether its last period was taken by a program with Newton's iteration.
    bookmark: Bookmark | None
    switches: bytes = static()  # Which kinds of switch `sides` was made for.
    memory: str = static()  # Which kinds of memory `held` was made for.


def check_state(y: Any, name: str) -> tuple[Tree, Layout]:
    """Return the user's state as arrays of floats, and its layout."""
    y = jax.tree.map(lambda x: float(x) if isinstance(x, int) else x, as_arrays(y, name))
    layout = Layout.of(y)
    if layout.size == 0:
        raise ValueError(f"{name} is empty: {y!r}. It must hold at least one number.")
    # A traced state fails at its first step instead.
    if not is_traced(y) and not all(np.all(np.isfinite(x)) for x in jax.tree.leaves(y)):
        raise ValueError(f"{name} must be finite, but is {y!r}. Check how it was computed.")
    return y, layout


def start_of(y0: Any, t0: Any) -> Bookmark:
    """Return where a solve starts. A state knows its own time, so t0 is then ignored."""
    return y0.bookmark if isinstance(y0, State) and y0.bookmark else first_bookmark(t0)


def resume(problem: Problem, method: Method, start: Carry, state: State) -> Carry:
    """Return the first carry of a solve that goes on from a state, or refuse one that does not
    fit."""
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
    fits = shapes_of(state.reuse) == shapes_of(start.control.reuse)  # The method may be another.
    reuse = lax.stop_gradient(state.reuse) if fits else start.control.reuse
    return start._replace(
        point=Point(y, remainder, peak, start.point.integral),
        report=start.report._replace(y=y),
        held=tuple(part.resumed(stored, fresh) for part, stored, fresh in parts),
        instants=tuple(instant._replace(due=due, n=n) for instant, (due, n) in instants),
        sides=lax.stop_gradient(_sides(problem, start, state)),
        control=start.control._replace(step_size=step_size, lost=lost, reuse=reuse),
    )


def _sides(problem: Problem, start: Carry, state: State) -> Tree:
    """Return the sides that a state was on. If f now has other switches, only those of the events
    are kept."""
    if state.switches == _kinds(problem):
        return state.sides
    if not problem.events:
        return start.sides
    count = len(problem.events)
    return jax.tree.map(lambda a, b: jnp.append(a[:-count], b[-count:]), start.sides, state.sides)


def _kinds(problem: Problem) -> bytes:
    is_followed = problem.watch and problem.watch.switches
    return problem.rhs.switches.kinds.is_staircase.tobytes() if is_followed else b""


def state_of(problem: Problem, solver: Solver, carry: Carry, has_marched: Any = True) -> State:
    """Return the state that a carry stands for. The caller adds the bookmark, which it has on the
    host if the times are known."""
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
        reuse=lax.stop_gradient(carry.control.reuse),
        has_newton=jnp.asarray(has_newton(solver.method) & has_marched),
        bookmark=None,
        switches=_kinds(problem),
        memory=problem.memory.describe(solver.method),
    )
