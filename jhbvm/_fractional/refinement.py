"""Solve with twice as many steps, again and again, until two meshes agree on every saved value.

It is one step fewer than twice, so that they share no point next to which a kink in f could hide.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import as_if, with_jvp
from .._driver.periods import integrate
from .._driver.problem import Carry, Problem, Segment, Solver
from .._driver.resolution import require_resolved
from .._inputs.output import Output
from .._integrate.error_estimate import Tolerance
from .._integrate.probe import floored, pushes
from .._method.linalg import eps_of
from .._results.assemble import rows_of
from .._results.saving import Rows, Run
from .._results.saving_times import Times
from .._status import Status, succeeded
from .._trees import Tree, jvp_along, zeros

# y is y0 plus a long sum, which may cancel it. So this many ε of its largest value are noise.
_ROUNDING_OF_PEAK = 64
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
    probe: Any  # A tangent of its values, if they are being differentiated.
    agrees: Array  # For each of them, with the attempt before.
    work: Array


def attempt(task: Task) -> Attempt:
    problem, solver, output, start, times = task
    end, kept = integrate(problem, solver, start)
    run = Run(problem, solver, start, require_resolved(problem, start, end), kept)
    rows, end = rows_of(run, output, times, jnp.asarray(True))
    return Attempt(end, kept, rows._replace(filled=jnp.asarray(rows.filled, int)))


def refined(task: Task, tolerance: Tolerance) -> Attempt:
    """The finer of the first two that agree. Only that one is differentiated."""

    def results(x: Attempt) -> Tree:
        return x.rows.ts, x.rows.ys, x.end.report.y

    steps, found = _searched(task, tolerance, None)
    args = task.with_steps(steps)
    ts, ys, y1 = as_if(lambda x: results(attempt(x)), args, results(found), lambda fn: fn)
    end = found.end._replace(report=found.end.report._replace(y=y1))
    return Attempt(end, found.kept, found.rows._replace(ts=ts, ys=ys))


def _searched(task: Task, tolerance: Tolerance, probed: tuple[bool, ...] | None) -> Tree:
    """At a steady state any mesh is right for y, but not for its derivatives. So if those are
    taken, a tangent must agree too. `probed` says which of y0 and the parameters it moves."""

    def jvp(args: Tree, moving: Tree) -> Tree:
        moves = [x is not None for x in (moving[0].start.point.y, *moving[0].problem.f.captured)]
        moves[0] |= not any(moves)
        result = _searched(args[0], args[1], tuple(map(max, probed or moves, moves)))
        return result, jax.tree.map(lambda _: None, result)

    return with_jvp(lambda args: _search(args[0], args[1], probed), jvp, (task, tolerance))


def _search(task: Task, tolerance: Tolerance, probed: tuple[bool, ...] | None) -> Tree:
    mesh: Tree = task.solver.mesh
    first, most = mesh.steps, mesh.max_steps
    solve = jax.jit(functools.partial(_with_probe, probed))

    def double(old: _Search) -> _Search:
        new, probe = solve(task.with_steps(old.steps))
        noise = _ROUNDING_OF_PEAK * eps_of(new.values) * new.end.point.peak[None]
        allowed = jax.vmap(tolerance.at)(jnp.abs(new.values)) + noise
        is_close = jnp.abs(new.values - old.latest.values) <= allowed
        if probe is not None:  # It is NaN where f has no derivative, and y is still wanted there.
            rtol = floored(tolerance.rtol)
            is_close &= ~(jnp.abs(probe - old.probe) > rtol * jnp.abs(probe).max() + allowed)
        agrees = is_close.all(axis=1) & _is_reached(task, new) & _is_reached(task, old.latest)
        is_padding = jnp.append(jnp.arange(len(new.rows.ts)) >= new.rows.filled, False)
        agrees = (agrees & (old.steps > first)) | is_padding
        return _Search(2 * old.steps - 1, new, probe, agrees, old.work + new.end.control.work)

    def goes_on(search: _Search) -> Array:
        may_help = jnp.isin(search.latest.end.control.status, jnp.array(_MORE_STEPS_MAY_HELP, int))
        may_help |= _has_met_jump(search) & ~_is_good_up_to_jump(task, search)
        is_open = ~search.agrees.all() & (search.steps <= most)
        return is_open & (may_help | (search.steps <= 2 * first))

    blank, probe = zeros(jax.eval_shape(solve, task))
    start = _Search(first, blank, probe, jnp.zeros(len(blank.values), bool), blank.end.control.work)
    search = lax.while_loop(goes_on, double, start)
    return (search.steps + 1) // 2, search.latest._replace(end=_judged(task, search))


def _with_probe(probed: tuple[bool, ...] | None, task: Task) -> tuple[Attempt, Array | None]:
    def varied(inputs: list[Array]) -> Attempt:
        start = task.start._replace(point=task.start.point._replace(y=inputs[0]))
        problem = task.problem._replace(f=task.problem.f._replace(captured=inputs[1:]))
        return attempt(task._replace(problem=problem, start=start))

    if probed is None:
        return attempt(task), None
    inputs = [jnp.asarray(x) for x in (task.start.point.y, *task.problem.f.captured)]
    moving = [x if moves else None for x, moves in zip(inputs, probed, strict=True)]
    result, tangent = jvp_along(varied, inputs, pushes(moving))
    return result, tangent.values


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
