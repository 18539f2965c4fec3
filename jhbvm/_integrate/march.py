"""A march across one period, with derivatives.

The forward pass decides where the steps fall, once. A derivative replays those steps: it solves
each one's equation again, and differentiates y + hγ₀. It makes no decision of its own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from .._autodiff import loop
from .._autodiff.control import any_member, only_if
from .._autodiff.reversal import Loop
from .._autodiff.rules import with_jvp
from .._method.derivative import implicit_gamma
from .._method.equation import increment
from .._method.method import Method
from .._method.polynomial import Piece
from .._status import succeeded
from .._trees import Tree, read_row
from .adaptive import AdaptiveMesh
from .buffers import Buffer
from .period import March, Period, Point, WarmStart, solve_next
from .uniform import Roots, UniformMesh

Mesh = UniformMesh | AdaptiveMesh
# What `jax.checkpoint` must keep, so as never to decide on a mesh a second time: all of
# a march but its point and its rows, which may be large.
DECISIONS = "jhbvm_decisions"


def march(method: Method, mesh: Mesh, period: Period, start: March, checkpoint: bool) -> March:
    """Step from `period.begin` until `period.end` or a failure, and return the last good state.
    With `checkpoint`, the point and the rows can be computed again from the `DECISIONS` alone."""
    replay = _replay(method.tuning.native, mesh.capacity, start.buffers)
    # JAX may ask for a derivative several times, and `jit` then saves tracing this again.
    forward = jax.jit(method.tuning.native(_cross, lambda end: succeeded(end.control.status)))

    def cross(mesh: Mesh, period: Period, start: March) -> March:
        return with_jvp(lambda args: forward(method, *args), jvp, (mesh, period, start))

    def jvp(args: Tree, moving: Tree) -> tuple[March, March]:
        (mesh, period, start), (_, dperiod, dstart) = args, moving
        end = cross(mesh.for_derivatives(dperiod.field, method.scheme.s, checkpoint), period, start)
        cursors = {name: start.buffers[name].cursor for name in _rows(start)}
        # Uniform steps need no record, so for them a second forward pass is as good as a replay.
        is_replayed = checkpoint and end.record is not None
        end = checkpoint_name(_with(end, None, {}), DECISIONS) if is_replayed else end
        route = _Route(period, method._replace(patient=True), mesh, end.record, cursors)
        inputs = (end.steps, start.point, route, _rows(start))
        if is_replayed:
            end = _with(end, *loop.run(replay, *inputs))
        end = end if mesh.is_recorded else end._replace(record=None)
        changes = (None, dstart.point, _Route(dperiod), _rows(dstart))
        tangents = _with(jax.tree.map(lambda _: None, end), *loop.tangents(replay, inputs, changes))
        return end, tangents

    return cross(mesh, period, start)


def _cross(method: Method, mesh: Mesh, period: Period, start: March) -> March:
    """An idle period does not even set up its Jacobian's factors, which may be large."""
    if mesh.is_recorded:
        start = start._replace(record=mesh.blank_record(method.scheme.s, start.point.y))
    return only_if(any_member(start.running), functools.partial(mesh.cross, method, period), start)


def _rows(march: March) -> dict[str, Piece]:
    return {name: x.rows for name, x in march.buffers.items() if x.rows is not None}


def _with(march: March, point: Tree, rows: dict[str, Piece]) -> March:
    buffers = {name: x._replace(rows=rows.get(name)) for name, x in march.buffers.items()}
    return march._replace(point=point, buffers=buffers)


class _Route(NamedTuple):
    """What is to be replayed."""

    period: Period
    method: Tree = None
    mesh: Tree = None
    record: Tree = None
    cursors: Tree = None  # Of the buffers, at the start.


def _replay(native: Callable, most_steps: int, buffers: dict[str, Buffer]) -> Loop:
    spares = {name: buffer.spare for name, buffer in buffers.items()}
    with_gamma = {k: x.rows.gamma is not None for k, x in buffers.items() if x.rows is not None}
    differentiable = implicit_gamma()

    def start(point: Point, route: _Route) -> Tree:
        return route.period.begin, WarmStart.at_sample(route.method, point.y), route.cursors

    def solve(i: Array, scratch: Tree, point: Point, route: _Route, wanted: Array) -> Tree:
        (lower, warm, cursors), (period, method, mesh, record, _) = scratch, route
        # A member of a batch that has finished takes steps of no length.
        upper = jnp.where(wanted, mesh.point_after(period, lower, i, record), lower)
        step = period.step(point.y, lower, upper)
        if isinstance(record, Roots):
            gamma, stiff = read_row(record, i)
        else:
            solved, warm = solve_next(method, step, mesh.accuracy(step, point), warm, wanted)
            gamma = jnp.where(wanted & ~succeeded(solved.status), jnp.nan, solved.gamma)
            stiff = warm.reuse.stiff[0]
        rules = period.save_rules
        saved = {k: rules[k](cursors[k], spares[k], period, upper, step.h) for k in cursors}
        cursors, slots = ({k: pair[part] for k, pair in saved.items()} for part in (0, 1))
        return (upper, warm, cursors), (lower, upper, gamma, stiff), slots

    def apply(solved: Tree, point: Point, route: _Route) -> tuple[Point, dict[str, Piece]]:
        lower, upper, gamma, stiff = solved
        step = route.period.step(point.y, lower, upper)
        gamma = differentiable(route.method, step, gamma, stiff)
        pieces = {k: route.period.piece(step, gamma if x else None) for k, x in with_gamma.items()}
        return point.plus(increment(step, gamma)), pieces

    moves = Point(True, None, None)  # type: ignore[arg-type]
    return Loop(start, jax.jit(solve), apply, moves, most_steps, native)
