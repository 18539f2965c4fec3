"""`solve_fractional`: check the arguments, and run the driver with its own basis and mesh."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._driver.records import Solver
from .._inputs import checks
from .._inputs.cache import compile_once
from .._inputs.functions import with_traces
from .._inputs.memory import Floor, Samples, is_advanced, latency_of
from .._inputs.mesh import USUAL_STEPS, Adaptive, Uniform, flat_tolerances
from .._inputs.method import HBVM
from .._inputs.output import Output, Wanted, check_output
from .._inputs.problem import Statement, check_problem
from .._inputs.state import State, check_state
from .._inputs.times import first_bookmark, schedule
from .._integrate.adaptive import AdaptiveMesh
from .._layout import Layout
from .._method.method import Tuning
from .._results.assemble import prepare
from .._results.eager import trimmed
from .._results.reporting import solution_of
from .._results.saving import Run
from .._results.solution import Solution
from .._trees import Record, Tree, is_traced, static
from .graded import GradedMesh
from .history import FractionalPoint
from .jacobi import Jacobi
from .refinement import Task, on_one_mesh, refined

_FIRST_STEPS = 32  # In each period. At s = 20 they are good to about ten digits.
_MOST_STEPS = 2**20  # On one mesh, from t0 to t1.
_MAX_S = 32  # Past this, the modes lose digits.


class _Plan(Record):
    """The order of the equation, and the first and the largest number of steps in a period."""

    order: float = static()
    steps: int = static()
    max_steps: int = static()


def solve_fractional(
    f: Callable[[Any, Any, Any, Any], Any],
    y0: Any,
    t1: Any,
    args: Any = None,
    *,
    order: float,
    t0: Any = 0.0,
    memory: Floor | Samples | None = Floor(),
    save: Any = "samples",
    method: HBVM | None = None,
    mesh: Uniform | Adaptive = Adaptive(),
    throw: bool = True,
) -> Solution:
    """Solve Caputo's equation Dᵅy(t) = f(t, y(t), z, args), where z is a held value.

    It works under `jit`, `vmap`, `grad`, `jvp` and `hessian`, but has no derivative in `order`.
    The result has no `state`. What is not described here is as for `solve`.

    Args:
        order: α, a number between 0 and 1 that is not traced.
        memory: `Floor` or `Samples`, without `at` or `latency`, or None.
        save: "samples", "end", or times in any order.
        method: An `HBVM`, with s up to 32. By default HBVM(22, 20), or HBVM(10, 8) in float32.
        mesh: With `Adaptive`, the steps of every period are doubled, up to `max_steps`, until the
            saved values change by less than the tolerance. `Uniform(n)` takes n, with no check.
            Either way, they are graded after t0 and each sample.

    >>> sol = jhbvm.solve_fractional(lambda t, y, z, args: -y, 1.0, 1.0, order=0.5)
    >>> print(f"{sol.y1:.12f}")  # e·erfc(1)
    0.427583576156
    """
    if isinstance(y0, State):
        raise TypeError("solve_fractional cannot continue from a state. Solve again from t0.")
    y, layout = check_state(y0, "y0")
    _check_choices(memory, save, mesh)
    start = first_bookmark(t0)
    times = schedule(memory, start, t1, 1)
    message = "t1 = {1} is before t0 = {0}, but a fractional equation cannot run backwards."
    valid = memory is not None or checks.holds(lambda a, b: a <= b, message, start.t, times.span.t1)
    plan = _plan(order, mesh, times.periods)
    problem, solver = check_problem(f, layout, memory, _method(method, layout), mesh, times)
    wanted = Wanted(save, dense=False, output=None, side="right")
    output, is_in_span = check_output(wanted, times, start.origin, problem, solver)
    output = output._replace(max_periods=getattr(memory, "max_periods", None))
    # The driver would move t1 along y′ = f, so that is left to the mesh.
    span = problem.span._replace(movable=False)
    problem = problem._replace(span=span, valid=problem.valid & valid & is_in_span)
    basis = Jacobi(solver.method.basis.k, solver.method.basis.s, plan.order)
    solver = solver._replace(method=solver.method._replace(basis=basis, tuning=Tuning()))

    sol, rows = _solve(with_traces(problem, args)[0], solver, output, plan, y)
    sol = sol if is_traced(sol) or output.shapes.rows is not None else trimmed(sol, int(rows))
    return sol.check() if throw and not is_traced(sol) and not sol.ok else sol


@compile_once
def _solve(stated: Statement, solver: Solver, output: Output, plan: _Plan, y0: Tree) -> Tree:
    """Return the solution, and how many of its rows are not padding."""
    tolerance = None
    if isinstance(solver.mesh, AdaptiveMesh):
        tolerance = flat_tolerances(solver.mesh, stated.layout).tolerance
    span, eps = stated.span, float(jnp.finfo(stated.layout.dtype).eps)
    steps, last = jnp.asarray(plan.steps, int), (span.end.n - span.begin.n).astype(float)
    solver = solver._replace(mesh=GradedMesh(plan.max_steps, steps, tolerance, span.t1, last, eps))
    problem, solver, start, times = prepare(stated, solver, output, y0)
    # A fractional step cannot be taken again in part, so saved times are read from polynomials.
    logged = tuple(name for name in solver.keep.log if name != "source")
    solver = solver._replace(keep=solver.keep._replace(log=logged))
    start = start._replace(point=FractionalPoint.at_t0(start.point, plan.order, span.offset1))
    task = Task(problem, solver, output, start, times)
    end, log, rows = on_one_mesh(task) if tolerance is None else refined(task)
    sol = solution_of(Run(problem, solver, start, end, log), rows, output, jnp.asarray(True))
    return sol._replace(state=None), rows.filled


def _check_choices(memory: Any, save: Any, mesh: Any) -> None:
    """Refuse the options of `solve` that a fractional equation cannot have."""
    checks.instance(memory, "For solve_fractional, memory", Floor, Samples, type(None))
    checks.instance(mesh, "mesh", Uniform, Adaptive)
    if isinstance(save, str):
        checks.one_of(save, "For solve_fractional, unless it gives times, save", "samples", "end")
    if is_advanced(memory) or latency_of(memory) is not None:
        raise ValueError("solve_fractional cannot take at or latency. Drop them from memory.")
    if getattr(mesh, "dt_max", None) is not None:
        raise ValueError("solve_fractional cannot take dt_max. Use Uniform with enough steps.")


def _method(method: Any, layout: Layout) -> HBVM:
    """Return the user's method or the default, or refuse one that cannot work."""
    checks.instance(method, "method", HBVM, type(None))
    if method is None:
        return HBVM(10, 8) if layout.dtype == jnp.float32 else HBVM(22, 20)
    if method.quadrature != "gauss" or method.linear_solve or method.frequency is not None:
        raise ValueError(
            'solve_fractional cannot take quadrature="radau", linear_solve or frequency.'
        )
    checks.integer(method.s, "For solve_fractional, s", 1, _MAX_S)
    return method


def _plan(order: Any, mesh: Uniform | Adaptive, periods: int) -> _Plan:
    """Check the order and the number of steps, and return them."""
    if is_traced(order):
        raise TypeError(
            "order must not be traced: solve_fractional is not differentiable in order, and is "
            "compiled for each value of it. Pass a Python number, and use finite differences."
        )
    if not 0 < (order := float(checks.reals(order, "order", 0))) < 1:
        raise ValueError(f"order must be between 0 and 1, but is {order}. For 1, use solve.")
    least = mesh.steps if isinstance(mesh, Uniform) else 2 * _FIRST_STEPS
    if periods * least > _MOST_STEPS:
        raise ValueError(
            f"{periods:,} periods of {least:,} steps are past the limit of {_MOST_STEPS:,} steps "
            "for solve_fractional. Shorten the span, or lengthen the period."
        )
    if isinstance(mesh, Uniform):
        return _Plan(order, mesh.steps, mesh.steps)
    most = checks.integer(mesh.max_steps or USUAL_STEPS, "For solve_fractional, max_steps", least)
    return _Plan(order, _FIRST_STEPS, min(most, _MOST_STEPS // periods))
