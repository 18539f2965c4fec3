"""`solve`: check the arguments, and decide the shapes of the result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arguments import checks
from ._arguments.memory import Floor, Memory
from ._arguments.mesh import Adaptive, Uniform
from ._arguments.method import HBVM
from ._driver.grid import Clock
from ._driver.model import Model, check_model
from ._driver.plan import Schedule, first_bookmark, precision_of, schedule
from ._driver.scan import Options
from ._driver.state import State, check_state, require_finite
from ._results.assemble import Saver, Wishes, compiled_solve
from ._results.messages import Settings
from ._results.saving import AtSamples, AtSteps, End
from ._results.saving_times import AtTimes
from ._results.solution import Solution
from ._step.preconditioners import Unpreconditioned
from ._tracing import trees
from ._tracing.trees import Tree

# An eager call first tries room for this many adaptive steps, and runs again if they were too few.
_LIKELY_STEPS_PER_PERIOD, _LIKELY_STEPS = 32, 4096
# Idle periods are so cheap for a small state that an eager call scans some, to reuse compiled code.
_SMALL_STATE, _LEAST_SCANNED = 256, 64


def solve(
    f: Callable[[Any, Any, Any, Any], Any],
    y0: Any,
    t1: Any,
    args: Any = None,
    *,
    t0: Any = 0.0,
    memory: Memory = Floor(),
    method: HBVM | None = None,
    mesh: Uniform | Adaptive = Adaptive(),
    save: Any = "samples",
    dense: bool = False,
    checkpoint: bool | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Solve y′(t) = f(t, y(t), z, args), where z is a held value: by default y(⌊t⌋).

    It works under `jit`, `vmap`, `grad`, `jvp` and `hessian`, and compiles once for each function
    and set of shapes. Values that f closes over are frozen then: pass changing ones in `args`.

    Args:
        f: `f(t, y, z, args)` returns dy/dt, shaped like y.
        y0: A scalar, an array or a pytree of them, real or complex; or `sol.state`, to continue.
        t1: The final time. A sample there is applied, and `y1` includes it.
        args: Any pytree, passed on to f. It may hold things that are not arrays.
        t0: The initial time. It is ignored when continuing.
        memory: What z is: `Floor`, `Samples`, `Delay`, or None for a plain ODE.
        method: An `HBVM`. By default HBVM(8, 8), or HBVM(4, 4) in float32.
        mesh: `Adaptive` or `Uniform`.
        save: "samples", "steps", "end", or times in any order, which get the method's full order.
            If the number of rows is not known in advance, a traced call pads them with NaN.
        dense: Keep every step, for `Solution.evaluate`.
        checkpoint: If true, reverse mode keeps √n of n periods, and computes the others again.
        throw: Whether an eager call raises `SolveError` on failure. A traced one never does.
        progress: Show a progress bar.

    >>> def f(t, y, z, args):
    ...     return args["a"] * y + args["b"] * z
    >>> def final(b):
    ...     return jhbvm.solve(f, 1.0, 3.0, {"a": -1.0, "b": b}).y1
    >>> print(f"{final(0.5):.8f} {jax.grad(final)(0.5):.8f}")
    0.31992891 0.88706782
    """
    resumed = isinstance(y0, State)
    y, layout = check_state(y0.y if resumed else y0, "y0")
    require_finite(y, "y0")
    model, valid = check_model(f, args, layout, memory, method, mesh)
    if resumed and y0.memory != model.memory:
        raise ValueError(
            f"y0 is a state made with {y0.memory}. Resume with that, not {model.memory}."
        )
    if checkpoint not in (None, True, False):
        checks.integer(checkpoint, "checkpoint", 0)
    start = y0.bookmark if resumed else first_bookmark(t0)
    times = schedule(memory, start, t1, mesh.steps if isinstance(mesh, Uniform) else 1)
    save, in_span = _check_save(save, times, start.origin)
    valid = valid & times.valid & in_span
    y0 = dataclasses.replace(y0, bookmark=None) if resumed else y

    def run(capacity: int, is_eager: bool) -> tuple[Solution, Array]:
        wishes = _wishes(
            model, times, memory, mesh, save, capacity if dense else None, capacity, progress
        )
        periods = _periods(model, times, wishes) if is_eager else times.periods
        options = Options(model.solver, periods, model.advanced, times.movable, bool(checkpoint))
        return compiled_solve(model, options, wishes, times.plan, y0, valid)

    keeps_steps = dense or (isinstance(save, str) and save == "steps")
    is_eager = not trees.is_traced((model, times, y0, save, jax.lax.stop_gradient(0.0)))
    sol, rows = _with_enough_room(run, times, mesh, is_eager) if keeps_steps else run(0, is_eager)
    sol = dataclasses.replace(sol, state=dataclasses.replace(sol.state, bookmark=times.following))
    if trees.is_traced(sol):
        return sol
    if isinstance(save, str) and save == "steps" and rows < len(sol.ts):
        ts, ys = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)[: int(rows)]), (sol.ts, sol.ys))
        sol = dataclasses.replace(sol, ts=ts, ys=ys)
    return sol.check() if throw and not sol.ok else sol


