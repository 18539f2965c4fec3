"""The rows of a solution, for each word that `save` can be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._driver.problem import Carry, Problem, Solver
from .._integrate.uniform import UniformMesh
from .._status import succeeded
from .._trees import Tree


class Rows(NamedTuple):
    ts: Array
    offsets: Array  # The same times, from the origin of the clock.
    ys: Array
    filled: Array | int  # The rest are padding.


class Run(NamedTuple):
    """A finished integration."""

    problem: Problem
    solver: Solver
    start: Carry
    end: Carry
    kept: dict[str, Tree]

    @property
    def reached(self) -> Array:
        """The offset of t1, or after a failure that of the last good state."""
        is_ok = succeeded(self.end.control.status)
        return jnp.where(is_ok, self.problem.span.offset1, self.end.offset)


def at_end(run: Run) -> Rows:
    return Rows(run.problem.span.t1[None], run.problem.span.offset1[None], run.end.y1[None], 1)


def at_samples(run: Run) -> Rows:
    span, numbers = run.problem.span, jnp.arange(run.solver.periods)
    interval, last = span.interval(numbers), span.end.n - span.begin.n
    ts = jnp.where(numbers == last, span.t1, interval.stop)
    offsets = jnp.where(numbers == last, span.offset1, interval.offset + interval.length)
    rows = _after_first(run, Rows(ts, offsets, run.kept["y"], last + 1))
    return _after_twins(run, rows) if span.has_twins else rows


def at_steps(run: Run) -> Rows:
    """Each step's start, which is after any jump, and then the last good state."""
    span, buffer, mesh = run.problem.span, run.end.buffers["steps"], run.solver.mesh
    index = jnp.arange(buffer.spare + 1)
    if isinstance(mesh, UniformMesh):  # Its times are known past a failure too.
        count, final = mesh.steps_between(span.begin, span.end), span.offset1
        skipped = mesh.steps_before(span.begin.fraction)
        period, step = jnp.divmod(index + skipped, mesh.steps.astype(int))
        interval = span.interval(period)
        t = step.astype(float) / mesh.steps * interval.length
    else:
        interval, t, count = span.interval(buffer.rows.period), buffer.rows.t, buffer.cursor
        final = run.reached
    t1 = jnp.where(final == span.offset1, span.t1, span.clock.origin + final)
    ts = jnp.where(index == count, t1, interval.start + t)
    offsets = jnp.where(index == count, final, interval.offset + t)
    ys = jnp.where((index == buffer.cursor)[:, None], run.end.y1[None], buffer.rows.y)
    return _after_first(run, Rows(ts[1:], offsets[1:], ys[1:], count))


def _after_twins(run: Run, rows: Rows) -> Rows:
    """Rows at the same time all come after the last of the samples there."""
    offsets = lax.stop_gradient(rows.offsets)
    ordered = jnp.where(jnp.arange(len(offsets)) < rows.filled, offsets, jnp.inf)
    keys = offsets + lax.stop_gradient(run.problem.span.clock).slack(offsets)
    return rows._replace(ys=rows.ys[jnp.searchsorted(ordered, keys, side="right") - 1])


def _after_first(run: Run, rest: Rows) -> Rows:
    """The row at t0, which is the only one if no time passes, and then the rest."""
    span = run.problem.span
    return Rows(
        ts=jnp.concatenate([span.t0[None], rest.ts]),
        offsets=jnp.concatenate([span.offset0[None], rest.offsets]),
        ys=jnp.concatenate([run.start.point.y[None], rest.ys]),
        filled=jnp.where(span.is_empty, 1, 1 + rest.filled),
    )
