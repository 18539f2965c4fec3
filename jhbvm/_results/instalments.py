"""An eager solve pauses at a stop every so often, so that Ctrl-C can end it.

Where it pauses changes no bit of the result.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _accelerate as accelerate
from .. import _interrupt
from .._driver.records import Carry, Log, Problem, Solver
from .._inputs.cache import Program
from .._inputs.output import Output
from .._inputs.problem import Statement
from .._status import Stats
from .._trees import Numbers, Tree, choose, is_traced
from .assemble import Result, prepare, result_of
from .saving import Run

# About a second. A solve that goes on past it compiles once more, to start from where it paused.
_FIRST_EFFORT = 2.0**31
# Each instalment idles through the segments of the others, and copies what they have saved. These
# are the seconds that it must last, for each segment and each value, to make little of that.
_FOR_A_SEGMENT, _FOR_A_VALUE = 5e-7, 1e-7

_MANY_STEPS = 2**16  # In one period. With fewer, that of a small program is soon over.


class _Pause(NamedTuple):
    """A solve idles from the first stop at which it has reached either limit."""

    segments: Numbers
    effort: Numbers  # A rough count of arithmetic operations.
    since: Array | int = 0  # The work from before this instalment, which does not count.

    def __call__(self, problem: Problem, carry: Carry) -> Array:
        """Return whether to go on. An evaluation of f is taken to touch all that f closes over."""
        size, stats = problem.layout.size, Stats(*(carry.control.work - self.since).astype(float))
        evaluation = 16 + 8 * size + sum(jnp.size(x) for x in problem.rhs.f.captured)
        effort = stats.evaluations * float(evaluation) + stats.factorisations * float(size) ** 2.5
        return (carry.tally.segments < self.segments) & (effort < self.effort)


class Progress(NamedTuple):
    """What a solve that has paused goes on from."""

    carry: Carry
    log: Log


class Instalment(NamedTuple):
    """What one run of `solve_in_part` returns."""

    result: Result  # It means nothing unless the solve is over.
    progress: Progress
    is_over: Array
    filler: Array | None  # It lets Ctrl-C end the wait for this. See `_interrupt.filler`.


def solve_in_part(
    stated: Statement,
    solver: Solver,
    output: Output,
    y0: Tree,
    earlier: Progress | None,
    pause: _Pause,
) -> Instalment:
    """Set up a solve, integrate from any `earlier` progress as far as the pause, and return the
    instalment. `solve_from` does the same with no pause."""
    problem, solver, start, times = prepare(stated, solver, output, y0)
    first = start if earlier is None else earlier.carry
    solver = solver._replace(may_go_on=pause._replace(since=first.control.work))
    end, log = accelerate.integrate(problem, solver, first)
    if earlier is not None:
        is_earlier = jnp.arange(solver.segments + 1) < first.tally.segments
        log = jax.vmap(choose, axis_size=len(is_earlier))(is_earlier, earlier.log, log)
    has_marched = end.tally.segments > first.tally.segments
    result = result_of(Run(problem, solver, start, end, log), output, times, has_marched)
    may_be_long = solver.mesh.controls_error or solver.mesh.capacity > _MANY_STEPS
    filler = _interrupt.filler(end.tally.segments) if may_be_long else None
    return Instalment(result, Progress(end, log), ~end.is_ok | end.tally.is_finished, filler)


def in_instalments(
    solve: Program, segments: int, earlier: Progress | None
) -> tuple[Instalment, Progress | None]:
    """Run a compiled `solve_in_part` to its end. Returns the last instalment and its start."""
    if is_traced((solve.arrays, earlier)):
        return solve(earlier, _pause(segments, np.inf)), earlier
    effort = _FIRST_EFFORT
    while True:
        began = time.monotonic()
        latest = _interrupt.finished(solve, earlier, _pause(segments, effort))
        if latest.is_over:
            return latest, earlier
        values = sum(x.size for x in jax.tree.leaves(latest))
        seconds = max(_interrupt.INSTALMENT, _FOR_A_SEGMENT * segments, _FOR_A_VALUE * values)
        effort = _interrupt.next_budget(effort, began, seconds)
        if earlier is None:
            solve.prepare(latest.progress, _pause(segments, effort))
        earlier = latest.progress


def up_to(solve: Program, segments: int, earlier: Progress | None) -> Progress:
    """Return the progress once this many segments are complete."""
    return solve(earlier, _pause(segments, np.inf)).progress


def _pause(segments: int, effort: float) -> _Pause:
    return _Pause(np.asarray(segments), np.asarray(effort))
