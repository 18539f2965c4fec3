"""What a solve is to return, and the shapes that it is compiled for."""

from typing import Any

import numpy as np
from jax import Array

from .._driver.problem import Problem, Solver
from .._integrate.uniform import UniformMesh
from .._memory.clock import Span, is_between, slack
from .._trees import Record, is_traced, module_for, static
from . import checks
from .times import Schedule, precision_of


class Output(Record):
    save: str = static()  # One of the words, or "times".
    ts: Any
    offsets: Any  # The same times, from the origin of the clock.
    eps: float | None = static()  # Their precision, if they are to be snapped to the samples.
    rows: int | None = static()  # How many, if that is known in advance.
    capacity: int = static()  # The room for steps, if they are all kept.
    dense: bool = static()
    progress: bool = static(default=False)
    max_periods: int | None = static(default=None)  # For the message.


def check_output(
    save: Any, times: Schedule, origin: Any, problem: Problem, solver: Solver, dense: bool
) -> tuple[Output, Array | bool]:
    """`origin` is in the precision that the user gave it."""
    span, mesh, periods = times.span, solver.mesh, solver.periods
    ts, offsets, eps, valid = None, None, None, True
    if isinstance(save, str):
        checks.one_of(save, "Unless it gives times, save", "samples", "steps", "end")
    else:
        save, ts = "times", checks.reals(save, "save", 0, 1).reshape(-1)
        # Without a jump, y is continuous, and it is no matter on which side of a sample a time is.
        eps = None if problem.jump is None else coarser_precision(ts)
        ts, offsets, valid = _check_times(ts, span, origin, times.following.t)
    rows = {"end": 1, "times": None if ts is None else len(ts), "samples": None, "steps": None}
    steps = periods * (mesh.capacity if isinstance(mesh, UniformMesh) else mesh.max_steps)
    if not is_traced(span.is_empty):
        rows["samples"] = 1 if span.is_empty else periods + 1
        if isinstance(mesh, UniformMesh):
            allowed = steps - mesh.steps_before(span.begin.fraction)  # By `max_periods`.
            wanted = 0 if span.is_empty else mesh.steps_between(span.begin, span.end)
            steps = int(min(wanted, allowed))
            rows["steps"] = steps + 1
    capacity = steps if dense or save == "steps" else 0
    return Output(save, ts, offsets, eps, rows[save], capacity, dense), valid


def coarser_precision(ts: Any) -> float | None:
    """That of times, if it is less than float64's."""
    return eps if (eps := precision_of(ts)) > np.finfo(np.float64).eps else None


def _check_times(ts: Any, span: Span, origin: Any, t1: Any) -> tuple[Any, Any, Any]:
    shown, eps = ts, max(map(precision_of, (ts, origin, t1)))

    def is_inside(t: Any, t0: Any, t1: Any) -> Any:
        return is_between(t, t0, t1, slack(t0, eps, t - t0))

    concrete = [checks.known(x) for x in (ts, span.t0, span.t1)]
    if all(x is not None for x in concrete):
        shown = np.asarray(concrete[0])[~is_inside(*concrete)][:3]
    message = "save has times {} outside the span from {} to {}. Drop them, or change t0 or t1."
    valid = checks.holds(is_inside, message, shown, span.t0, span.t1)
    ts, origin = (module_for(ts, origin).asarray(x, float) for x in (ts, origin))
    return ts, ts - origin, valid
