"""From the user's arguments to the problem and the solver that the driver takes."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from .._accelerate.deferral import without_newton
from .._driver.records import Setting, Solver
from .._jax import eval_context
from .._layout import Layout, as_arrays
from .._memory.delay import Delayed
from .._memory.protocol import Memories, Memory, Trigger
from .._memory.sampled import Sampled
from .._memory.window import Moments, Windowed
from .._method.legendre import Legendre
from .._method.mass import is_singular
from .._method.method import Method
from .._trees import module_for
from . import checks
from .memory import Delay, Event, Window, clocks_of, is_advanced, latency_of, parts_of, spacing_of
from .mesh import USUAL_STEPS, Uniform, WithoutNewton, check_mesh
from .method import HBVM, check_method, require_polynomials, turns_are_few
from .times import Schedule

# Stopping between mesh points splits a step, and a delay must keep both parts.
_ROOM_FOR_STOPS = 256


class Statement(Setting):
    """A problem as the user stated it. Its functions are first the user's, and then `Traced`."""

    f: Any
    linear_solve: Any
    mass: Array | None
    valid: Array | bool  # Whether the arguments passed the checks that had to wait for run time.
    integrand: Any = None


def check_problem(
    f: Any,
    layout: Layout,
    memory: Any,
    method: Any,
    mesh: Any,
    times: Schedule,
    mass: Any = None,
) -> tuple[Statement, Solver]:
    """Return the problem and the solver that the user's arguments describe, or refuse those."""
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
        method = without_newton(method, in_derivatives=True, shortens=True)
    valid &= _suits_basis(method, parts, mesh, times)
    if advanced:
        checks.dense_size(layout.size, "at > 0", "Use at=0, or a smaller state.")
    is_merged = len(clocks_of(memory)) > 1
    spacings = [_first_spacing(x, times) if is_merged else None for x in parts]
    triples = zip(parts, spacings, firsts, strict=True)
    each = (_memory(*triple, layout, mesh, len(parts) == 1) for triple in triples)
    problem = Statement(
        f=f,
        linear_solve=linear_solve,
        memory=Memories(tuple(each), structure, reads_ahead=advanced),
        span=times.span,
        valid=valid & times.valid,
        layout=layout,
        has_coarse_times=layout.dtype == np.float32 or times.is_far,
        mass=mass,
    )
    return problem, Solver(method, checked_mesh, times.periods + times.cuts)


def _suits_basis(method: Method, parts: list[Any], mesh: Any, times: Schedule) -> Array | bool:
    """Refuse what the method's basis cannot do. Returns whether the steps are short enough."""
    if isinstance(method.basis, Legendre):
        return True
    if not isinstance(mesh, Uniform):
        require_polynomials(method, "Adaptive, the default mesh, and needs mesh=Uniform(…)")
    for part in parts:
        if isinstance(part, Delay | Window | Event):
            require_polynomials(method, type(part).__name__)
    span = times.span
    if span.clock.table is None:
        return turns_are_few(method, span.clock.period / mesh.steps)
    xp, table = module_for(span), span.clock.table
    lengths = xp.where(table.offset <= abs(span.offset1), abs(table.length), 0)
    return turns_are_few(method, lengths.max() / mesh.steps)


def _first_spacing(part: Any, times: Schedule) -> Any:
    """Return the time between a memory's first two samples, or None for an event."""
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
    """Return the driver's form of one of the user's memories. `first` is where any components that
    it hides begin in the state."""
    jump, history = getattr(part, "jump", None), getattr(part, "history", None)
    history = history if callable(history) else as_arrays(history, "history")
    init = as_arrays(getattr(part, "init", None), "init")
    if isinstance(part, Event):
        trigger = Trigger(part.condition, int(part.direction), bool(part.terminal), part.max_events)
        return Sampled(layout, jump, history, spacing, trigger, update=part.update, init=init)
    common = layout, jump, history, spacing, None
    if isinstance(part, Delay | Window):
        steps = mesh.steps if isinstance(mesh, Uniform) else mesh.max_steps or USUAL_STEPS
        steps = steps if is_alone else 2 * max(steps, USUAL_STEPS)
        delay = *common, steps + _ROOM_FOR_STOPS, is_alone
        if isinstance(part, Delay):
            return Delayed(*delay, part.derivative)
        tau = module_for(tau := spacing_of(part)).asarray(tau, float)
        return Windowed(*delay, tau=tau, kernel=part.kernel, modes=_modes_of(part), first=first)
    tables = {name: as_arrays(getattr(part, name, None), name) for name in ("values", "impulses")}
    latency = jax.tree.map(lambda x: module_for(x).asarray(x, float), latency_of(part))
    return Sampled(*common, part.lags, part.update, init, latency, **tables)


def check_mass(mass: Any, layout: Layout, method: HBVM | None) -> tuple[Any, bool]:
    """Return the mass matrix, and whether it is to be treated as singular. A traced one may be. One
    that can be inverted only changes f."""
    if mass is None:
        return None, False
    checks.instance(method, "method", HBVM, type(None))
    mass, size = checks.reals(mass, "mass"), layout.shown
    checks.dense_size(layout.size, "mass", "Use a smaller state.")
    if mass.shape != (size, size) and not (size == 1 and mass.ndim == 0):
        raise ValueError(
            f"mass must be a {size}×{size} matrix, with a row and a column for each real number in "
            f"y0, but has shape {mass.shape}. For a diagonal one, use jnp.diag."
        )
    if method is not None and method.linear_solve is not None:
        raise ValueError("linear_solve cannot be combined with mass. Drop one of them.")
    mass = mass.reshape(size, size).astype(layout.dtype)
    checks.holds(checks.is_finite, "mass must be finite, but is {}.", mass)
    is_suited = method is None or (
        method.quadrature == "radau" and method.iteration != "fixed_point"
    )
    if (known := checks.known(mass)) is None:
        return mass, is_suited
    with eval_context():
        singular = bool(_is_singular(known))
    if singular and not is_suited:
        raise ValueError(
            'A singular mass needs HBVM(s, s, quadrature="radau"), with an iteration other than '
            '"fixed_point". Use that, or leave method out.'
        )
    return mass, singular


_is_singular = jax.jit(is_singular)
