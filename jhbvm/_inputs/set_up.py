"""Put the user's functions on flat states, and make the first carry."""

import jax.numpy as jnp
from jax import Array, lax

from .._driver.consistency import scrutinised
from .._driver.losses import nothing_lost
from .._driver.moving import has_shifts
from .._driver.problem import Carry, Problem, Report, Solver, failing
from .._driver.timetable import first_ticks, moving_fraction
from .._driver.views import viewed, with_views
from .._inspect.tables import Overrun, reads_tables
from .._integrate.period import Control, Point
from .._memory import updates
from .._memory.base import Held
from .._memory.echoes import Echoes
from .._status import Status, first_failure, work
from .._trees import Tree
from .flat import traced
from .iteration import suited_to
from .mass import with_mass
from .mesh import flat_tolerances, tolerance_of
from .resuming import resume
from .state import State
from .watching import watched
from .windows import with_moments


def set_up(problem: Problem, solver: Solver, y0: Tree | State) -> tuple[Problem, Solver, Carry]:
    layout, span, method = problem.layout, problem.span, solver.method
    y = layout.flatten(y0.y if isinstance(y0, State) else y0, "y0")
    first = span.clock.interval(jnp.zeros((), int))._replace(start=span.clock.origin)
    memory, held = updates.start(problem.memory, method, first, y)
    problem = with_mass(traced(problem._replace(memory=memory), method, held, y), method)
    mesh, y, is_rough = with_moments(problem, flat_tolerances(solver.mesh, layout), held, y)
    solver = solver._replace(mesh=mesh)
    problem = watched(problem, solver, viewed(problem, held), y)
    are_delays = [bool(x.present) for x in held]
    is_disturbed = not all(are_delays) or (len(held) > 1 and problem.jumping) or problem.watch
    if any(are_delays) and is_disturbed:
        held = tuple(x._replace(echoes=x.present and Echoes.none()) for x in held)
        problem = watched(problem, solver, viewed(problem, held), y)
    solver = solver._replace(method=suited_to(method, problem.f, y.size))
    start = failing(_first_carry(problem, solver, held, y), is_rough, Status.ROUGH_WINDOW)
    if isinstance(y0, State):
        start = resume(problem, method, start, y0)
    elif impulses := [start.ticks[i].row.impulse for i in memory.having("impulses")]:
        start = start._replace(point=Point.at(y + sum(impulses)))
    if problem.mass is not None and not isinstance(y0, State):
        start = scrutinised(problem, start, tolerance_of(solver.mesh, y.dtype))
    jumps = [problem.memory.parts[i].jump for i in memory.having("jump")]
    if any(x.doubt for x in start.held) or any(map(reads_tables, jumps)):
        start = start._replace(overrun=Overrun.none())
    return problem, solver, with_views(problem, start, span.interval(jnp.zeros((), int)).offset)


def _first_carry(problem: Problem, solver: Solver, held: tuple[Held, ...], y: Array) -> Carry:
    span, zero, no = problem.span, jnp.zeros((), int), jnp.asarray(False)
    status = first_failure(
        (jnp.logical_not(problem.valid), Status.INVALID_INPUT),
        (~jnp.all(jnp.isfinite(y)), Status.NON_FINITE),
    )
    integral = problem.integrand and jnp.zeros(problem.integral_layout.size, y.dtype)
    follows_switches = problem.watch and problem.watch.switches
    jitter = jnp.zeros_like(y) if problem.has_coarse_times and follows_switches else None
    return Carry(
        point=Point.at(y),
        held=held,
        integral=problem.integrand and Point.at(integral),
        ticks=first_ticks(problem),
        sides=problem.watch and problem.watch.unknown_sides(),
        n=span.begin.n,
        fraction=moving_fraction(span, span.begin, span.offset0, span.interval(zero)),
        shift=jnp.zeros(()) if has_shifts(problem) else None,
        offset=lax.stop_gradient(span.offset0),
        report=Report(y, integral, span.offset0 if problem.is_cut or problem.mass else None),
        completed=zero,
        events=jnp.zeros(len(problem.events), int),
        is_finished=no,
        control=Control(
            status, work(), no, jnp.zeros(()), jitter, nothing_lost(problem, solver, y, held)
        ),
        buffers={},
    )
