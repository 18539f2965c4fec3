"""What a solve is to return, and the shapes that it is compiled for."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._driver.records import Solver
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.uniform import UniformMesh
from .._memory.clock import Span, is_between, slack
from .._memory.delay import Delayed
from .._trees import Record, is_traced, module_for, static
from . import checks
from .method import require_polynomials
from .problem import Statement
from .times import Schedule

_STEPS_FOR_A_CUT = 16


class SaveTimes(Record):
    """The times that the user asked to have saved."""

    ts: Array
    offsets: Array  # The same times, from the origin of the clock.
    eps: float | None = static()  # Their precision, if they are to be snapped to the samples.


class Shapes(NamedTuple):
    """The counts that the shapes of a solution are compiled for."""

    rows: int | None  # The length of `ts`, if that is known in advance.
    steps: int  # The room for steps, if they are all kept.
    periods: int  # How many periods there are, if each has a row.


class Output(Record):
    """What a solve is to return."""

    save: str = static()  # It is "samples", "steps", "end" or "times".
    times: SaveTimes | None
    shapes: Shapes = static()
    side: str = static()
    fn: Any  # The user's `output`, and then its trace.
    dense: bool = static()
    # Whether every step is kept, for `dense` or for the z of a delay in `fn`.
    keeps_pieces: bool = static()
    progress: bool = static(default=False)
    max_periods: int | None = static(default=None)  # The user's limit, which a message may quote.


class Wanted(NamedTuple):
    """The arguments of `solve` that say what to return."""

    save: Any
    dense: bool
    output: Any
    side: Any


def check_output(
    wanted: Wanted, times: Schedule, origin: Any, problem: Statement, solver: Solver
) -> tuple[Output, Array | bool]:
    """Return what the solve is to return, and whether any traced times lie in the span. `origin` is
    in the precision that the user gave it."""
    (save, dense, fn, side), span, memory = wanted, times.span, problem.memory
    checks.one_of(side, "side", "right", "left")
    if dense:
        require_polynomials(solver.method, "dense")
    if fn is not None:
        checks.function(fn, "output", "t, y, z, args")
    ts, asked, valid = None, None, True
    if isinstance(save, str):
        checks.one_of(save, "Unless it gives times, save", "samples", "steps", "end")
    else:
        save, ts = "times", checks.reals(save, "save", 0, 1).reshape(-1)
        # Without a jump, y is continuous, and it is no matter on which side of a sample a time is.
        eps = coarser_precision(ts) if memory.jumping or fn is not None else None
        ts, offsets, valid = _check_times(ts, span, origin, times.following.t)
        asked = SaveTimes(ts, offsets, eps)
    steps, are_known = _steps(times, problem, solver)
    rows = {"end": 1, "times": None if ts is None else len(ts), "samples": None, "steps": None}
    if not is_traced(span.is_empty) and not problem.events:
        rows["samples"] = 1 if span.is_empty else times.periods + 1
        rows["steps"] = steps + 1 if are_known else None
    keeps_pieces = dense or (fn is not None and Delayed in map(type, memory.parts))
    shapes = Shapes(
        rows=rows[save],
        steps=steps if keeps_pieces or save == "steps" else 0,
        periods=times.periods if save == "samples" else 0,
    )
    return Output(save, asked, shapes, side, fn, dense, keeps_pieces), valid


def _steps(times: Schedule, problem: Statement, solver: Solver) -> tuple[int, bool]:
    """Return the room that is needed for all the steps, and whether that is their very number."""
    span, mesh = times.span, solver.mesh
    if isinstance(mesh, AdaptiveMesh):
        return times.periods * mesh.budget.max_steps + _STEPS_FOR_A_CUT * times.cuts, False
    assert isinstance(mesh, UniformMesh)
    steps = times.periods * mesh.capacity
    if is_traced(span.is_empty) or problem.is_cut or span.has_twins:
        return steps + 2 * times.cuts, False
    allowed = steps - mesh.steps_before(span.begin.fraction)  # By `max_periods`.
    return int(min(0 if span.is_empty else mesh.steps_between(span.begin, span.end), allowed)), True


def coarser_precision(ts: Any) -> float | None:
    """Return the ε of some times if that is coarser than float64's, and else None."""
    return eps if (eps := checks.precision_of(ts)) > np.finfo(np.float64).eps else None


def _check_times(ts: Any, span: Span, origin: Any, t1: Any) -> tuple[Any, Any, Any]:
    """Return the times to be saved, their offsets, and whether they lie in the span."""
    shown, eps = ts, max(map(checks.precision_of, (ts, origin, t1)))

    def is_inside(t: Any, t0: Any, t1: Any) -> Any:
        return is_between(t, t0, t1, slack(t0, eps, t - t0))

    concrete = [checks.known(x) for x in (ts, span.t0, span.t1)]
    if all(x is not None for x in concrete):
        shown = np.asarray(concrete[0])[~is_inside(*concrete)][:3]
    message = "save has times {} outside the span from {} to {}. Drop them, or change t0 or t1."
    valid = checks.holds(is_inside, message, shown, span.t0, span.t1)
    ts, origin = (module_for(ts, origin).asarray(x, float) for x in (ts, origin))
    return ts, ts - origin, valid
