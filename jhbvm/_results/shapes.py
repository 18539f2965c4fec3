"""How much a solve keeps, and how many periods it scans: the shapes that it is compiled for."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import checks
from .._driver.grid import Clock
from .._driver.model import Model
from .._driver.plan import Schedule, precision_of
from .._tracing import trees
from .._tracing.trees import Tree
from .saving import AtSamples, AtSteps, End
from .saving_times import AtTimes

# Idle periods are so cheap for a small state that an eager call scans some, to reuse compiled code.
_SMALL_STATE, _LEAST_SCANNED = 256, 64


class Shapes(NamedTuple):
    saver: End | AtSamples | AtSteps | AtTimes
    rows: int | None  # How many, if that is known in advance.
    dense_capacity: int | None


def check_save(save: Any, times: Schedule, origin: Any) -> tuple[Tree, Array | bool]:
    if isinstance(save, str):
        checks.one_of(save, "Unless it gives times, save", "samples", "steps", "end")
        return save, True
    ts, plan = checks.reals(save, "save", 0, 1).reshape(-1), times.plan
    eps = max(precision_of(ts), precision_of(origin), precision_of(times.following.t))

    def is_inside(t: Any, t0: Any, t1: Any) -> Any:
        slack = Clock(t0, eps).slack(t - t0)
        return ((t >= t0 - slack) & (t <= t1 + slack)) | ((t <= t0 + slack) & (t >= t1 - slack))

    shown = ts
    concrete = [checks.known(x) for x in (ts, plan.t0, plan.t1)]
    if all(x is not None for x in concrete):
        shown = np.asarray(concrete[0])[~is_inside(*concrete)][:3]
    message = "save has times {} outside the span from {} to {}. Drop them, or change t0 or t1."
    valid = checks.holds(is_inside, shown, plan.t0, plan.t1, message=message)
    xp: Any = jnp if trees.is_traced((ts, origin)) else np
    ts = xp.asarray(ts, float)
    return AtTimes(ts, ts - xp.asarray(origin, float)), valid


def shapes_for(
    model: Model, times: Schedule, save: Any, dense: bool, capacity: int, steps: int | None
) -> Shapes:
    """`capacity` is the room for steps, and `steps` their number in a period if it is uniform."""
    samples, mesh_points = times.points or (None, None)
    width = model.solver.scheme.s + 1
    dense_capacity = capacity if dense else None
    if isinstance(save, AtTimes):
        shapes, kept = Shapes(save, len(save.ts), dense_capacity), len(save.ts) * width
    elif save == "end":
        shapes, kept = Shapes(End(), 1, dense_capacity), 1
    elif save == "samples":
        shapes, kept = Shapes(AtSamples(), samples, dense_capacity), times.periods
    else:
        saver = AtSteps(capacity, steps)
        shapes, kept = Shapes(saver, mesh_points if steps else None, dense_capacity), capacity
    kept += ((dense_capacity or 0) + 3 * model.steps_kept) * width
    _require_room(kept * (model.layout.size + 3))
    return shapes


def _require_room(values: int) -> None:
    if values > checks.MAX_SAVED_VALUES:
        raise ValueError(
            f"save, dense and Delay would keep {values:,} values, past the limit of "
            f'{checks.MAX_SAVED_VALUES:,}. Use save="end" or fewer times, lower max_steps, or '
            "solve in parts with sol.state."
        )


def periods_for_eager_call(model: Model, times: Schedule, shapes: Shapes) -> int:
    is_whole = times.plan.end.n - times.plan.begin.n < times.periods
    is_fixed = isinstance(shapes.saver, End | AtTimes) and shapes.dense_capacity is None
    if is_whole and is_fixed and model.kind == "sampled" and model.layout.size <= _SMALL_STATE:
        return min(max(_LEAST_SCANNED, power_of_two(times.periods)), checks.MAX_COUNT)
    return times.periods


def power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()
