"""Derivatives of a step: of its solved equation, and not of the iteration that solved it.

Along a change in the step's data, the residual η stays zero, so (∂η/∂γ) dγ = −dη. That is the
equation of a step again, with the Jacobian in place of f, and the same iterations solve it.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._autodiff.control import only_if
from .._autodiff.rules import with_tangent
from .._status import succeeded
from .._trees import Tree
from .coefficients import Scheme, coefficients, transposed
from .direct import solve_directly
from .equation import Equation, Step, equation_of, increment, residual
from .linalg import product, size_of, tiny_of
from .newton import Accuracy
from .preconditioners import Jacobian, Newton
from .step import (
    Method,
    Solved,
    accuracy_for,
    below_all_components,
    by_fixed_point,
    by_newton,
    solve_step,
)


def implicit_gamma(method: Method) -> Callable[[Step, Array, Array], Array]:
    """(step, its solved γ, whether it is stiff) -> γ, as a differentiable function of the step."""
    # JAX asks for a derivative several times over, and `jit` saves tracing the iteration again.
    solve = jax.jit(functools.partial(solve_linearised, method), static_argnames="adjoint")

    def tangent(gamma: Array, args: Tree, moving: Tree) -> Array:
        step, stiff = args
        # What only iterates must have no tangent, or JAX 0.10 fails on a symbolic zero.
        at = lax.stop_gradient((step, gamma, stiff))
        return lax.custom_linear_solve(
            functools.partial(residual, _linearised(method.scheme, step, gamma)),
            forcing_along(method.scheme, step, gamma, moving[0]),
            solve=lambda _, forcing: solve(*at, forcing),
            transpose_solve=lambda _, forcing: solve(*at, forcing, adjoint=True),
        )

    native = method.tuning.native
    return lambda step, gamma, stiff: with_tangent(gamma, tangent, (step, stiff), native)


def forcing_along(scheme: Scheme, step: Step, gamma: Array, moving: Step) -> Array:
    """−dη, for a partial tree of tangents."""
    rule = coefficients(scheme)
    return -trees.jvp_along(lambda at: residual(equation_of(rule, at), gamma), step, moving)[1]


def _linearised(scheme: Scheme, step: Step, gamma: Array, adjoint: bool = False) -> Equation:
    """The equation whose residual is ∂η/∂γ times its unknown, or the transpose of that."""
    rule, f, y, h, _ = equation_of(coefficients(scheme), step)
    jacobians = jax.linearize(f, y + h * product(rule.integrals, gamma))[1]
    if not adjoint:
        return Equation(rule, jacobians, jnp.zeros_like(y), h)
    return Equation(
        transposed(scheme), lambda v: jax.linear_transpose(jacobians, v)(v)[0], jnp.zeros_like(y), h
    )


def solve_linearised(
    method: Method,
    step: Step,
    gamma: Array,
    stiff: Array,
    forcing: Array,
    *,
    adjoint: bool = False,
    negligible: Array | float = 0.0,
    wanted: Array | bool = True,
) -> Array:
    """Solve (∂η/∂γ) v = `forcing`. NaN if the iteration fails."""
    method = dataclasses.replace(method, has_newton=True)  # It may be stiff where the step was not.
    equation = _linearised(method.scheme, step, gamma, adjoint)._replace(forcing=forcing)
    nothing, wanted = jnp.zeros_like(step.y), jnp.asarray(wanted)
    negligible += nothing + below_all_components(size_of(forcing)) + tiny_of(forcing)
    guess = jnp.where(stiff, 0, forcing)
    root = by_fixed_point(method, equation, guess, negligible, wanted & ~stiff)
    if isinstance(method.preconditioner, Newton):  # Its matrix is as costly as the exact one.
        return only_if(wanted & ~root.converged, lambda _: solve_directly(equation), root.gamma)
    accuracy = Accuracy(background=nothing, negligible=negligible, tolerable=nothing)
    J, reuse = Jacobian(step, gamma, adjoint), method.nothing_to_reuse(len(gamma), step.y)
    root = by_newton(method, lambda: equation, J, accuracy, guess, root, reuse, 0, wanted).root
    return jnp.where(root.converged, root.gamma, jnp.nan)


def single_step(
    method: Method, step: Step, guess: Array, tolerable: Array, wanted: Array
) -> tuple[Array, Solved]:
    """One differentiable step on its own. If it fails, the state stays as it was."""

    def solve(step: Step, guess: Array, tolerable: Array, wanted: Array) -> tuple[Solved, Array]:
        reuse = method.nothing_to_reuse(len(guess), step.y)
        solved, reuse = solve_step(
            method, step, accuracy_for(step, 0.0, tolerable), guess, reuse, wanted
        )
        return solved, reuse.stiff[0]

    solved, stiff = method.tuning.native(solve)(
        *lax.stop_gradient((step, guess, tolerable)), wanted
    )
    y = lax.cond(
        succeeded(solved.status),
        lambda: step.y + increment(step, implicit_gamma(method)(step, solved.gamma, stiff)),
        lambda: step.y,
    )
    return y, solved
