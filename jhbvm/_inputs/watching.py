"""Which switches a solve follows, and how much room it keeps for their derivatives."""

import jax.numpy as jnp
from jax import Array

from .._driver.records import Problem, Solver
from .._inspect.variation import Use
from .._integrate.adaptive import AdaptiveMesh
from .._memory.protocol import Held
from .._method.field import Switches
from .._switching.watch import Watch

# A network has kinks all along the way. At a tolerance that suits a high order, it is quicker to
# land on each than to leave them to error control. That is not so for those of a large grid.
_FEW_KINKS, _MANY_KINKS, _HIGH_S, _SMALL_STATE = 8, 512, 6, 32
# A derivative reserves this many bytes for marks, but at least so many marks for each segment.
_BYTES_OF_MARKS, _LEAST_MARKS, _MARKS_FOR_EVENTS = 2**22, 128, 32
_BYTES_FOR_A_STEP = 64  # Raising `max_steps` makes more room.


def watched(problem: Problem, solver: Solver, held: tuple[Held, ...], y: Array) -> Problem:
    """Only an adaptive mesh follows switches. A uniform one needs them for its derivatives."""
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
    problem = problem._replace(equation=problem.equation._replace(switches=switches))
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
        marks = max(_BYTES_OF_MARKS, _BYTES_FOR_A_STEP * mesh.budget.max_steps) // (
            solver.segments * (20 + count * (1 if is_small else 8))
        )
        room = min(mesh.capacity, max(_LEAST_MARKS, marks))
        atol = jnp.zeros_like(y) if switches.kinds.is_kink.any() else None  # Each step sets it.
        watch = watch._replace(switches=count, room=room, has_small_levels=is_small, atol=atol)
    return problem._replace(watch=watch)
