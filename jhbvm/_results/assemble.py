"""The compiled part of `solve`: set up, integrate, and shape the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _accelerate as accelerate
from .. import _interrupt, _progress
from .._driver.problem import Carry, Pause, Problem, Segment, Solver, failing
from .._driver.resolution import require_resolved
from .._inputs import checks
from .._inputs.output import Output
from .._inputs.set_up import set_up
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.buffers import Buffer, EveryStep, empty_buffer
from .._status import Status, succeeded
from .._trees import Tree, choose, read_row
from .reporting import solution_of
from .saving import Rows, Run, at_end, at_samples, at_steps
from .saving_times import Times, at_times
from .solution import Solution

# Calling the host from the loop over steps slows it, so a bar moves by periods if they are many.
_FEW_PERIODS = 20
_MANY_STEPS = 2**16  # In one period. With fewer, that of a small program is soon over.


class Progress(NamedTuple):
    """What a solve that has paused goes on from."""

    carry: Carry
    kept: Segment


class Result(NamedTuple):
    solution: Solution
    rows: Array  # How many are not padding.
    # Only if it may pause:
    progress: Progress | None = None
    is_finished: Array | None = None
    ballast: Array | None = None


def solve_from(
    problem: Problem,
    solver: Solver,
    output: Output,
    y0: Tree,
    earlier: Progress | None = None,
    pause: Pause | None = None,
) -> Result:
    problem, solver, start = set_up(problem, solver, y0)
    times = Times.of(problem, output) if output.save == "times" else None
    problem, solver, start = with_buffers(problem, solver, start, output, times)
    first = start if earlier is None else earlier.carry
    solver = solver._replace(pause=pause and pause._replace(since=first.control.work))
    end, kept = accelerate.integrate(problem, solver, first)
    if earlier is not None:
        is_earlier = jnp.arange(solver.segments + 1) < first.completed
        kept = jax.vmap(choose, axis_size=len(is_earlier))(is_earlier, earlier.kept, kept)
    is_finished = ~succeeded(end.control.status) | end.is_finished
    if output.progress:
        _progress.close_bar(end.buffers["progress"].cursor, is_finished)
    run = Run(
        problem, solver, start, _require_room(require_resolved(problem, start, end), problem), kept
    )
    rows, last = rows_of(run, output, times, is_finished)
    solution = solution_of(run._replace(end=last), rows, output, end.completed > first.completed)
    result = Result(solution, jnp.asarray(rows.filled))
    if pause is None:
        return result
    ballast = (
        _interrupt.ballast(end.completed)
        if isinstance(solver.mesh, AdaptiveMesh) or solver.mesh.capacity > _MANY_STEPS
        else None
    )
    return result._replace(progress=Progress(end, kept), is_finished=is_finished, ballast=ballast)


def rows_of(run: Run, output: Output, times: Times | None, wanted: Array) -> tuple[Rows, Carry]:
    """Also the end of the run, as `at_times` may leave it."""
    if times is not None:
        return at_times(run, times, output.side, wanted)
    if output.save == "samples":
        return at_samples(run, output.side, output.periods), run.end
    return (at_end if output.save == "end" else at_steps)(run, output.side), run.end


def with_buffers(
    problem: Problem, solver: Solver, start: Carry, output: Output, times: Times | None
) -> tuple[Problem, Solver, Carry]:
    y, s, span = start.point.y, solver.method.scheme.s, lax.stop_gradient(problem.span)
    buffers: dict[str, Buffer] = {}
    rules: dict[str, Tree] = {}
    if times is not None:
        switches = problem.watch.switches if problem.watch else 0
        more = {"segment": jnp.zeros(()), "levels": jnp.zeros(switches) if switches else None}
        buffers["times"], rules["times"] = (
            empty_buffer(len(times.ts), y, s, **more),
            times.rule(span),
        )
    if output.save == "steps":
        buffers["steps"], rules["steps"] = empty_buffer(output.capacity, y, None), EveryStep()
    if output.keeps_pieces:
        buffers["dense"], rules["dense"] = empty_buffer(output.capacity, y, s), EveryStep()
    if output.progress:
        buffers["progress"] = Buffer(_progress.open_bar("solve"), None)
        problem = problem._replace(on_period={"progress": Partial(_progress.show_time, span)})
        if solver.segments < _FEW_PERIODS:
            rules["progress"] = Partial(_progress.show_step, span)
    values = sum(x.size for x in jax.tree.leaves((buffers, [x for x in start.held if x.present])))
    checks.room(
        values + (output.save == "samples" or problem.is_cut) * solver.segments * (y.size + 3)
    )
    solver = solver._replace(keep=_to_keep(problem, output))
    return problem._replace(save_rules=rules), solver, start._replace(buffers=buffers)


def _to_keep(problem: Problem, output: Output) -> tuple[str, ...]:
    is_irregular = problem.is_cut or (problem.span.has_twins and output.save == "steps")
    needs = {
        "source": output.save == "times" or output.fn is not None,
        "before": output.save != "times" and output.side == "left",
        "report": output.save == "samples" or is_irregular or problem.mass is not None,
        "ticks": problem.events or (output.save == "times" and problem.jumping),
        "opening": problem.mass is not None,
    }
    return tuple(name for name, is_needed in needs.items() if is_needed)


def _require_room(end: Carry, problem: Problem) -> Carry:
    """There may be more steps than were expected."""
    for name in ("steps", "dense"):
        if (buffer := end.buffers.get(name)) is not None:
            is_full, last = buffer.cursor > buffer.spare, read_row(buffer.rows, buffer.spare - 1)
            reached = lax.stop_gradient(problem.span.interval(last.period).offset + last.t)
            end = failing(
                end._replace(offset=jnp.where(is_full, reached, end.offset)),
                is_full,
                Status.SAVE_FULL,
            )
    return end
