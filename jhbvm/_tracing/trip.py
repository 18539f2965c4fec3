"""One trip of a differentiable loop, in two halves.

`decide` does whatever has no derivative (iterating, choosing a step, rejecting it) and writes a
record. `apply` is the differentiable map that the record describes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import trees
from .trees import Tree

_SAME_PATH = 1e-6


class Decision(NamedTuple):
    record: Tree
    accepted: Array
    choice: Array  # A byte that, given back as the hint, makes `decide` choose the same again.
    slots: dict[str, Array]  # The row of each buffer to which this trip's output is added.


class Body(NamedTuple):
    """`control` enters and leaves the loop; `scratch` lives inside it. Neither has derivatives."""

    start: Callable[[Tree, Tree, Tree], Tree]  # (control, x, params) -> scratch
    running: Callable[[Tree], Array]  # control -> whether to go on
    # (control, scratch, x, params, a hint or 0) -> (control, scratch, decision)
    decide: Callable[[Tree, Tree, Tree, Tree, Array], tuple[Tree, Tree, Decision]]
    apply: Callable[[Tree, Tree, Tree], tuple[Tree, Tree]]  # (record, x, params) -> (x, outputs)
    fingerprint: Callable[[Tree], Array]  # control -> a number that depends on every trip so far
    has_choices: bool
    max_trips: int


class Run(NamedTuple):
    trail: Array | None
    control: Tree
    x: Tree
    params: Tree
    fingerprint: Array | None  # At its end, if it has rows.


class Point(NamedTuple):
    control: Tree
    scratch: Tree
    x: Tree
    trips: Array


def first_point(body: Body, control: Tree, x: Tree, params: Tree) -> Point:
    scratch = body.start(*lax.stop_gradient((control, x, params)))
    return Point(control, scratch, x, trips=jnp.zeros((), int))


def make_trip(
    body: Body, point: Point, params: Tree, trail: Array | None
) -> tuple[Point, Decision, Tree]:
    hint = jnp.zeros((), jnp.uint8) if trail is None else trees.read_row(trail, point.trips)
    seen = (point.control, point.scratch, point.x, params, hint)
    control, scratch, decision = body.decide(*lax.stop_gradient(seen))
    x, outputs = body.apply(decision.record, point.x, params)
    x = trees.choose(decision.accepted, x, point.x)
    return Point(control, scratch, x, point.trips + 1), decision, outputs


def unless_strayed(run: Run, fingerprint: Array, derivative: Tree) -> Tree:
    """If the trail could not be followed, the derivative would be wrong: make it NaN instead."""
    if run.fingerprint is None:
        return derivative
    factor = jnp.where(jnp.abs(fingerprint - run.fingerprint) <= _SAME_PATH, 1.0, jnp.nan)
    return jax.tree.map(lambda d: d * factor.astype(d.dtype), derivative)
