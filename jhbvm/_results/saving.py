"""The rows of a solution, for each word that `save` can be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._driver.problem import Carry, Problem, Solver
from .._integrate.buffers import EveryStep, empty_buffer
from .._integrate.uniform import UniformMesh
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


class End(NamedTuple):
    def needs(self, problem: Problem, solver: Solver, y: Array) -> Tree:
        """What to keep from each period, and a buffer for steps with its rule, or None."""
        return (), None

    def rows(self, run: Run) -> tuple[Rows, Carry]:
        """Also the end of the run, since making the rows can take work, and can fail."""
        span = run.problem.span
        return Rows(span.t1[None], span.offset1[None], run.end.y1[None], 1), run.end


class AtSamples(NamedTuple):
    def needs(self, problem: Problem, solver: Solver, y: Array) -> Tree:
        return ("y",), None

    def rows(self, run: Run) -> tuple[Rows, Carry]:
        span, numbers = run.problem.span, jnp.arange(run.solver.periods)
        interval, last = span.interval(numbers), span.end.n - span.begin.n
        ts = jnp.where(numbers == last, span.t1, interval.stop)
        offsets = jnp.where(numbers == last, span.offset1, interval.offset + interval.length)
        return _after_first(run, Rows(ts, offsets, run.kept["y"], last + 1)), run.end


class AtSteps(NamedTuple):
    capacity: int  # In steps.

    def needs(self, problem: Problem, solver: Solver, y: Array) -> Tree:
        return (), (empty_buffer(self.capacity, y, None), EveryStep())

    def rows(self, run: Run) -> tuple[Rows, Carry]:
        """Each step's start, which is after any jump, and then the last good state."""
        span, buffer, mesh = run.problem.span, run.end.buffers["save"], run.solver.mesh
        index = jnp.arange(self.capacity + 1)
        if isinstance(mesh, UniformMesh):  # Its times are known past a failure too.
            steps, skipped = mesh.steps.astype(int), mesh.steps_before(span.begin.fraction)
            in_last = mesh.steps_to(span.end.fraction)
            count = (span.end.n - span.begin.n) * steps + in_last - skipped + 1
            period, step = jnp.divmod(index + skipped, steps)
            interval, final = span.interval(period), span.offset1
            t = step.astype(float) / mesh.steps * interval.length
        else:
            interval, t, count = span.interval(buffer.rows.period), buffer.rows.t, buffer.cursor + 1
            final = jnp.where(run.end.control.status == 0, span.offset1, run.end.offset)
        is_final = index == count - 1
        t1 = jnp.where(final == span.offset1, span.t1, span.clock.origin + final)
        ts = jnp.where(is_final, t1, interval.start + t)
        offsets = jnp.where(is_final, final, interval.offset + t)
        ys = jnp.where((index == buffer.cursor)[:, None], run.end.y1[None], buffer.rows.y)
        return _after_first(run, Rows(ts[1:], offsets[1:], ys[1:], count - 1)), run.end


def _after_first(run: Run, rest: Rows) -> Rows:
    """The row at t0, which is the only one if no time passes, and then the rest."""
    span = run.problem.span
    is_same_place = (span.begin.n == span.end.n) & (span.begin.fraction == span.end.fraction)
    return Rows(
        ts=jnp.concatenate([span.t0[None], rest.ts]),
        offsets=jnp.concatenate([span.offset0[None], rest.offsets]),
        ys=jnp.concatenate([run.start.point.y[None], rest.ys]),
        filled=jnp.where(is_same_place | (span.offset0 == span.offset1), 1, 1 + rest.filled),
    )
