"""Derivatives of a step: of its solved equation, and not of the iteration that solved it.

Along a change in the step's data, the residual η stays zero, so (∂η/∂γ) dγ = −dη. That is the
equation of a step again, with the Jacobian in place of f, and the same iterations solve it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.control import only_if
from .._autodiff.rules import with_tangent
from .._status import succeeded
from .._trees import Tree, jvp_along
from .coefficients import Scheme, coefficients, transposed
from .equation import Equation, Field, Step, equation_of, increment, residual
from .iteration import STALL
from .linalg import eps_of, inverse, product, size_of, tiny_of, unrolled_product
from .method import Method
from .newton import Accuracy, newton, nothing_to_reuse
from .preconditioners import Jacobian, Newton, shifted
from .step import Solved, below_all_components, by_fixed_point, solve_step

_REFINEMENTS = 4


class Linearisation(NamedTuple):
    step: Step
    gamma: Array
    stiff: Array
    negligible: Array | float = 0.0  # An error that a derivative of γ may have.
    wanted: Array | bool = True


def implicit_gamma() -> Callable[[Method, Step, Array, Array], Array]:
    """(…, the step's solved γ, whether it is stiff) -> γ, as a differentiable function of it."""
    # JAX asks for a derivative several times over, and `jit` saves tracing the iteration again.
    solve = jax.jit(functools.partial(solve_linearised), static_argnames="adjoint")

    def tangent(gamma: Array, args: Tree, moving: Tree) -> Array:
        step, stiff, method = args
        forcing = forcing_along(method.scheme, step, gamma, moving[0])
        step = step._replace(field=step.field._replace(noise=None))  # It shows in the forcing.
        # It may be stiff where the step was not.
        method = method._replace(has_newton=not method.provisional)
        # What only iterates must have no tangent, or JAX 0.10 fails on a symbolic zero.
        at = Linearisation(*lax.stop_gradient((step, gamma, stiff)))
        return lax.custom_linear_solve(
            functools.partial(residual, linearised(equation_of(method.rule, step), gamma)),
            forcing,
            solve=lambda _, forcing: solve(method, at, forcing),
            transpose_solve=lambda _, forcing: solve(method, at, forcing, adjoint=True),
        )

    def differentiable(method: Method, step: Step, gamma: Array, stiff: Array) -> Array:
        def implicit() -> Array:
            return with_tangent(gamma, tangent, (step, stiff, method), method.tuning.native)

        if not method.has_constraints:
            return implicit()
        return lax.cond(step.h == 0, lambda: _of_an_instant(method, step), implicit)

    return differentiable


def _of_an_instant(method: Method, step: Step) -> Array:
    """γ for a step with constraints and no length, which may still have a derivative. Each
    fixed-point iteration on y′ itself makes one more order of that right."""
    equation = equation_of(method.rule, step, Field.slope)._replace(mass=None)
    zero = jnp.zeros((method.scheme.s, step.y.size), step.y.dtype)
    return lax.fori_loop(0, 4, lambda _, gamma: gamma - residual(equation, gamma), zero)


def forcing_along(scheme: Scheme, step: Step, gamma: Array, moving: Step) -> Array:
    """−dη, for a partial tree of tangents."""
    rule = coefficients(scheme)
    return -jvp_along(lambda at: residual(equation_of(rule, at), gamma), step, moving)[1]


def linearised(equation: Equation, gamma: Array, adjoint: bool = False) -> Equation:
    """The equation whose residual is ∂η/∂γ times its unknown, or the transpose of that."""
    rule, f, y, h, _, mass = equation
    jacobians = jax.linearize(f, y + h * product(rule.integrals, gamma))[1]

    def transposes(v: Array) -> Array:
        return jax.linear_transpose(jacobians, v)(v)[0]

    rule, f = (transposed(rule), transposes) if adjoint else (rule, jacobians)
    mass = mass.T if adjoint and mass is not None else mass
    return Equation(rule, f, jnp.zeros_like(y[:1]), h, mass=mass)


def solve_linearised(
    method: Method, at: Linearisation, forcing: Array, adjoint: bool = False
) -> Array:
    """Solve (∂η/∂γ) v = `forcing`. NaN if the iteration fails."""
    step, gamma, stiff, negligible, wanted = at
    equation = linearised(equation_of(method.rule, step), gamma, adjoint)._replace(forcing=forcing)
    J = Jacobian(equation.rule, step, gamma, adjoint)
    return solve_linear(method, equation, J, stiff, negligible, wanted)


def solve_linear(
    method: Method,
    equation: Equation,
    J: Jacobian,
    stiff: Array,
    negligible: Array | float = 0.0,
    wanted: Array | bool = True,
) -> Array:
    forcing = equation.forcing
    assert forcing is not None
    nothing, wanted = jnp.zeros_like(forcing[0]), jnp.asarray(wanted)
    negligible += nothing + below_all_components(size_of(forcing)) + tiny_of(forcing)
    guess = jnp.where(stiff | method.has_constraints, 0, forcing)
    root = by_fixed_point(method, equation, guess, negligible, wanted & ~stiff)
    if method.has_newton and isinstance(method.preconditioner, Newton):  # The exact matrix will do.
        return only_if(wanted & ~root.converged, lambda _: _solve_directly(equation), root.gamma)
    tolerable = eps_of(guess) ** 0.75 * jnp.max(jnp.abs(forcing)) if method.shortens else 0.0
    accuracy = Accuracy(background=nothing, negligible=negligible, tolerable=nothing + tolerable)
    reuse = nothing_to_reuse(method, len(forcing), nothing)
    root, _ = newton(method, equation, J, accuracy, guess, root, reuse, wanted)
    return jnp.where(root.converged, root.gamma, jnp.nan)


def _solve_directly(equation: Equation) -> Array:
    """By Newton's method with the exact matrix. NaN unless its corrections fall to round-off.

    Pivots that are chosen by size mix components of very different sizes, as along a non-normal
    chain. So a second attempt takes each pivot from the component that it eliminates.
    """
    matrix, size = _exact_matrix(equation), equation.y.size

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempts = state[0]
        for_rows = inverse(matrix, stride=jnp.where(attempts == 0, 1, size))
        return attempts + 1, *_refined(equation, matrix, for_rows)

    start = jnp.zeros((), int), jnp.asarray(False), jnp.zeros_like(matrix[0]).reshape(-1, size)
    _, converged, gamma = lax.while_loop(lambda state: (state[0] < 2) & ~state[1], attempt, start)
    return jnp.where(converged, gamma, jnp.nan)


def _exact_matrix(equation: Equation) -> Array:
    """∂η/∂γ, transposed, since it multiplies rows."""
    (s, k), size = equation.rule.projection.shape, equation.y.size
    # ∂η_a/∂γ_b = δ_ab − h Σ_i (𝒫ᵀΩ)_ai ℐ_ib J_i, with the Jacobian J_i at each node.
    weights = np.einsum("ai,ib->bai", equation.rule.projection, equation.rule.integrals)
    seeds = jnp.eye(size, dtype=equation.y.dtype)
    columns = lax.map(lambda seed: equation.f(jnp.broadcast_to(seed, (k, size))), seeds)
    blocks = unrolled_product(weights.reshape(-1, k), columns.transpose(1, 0, 2).reshape(k, -1))
    matrix = blocks.reshape(s, s, size, size).transpose(0, 2, 1, 3).reshape(s * size, -1)
    return shifted(equation.mass, equation.h * matrix)


def _refined(equation: Equation, matrix: Array, for_rows: Array) -> tuple[Array, Array]:
    """Whether it converged, and γ. One iteration solves it, and the others make up for rounding."""
    shape, zero = (-1, equation.y.size), jnp.zeros((1, len(matrix)), matrix.dtype)

    def refine(_: Array, latest: tuple[Array, Array]) -> tuple[Array, Array]:
        eta = residual(equation, latest[0].reshape(shape))
        correction = product(eta.reshape(1, -1), for_rows)
        return latest[0] - correction, jnp.max(jnp.abs(correction))

    gamma, correction = lax.fori_loop(0, _REFINEMENTS, refine, (zero, zero[0, 0]))
    eps, norm = eps_of(gamma), jnp.max(jnp.abs(gamma))
    # Skeel's bound on what rounding in the residual does to the solution.
    floor = eps * jnp.max(product(product(jnp.abs(gamma), jnp.abs(matrix)), jnp.abs(for_rows)))
    allowed = jnp.minimum(STALL * floor + eps**0.75 * norm, eps**0.25 * norm)
    return correction <= allowed, gamma.reshape(shape)


def single_step(
    method: Method, step: Step, accuracy: Accuracy, guess: Array, wanted: Array
) -> tuple[Array, Solved]:
    """One differentiable step on its own. If it fails, the state stays as it was."""

    def solve(method: Method, step: Step, accuracy: Accuracy, guess: Array, wanted: Array) -> Tree:
        reuse = nothing_to_reuse(method, len(guess), step.y)
        solved, reuse = solve_step(method, step, accuracy, guess, reuse, wanted)
        return solved, reuse.stiff[0]

    fixed = lax.stop_gradient((step, accuracy, guess))
    solved, stiff = method.tuning.native(solve)(method, *fixed, wanted)
    y = lax.cond(
        succeeded(solved.status),
        lambda: step.y + increment(step, implicit_gamma()(method, step, solved.gamma, stiff)),
        lambda: step.y,
    )
    return y, solved
