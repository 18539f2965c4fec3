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
from ._driver.model import check_model
from ._driver.plan import Schedule, schedule
from ._driver.scan import Options
from ._driver.state import State, check_state, require_finite, start_of
from ._results.assemble import Wishes, compiled_solve
from ._results.messages import limits_of
from ._results.shapes import check_save, periods_for_eager_call, power_of_two, shapes_for
from ._results.solution import Solution
from ._tracing import trees

# An eager call first tries room for this many adaptive steps, and runs again if they were too few.
_LIKELY_STEPS_PER_PERIOD, _LIKELY_STEPS = 32, 4096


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
    y, layout = check_state(y0.y if isinstance(y0, State) else y0, "y0")
    require_finite(y, "y0")
    model, is_model_valid = check_model(f, args, layout, memory, method, mesh)
    if checkpoint not in (None, True, False):
        checks.integer(checkpoint, "checkpoint", 0)
    start, steps = start_of(y0, t0), mesh.steps if isinstance(mesh, Uniform) else None
    times = schedule(memory, start, t1, steps or 1)
    save, is_in_span = check_save(save, times, start.origin)
    valid = is_model_valid & times.valid & is_in_span
    y0 = dataclasses.replace(y0, bookmark=None) if isinstance(y0, State) else y

    def run(capacity: int, is_eager: bool) -> tuple[Solution, Array]:
        shapes = shapes_for(model, times, save, dense, capacity, steps)
        periods = periods_for_eager_call(model, times, shapes) if is_eager else times.periods
        options = Options(model.solver, periods, model.advanced, times.movable, bool(checkpoint))
        wishes = Wishes(shapes, bool(progress), limits_of(memory, mesh))
        return compiled_solve(model, options, wishes, times.plan, y0, valid)

    saves_steps = isinstance(save, str) and save == "steps"
    is_eager = not trees.is_traced((model, times, y0, save, jax.lax.stop_gradient(0.0)))
    if saves_steps or dense:
        sol, rows = _with_enough_room(run, times, mesh, is_eager)
    else:
        sol, rows = run(0, is_eager)
    sol = dataclasses.replace(sol, state=dataclasses.replace(sol.state, bookmark=times.following))
    if trees.is_traced(sol):
        return sol
    sol = _trimmed(sol, int(rows)) if saves_steps else sol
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
    likely = _LIKELY_STEPS + _LIKELY_STEPS_PER_PERIOD * times.periods
    capacity = min(most, likely) if is_eager else most
    sol, rows = run(capacity, is_eager)
    if capacity < most and trees.is_traced(sol):  # f closes over a tracer.
        return run(most, False)
    if capacity < most and sol.stats.steps > capacity:
        return run(power_of_two(int(sol.stats.steps)), True)
    return sol, rows


def _trimmed(sol: Solution, rows: int) -> Solution:
    if rows >= len(sol.ts):
        return sol
    # Sliced on the host: JAX would compile a slice for each length.
    ts, ys = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)[:rows]), (sol.ts, sol.ys))
    return dataclasses.replace(sol, ts=ts, ys=ys)
