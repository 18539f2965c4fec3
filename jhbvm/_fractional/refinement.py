"""Solve with twice as many steps, again and again, until two meshes agree on every saved value.

It is one step fewer than twice, so that they share no point next to which a kink in f could hide.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.convergence import Trial, converged_tangents
from .._autodiff.nan import nan_derivatives_where
from .._autodiff.rules import with_jvp
from .._driver.periods import integrate
from .._driver.problem import Carry, Problem, Segment, Solver
from .._driver.resolution import require_resolved
from .._inputs.output import Output
from .._integrate.error_estimate import Tolerance
from .._integrate.scales import near_zero, rounding_of_rates
from .._method.equation import Step
from .._method.linalg import eps_of
from .._results.assemble import rows_of
from .._results.saving import Rows, Run
from .._results.saving_times import Times
from .._status import Status, succeeded
from .._trees import Tree, zeros

# y is y0 plus a long sum, which may cancel it. So this many ε of its largest value are noise.
_ROUNDING_OF_PEAK = 64
_LEAST_FOR_DERIVATIVES = 64  # Their rtol, in ε.
_MORE_STEPS_MAY_HELP = Status.OK, Status.NOT_CONVERGED, Status.NON_FINITE


class Task(NamedTuple):
    problem: Problem
    solver: Solver
    output: Output
    start: Carry
    times: Times | None

    def with_steps(self, steps: Array) -> "Task":
        return self._replace(
            solver=self.solver._replace(mesh=self.solver.mesh._replace(steps=steps))
        )


class Attempt(NamedTuple):
    end: Carry
    kept: Segment
    rows: Rows

    @property
    def values(self) -> Array:
        """The saved rows, and then y1."""
        return jnp.vstack([self.rows.ys, self.end.report.y])


class _Search(NamedTuple):
    steps: Array  # Of the next attempt.
    latest: Attempt
    agrees: Array  # For each of them, with the attempt before.
    work: Array


def attempt(task: Task) -> Attempt:
    problem, solver, output, start, times = task
    end, kept = integrate(problem, solver, start)
    run = Run(problem, solver, start, require_resolved(problem, start, end), kept)
    rows, end = rows_of(run, output, times, jnp.asarray(True))
    return Attempt(end, kept, rows._replace(filled=jnp.asarray(rows.filled, int)))


def refined(task: Task, tolerance: Tolerance) -> Attempt:
    """The finer of the first two that agree. At a steady state any mesh is right for y, so its
    derivatives go on from those two until they agree as well."""
    return _with_rule((task, tolerance))[1]


def _with_rule(args: tuple[Task, Tolerance]) -> tuple[Array, Attempt]:
    def jvp(args: Tree, moving: Tree) -> Tree:
        result = coarser, found = _with_rule(args)
        rtol = jnp.maximum(args[1].rtol, _LEAST_FOR_DERIVATIVES * eps_of(args[1].rtol))
        ts, ys, y1 = converged_tangents(_on_level, rtol, (args[0], coarser), (moving[0], None))
        end, kept, rows = jax.tree.map(lambda _: None, found)
        end = end._replace(report=end.report._replace(y=y1))
        return result, (None, Attempt(end, kept, rows._replace(ts=ts, ys=ys)))

    return with_jvp(lambda args: _search(*args), jvp, args)


def _on_level(trial: Trial, args: tuple[Task, Array]) -> Tree:
    """The results that have derivatives. Those are NaN on a mesh with too many steps."""
    (task, coarser), mesh = args, args[0].solver.mesh
    steps = ((coarser - 1) << trial.level) + 1
    is_too_fine = steps > mesh.max_steps  # type: ignore[union-attr]
    task = task._replace(solver=task.solver._replace(mesh=mesh._replace(nudge=trial.nudge)))
    found = attempt(task.with_steps(jnp.where(is_too_fine, coarser, steps)))
    results = found.rows.ts, found.rows.ys, found.end.report.y
    return nan_derivatives_where(is_too_fine, results, results)


def _allowed(task: Task, tolerance: Tolerance, found: Attempt) -> Array:
    """The change in each value. With no atol, each component has one in its own units."""
    (rtol, atol), end, mesh = tolerance, found.end, task.solver.mesh
    peak, span = end.point.peak, task.problem.span
    noise = _ROUNDING_OF_PEAK * eps_of(peak) * peak
    if atol is None:  # A component may be nothing but the rounding of the others.
        last = span.interval(span.end.n - span.begin.n)
        step = Step(task.problem.field(end.held, last), jnp.zeros(()), end.point.y, last.length)
        reach = span.offset1.astype(peak.dtype) ** mesh.order  # type: ignore[union-attr]
        rounding = _ROUNDING_OF_PEAK * reach * rounding_of_rates(step, peak)
        atol = near_zero(rtol, peak) + jnp.minimum(rounding, noise.max())
    return jax.vmap(Tolerance(rtol, atol + noise).at)(jnp.abs(found.values))


def _search(task: Task, tolerance: Tolerance) -> tuple[Array, Attempt]:
    """Also the number of steps in the coarser of the two."""
    mesh: Tree = task.solver.mesh
    first, most = mesh.steps, mesh.max_steps
    solve = jax.jit(attempt)

    def double(old: _Search) -> _Search:
        new = solve(task.with_steps(old.steps))
        is_close = jnp.abs(new.values - old.latest.values) <= _allowed(task, tolerance, new)
        agrees = is_close.all(axis=1) & _is_reached(task, new) & _is_reached(task, old.latest)
        is_padding = jnp.append(jnp.arange(len(new.rows.ts)) >= new.rows.filled, False)
        agrees = (agrees & (old.steps > first)) | is_padding
        return _Search(2 * old.steps - 1, new, agrees, old.work + new.end.control.work)

    def goes_on(search: _Search) -> Array:
        may_help = jnp.isin(search.latest.end.control.status, jnp.array(_MORE_STEPS_MAY_HELP, int))
        may_help |= _has_met_jump(search) & ~_is_good_up_to_jump(task, search)
        is_open = ~search.agrees.all() & (search.steps <= most)
        return is_open & (may_help | (search.steps <= 2 * first))

    blank = zeros(jax.eval_shape(solve, task))
    start = _Search(first, blank, jnp.zeros(len(blank.values), bool), blank.end.control.work)
    search = lax.while_loop(goes_on, double, start)
    return (search.steps + 3) // 4, search.latest._replace(end=_judged(task, search))


def _offsets(task: Task, x: Attempt) -> Array:
    return jnp.append(x.rows.offsets, task.problem.span.offset1)


def _is_reached(task: Task, x: Attempt) -> Array:
    near = task.problem.span.clock.slack(x.end.offset)
    is_before = (_offsets(task, x) <= x.end.offset + near).at[-1].set(False)
    return succeeded(x.end.control.status) | is_before


def _has_met_jump(search: _Search) -> Array:
    return search.latest.end.control.status == int(Status.INACCURATE)


def _before_jump(task: Task, search: _Search) -> Array:
    """Far enough for a row that is right at the jump to count as past it."""
    offset = search.latest.end.offset + search.latest.end.control.step_size
    return offset - 4 * task.problem.span.clock.slack(offset)


def _is_good_up_to_jump(task: Task, search: _Search) -> Array:
    return jnp.all(search.agrees | (_offsets(task, search.latest) > _before_jump(task, search)))


def _judged(task: Task, search: _Search) -> Carry:
    """If the meshes disagree, it is good only up to the last row before they do. But if it has met
    a jump in f, that is the place to name."""
    end, offsets, is_good = search.latest.end, _offsets(task, search.latest), search.agrees.all()
    is_before = offsets < jnp.where(search.agrees, jnp.inf, offsets).min()
    reached = jnp.where(is_before, offsets, task.problem.span.offset0).max()
    status = end.control.status
    is_inaccurate = ~is_good & (succeeded(status) | (status == int(Status.NOT_CONVERGED)))
    status = jnp.where(is_inaccurate, int(Status.INACCURATE), status)
    control = end.control._replace(status=status, work=search.work)
    is_at_jump = _has_met_jump(search) & _is_good_up_to_jump(task, search)
    reached = jnp.where(is_at_jump, _before_jump(task, search), reached)
    return end._replace(control=control, offset=jnp.where(is_good, end.offset, reached))
