"""A call outside `jit` can look at its result and run again, so it first tries less."""

from collections.abc import Callable

import jax
import numpy as np

from .. import _accelerate as accelerate
from .._accelerate.deferral import NEWTON_MAY_HELP, without_newton
from .._driver.records import Solver
from .._inputs import checks
from .._inputs.cache import Program, specialise
from .._inputs.output import Output
from .._inputs.problem import Statement
from .._inputs.state import State
from .._integrate.uniform import UniformMesh
from .._method.method import Method
from .._trees import Tree, is_traced
from .assemble import Result, solve_from
from .instalments import in_instalments, solve_in_part, up_to
from .polynomials import keeps_polynomials, solve_keeping_polynomials
from .solution import Solution

# The room that it first tries for adaptive steps.
_LIKELY_STEPS, _LIKELY_STEPS_PER_PERIOD = 4096, 32
# For a state up to this size, idle periods and steps cost next to nothing.
_SMALL_STATE, _LEAST_SCANNED = 256, 64
_SMALL_PAST = 4  # The same for a state with a delay, whose stored steps an idle period may copy.
_MOST_PADDED = 2**14  # With more periods than this, it makes no spare rows.


def run(problem: Statement, solver: Solver, output: Output, y0: Tree) -> Solution:
    """Solve a checked problem, and return its solution. Under `jit`, this is just one program."""
    if checks.runs_at_once(args := (problem, solver, output, y0)):
        if not is_traced(args):
            solver, output = _with_longer_scans(problem, solver, output)
        sol, rows = _debugged(lambda: _with_little_room(problem, solver, output, y0))
    else:
        sol, rows = _as_one_program(problem, solver, output, y0)
    if is_traced(sol) or not (output.shapes.rows is None or problem.events):
        return sol
    return trimmed(sol, int(rows))


def _as_one_program(problem: Statement, solver: Solver, output: Output, y0: Tree) -> Result:
    solve = solve_keeping_polynomials if keeps_polynomials(problem, solver, output) else solve_from
    return specialise(solve, problem, solver, output, y0)()


def trimmed(sol: Solution, rows: int) -> Solution:
    """Return a solution without its padding."""
    ts, ys, outputs = jax.tree.map(lambda x: _first(x, rows), (sol.ts, sol.ys, sol.outputs))
    event_times = jax.tree.map(
        lambda x: _first(x, np.sum(~np.isnan(np.asarray(x)))), sol.event_times
    )
    return sol._replace(ts=ts, ys=ys, outputs=outputs, event_times=event_times)


def _first(rows: jax.Array, count: int) -> jax.Array:
    """Return the first so many rows. They are cut on the host, since JAX would compile a slice for
    each length."""
    if count >= len(rows):
        return rows
    return jax.device_put(np.asarray(rows)[:count], rows.sharding if rows.committed else None)


def _debugged(solve: Callable[[], Result]) -> Result:
    """Run a solve so that `jax.debug_nans` reports a failure, but not padding or `t_fail`."""
    if not (jax.debug_nans.value or jax.debug_infs.value):
        return solve()
    with jax.debug_nans(False), jax.debug_infs(False):
        result = solve()
    if jax.debug_nans.value and checks.known(result.solution.status):
        raise FloatingPointError(f"invalid value (nan) in solve. {result.solution.message}")
    return result


def _with_little_room(problem: Statement, solver: Solver, output: Output, y0: Tree) -> Result:
    """Solve with room to save a likely number of steps, and again if that was too little."""

    def with_room(capacity: int) -> Result:
        args = problem, solver, output._replace(shapes=output.shapes._replace(steps=capacity)), y0
        is_whole = is_traced(args) and keeps_polynomials(problem, solver, output)
        return _as_one_program(*args) if is_whole else _newton_on_demand(*args)

    most = capacity = output.shapes.steps
    if not (is_traced((problem, solver, output, y0)) or isinstance(solver.mesh, UniformMesh)):
        capacity = min(most, _LIKELY_STEPS + _LIKELY_STEPS_PER_PERIOD * solver.segments)
    result = with_room(capacity)
    steps = result.solution.stats.steps
    may_need_more = most > 0 and not is_traced(steps)
    return with_room(power_of_two(int(steps))) if may_need_more and steps > capacity else result


def _newton_on_demand(problem: Statement, solver: Solver, output: Output, y0: Tree) -> Result:
    """Solve with a program that lacks Newton's iteration, until a step needs that.

    Two programs need not round alike, and a solve in parts must equal the whole bit for bit. So the
    short one takes every segment before the first that needs Newton, and the long one all the rest.
    """

    def program(method: Method) -> Program:
        return specialise(solve_in_part, problem, solver._replace(method=method), output, y0)

    may_defer = accelerate.defers_newton(problem.memory, solver) and not output.progress
    earlier = None
    if may_defer and not (isinstance(y0, State) and checks.known(y0.has_newton)):
        short = program(without_newton(solver.method))
        last, earlier = in_instalments(short, solver.segments, None)
        status = checks.known(last.result.solution.status)
        if status is not None and status not in NEWTON_MAY_HELP:
            return last.result
        if completed := checks.known(last.progress.carry.tally.segments):
            # It runs again, so as to end at the stop and not in the middle of a segment.
            earlier = up_to(short, int(completed), earlier)
    return in_instalments(program(solver.method), solver.segments, earlier)[0].result


def _with_longer_scans(problem: Statement, solver: Solver, output: Output) -> tuple[Solver, Output]:
    """Return the solver with its scans rounded up, and the output with room for as many rows, so
    that the same compiled code serves other counts of periods and steps."""
    if problem.layout.size > _SMALL_STATE:
        return solver, output
    if isinstance(mesh := solver.mesh, UniformMesh):
        solver = solver._replace(mesh=mesh._replace(capacity=power_of_two(mesh.capacity)))
    if not _may_idle(problem, solver, output):
        return solver, output
    segments = max(_LEAST_SCANNED, power_of_two(solver.segments))
    if output.save == "samples":
        output = output._replace(shapes=output.shapes._replace(rows=None, periods=segments))
    return solver._replace(segments=segments), output


def _may_idle(problem: Statement, solver: Solver, output: Output) -> bool:
    """Return whether more segments would cost little, and change nothing but padding."""
    span, parts = problem.span, problem.memory.parts
    has_one_clock = len(parts) - len(problem.events) == 1
    copies_little = problem.layout.size <= _SMALL_PAST or not any(x.reads_steps for x in parts)
    is_whole = bool(span.end.n - span.begin.n < solver.segments)
    may_pad = output.fn is None and output.max_periods is None and solver.segments <= _MOST_PADDED
    is_fixed = output.save in ("end", "times") or (output.save == "samples" and may_pad)
    is_unseen = not (output.keeps_pieces or output.progress)
    return has_one_clock and copies_little and is_whole and is_fixed and is_unseen


def power_of_two(count: int) -> int:
    """Return the least power of two that is no less than the count."""
    return min(1 << (count - 1).bit_length(), checks.MAX_COUNT)
