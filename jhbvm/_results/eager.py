"""A call outside `jit` can look at its result and run again, so it first tries less."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _accelerate as accelerate
from .._driver.problem import Problem, Solver
from .._inputs import checks
from .._inputs.output import Output
from .._inputs.state import State
from .._integrate.uniform import UniformMesh
from .._memory.sampled import Sampled
from .._status import Status
from .._trees import Tree, is_traced
from .assemble import compiled_solve
from .solution import Solution

# The room that it first tries for adaptive steps.
_LIKELY_STEPS, _LIKELY_STEPS_PER_PERIOD = 4096, 32
# For a state up to this size, idle periods and steps cost next to nothing.
_SMALL_STATE, _LEAST_SCANNED = 256, 64
_NEWTON_MAY_HELP = (Status.NOT_CONVERGED, Status.NON_FINITE)


def run(problem: Problem, solver: Solver, output: Output, y0: Tree) -> Solution:
    """Under `jit`, this is just `compiled_solve`."""

    def with_room(capacity: int) -> tuple[Solution, Array]:
        return _newton_on_demand(problem, solver, output._replace(capacity=capacity), y0)

    most = capacity = output.capacity
    if not is_traced((problem, solver, output, y0, jax.lax.stop_gradient(0.0))):
        if not isinstance(solver.mesh, UniformMesh):
            capacity = min(most, _LIKELY_STEPS + _LIKELY_STEPS_PER_PERIOD * solver.periods)
        solver = _with_longer_scans(problem, solver, output)
    sol, rows = with_room(capacity)
    # The result is traced if f closes over a tracer.
    if capacity < most and (is_traced(sol) or sol.stats.steps > capacity):
        capacity = most if is_traced(sol) else power_of_two(int(sol.stats.steps))
        sol, rows = with_room(capacity)
    if output.save != "steps" or is_traced(sol) or rows >= len(sol.ts):
        return sol
    # Trimmed on the host: JAX would compile a slice for each length.
    ts, ys = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)[: int(rows)]), (sol.ts, sol.ys))
    return sol._replace(ts=ts, ys=ys)


def _newton_on_demand(
    problem: Problem, solver: Solver, output: Output, y0: Tree
) -> tuple[Solution, Array]:
    """Newton's iteration is half of the program, so it is compiled only once a step needs it.

    Two programs need not round alike, and a solve in parts must equal the whole bit for bit. So the
    short one takes every period before the first that needs Newton, and the long one all the rest.
    """

    def short(periods: int) -> Tree:
        method = solver.method._replace(has_newton=False)
        paused = solver._replace(method=method, pause=np.asarray(periods))
        return compiled_solve(problem, paused, output, y0, None)

    may_defer = accelerate.defers_newton(problem, solver) and not output.progress
    may_defer = may_defer and checks.runs_at_once((problem, solver, output, y0))
    earlier = None
    if may_defer and not (isinstance(y0, State) and checks.known(y0.has_newton)):
        solution, rows, (end, _) = short(solver.periods)
        status, completed = checks.known(solution.status), checks.known(end.completed)
        if status is not None and status not in _NEWTON_MAY_HELP:
            return solution, rows
        if completed:  # Again, so as to stop at the sample and not in the middle of a period.
            earlier = short(int(completed))[2]
    return compiled_solve(problem, solver, output, y0, earlier)[:2]


def _with_longer_scans(problem: Problem, solver: Solver, output: Output) -> Solver:
    """The same compiled code then serves other counts of periods and steps."""
    if problem.layout.size > _SMALL_STATE:
        return solver
    is_whole = problem.span.end.n - problem.span.begin.n < solver.periods
    is_fixed = output.save in ("end", "times") and not (output.dense or output.progress)
    if is_whole and is_fixed and isinstance(problem.memory, Sampled):
        solver = solver._replace(periods=max(_LEAST_SCANNED, power_of_two(solver.periods)))
    if isinstance(mesh := solver.mesh, UniformMesh):
        solver = solver._replace(mesh=mesh._replace(capacity=power_of_two(mesh.capacity)))
    return solver


def power_of_two(count: int) -> int:
    return min(1 << (count - 1).bit_length(), checks.MAX_COUNT)
