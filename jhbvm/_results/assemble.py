"""The compiled part of `solve`: set up, integrate, and shape the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _accelerate as accelerate
from .. import _progress
from .._driver.records import Carry, Keep, Problem, Solver
from .._driver.resolution import require_resolved
from .._inputs import checks
from .._inputs.output import Output
from .._inputs.problem import Statement
from .._inputs.set_up import set_up
from .._integrate.buffers import Buffer, EveryStep, empty_buffer
from .._memory.delay import StoredSteps
from .._status import Failure, Status
from .._trees import Tree, read_row
from .reporting import solution_of
from .saving import Rows, Run, at_end, at_samples, at_steps
from .saving_times import Times, at_times
from .solution import Solution

# Calling the host from the loop over steps slows it, so a bar moves by periods if they are many.
_FEW_PERIODS = 20


class Result(NamedTuple):
    """A solution that may still be padded."""

    solution: Solution
    rows: Array  # How many of its rows are not padding.


def solve_from(stated: Statement, solver: Solver, output: Output, y0: Tree) -> Result:
    """Set up the problem, integrate it, and return its solution."""
    problem, solver, start, times = prepare(stated, solver, output, y0)
    end, log = accelerate.integrate(problem, solver, start)
    return result_of(Run(problem, solver, start, end, log), output, times, end.tally.segments > 0)


def prepare(
    stated: Statement, solver: Solver, output: Output, y0: Tree
) -> tuple[Problem, Solver, Carry, Times | None]:
    """Return what `set_up` does, with buffers for the output, and then any times to be saved."""
    problem, solver, start = set_up(stated, solver, y0)
    times = None if output.times is None else Times.of(problem, output.times, output.side)
    return problem, *_with_buffers(problem, solver, start, output, times), times


def result_of(run: Run, output: Output, times: Times | None, has_marched: Array) -> Result:
    """Return the result of an integration, which may have paused short of its end."""
    problem, is_over = run.problem, ~run.end.is_ok | run.end.tally.is_finished
    if output.progress:
        _progress.close_bar(run.end.buffers["progress"].cursor, is_over)
    run = run._replace(end=_require_room(require_resolved(problem, run.start, run.end), problem))
    rows, end = rows_of(run, output, times, is_over)
    solution = solution_of(run._replace(end=end), rows, output, has_marched)
    return Result(solution, jnp.asarray(rows.filled))


def rows_of(run: Run, output: Output, times: Times | None, wanted: Array) -> tuple[Rows, Carry]:
    """Return the rows that `save` asks for, and the end of the run, which `at_times` may have
    failed."""
    if times is not None:
        return at_times(run, times, output.side, wanted)
    if output.save == "samples":
        return at_samples(run, output.side, output.shapes.periods), run.end
    return (at_end if output.save == "end" else at_steps)(run, output.side), run.end


def _with_buffers(
    problem: Problem, solver: Solver, start: Carry, output: Output, times: Times | None
) -> tuple[Solver, Carry]:
    """Return the solver and the first carry, set to keep all that the output needs."""
    y, s, span = start.point.y, solver.method.basis.s, lax.stop_gradient(problem.span)
    buffers: dict[str, Buffer] = {}
    rules: dict[str, Tree] = {}
    observers: dict[str, Tree] = {}
    if times is not None:
        switches = problem.watch.switches if problem.watch else 0
        more = {"segment": jnp.zeros(()), "levels": jnp.zeros(switches) if switches else None}
        buffers["times"], rules["times"] = (
            empty_buffer(len(times.ts), y, s, **more),
            times.rule(span),
        )
    if output.save == "steps":
        buffers["steps"], rules["steps"] = empty_buffer(output.shapes.steps, y, None), EveryStep()
    if output.keeps_pieces:
        buffers["dense"], rules["dense"] = empty_buffer(output.shapes.steps, y, s), EveryStep()
    if output.progress:
        buffers["progress"] = Buffer(_progress.open_bar("solve"), None)
        observers["progress"] = Partial(_progress.show_time, span)
        if solver.segments < _FEW_PERIODS:
            rules["progress"] = Partial(_progress.show_step, span)
    values = sum(
        x.size
        for x in jax.tree.leaves((buffers, [x for x in start.held if isinstance(x, StoredSteps)]))
    )
    checks.room(
        values + (output.save == "samples" or problem.is_cut) * solver.segments * (y.size + 3)
    )
    keep = Keep(_to_log(problem, output), rules, observers)
    return solver._replace(keep=keep), start._replace(buffers=buffers)


def _to_log(problem: Problem, output: Output) -> tuple[str, ...]:
    """Return the fields of each segment's log that the output needs."""
    is_irregular = problem.is_cut or (problem.span.has_twins and output.save == "steps")
    needs = {
        "source": output.save == "times" or output.fn is not None,
        "before": output.save != "times" and output.side == "left",
        "report": output.save == "samples" or is_irregular or problem.rhs.mass is not None,
        "instants": problem.events or (output.save == "times" and problem.memory.jumping),
        "opening": problem.rhs.mass is not None,
    }
    return tuple(name for name, is_needed in needs.items() if is_needed)


def _require_room(end: Carry, problem: Problem) -> Carry:
    """Return the end of a run, failed if it took more steps than there was room to save."""
    for name in ("steps", "dense"):
        if (buffer := end.buffers.get(name)) is not None:
            is_full, last = buffer.cursor > buffer.spare, read_row(buffer.rows, buffer.spare - 1)
            reached = lax.stop_gradient(problem.span.interval(last.period).offset + last.t)
            end = end.at(offset=jnp.where(is_full, reached, end.position.offset))
            end = end.failing(Failure(is_full, Status.SAVE_FULL))
    return end
