"""What a solve is to return, and how much room that takes: the shapes that it is compiled for."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._driver.problem import Problem, Solver
from .._inputs import checks
from .._inputs.times import Schedule, precision_of
from .._integrate.uniform import UniformMesh
from .._memory.clock import module_for, slack
from .._memory.delay import Delayed
from .._memory.sampled import Sampled
from .._trees import Tree
from .saving import AtSamples, AtSteps, End
from .saving_times import AtTimes

# For a state up to this size, idle periods and steps cost next to nothing.
_SMALL_STATE, _LEAST_SCANNED = 256, 64


class Output(NamedTuple):
    save: End | AtSamples | AtSteps | AtTimes
    rows: int | None  # How many, if that is known in advance.
    dense_capacity: int | None
    progress: bool = False
    max_periods: int | None = None  # For the message.


def check_save(save: Any, times: Schedule, origin: Any) -> tuple[Tree, Array | bool]:
    if isinstance(save, str):
        checks.one_of(save, "Unless it gives times, save", "samples", "steps", "end")
        return save, True
    ts, span = checks.reals(save, "save", 0, 1).reshape(-1), times.span
    eps = max(precision_of(ts), precision_of(origin), precision_of(times.following.t))

    def is_inside(t: Any, t0: Any, t1: Any) -> Any:
        near = slack(t0, eps, t - t0)
        return ((t >= t0 - near) & (t <= t1 + near)) | ((t <= t0 + near) & (t >= t1 - near))

    shown = ts
    concrete = [checks.known(x) for x in (ts, span.t0, span.t1)]
    if all(x is not None for x in concrete):
        shown = np.asarray(concrete[0])[~is_inside(*concrete)][:3]
    message = "save has times {} outside the span from {} to {}. Drop them, or change t0 or t1."
    valid = checks.holds(is_inside, shown, span.t0, span.t1, message=message)
    xp = module_for(ts, origin)
    ts = xp.asarray(ts, float)
    return AtTimes(ts, ts - xp.asarray(origin, float)), valid


def output_for(
    problem: Problem, solver: Solver, times: Schedule, save: Any, dense: int | None, capacity: int
) -> Output:
    """`dense` and `capacity` are the room for steps, with their polynomials and without."""
    samples, mesh_points = times.points or (None, None)
    width = solver.method.scheme.s + 1
    if isinstance(save, AtTimes):
        output, kept = Output(save, len(save.ts), dense), len(save.ts) * width
    elif save == "end":
        output, kept = Output(End(), 1, dense), 1
    elif save == "samples":
        output, kept = Output(AtSamples(), samples, dense), times.periods
    else:
        rows = mesh_points if isinstance(solver.mesh, UniformMesh) else None
        output, kept = Output(AtSteps(capacity), rows, dense), capacity
    delayed = problem.memory.capacity if isinstance(problem.memory, Delayed) else 0
    _require_room((kept + ((dense or 0) + 3 * delayed) * width) * (problem.layout.size + 3))
    return output


def _require_room(values: int) -> None:
    if values > checks.MAX_SAVED_VALUES:
        raise ValueError(
            f"save, dense and Delay would keep {values:,} values, past the limit of "
            f'{checks.MAX_SAVED_VALUES:,}. Use save="end" or fewer times, lower max_steps, or '
            "solve in parts with sol.state."
        )


def with_longer_scans(problem: Problem, solver: Solver, output: Output) -> Solver:
    """For an eager call: longer scans, so that the same compiled code serves other counts."""
    is_whole = problem.span.end.n - problem.span.begin.n < solver.periods
    is_fixed = isinstance(output.save, End | AtTimes) and output.dense_capacity is None
    mesh, periods = solver.mesh, solver.periods
    if problem.layout.size > _SMALL_STATE:
        return solver
    if is_whole and is_fixed and isinstance(problem.memory, Sampled):
        periods = min(max(_LEAST_SCANNED, power_of_two(periods)), checks.MAX_COUNT)
    if isinstance(mesh, UniformMesh):
        longest = min(power_of_two(mesh.longest_replay), checks.MAX_COUNT)
        mesh = dataclasses.replace(mesh, longest_replay=longest)
    return dataclasses.replace(solver, mesh=mesh, periods=periods)


def power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()
