"""A march across one period, with derivatives.

The forward pass decides where the steps fall, once. A derivative replays those steps.
"""

import functools

import jax
from jax.ad_checkpoint import checkpoint_name

from .._autodiff import loop
from .._autodiff.control import any_member, only_if
from .._autodiff.rules import with_jvp
from .._method.method import Method
from .._method.polynomial import Piece
from .._status import succeeded
from .._trees import Tree, zeros
from .adaptive import AdaptiveMesh
from .finer_rule import with_z_nudged
from .period import March, Period
from .record import Mark
from .replay import Route, State, replay_of
from .uniform import UniformMesh

Mesh = UniformMesh | AdaptiveMesh
# What `jax.checkpoint` must keep, so as never to decide on a mesh a second time: all of
# a march but its point and its rows, which may be large.
DECISIONS = "jhbvm_decisions"


def march(method: Method, mesh: Mesh, period: Period, start: March, checkpoint: bool) -> March:
    """Step from `period.begin` until `period.end`, an event or a failure, and return the last good
    state. With `checkpoint`, the point and the rows can be computed again from the `DECISIONS`."""
    replay = replay_of(method.tuning.native, mesh, period, start)
    # JAX may ask for a derivative several times, and `jit` then saves tracing this again.
    forward = jax.jit(method.tuning.native(_cross, lambda end: succeeded(end.control.status)))

    def cross(mesh: Mesh, period: Period, start: March) -> March:
        return with_jvp(lambda args: forward(method, *args), jvp, (mesh, period, start))

    def jvp(args: Tree, moving: Tree) -> tuple[March, March]:
        (mesh, period, start), (_, dperiod, dstart) = args, moving
        recording = mesh.for_derivatives(method.scheme.s, checkpoint)
        watch = period.watch and period.watch._replace(is_recorded=True)
        end = cross(recording, period._replace(watch=watch), start)
        cursors = {name: start.buffers[name].cursor for name in _rows(start)}
        # Uniform steps need no record, so for them a second forward pass is as good as a replay.
        is_replayed = checkpoint and (end.record is not None or watch is not None)
        end = checkpoint_name(_with(end, State(None), {}), DECISIONS) if is_replayed else end
        marks = end.watched and end.watched.marks
        route = Route(
            with_z_nudged(period, mesh.nudge)._replace(watch=None),
            method._replace(patient=True),
            mesh,
            end.record,
            marks,
            cursors,
        )
        inputs = (end.steps, State.of(period, start), route, _rows(start))
        if is_replayed:
            end = _with(end, *loop.run(replay, *inputs))
        end = end if mesh.is_recorded else end._replace(record=None)
        if watch is not None and not period.watch.is_recorded:
            end = end._replace(watched=end.watched._replace(marks=None))
        changes = (
            None,
            State.of(period, dstart),
            Route(dperiod._replace(watch=None)),
            _rows(dstart),
        )
        tangents = _with(jax.tree.map(lambda _: None, end), *loop.tangents(replay, inputs, changes))
        return end, tangents

    return cross(mesh, period, start)


def _cross(method: Method, mesh: Mesh, period: Period, start: March) -> March:
    """An idle period does not even set up its Jacobian's factors, which may be large."""
    if mesh.is_recorded:
        start = start._replace(record=mesh.blank_record(method.scheme.s, start.point.y))
    if (watch := period.watch) is not None and watch.is_recorded:
        marks = zeros(Mark.none(watch.switches).packed(watch.has_small_levels), watch.room + 1)
        start = start._replace(watched=start.watched._replace(marks=marks))
    return only_if(any_member(start.running), functools.partial(mesh.cross, method, period), start)


def _rows(march: March) -> dict[str, Piece]:
    return {name: x.rows for name, x in march.buffers.items() if x.rows is not None}


def _with(march: March, state: State, rows: dict[str, Piece]) -> March:
    buffers = {name: x._replace(rows=rows.get(name)) for name, x in march.buffers.items()}
    return march._replace(point=state.point, integral=state.integral, buffers=buffers)
