"""Make the first carry of a solve, with what its memories hide and its switches found."""

import jax.numpy as jnp
from jax import Array, lax

from .._accelerate.deferral import seldom_needs_newton
from .._driver.consistency import initial_check
from .._driver.departure import opened
from .._driver.records import Carry, Position, Problem, Report, Solver, Tally
from .._driver.saltation import has_shifts
from .._driver.stops import first_instants, moving_fraction
from .._inspect.primitives import Use
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.attempt import WarmStart
from .._integrate.mesh import Mesh
from .._integrate.regrowth import Lost
from .._integrate.segment import Control, Point
from .._integrate.tolerance import Borrowed, Tolerance
from .._memory.delay import Echoes, StoredSteps
from .._memory.protocol import Held
from .._memory.sampled import start_together, updating
from .._memory.window import Moments, Windowed
from .._method.field import Switches
from .._method.linalg import eps_of
from .._method.newton import Reuse
from .._method.preconditioners import Blended
from .._status import Status, first_failure, work
from .._switching.watch import Watch
from .._trees import Tree
from .flat import flat_problem, with_mass
from .mesh import flat_tolerances, tolerance_of
from .method import suited_to
from .problem import Statement
from .state import State, resume

# A network has kinks all along the way. At a tolerance that suits a high order, it is quicker to
# land on each than to leave them to error control. That is not so for those of a large grid.
_FEW_KINKS, _MANY_KINKS, _HIGH_S, _SMALL_STATE = 8, 512, 6, 32
# A derivative reserves this many bytes for marks, but at least so many marks for each segment.
_BYTES_OF_MARKS, _LEAST_MARKS, _MARKS_FOR_EVENTS = 2**22, 128, 32
_BYTES_FOR_A_STEP = 64  # Raising `max_steps` makes more room.
_ROUNDING_OF_FIT = 256  # A window's kernel cannot be fitted to less than this many ε.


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
    solver = solver._replace(method=suited_to(method, problem.rhs.f, y.size))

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
    """Give the doses at t0 and have y0 checked, for a solve that is not being resumed. Returns the
    problem and the carry."""
    y, memory = start.point.y, problem.memory
    for part, instant in memory.each(start.instants):
        y = part.with_impulse(instant._replace(due=jnp.asarray(True)), y)
    has_doses = y is not start.point.y
    start = start._replace(point=Point.at(y, start.point.integral))
    if problem.rhs.mass is None:
        return problem, start
    changes_z = bool(updating(memory)) or has_doses or memory.reads_ahead
    check = initial_check(problem, start, tolerance_of(solver.mesh, y.dtype), changes_z)
    return problem._replace(initial_check=check), start


def _first_carry(
    problem: Problem, solver: Solver, held: tuple[Held, ...], y: Array, status: Array
) -> Carry:
    """Return the carry at t0, before anything has happened there."""
    span, layout = problem.span, problem.integral_layout
    zero, no = jnp.zeros((), int), jnp.asarray(False)
    point = Point.at(y, None if layout is None else Point.at(jnp.zeros(layout.size, y.dtype)))
    follows_switches = problem.watch and problem.watch.switches
    control = Control(
        status=status,
        work=work(),
        stiff=no,
        step_size=jnp.zeros(()),
        lost=_nothing_lost(problem, solver.mesh, y, held),
        jitter=jnp.zeros_like(y) if problem.has_coarse_times and follows_switches else None,
        reuse=_factors_to_keep(solver, y),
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
        report=Report.of(point, span.offset0 if problem.is_cut or problem.rhs.mass else None),
        tally=Tally(segments=zero, events=jnp.zeros(len(problem.events), int), is_finished=no),
        control=control,
        buffers={},
        figures=jnp.zeros(2),
    )


def _factors_to_keep(solver: Solver, y: Array) -> Reuse | None:
    """Return blank factors if they are to outlast a segment, and else None. A solve that is
    continued must give the same bits, so they make `sol.state` as large as a Jacobian. That is
    worth it only where they are costly, and the method was chosen for stiffness."""
    if seldom_needs_newton(solver.method) or solver.method.newton.preconditioner != Blended():
        return None
    return WarmStart.cold(solver.method, y, solver.mesh.equations).reuse


