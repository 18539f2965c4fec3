"""`solve`: check the arguments, and decide the shapes of the result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _trees as trees
from ._inputs import checks
from ._inputs.memory import Floor, Memory
from ._inputs.mesh import Adaptive, Uniform
from ._inputs.method import HBVM
from ._inputs.problem import check_problem
from ._inputs.state import State, check_state, require_finite, start_of
from ._inputs.times import Schedule, schedule
from ._results.on_demand import solve_on_demand
from ._results.output import check_save, output_for, power_of_two, with_longer_scans
from ._results.solution import Solution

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
    checks.instance(memory, "memory", *Memory.__args__)
    checks.instance(mesh, "mesh", Uniform, Adaptive)
    if checkpoint not in (None, True, False):
        checks.integer(checkpoint, "checkpoint", 0)
    start = start_of(y0, t0)
    times = schedule(memory, start, t1, mesh.steps if isinstance(mesh, Uniform) else 1)
    problem, solver, valid = check_problem(f, args, layout, memory, method, mesh, times)
    save, is_in_span = check_save(save, times, start.origin)
    y0 = dataclasses.replace(y0, bookmark=None) if isinstance(y0, State) else y
    is_eager = not trees.is_traced((problem, solver, y0, save, jax.lax.stop_gradient(0.0)))
    solver = dataclasses.replace(solver, checkpoint=bool(checkpoint))
    max_periods = getattr(memory, "max_periods", None)

    def run(capacity: int, is_eager: bool) -> tuple[Solution, Array]:
        output = output_for(problem, solver, times, save, capacity if dense else None, capacity)
        output = output._replace(progress=bool(progress), max_periods=max_periods)
        scanning = with_longer_scans(problem, solver, output) if is_eager else solver
        return solve_on_demand(problem, scanning, output, y0, valid & is_in_span)

    saves_steps = isinstance(save, str) and save == "steps"
    sol, rows = _with_room(run, times, mesh, is_eager) if saves_steps or dense else run(0, is_eager)
    sol = dataclasses.replace(sol, state=dataclasses.replace(sol.state, bookmark=times.following))
    if trees.is_traced(sol):
        return sol
    sol = _trimmed(sol, int(rows)) if saves_steps else sol
    return sol.check() if throw and not sol.ok else sol


def _with_room(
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
