"""`solve`: check the arguments, and say what to solve, how, and what to return."""

from collections.abc import Callable
from typing import Any

from ._inputs import checks
from ._inputs.functions import with_traces
from ._inputs.memory import AnyMemory, Floor, clocks_of
from ._inputs.mesh import Adaptive, Uniform, with_room_for_a_long_run
from ._inputs.method import HBVM, HIGHEST_DEFAULT_S
from ._inputs.output import Wanted, check_output
from ._inputs.problem import check_problem
from ._inputs.state import State, check_state, start_of
from ._inputs.times import schedule
from ._results.eager import run
from ._results.solution import Solution
from ._trees import is_traced


def solve(
    f: Callable[[Any, Any, Any, Any], Any],
    y0: Any,
    t1: Any,
    args: Any = None,
    *,
    t0: Any = 0.0,
    memory: AnyMemory = Floor(),
    method: HBVM | None = None,
    mesh: Uniform | Adaptive = Adaptive(),
    save: Any = "samples",
    dense: bool = False,
    checkpoint: bool | None = None,
    throw: bool = True,
    progress: bool = False,
    output: Callable[[Any, Any, Any, Any], Any] | None = None,
    integral: Callable[[Any, Any, Any, Any], Any] | None = None,
    side: str = "right",
    mass: Any = None,
) -> Solution:
    """Solve y′(t) = f(t, y(t), z, args), where z is a held value: by default y(⌊t⌋).

    It works under `jit`, `vmap`, `grad`, `jvp` and `hessian`. It traces f at each call, and
    compiles again only if a shape, or what f computes, has changed. Floats in `args` may change.

    Args:
        f: `f(t, y, z, args)` returns dy/dt, shaped like y.
        y0: A scalar, an array or a pytree of them, real or complex; or `sol.state`, to continue.
        t1: The final time. A sample there is applied, and `y1` includes it.
        args: Any pytree, passed on to f. It may hold things that are not arrays.
        t0: The initial time. It is ignored when continuing.
        memory: What z is: `Floor`, `Samples`, `Delay`, `Window`, `Event`, a tuple or dict of them,
            or None for a plain ODE.
        method: An `HBVM`. By default HBVM(s, s), with s from 4 to 8 to suit rtol and the dtype.
        mesh: `Adaptive` or `Uniform`.
        save: "samples", "steps", "end", or times in any order, which get the method's full order.
            If the number of rows is not known in advance, a traced call pads them with NaN.
        dense: Keep every step, for `Solution.evaluate`.
        checkpoint: If true, reverse mode keeps √n of n periods, and computes the others again.
        throw: Whether an eager call raises `SolveError` on failure. A traced one never does.
        progress: Show a progress bar.
        output: `output(t, y, z, args)` is evaluated at each saved time, into `sol.outputs`.
        integral: `integral(t, y, z, args)` is integrated over the solve, into `sol.integral`.
        side: With "left", a row that is saved at a sample is from before its jump and update.
        mass: A constant matrix on the flat state, for M y′ = f, of index 0 or 1.

    >>> def f(t, y, z, args):
    ...     return args["a"] * y + args["b"] * z
    >>> def final(b):
    ...     return jhbvm.solve(f, 1.0, 3.0, {"a": -1.0, "b": b}).y1
    >>> print(f"{final(0.5):.8f} {jax.grad(final)(0.5):.8f}")
    0.31992891 0.88706782
    """
    y, layout = check_state(y0.y if isinstance(y0, State) else y0, "y0")
    if checkpoint not in (None, True, False):
        checks.integer(checkpoint, "checkpoint", 0)
    start = start_of(y0, t0)
    checks.instance(method, "method", HBVM, type(None))
    steps = mesh.steps if isinstance(mesh, Uniform) else 1
    times = schedule(memory, start, t1, steps, method.s if method else HIGHEST_DEFAULT_S)
    problem, solver = check_problem(f, layout, memory, method, mesh, times, mass)
    solver = solver._replace(checkpoint=bool(checkpoint))
    if integral is not None:
        checks.function(integral, "integral", "t, y, z, args")
    wanted = Wanted(save, bool(dense), output, side)
    saving, is_in_span = check_output(wanted, times, start.origin, problem, solver)
    bounds = [x.max_periods for x in clocks_of(memory) if getattr(x, "max_periods", None)]
    saving = saving._replace(progress=bool(progress), max_periods=min(bounds, default=None))
    problem = problem._replace(integrand=integral, valid=problem.valid & is_in_span)
    problem, traced_output = with_traces(problem, args, output)
    saving = saving._replace(fn=traced_output)

    solver = with_room_for_a_long_run(solver, (problem, y))
    sol = run(problem, solver, saving, y0._replace(bookmark=None) if isinstance(y0, State) else y)
    sol = sol._replace(state=sol.state._replace(bookmark=sol.state.bookmark or times.following))
    return sol.check() if throw and not is_traced(sol) and not sol.ok else sol
