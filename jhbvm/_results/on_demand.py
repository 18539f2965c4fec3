"""Newton's iteration is half of the compiled program, so an eager call waits until it is needed.

Two programs need not round alike, and a solve in parts must equal the whole bit for bit. So the
rule is the same for both: the short program takes every period before the first that needs
Newton's iteration, and the long one takes all the rest.
"""

import dataclasses

import numpy as np
from jax import Array

from .. import _accelerate as accelerate
from .._driver.problem import Problem, Solver
from .._inputs import checks
from .._inputs.state import State
from .._status import Status
from .._trees import Tree
from .assemble import compiled_solve
from .output import Output
from .solution import Solution

_NEWTON_MAY_HELP = (Status.NOT_CONVERGED, Status.NON_FINITE)


def solve_on_demand(
    problem: Problem, solver: Solver, output: Output, y0: Tree, valid: Array | bool
) -> tuple[Solution, Array]:
    """The solution, and how many of its rows are not padding."""

    def short(periods: int) -> Tree:
        paused = dataclasses.replace(accelerate.without_newton(solver), pause=np.asarray(periods))
        return compiled_solve(problem, paused, output, y0, valid, None)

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
    return compiled_solve(problem, solver, output, y0, valid, earlier)[:2]
