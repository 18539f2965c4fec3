"""A march across one segment: the one loop around `attempt`, and its derivative.

The loop decides where the steps fall, once. A derivative replays those steps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from .._autodiff.control import any_member, only_if
from .._autodiff.loop import loop_tangents, run_loop
from .._autodiff.rules import with_jvp
from .._method.basis import Basis
from .._method.method import Method
from .._method.newton import Reuse
from .._method.polynomial import Piece
from .._status import succeeded
from .._trees import Tree, choose, zeros
from .attempt import Attempt, WarmStart, attempt
from .landing import NoLanding, landing_for
from .mesh import Fate, Mesh
from .record import Mark
from .replay import Replayed, Route, replay_of
from .segment import March, Segment

# What `jax.checkpoint` must keep, so as never to decide on a mesh a second time: all of a march
# but its point and its rows, which may be large.
DECISIONS = "jhbvm_decisions"


class _Stepping(NamedTuple):
    """What passes from one attempt to the next."""

    march: March
    warm: WarmStart
    landing: NoLanding
    controller: Tree  # Whatever the mesh carries, such as the next step size.


def take_step(method: Method, mesh: Mesh, segment: Segment, old: _Stepping) -> _Stepping:
    """Attempt the step that the mesh proposes, or a shorter one that lands on a crossing, and move
    on if it is good. Returns what the next attempt starts from."""
    basis, plan = method.basis, mesh.plan(segment, old.march, old.controller)
    landing, march, segment, ends = old.landing.begin(segment, plan)
    step = mesh.step(basis, segment, march.point, ends.lower, ends.upper)
    guess = landing.guess(step, old.warm.guess(basis.s, step.h))
    criterion = mesh.criterion(segment, step, ends, plan)

    tried = attempt(method, step, criterion, guess, old.warm.reuse, march.running)

    found, tried = landing.search(segment, march, ends, tried)
    tried, plan = mesh.decide(method, segment, ends, tried, plan)
    if mesh.is_recorded:
        march = march._replace(record=mesh.recorded(march.record, plan, tried))
    landing, march, fate = landing.advance(basis, segment, march, ends, tried, found)
    controller = mesh.adapt(segment, plan, tried, fate, march)
    return _Stepping(march, _next_start(basis, old.warm, tried, fate), landing, controller)


def _next_start(basis: Basis, old: WarmStart, tried: Attempt, fate: Fate) -> WarmStart:
    """Return the warm start after an attempt. Its guess is from the last step that was accepted,
    unless that ended on a crossing, where y′ may jump."""
    new = WarmStart.after(basis, tried)
    gamma, h = choose(fate.accepted, (jnp.where(fate.is_cut, 0, new.gamma), new.h), old[:2])
    return WarmStart(gamma, h, new.reuse)


def cross(method: Method, mesh: Mesh, segment: Segment, start: March) -> March:
    """Take the steps of one segment, with no derivative, and return the march where it stops."""
    if mesh.is_recorded:
        start = start._replace(record=mesh.blank_record(method.basis.s, start.point.y))
    if (watch := segment.watch) and watch.is_recorded and start.watched:
        marks = zeros(Mark.none(watch.switches).packed(watch.has_small_levels), watch.room + 1)
        start = start._replace(watched=start.watched._replace(marks=marks))

    def take_steps(start: March) -> March:
        warm, kept = WarmStart.cold(method, start.point.y, mesh.equations), start.control.reuse
        # Factors from the last segment move into the warm start, so the loop carries them once.
        warm, start = warm._replace(reuse=kept or warm.reuse), _with_factors(start, None)
        landing = landing_for(method.basis, segment, start.point.y)
        first = _Stepping(start, warm, landing, mesh.controller(start))
        last = mesh.repeat(functools.partial(take_step, method, mesh, segment), first)
        return _with_factors(mesh.finish(last.march, last.controller), kept and last.warm.reuse)

    # An idle segment does not even set up the factors of its Jacobian, which may be large.
    return only_if(any_member(start.running), take_steps, start)


def _with_factors(march: March, reuse: Reuse | None) -> March:
    return march._replace(control=march.control._replace(reuse=reuse))


def march(method: Method, mesh: Mesh, segment: Segment, start: March, checkpoint: bool) -> March:
    """Step from the start of a segment until its end, an event or a failure, and return the last
    good state. It is `cross`, with the derivatives of a replay. With `checkpoint`, the point and
    the rows can be computed again from the `DECISIONS`."""
    replay = replay_of(method, mesh, segment, start)
    # JAX may ask for a derivative several times, and `jit` then saves tracing this again.
    forward = jax.jit(method.tuning.native(cross, lambda end: succeeded(end.control.status)))

    def differentiable(*args: Tree) -> March:
        return with_jvp(lambda args: forward(*args), jvp, args)

    def jvp(args: Tree, moving: Tree) -> tuple[March, March]:
        (method, mesh, segment, start), (*droute, dstart) = args, moving
        watch = segment.watch and segment.watch._replace(is_recorded=True)
        recording = mesh.for_derivatives(method.basis.s, checkpoint)
        end = differentiable(method, recording, segment._replace(watch=watch), start)
        # Uniform steps need no record, so for them a second forward pass is as good as a replay.
        is_replayed = checkpoint and (end.record is not None or watch is not None)
        end = checkpoint_name(_with(end, None, {}), DECISIONS) if is_replayed else end
        route = Route.of(method, mesh, segment, start, end)
        inputs = end.steps, Replayed.of(mesh, segment, start.point), route, _rows(start)
        if is_replayed:
            state, rows = run_loop(replay, *inputs)
            end = _with(end, state.point, rows)
        end = end if mesh.is_recorded else end._replace(record=None)
        if end.watched is not None and not segment.watch.is_recorded:
            end = end._replace(watched=end.watched._replace(marks=None))
        dstate = Replayed.of(mesh, segment, dstart.point)
        changes = None, dstate, Route.of_tangents(*droute), _rows(dstart)
        dstate, drows = loop_tangents(replay, inputs, changes)
        return end, _with(jax.tree.map(lambda _: None, end), dstate.point, drows)

    return differentiable(method, mesh, segment, start)


def _rows(march: March) -> dict[str, Piece]:
    """Return the rows of each buffer that has any."""
    return {name: x.rows for name, x in march.buffers.items() if x.rows is not None}


def _with(march: March, point: Any, rows: dict[str, Piece]) -> March:
    """Return the march with its point and the rows of its buffers replaced."""
    buffers = {name: x._replace(rows=rows.get(name)) for name, x in march.buffers.items()}
    return march._replace(point=point, buffers=buffers)