def _nothing_lost(problem: Problem, mesh: Mesh, y: Array, held: tuple[Held, ...]) -> Lost | None:
    """Return None unless the default atol is in use, which is all that can lose a component."""
    if not isinstance(mesh, AdaptiveMesh) or mesh.tolerance.atol is not None:
        return None
    masks = tuple(part.nothing_lost(own) for part, own in problem.memory.each(held))
    return Lost(jnp.zeros_like(y), jnp.zeros((), y.dtype), masks)


def watched(problem: Problem, solver: Solver, held: tuple[Held, ...], y: Array) -> Problem:
    """Return the problem with the switches of f, and with a watch on its events and on the switches
    that steps land on. Only an adaptive mesh lands on switches, but a uniform one needs them for
    its derivatives."""
    mesh = solver.mesh if isinstance(solver.mesh, AdaptiveMesh) else None
    held = tuple(
        x.opened(own, jnp.zeros(()), jnp.zeros(())) for x, own in problem.memory.each(held)
    )
    field = problem.field(held, problem.span.interval(jnp.zeros((), int)))
    takes_many = solver.method.basis.s >= _HIGH_S and y.size <= _SMALL_STATE
    takes_many |= mesh is not None and mesh.refinement is not None and mesh.refinement.lands_on_more
    most_kinks = _MANY_KINKS if takes_many else _FEW_KINKS
    switches = Switches.of(field, y, most_kinks if mesh else 0)
    follows = mesh is not None and switches.can_flip
    problem = problem._replace(rhs=problem.rhs._replace(switches=switches))
    if not (problem.events or follows):
        return problem
    events = problem.memory.triggers.values()
    watch = Watch(
        conditions=tuple(x.condition for x in events),
        sense=jnp.where(problem.span.t1 < problem.span.t0, -1.0, 1.0),
        within=tuple(
            Switches.of(field._replace(f=x.condition, integrand=None), y, _MANY_KINKS, Use.STEERING)
            for x in events
        ),
        directions=tuple(x.direction for x in events),
        room=_MARKS_FOR_EVENTS,
    )
    if mesh and follows:
        count, is_small = switches.kinds.size, not switches.kinds.is_staircase.any()
        reserved = max(_BYTES_OF_MARKS, _BYTES_FOR_A_STEP * mesh.budget.max_steps)
        marks = reserved // (solver.segments * (20 + count * (1 if is_small else 8)))
        room = min(mesh.capacity, max(_LEAST_MARKS, marks))
        atol = jnp.zeros_like(y) if switches.kinds.is_kink.any() else None  # Each step sets it.
        watch = watch._replace(switches=count, room=room, has_small_levels=is_small, atol=atol)
    return problem._replace(watch=watch)


def with_moments(
    problem: Problem, mesh: Mesh, held: tuple[Held, ...], y: Array
) -> tuple[Mesh, Array, Array]:
    """Put the hidden components of each `Window` into y0 and into the tolerance. Returns the mesh,
    y0, and whether a kernel or a history is too rough for that tolerance."""
    rtol = jnp.maximum(tolerance_of(mesh, y.dtype).rtol, _ROUNDING_OF_FIT * eps_of(y))
    is_rough = jnp.asarray(False)
    for window, own in problem.memory.each(held):
        if not isinstance(window, Windowed):
            continue
        moments, misfit = window.of_history(own)
        y = window.among(y, moments)
        is_rough |= jnp.maximum(misfit, window.kernel.misfit) > rtol
        if isinstance(mesh, AdaptiveMesh):
            mesh = _with_tolerance_of(window, mesh, y)
    return mesh, y, is_rough


def _with_tolerance_of(window: Windowed, mesh: AdaptiveMesh, y: Array) -> AdaptiveMesh:
    """Return the mesh with an absolute tolerance for the components that a window hides."""
    if (atol := mesh.tolerance.atol) is not None:
        atol = window.among(atol, window.tolerated(mesh.tolerance))
        return mesh._replace(tolerance=mesh.tolerance._replace(atol=atol))
    weights = window.tolerated(Tolerance(jnp.zeros((), y.dtype), jnp.ones_like(y)))
    own = jnp.broadcast_to(jnp.arange(window.layout.shown), weights.whole.shape)
    sources = Moments(jnp.zeros((), int), own, own)
    old = mesh.borrowed or Borrowed(jnp.zeros(y.shape, int), jnp.zeros_like(y))
    return mesh._replace(borrowed=Borrowed(*map(window.among, old, (sources, weights))))
