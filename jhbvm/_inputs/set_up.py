"""Put the user's functions on flat states, and make the first carry."""

import jax.numpy as jnp
from jax import Array, lax

from .._driver.consistency import initial_check
from .._driver.departure import opened
from .._driver.records import Carry, Position, Problem, Report, Solver, Tally
from .._driver.saltation import has_shifts
from .._driver.stops import first_instants, moving_fraction
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.mesh import Mesh
from .._integrate.regrowth import Lost
from .._integrate.segment import Control, Point
from .._memory.delay import StoredSteps
from .._memory.echoes import Echoes
from .._memory.protocol import Held
from .._memory.sampled import start_together, updating
from .._status import Status, first_failure, work
from .._trees import Tree
from .flat import flat_problem
from .iteration import suited_to
from .mass import with_mass
from .mesh import flat_tolerances, tolerance_of
from .problem import Statement
from .resuming import resume
from .state import State
from .watching import watched
from .windows import with_moments


def set_up(stated: Statement, solver: Solver, y0: Tree | State) -> tuple[Problem, Solver, Carry]:
    """Return the problem as the driver takes it, a solver that suits it, and the first carry."""
    layout, span, method = stated.layout, stated.span, solver.method
    y = layout.flatten(y0.y if isinstance(y0, State) else y0, "y0")
    first = span.clock.interval(jnp.zeros((), int))._replace(start=span.clock.origin)
    memory, held = start_together(stated.memory, method, first, y)
    problem = flat_problem(stated, memory, method, held, y)
    problem, has_valid_mass = with_mass(problem, stated.mass, method)
    mesh, y, is_rough = with_moments(problem, flat_tolerances(solver.mesh, layout), held, y)
    solver = solver._replace(mesh=mesh)
    problem, held = _with_switches(problem, solver, held, y)
    solver = solver._replace(method=suited_to(method, problem.equation.f, y.size))

    status = first_failure(
        (jnp.logical_not(stated.valid & has_valid_mass), Status.INVALID_INPUT),
        (~jnp.all(jnp.isfinite(y)), Status.NON_FINITE),
        (is_rough, Status.ROUGH_WINDOW),
    )
    start = _first_carry(problem, solver, held, y, status)
    if isinstance(y0, State):
        start = resume(problem, method, start, y0)
    else:
        problem, start = _at_t0(problem, solver, start)
    return problem, solver, opened(problem, start, span.interval(jnp.zeros((), int)))


def _with_switches(
    problem: Problem, solver: Solver, held: tuple[Held, ...], y: Array
) -> tuple[Problem, tuple[Held, ...]]:
    """Find the switches of f. If anything can make y jump or kink between the samples of a delay,
    that delay is given echoes, which are more switches. Returns the problem and what is held."""
    problem, memory = watched(problem, solver, held, y), problem.memory
    are_delays = [isinstance(x, StoredSteps) for x in held]
    is_disturbed = not all(are_delays) or (len(held) > 1 and memory.jumping) or problem.watch
    if not (any(are_delays) and is_disturbed):
        return problem, held
    held = tuple(
        x._replace(echoes=Echoes.none()) if isinstance(x, StoredSteps) else x for x in held
    )
    return watched(problem, solver, held, y), held


def _at_t0(problem: Problem, solver: Solver, start: Carry) -> tuple[Problem, Carry]:
    """For a solve that is not being resumed: give the doses at t0, and have y0 checked."""
    y, memory = start.point.y, problem.memory
    for part, instant in memory.each(start.instants):
        y = part.with_impulse(instant._replace(due=jnp.asarray(True)), y)
    has_doses = y is not start.point.y
    start = start._replace(point=Point.at(y, start.point.integral))
    if problem.equation.mass is None:
        return problem, start
    changes_z = bool(updating(memory)) or has_doses or memory.reads_ahead
    check = initial_check(problem, start, tolerance_of(solver.mesh, y.dtype), changes_z)
    return problem._replace(initial_check=check), start


def _first_carry(
    problem: Problem, solver: Solver, held: tuple[Held, ...], y: Array, status: Array
) -> Carry:
    span, zero, no, layout = (
        problem.span,
        jnp.zeros((), int),
        jnp.asarray(False),
        problem.integral_layout,
    )
    point = Point.at(y, None if layout is None else Point.at(jnp.zeros(layout.size, y.dtype)))
    follows_switches = problem.watch and problem.watch.switches
    control = Control(
        status=status,
        work=work(),
        stiff=no,
        step_size=jnp.zeros(()),
        lost=_nothing_lost(problem, solver.mesh, y, held),
        jitter=jnp.zeros_like(y) if problem.has_coarse_times and follows_switches else None,
    )
    position = Position(
        n=span.begin.n,
        fraction=moving_fraction(span, span.begin, span.offset0, span.interval(zero)),
        offset=lax.stop_gradient(span.offset0),
        shift=jnp.zeros(()) if has_shifts(problem) else None,
    )
    return Carry(
        point=point,
        held=held,
        instants=first_instants(problem),
        sides=None if problem.watch is None else problem.watch.unknown_sides(),
        position=position,
        report=Report.of(point, span.offset0 if problem.is_cut or problem.equation.mass else None),
        tally=Tally(segments=zero, events=jnp.zeros(len(problem.events), int), is_finished=no),
        control=control,
        buffers={},
        figures=jnp.zeros(2),
    )


def _nothing_lost(problem: Problem, mesh: Mesh, y: Array, held: tuple[Held, ...]) -> Lost | None:
    """Return None unless the default atol is in use, which is all that can lose a component."""
    if not isinstance(mesh, AdaptiveMesh) or mesh.tolerance.atol is not None:
        return None
    masks = tuple(part.nothing_lost(own) for part, own in problem.memory.each(held))
    return Lost(jnp.zeros_like(y), jnp.zeros((), y.dtype), masks)
