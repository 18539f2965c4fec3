"""Derivatives of a step: of its solved equation, and not of the iteration that solved it.

Along a change in the step's data, the residual η stays zero, so (∂η/∂γ) dγ = −dη. That is the
equation of a step again, with the Jacobian in place of f, and the same iterations solve it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._autodiff.rules import with_tangent
from .._status import succeeded
from .._trees import Tree
from .coefficients import Scheme, coefficients, transposed
from .equation import Equation, Step, equation_of, increment, residual
from .linalg import product, size_of, tiny_of
from .newton import Accuracy
from .preconditioners import Jacobian
from .step import Method, Solved, below_all_components, find_root, solve_step


def differentiable(method: Method, step: Step, gamma: Array, stiff: Array) -> Array:
    """The solved γ, as a function of `step`."""
    tangent = functools.partial(_tangent, method)
    return with_tangent(gamma, tangent, (step, stiff), method.tuning.native)


def _tangent(method: Method, gamma: Array, args: Tree, moving: Tree) -> Array:
    (step, stiff), scheme = args, method.scheme
    # What only iterates must have no tangent, or JAX 0.10 fails on a symbolic zero.
    solve = functools.partial(solve_linearised, method, *lax.stop_gradient((step, gamma, stiff)))
    return lax.custom_linear_solve(
        functools.partial(residual, _linearised(scheme, step, gamma)),
        forcing_along(scheme, step, gamma, moving[0]),
        solve=lambda _, forcing: solve(forcing),
        transpose_solve=lambda _, forcing: solve(forcing, adjoint=True),
    )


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
    nothing = jnp.zeros_like(step.y)
    negligible += below_all_components(size_of(forcing)) + tiny_of(forcing)
    root = find_root(
        method,
        _linearised(method.scheme, step, gamma, adjoint)._replace(forcing=forcing),
        Jacobian(step, gamma, adjoint),
        Accuracy(background=nothing, negligible=nothing + negligible, tolerable=nothing),
        guess=jnp.where(stiff, 0, forcing),
        reuse=method.nothing_to_reuse(len(gamma), step.y, stiff),
        wanted=jnp.asarray(wanted),
    ).root
    return jnp.where(root.converged, root.gamma, jnp.nan)


def single_step(
    method: Method, step: Step, guess: Array, tolerable: Array, wanted: Array
) -> tuple[Array, Solved]:
    """One differentiable step on its own. If it fails, the state stays as it was."""

    def solve(step: Step, guess: Array, tolerable: Array, wanted: Array) -> tuple[Solved, Array]:
        reuse = method.nothing_to_reuse(len(guess), step.y)
        solved, reuse = solve_step(
            method, method.rule, step, guess, reuse, tolerable=tolerable, wanted=wanted
        )
        return solved, reuse.stiff

    solved, stiff = method.tuning.native(solve)(
        *lax.stop_gradient((step, guess, tolerable)), wanted
    )
    y = lax.cond(
        succeeded(solved.status),
        lambda: step.y + increment(step, differentiable(method, step, solved.gamma, stiff)),
        lambda: step.y,
    )
    return y, solved
