"""Solve with twice as many steps, again and again, until two meshes agree on every saved value.

It is one step fewer than twice, so that they share no point next to which a kink in f could hide.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.convergence import Trial, converged_tangents
from .._autodiff.nan import nan_derivatives_where
from .._autodiff.rules import with_jvp
from .._driver.driver import integrate
from .._driver.records import Carry, Log, Problem, Solver
from .._driver.resolution import require_resolved
from .._inputs.output import Output
from .._integrate.tolerance import Tolerance, for_derivatives, near_zero, rounding_of_rates
from .._method.equation import Step
from .._method.linalg import eps_of
from .._results.assemble import rows_of
from .._results.saving import Rows, Run
from .._results.saving_times import Times
from .._status import Status, succeeded
from .._trees import Tree, zeros
from .graded import GradedMesh
from .history import FractionalPoint

# y is y0 plus a long sum, which may cancel it. So this many ε of its largest value are noise.
_ROUNDING_OF_PEAK = 64
_MORE_STEPS_MAY_HELP = Status.OK, Status.NOT_CONVERGED, Status.NON_FINITE


class Task(NamedTuple):
    """A fractional solve that has been set up."""

    problem: Problem
    solver: Solver
    output: Output
    start: Carry
    times: Times | None

    @property
    def mesh(self) -> GradedMesh:
        assert isinstance(self.solver.mesh, GradedMesh)
        return self.solver.mesh

    @property
    def tolerance(self) -> Tolerance:
        assert self.mesh.tolerance is not None
        return self.mesh.tolerance

    def with_mesh(self, **changes: Any) -> "Task":
        return self._replace(solver=self.solver._replace(mesh=self.mesh._replace(**changes)))


class Pass(NamedTuple):
    """The result of a solve on one mesh."""

    end: Carry
    log: Log
    rows: Rows

    @property
    def values(self) -> Array:
        """The saved rows, and then y1."""
        return jnp.vstack([self.rows.ys, self.end.report.y])


class _Doubling(NamedTuple):
    """The state of the doubling."""

    steps: Array  # How many steps the next pass takes in each period.
    latest: Pass
    agrees: Array  # Whether each of the latest pass's values agrees with the pass before.
    work: Array


def on_one_mesh(task: Task) -> Pass:
    """Solve a task with the steps that its mesh has."""
    problem, solver, output, start, times = task
    end, log = integrate(problem, solver, start)
    run = Run(problem, solver, start, require_resolved(problem, start, end), log)
    rows, end = rows_of(run, output, times, jnp.asarray(True))
    return Pass(end, log, rows._replace(filled=jnp.asarray(rows.filled, int)))


def refined(task: Task) -> Pass:
    """Return the finer of the first two passes that agree. At a steady state any mesh is right for
    y, so derivatives go on from those two until they agree as well."""
    return _with_rule(task)[1]


def _with_rule(task: Task) -> tuple[Array, Pass]:
    """Do as `_search`, with those derivatives."""

    def jvp(task: Task, moving: Tree) -> Tree:
        result = coarser, found = _with_rule(task)
        rtol = for_derivatives(task.tolerance.rtol)
        ts, ys, y1 = converged_tangents(_on_level, rtol, (task, coarser), (moving, None))
        end, log, rows = jax.tree.map(lambda _: None, found)
        end = end._replace(report=end.report._replace(y=y1))
        return result, (None, Pass(end, log, rows._replace(ts=ts, ys=ys)))

    return with_jvp(_search, jvp, task)


def _on_level(trial: Trial, args: tuple[Task, Array]) -> Tree:
    """Return the results that have derivatives, on the mesh of a trial. The derivatives are NaN if
    that would have too many steps."""
    task, coarser = args
    steps = ((coarser - 1) << trial.level) + 1
    is_too_fine = steps > task.mesh.capacity
    steps = jnp.where(is_too_fine, coarser, steps)
    found = on_one_mesh(task.with_mesh(steps=steps, perturbation=trial.nudge))
    results = found.rows.ts, found.rows.ys, found.end.report.y
    return nan_derivatives_where(is_too_fine, results, results)


def _allowed(task: Task, found: Pass) -> Array:
    """Return the change that is allowed in each value. With no atol, each component has one in its
    own units."""
    (rtol, atol), end = task.tolerance, found.end
    assert isinstance(end.point, FractionalPoint)
    peak, span = end.point.peak, task.problem.span
    noise = _ROUNDING_OF_PEAK * eps_of(peak) * peak
    if atol is None:  # A component may be nothing but the rounding of the others.
        last = span.interval(span.end.n - span.begin.n)
        step = Step(task.problem.field(end.held, last), jnp.zeros(()), end.point.y, last.length)
        reach = span.offset1.astype(peak.dtype) ** end.point.order
        rounding = _ROUNDING_OF_PEAK * reach * rounding_of_rates(step, peak)
        atol = near_zero(rtol, peak) + jnp.minimum(rounding, noise.max())
    return jax.vmap(Tolerance(rtol, atol + noise).at)(jnp.abs(found.values))


def _search(task: Task) -> tuple[Array, Pass]:
    """Double the steps until two passes agree. Returns the steps of the coarser, and the finer
    pass."""
    first, most = task.mesh.steps, task.mesh.capacity
    solve = jax.jit(on_one_mesh)

    def double(old: _Doubling) -> _Doubling:
        new = solve(task.with_mesh(steps=old.steps))
        is_close = jnp.abs(new.values - old.latest.values) <= _allowed(task, new)
        agrees = is_close.all(axis=1) & _is_reached(task, new) & _is_reached(task, old.latest)
        is_padding = jnp.append(jnp.arange(len(new.rows.ts)) >= new.rows.filled, False)
        agrees = (agrees & (old.steps > first)) | is_padding
        return _Doubling(2 * old.steps - 1, new, agrees, old.work + new.end.control.work)

    def goes_on(search: _Doubling) -> Array:
        may_help = jnp.isin(search.latest.end.control.status, jnp.array(_MORE_STEPS_MAY_HELP, int))
        may_help |= _has_met_jump(search) & ~_is_good_up_to_jump(task, search)
        is_open = ~search.agrees.all() & (search.steps <= most)
        return is_open & (may_help | (search.steps <= 2 * first))

    blank = zeros(jax.eval_shape(solve, task))
    start = _Doubling(first, blank, jnp.zeros(len(blank.values), bool), blank.end.control.work)
    search = lax.while_loop(goes_on, double, start)
    return (search.steps + 3) // 4, search.latest._replace(end=_judged(task, search))


def _offsets(task: Task, x: Pass) -> Array:
    return jnp.append(x.rows.offsets, task.problem.span.offset1)


def _is_reached(task: Task, x: Pass) -> Array:
    """Return whether a pass got as far as each of its values."""
    near = task.problem.span.clock.slack(x.end.position.offset)
    is_before = (_offsets(task, x) <= x.end.position.offset + near).at[-1].set(False)
    return succeeded(x.end.control.status) | is_before


def _has_met_jump(search: _Doubling) -> Array:
    return search.latest.end.control.status == int(Status.INACCURATE)


def _before_jump(task: Task, search: _Doubling) -> Array:
    """Return the offset just before a jump in f, so that a row right at the jump counts as past
    it."""
    offset = search.latest.end.position.offset + search.latest.end.control.step_size
    return offset - 4 * task.problem.span.clock.slack(offset)


def _is_good_up_to_jump(task: Task, search: _Doubling) -> Array:
    return jnp.all(search.agrees | (_offsets(task, search.latest) > _before_jump(task, search)))


def _judged(task: Task, search: _Doubling) -> Carry:
    """Return the end of the last pass. If the meshes disagree, it is good only up to the last row
    before they do, but if it has met a jump in f, that is the place to name."""
    end, offsets, is_good = search.latest.end, _offsets(task, search.latest), search.agrees.all()
    is_before = offsets < jnp.where(search.agrees, jnp.inf, offsets).min()
    reached = jnp.where(is_before, offsets, task.problem.span.offset0).max()
    status = end.control.status
    is_inaccurate = ~is_good & (succeeded(status) | (status == int(Status.NOT_CONVERGED)))
    status = jnp.where(is_inaccurate, int(Status.INACCURATE), status)
    is_at_jump = _has_met_jump(search) & _is_good_up_to_jump(task, search)
    reached = jnp.where(is_at_jump, _before_jump(task, search), reached)
    end = end.with_control(status=status, work=search.work)
    return end.at(offset=jnp.where(is_good, end.position.offset, reached))