def _with_enough_room(
    run: Callable[[int, bool], tuple[Solution, Array]],
    times: Schedule,
    mesh: Uniform | Adaptive,
    is_eager: bool,
) -> tuple[Solution, Array]:
    if isinstance(mesh, Uniform):
        return run(times.points[1] - 1 if times.points else times.periods * mesh.steps, is_eager)
    most = times.periods * mesh.max_steps
    capacity = (
        min(most, _LIKELY_STEPS + _LIKELY_STEPS_PER_PERIOD * times.periods) if is_eager else most
    )
    sol, rows = run(capacity, is_eager)
    if capacity < most and trees.is_traced(sol):  # f closes over a tracer.
        return run(most, False)
    if capacity < most and sol.stats.steps > capacity:
        return run(power_of_two(int(sol.stats.steps)), True)
    return sol, rows


def _check_save(save: Any, times: Schedule, origin: Any) -> tuple[Tree, Array | bool]:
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


def _wishes(
    model: Model,
    times: Schedule,
    memory: Memory,
    mesh: Uniform | Adaptive,
    save: Any,
    dense_capacity: int | None,
    capacity: int,
    progress: bool,
) -> Wishes:
    saver: Saver
    rows: int | None
    is_uniform, points = isinstance(mesh, Uniform), times.points or (None, None)
    if isinstance(save, AtTimes):
        saver, rows, most = save, len(save.ts), len(save.ts) * model.solver.scheme.s
    elif save == "end":
        saver, rows, most = End(), 1, 1
    elif save == "samples":
        saver, rows, most = AtSamples(), points[0], times.periods
    else:
        saver = AtSteps(capacity, mesh.steps if isinstance(mesh, Uniform) else None)
        rows, most = points[1] if is_uniform else None, capacity
    most += ((dense_capacity or 0) + 3 * model.steps_kept) * (model.solver.scheme.s + 1)
    _require_room(most * (model.layout.size + 3))
    settings = Settings(
        max_steps=getattr(mesh, "max_steps", None),
        max_periods=getattr(memory, "max_periods", None),
        is_gauss=model.solver.scheme.nodes == "gauss",
        has_jacobian=model.solver.preconditioner is not Unpreconditioned,
    )
    return Wishes(saver, rows, dense_capacity, bool(progress), settings)


def _require_room(values: int) -> None:
    if values > checks.MAX_SAVED_VALUES:
        raise ValueError(
            f"save, dense and Delay would keep {values:,} values, past the limit of "
            f'{checks.MAX_SAVED_VALUES:,}. Use save="end" or fewer times, lower max_steps, or '
            "solve in parts with sol.state."
        )


def _periods(model: Model, times: Schedule, wishes: Wishes) -> int:
    is_whole = times.plan.end.n - times.plan.begin.n < times.periods
    has_fixed_shapes = isinstance(wishes.saver, End | AtTimes) and wishes.dense_capacity is None
    if (
        is_whole
        and has_fixed_shapes
        and model.kind == "sampled"
        and model.layout.size <= _SMALL_STATE
    ):
        return min(max(_LEAST_SCANNED, power_of_two(times.periods)), checks.MAX_COUNT)
    return times.periods


def power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()
