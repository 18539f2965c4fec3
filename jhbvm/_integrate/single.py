"""One step on its own, whose derivative is controlled like those of a march."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff import loop
from .._autodiff.rules import with_jvp
from .._autodiff.steps import Loop, Part
from .._method.derivative import implicit_gamma, single_step
from .._method.equation import Step, increment
from .._method.method import Method
from .._method.newton import nothing_to_reuse
from .._method.step import Solved, solve_step
from .._status import succeeded
from .._trees import Tree
from .adaptive import AdaptiveMesh
from .finer_rule import by_finer_rule, demand_of
from .march import Mesh
from .period import Point


class _Route(NamedTuple):
    step: Step  # Without its y.
    method: Tree = None
    mesh: Tree = None
    peak: Tree = None
    gamma: Tree = None  # Of the whole step.


def step_to(
    method: Method, mesh: Mesh, step: Step, largest: Point, guess: Array, wanted: Array
) -> tuple[Array, Solved]:
    """If it fails, the state stays as it was."""
    if not mesh.divides:
        return single_step(method, step, mesh.accuracy(step, largest), guess, wanted)
    fixed = lax.stop_gradient((step, mesh.accuracy(step, largest), guess))
    y, solved = lax.stop_gradient(single_step(method, *fixed, wanted))
    apply, native = functools.partial(_apply, implicit_gamma()), method.tuning.native
    one = Loop(_start, jax.jit(_solve), apply, True, 1, native, _demand)
    count = (wanted & succeeded(solved.status)).astype(int)
    rest = lax.stop_gradient((method._replace(patient=True), mesh, largest, solved.gamma))
    return _as_if_by(
        one, y, (count, step.y, _Route(step._replace(y=jnp.zeros(0)), *rest), {})
    ), solved


def _as_if_by(one: Loop, y: Array, inputs: Tree) -> Array:
    def jvp(args: Tree, moving: Tree) -> tuple[Array, Array]:
        _, dy, droute, _ = moving[1]
        changes: Tree = None, dy, _Route(droute.step), {}
        return _as_if_by(one, *args), loop.tangents(one, args[1], changes)[0]

    return with_jvp(lambda args: args[0], jvp, (y, inputs))


def _demand(route: _Route) -> Tree:
    assert isinstance(route.mesh, AdaptiveMesh)
    return demand_of(route.method, route.mesh.tolerance, may_lack=False)


def _start(y: Array, route: _Route) -> Tree:
    return None, nothing_to_reuse(route.method, route.method.scheme.s, y)


def _part_of(step: Step, ends: tuple[Array, Array], y: Array) -> Step:
    return step._replace(t=step.t + ends[0] * step.h, y=y, h=(ends[1] - ends[0]) * step.h)


def _solve(
    i: Array, cursor: None, reuse: Tree, part: Part | None, y: Array, route: _Route, wanted: Array
) -> Tree:
    ends = part[:2] if part else (jnp.zeros(()), jnp.ones(()))
    if part is None:
        return None, reuse, (ends, route.gamma, jnp.asarray(False)), {}
    step = _part_of(route.step, ends, y)
    guess = jnp.where(ends[1] - ends[0] == 1, route.gamma, 0)
    accuracy = route.mesh.accuracy(step, route.peak)
    root, reuse = solve_step(route.method, step, accuracy, guess, reuse, wanted)
    gamma = jnp.where(wanted & ~succeeded(root.status), jnp.nan, root.gamma)
    return None, reuse, (ends, gamma, reuse.stiff[0]), {}


def _apply(
    differentiable: Callable, solved: Tree, y: Array, route: _Route, nudge: Array | None
) -> Tree:
    ends, gamma, stiff = solved
    step = _part_of(route.step, ends, y)
    own = y + increment(step, differentiable(route.method, step, gamma, stiff))
    if nudge is None:
        return own, {}, None
    return own, {}, by_finer_rule(differentiable, route.method, step, gamma, stiff, nudge)[0]
