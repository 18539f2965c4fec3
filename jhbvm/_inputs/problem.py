"""From the user's arguments to the problem and the solver that the driver takes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._driver.problem import Carry, Problem, Solver
from .._inspect.closure import Closure
from .._inspect.tables import Overrun, reads_tables
from .._inspect.user import with_checks_apart
from .._integrate.period import Control, Point
from .._layout import Layout, as_arrays, describe
from .._memory.base import Memory
from .._memory.delay import Delayed
from .._memory.sampled import Sampled
from .._method.method import Method
from .._status import Status, first_failure, work
from .._trees import Tree, is_traced, shapes_of
from . import checks
from .iteration import suited_to
from .memory import Delay, at_of
from .mesh import Uniform, check_mesh, flat_tolerances
from .method import check_method
from .snapshot import snapshot
from .state import State
from .times import Schedule

# Stopping between mesh points splits a step, and a delay must keep both parts.
_ROOM_FOR_STOPS = 256


def check_problem(
    f: Any, args: Any, layout: Layout, memory: Any, method: Any, mesh: Any, times: Schedule
) -> tuple[Problem, Solver]:
    """Both as pytrees that hold the user's functions."""
    checks.function(f, "f", "t, y, z, args")
    is_delay = isinstance(memory, Delay)
    checked_mesh, valid = check_mesh(mesh, layout, times.periods, is_delay)
    # A delay's state holds s coefficients, and must still fit if it goes on at another tolerance.
    rtol = None if is_delay or isinstance(mesh, Uniform) else mesh.rtol
    method, linear_solve = check_method(method, layout, rtol)
    at = at_of(memory)
    advanced = is_traced(at) or bool(at.any())
    if advanced:
        checks.dense_size(layout.size, "at > 0", "Use at=0, or a smaller state.")
    problem = Problem(
        f=f,
        linear_solve=linear_solve,
        jump=getattr(memory, "jump", None),
        args=args,
        snapshot=snapshot(args),
        memory=_memory(memory, layout, mesh),
        span=times.span,
        valid=valid & times.valid,
        layout=layout,
        advanced=advanced,
        has_coarse_times=layout.dtype == np.float32 or times.is_far,
    )
    return problem, Solver(method, checked_mesh, times.periods)


def _memory(memory: Any, layout: Layout, mesh: Any) -> Memory:
    if memory is None:
        return Memory()
    history = memory.history if callable(memory.history) else as_arrays(memory.history, "history")
    if isinstance(memory, Delay):
        most_steps = mesh.steps if isinstance(mesh, Uniform) else mesh.max_steps
        return Delayed(layout, most_steps + _ROOM_FOR_STOPS, history)
    return Sampled(layout, memory.lags, memory.update, as_arrays(memory.init, "init"), history)


def set_up(problem: Problem, solver: Solver, y0: Tree | State) -> tuple[Problem, Solver, Carry]:
    """Trace the user's functions, once each, and make the first carry."""
    layout, span, method = problem.layout, problem.span, solver.method
    y = layout.flatten(y0.y if isinstance(y0, State) else y0, "y0")
    n, t = jnp.zeros((), int), jnp.zeros((), float)
    memory, held = problem.memory.start(method, problem.args, span.clock.interval(n), y)
    z = jax.eval_shape(lambda: memory.source(held, n)(t))
    f, linear_solve = flat_field(method, problem.f, problem.linear_solve, problem.args, layout, z)
    jump = None if problem.jump is None else _flat_jump(method, problem, y)
    problem = problem._replace(
        f=f, linear_solve=linear_solve, jump=jump, args=None, snapshot=None, memory=memory
    )
    mesh = flat_tolerances(solver.mesh, layout)
    solver = solver._replace(method=suited_to(method, f, y.size), mesh=mesh)
    status = first_failure(
        (jnp.logical_not(problem.valid), Status.INVALID_INPUT),
        (~jnp.all(jnp.isfinite(y)), Status.NON_FINITE),
    )
    start = Carry(
        point=Point(y, remainder=jnp.zeros_like(y), peak=lax.stop_gradient(jnp.abs(y))),
        held=held,
        n=span.begin.n,
        interval=span.interval(n),
        due=jnp.asarray(True),
        completed=n,
        offset=lax.stop_gradient(span.offset0),
        y1=y,
        control=Control(status, work(), stiff=jnp.asarray(False), step_size=jnp.zeros(())),
        buffers={},
    )
    if isinstance(y0, State):
        start = _resume(start, y0, memory.describe(method))
    if start.held.doubt or (jump is not None and reads_tables(jump)):
        start = start._replace(overrun=Overrun.none())
    return problem, solver, start


def _resume(start: Carry, state: State, memory: str) -> Carry:
    if state.memory != memory:
        raise ValueError(f"y0 is a state made with {state.memory}, not {memory}. Use that.")
    if shapes_of((state.held.z, state.peak)) != shapes_of((start.held.z, start.y1)):
        raise ValueError(
            f"y0 is a state that holds z = {describe(state.held.z)}, where this memory holds "
            f"{describe(start.held.z)}. Resume with the same memory, and under vmap for a batch."
        )
    return start._replace(
        point=Point(start.point.y, *lax.stop_gradient((state.remainder, state.peak))),
        held=state.held._replace(doubt=state.held.doubt or start.held.doubt),
        due=state.due,
        control=start.control._replace(step_size=lax.stop_gradient(state.step_size)),
    )


def state_of(problem: Problem, solver: Solver, carry: Carry, has_marched: Any = True) -> State:
    """The caller adds the bookmark, which it has on the host if the times are known."""
    return State(
        y=problem.layout.unflatten(carry.point.y),
        remainder=carry.point.remainder,
        held=carry.held,
        due=carry.due,
        step_size=lax.stop_gradient(carry.control.step_size),
        peak=lax.stop_gradient(carry.point.peak),
        has_newton=jnp.asarray(solver.method.has_newton & has_marched),
        bookmark=None,
        memory=problem.memory.describe(solver.method),
    )


def flat_field(
    method: Method, f: Callable[..., Tree], linear_solve: Any, args: Any, layout: Layout, z: Tree
) -> tuple[Closure, Closure | None]:
    t, y = jnp.zeros((), float), jnp.zeros(layout.size, layout.dtype)

    def field(t: Array, y: Array, z: Tree) -> Array:
        return layout.flatten(f(t.astype(y.dtype), layout.unflatten(y), z, args), "The result of f")

    def solve(t: Array, y: Array, z: Tree, c: Array, v: Array) -> Array:
        x = linear_solve(t.astype(y.dtype), layout.unflatten(y), z, args, c, layout.unflatten(v))
        return layout.flatten(x, "The result of linear_solve")

    trace = method.tuning.trace
    traced = with_checks_apart(trace(field, t, y, z))
    return traced, None if linear_solve is None else trace(solve, t, y, z, y[0], y)


def _flat_jump(method: Method, problem: Problem, y: Array) -> Closure:
    def jump(n: Array, t: Array, y: Array) -> Array:
        after = problem.jump(n, t.astype(y.dtype), problem.layout.unflatten(y), problem.args)
        return problem.layout.flatten(after, "The result of jump")

    return method.tuning.trace(jump, jnp.zeros((), int), jnp.zeros((), float), y)
