"""From the user's arguments to the problem and the solver that the driver takes."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from .._driver.problem import Problem, Solver
from .._layout import Layout, as_arrays
from .._memory.base import Memories, Memory
from .._memory.delay import Delayed
from .._memory.sampled import Sampled, Triggered
from .._memory.window import Moments, Windowed
from .._trees import module_for
from . import checks
from .mass import check_mass
from .memory import Delay, Event, Window, clocks_of, is_advanced, latency_of, parts_of, spacing_of
from .mesh import USUAL_STEPS, Uniform, WithoutNewton, check_mesh
from .method import check_method
from .times import Schedule

# Stopping between mesh points splits a step, and a delay must keep both parts.
_ROOM_FOR_STOPS = 256


def check_problem(
    f: Any,
    layout: Layout,
    memory: Any,
    method: Any,
    mesh: Any,
    times: Schedule,
    mass: Any = None,
) -> tuple[Problem, Solver]:
    """Both as pytrees that hold the user's functions."""
    checks.function(f, "f", "t, y, z, args")
    parts, structure = parts_of(memory)
    has_delay = any(isinstance(x, Delay | Window) for x in parts)
    advanced = any(map(is_advanced, parts))
    # The moments of each window follow the user's state, in turn.
    moments = (_moments_of(x, layout) for x in parts)
    *firsts, size = itertools.accumulate(moments, initial=layout.shown)
    layout = dataclasses.replace(layout, hidden=size - layout.shown)
    checked_mesh, valid = check_mesh(mesh, layout, times, has_delay)
    # A delay's state holds s coefficients, and must still fit if it goes on at another tolerance.
    rtol = None if has_delay or isinstance(mesh, Uniform) else mesh.rtol
    mass, is_singular = check_mass(mass, layout, method)
    method, linear_solve = check_method(method, layout, rtol, is_singular)
    if isinstance(mesh, WithoutNewton):
        method = method._replace(has_newton=False, provisional=True, shortens=True)
    if advanced:
        checks.dense_size(layout.size, "at > 0", "Use at=0, or a smaller state.")
    is_merged = len(clocks_of(memory)) > 1
    spacings = [_first_spacing(x, times) if is_merged else None for x in parts]
    triples = zip(parts, spacings, firsts, strict=True)
    each = (_memory(*triple, layout, mesh, len(parts) == 1) for triple in triples)
    problem = Problem(
        f=f,
        linear_solve=linear_solve,
        memory=Memories(tuple(each), structure),
        span=times.span,
        valid=valid & times.valid,
        layout=layout,
        advanced=advanced,
        has_coarse_times=layout.dtype == np.float32 or times.is_far,
        mass=mass,
    )
    return problem, Solver(method, checked_mesh, times.periods + times.cuts)


def _first_spacing(part: Any, times: Schedule) -> Any:
    if isinstance(part, Event):
        return None
    xp = module_for(spacing := spacing_of(part), times.span)
    if (spacing := xp.asarray(spacing, float)).ndim == 0:
        return spacing
    second = xp.append(spacing, np.inf)[1]
    return xp.where(second < np.inf, second, times.span.t1) - spacing[0]


def _modes_of(window: Window) -> int:
    return 1 if window.kernel is None else window.modes


def _moments_of(part: Any, layout: Layout) -> int:
    return Moments.size(_modes_of(part), layout.shown) if isinstance(part, Window) else 0


def _memory(
    part: Any, spacing: Any, first: int, layout: Layout, mesh: Any, is_alone: bool
) -> Memory:
    common = layout, getattr(part, "jump", None), spacing
    init = as_arrays(getattr(part, "init", None), "init")
    if isinstance(part, Event):
        return Triggered(
            *common,
            update=part.update,
            init=init,
            condition=part.condition,
            direction=int(part.direction),
            terminal=bool(part.terminal),
            max_events=part.max_events,
        )
    history = part.history if callable(part.history) else as_arrays(part.history, "history")
    if isinstance(part, Delay | Window):
        steps = mesh.steps if isinstance(mesh, Uniform) else mesh.max_steps or USUAL_STEPS
        steps = steps if is_alone else 2 * max(steps, USUAL_STEPS)
        delay = *common, steps + _ROOM_FOR_STOPS, is_alone, history
        if isinstance(part, Delay):
            return Delayed(*delay, part.derivative)
        tau = module_for(tau := spacing_of(part)).asarray(tau, float)
        return Windowed(*delay, tau=tau, kernel=part.kernel, modes=_modes_of(part), first=first)
    tables = {name: as_arrays(getattr(part, name, None), name) for name in ("values", "impulses")}
    latency = jax.tree.map(lambda x: module_for(x).asarray(x, float), latency_of(part))
    return Sampled(*common, part.lags, part.update, init, history, latency, **tables)
