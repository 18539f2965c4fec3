"""One step on its own, whose derivative is controlled like those of a march."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.division import Demand
from .._autodiff.loop import loop_tangents
from .._autodiff.rules import with_jvp
from .._autodiff.steps import Loop, Part
from .._method.derivative import implicit_gamma, single_step
from .._method.equation import Step
from .._method.method import Method
from .._method.polynomial import increment
from .._method.step import Solved
from .._status import succeeded
from .._trees import Tree
from .finer_rule import by_finer_rule, demand_of
from .mesh import Mesh
from .replay import solve_again
from .segment import Point


class _Route(NamedTuple):
    """The parameters of a loop of that one step."""

    step: Step  # The step without its y, which is the loop's state.
    method: Tree = None
    mesh: Tree = None
    largest: Tree = None
    gamma: Tree = None  # The γ of the whole step.


def step_to(
    method: Method, mesh: Mesh, step: Step, largest: Point, guess: Array, wanted: Array
) -> tuple[Array, Solved]:
    """Return y at the end of a step, or at its start if it fails, and how it was solved. `largest`
    has the size that each component has had."""
    accuracy = mesh.accuracy(step, largest)
    if mesh.demand is None:
        return single_step(method, step, accuracy, guess, wanted)
    fixed = lax.stop_gradient((step, accuracy, guess))
    y, solved = lax.stop_gradient(single_step(method, *fixed, wanted))
    apply, native = functools.partial(_apply, implicit_gamma()), method.tuning.native
    one = Loop(_start, jax.jit(_solve), apply, True, 1, native, _demand)
    count = (wanted & succeeded(solved.status)).astype(int)
    rest = lax.stop_gradient((method.with_newton(is_patient=True), mesh, largest, solved.gamma))
    route = _Route(step._replace(y=jnp.zeros(0)), *rest)
    return _as_if_by(one, y, (count, step.y, route, {})), solved


def _as_if_by(one: Loop, y: Array, inputs: Tree) -> Array:
    """Return y, with the derivatives of the loop's result."""

    def jvp(args: Tree, moving: Tree) -> tuple[Array, Array]:
        _, dy, droute, _ = moving[1]
        changes: Tree = None, dy, _Route(droute.step), {}
        return _as_if_by(one, *args), loop_tangents(one, args[1], changes)[0]

    return with_jvp(lambda args: args[0], jvp, (y, inputs))


def _part_of(step: Step, ends: tuple[Array, Array], y: Array) -> Step:
    return step._replace(t=step.t + ends[0] * step.h, y=y, h=(ends[1] - ends[0]) * step.h)


def _demand(route: _Route) -> Demand:
    return demand_of(route.method, route.mesh, may_lack=False)


def _start(y: Array, route: _Route) -> Tree:
    return None, route.method.newton.nothing_to_reuse(route.method.basis.s, y)


def _solve(
    i: Array, cursor: None, reuse: Tree, part: Part | None, y: Array, route: _Route, wanted: Array
) -> Tree:
    """Solve the step, or a part of it. See `Loop.solve`."""
    if part is None:
        return None, reuse, ((jnp.zeros(()), jnp.ones(())), route.gamma, jnp.asarray(False)), {}
    step = _part_of(route.step, part[:2], y)
    guess = jnp.where(part.upper - part.lower == 1, route.gamma, 0)
    gamma, tried = solve_again(route.method, route.mesh, step, route.largest, guess, reuse, wanted)
    return None, tried.reuse, (part[:2], gamma, tried.reuse.stiff[0]), {}


def _apply(
    differentiable: Callable, solved: Tree, y: Array, route: _Route, nudge: Array | None
) -> Tree:
    """Take a solved part, differentiably. See `Loop.apply`."""
    ends, gamma, stiff = solved
    step = _part_of(route.step, ends, y)
    own = y + increment(step, differentiable(route.method, step, gamma, stiff))
    if nudge is None:
        return own, {}, None
    return own, {}, by_finer_rule(differentiable, route.method, step, gamma, stiff, nudge)[0]
