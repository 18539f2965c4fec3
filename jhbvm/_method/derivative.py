"""Derivatives of a step: of its solved equation, and not of the iteration that solved it.

Along a change in the step's data, the residual η stays zero, so (∂η/∂γ) dγ = −dη. That is the
equation of a step again, with the Jacobian in place of f, and the same iterations solve it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import with_tangent
from .._status import succeeded
from .._trees import Tree, jvp_along, or_none
from .basis import Basis
from .equation import Equation, Step, residual, stages_of
from .field import Field
from .linalg import size_of, tiny_of
from .method import Method
from .newton import Accuracy, Unsolved
from .preconditioners import Jacobian
from .step import Solved, below_all_components, by_fixed_point, solve_step

# (method, step, its solved γ, whether it is stiff) -> γ, differentiable in the first two
Implicit = Callable[[Method, Step, Array, Array], Array]


def implicit_gamma() -> Implicit:
    """Return a function that gives a solved γ its derivatives. Each one has its own cache of
    traces, since JAX asks for a derivative several times over."""
    solve = jax.jit(functools.partial(_solve_linearised), static_argnames="adjoint")

    def tangent(gamma: Array, args: Tree, moving: Tree) -> Array:
        step, stiff, method = args

        def residual_at(at: tuple[Basis, Step]) -> Array:
            return residual(Equation.of(at[0].tables(at[1].h), at[1]), gamma)

        changes = or_none(moving[2].basis), moving[0]
        forcing = -jvp_along(residual_at, (method.basis, step), changes)[1]
        step = step._replace(field=step.field._replace(noise=None))  # It shows in the forcing.
        method = method._replace(newton=method.newton.for_derivatives)
        # What only iterates must have no tangent, or JAX 0.10 fails on a symbolic zero.
        fixed = lax.stop_gradient((method, step, gamma, stiff))
        equation = _linearised(Equation.of(method.basis.tables(step.h), step), gamma)
        return lax.custom_linear_solve(
            functools.partial(residual, equation),
            forcing,
            solve=lambda _, forcing: solve(*fixed, forcing),
            transpose_solve=lambda _, forcing: solve(*fixed, forcing, adjoint=True),
        )

    def differentiable(method: Method, step: Step, gamma: Array, stiff: Array) -> Array:
        def implicit() -> Array:
            return with_tangent(gamma, tangent, (step, stiff, method), method.tuning.native)

        if not method.has_constraints:
            return implicit()
        return lax.cond(step.h == 0, lambda: _of_an_instant(method, step), implicit)

    return differentiable


def _of_an_instant(method: Method, step: Step) -> Array:
    """Return γ for a step with constraints and no length, which may still have a derivative. Each
    fixed-point iteration on y′ itself makes one more order of that right."""
    equation = Equation.of(method.basis.tables(step.h), step, Field.slope)._replace(mass=None)
    zero = jnp.zeros((method.basis.s, step.y.size), step.y.dtype)
    return lax.fori_loop(0, 4, lambda _, gamma: gamma - residual(equation, gamma), zero)


def _linearised(equation: Equation, gamma: Array, adjoint: bool = False) -> Equation:
    """Return the equation whose residual is ∂η/∂γ times its unknown, or the transpose of that."""
    tables, mass = equation.tables, equation.mass
    jacobians = jax.linearize(equation.f, stages_of(equation, gamma))[1]

    def transposes(v: Array) -> Array:
        return jax.linear_transpose(jacobians, v)(v)[0]

    tables, f = (tables.for_adjoint(), transposes) if adjoint else (tables, jacobians)
    mass = mass.T if adjoint and mass is not None else mass
    return Equation(tables, f, jnp.zeros_like(equation.y[:1]), equation.h, mass=mass)


def _solve_linearised(
    method: Method, step: Step, gamma: Array, stiff: Array, forcing: Array, adjoint: bool = False
) -> Array:
    """Solve (∂η/∂γ) v = `forcing`, or its transpose. Returns v, or NaN if the iteration fails."""
    # Near underflow, corrections are flushed to zero and no iteration converges. The equation is
    # linear, so it is then solved for a larger forcing. The factor is a power of two.
    small = tiny_of(forcing) ** 0.5
    unit = jnp.where(jnp.max(size_of(forcing)) < small, small, 1).astype(forcing.dtype)
    forcing = forcing / unit

    own = Equation.of(method.basis.tables(step.h), step)
    equation = _linearised(own, gamma, adjoint)._replace(forcing=forcing)
    nothing = jnp.zeros_like(forcing[0])
    negligible = nothing + below_all_components(size_of(forcing)) + tiny_of(forcing)
    guess = jnp.where(stiff | method.has_constraints, 0, forcing)
    root = by_fixed_point(method, equation, guess, negligible, ~stiff)
    J = Jacobian(equation.tables, step, gamma, adjoint)
    unsolved = Unsolved(equation, J, Accuracy(nothing, negligible, nothing), guess, root)
    return unit * method.newton.solve_linear(method.tuning.prepare, unsolved, jnp.asarray(True))


def single_step(
    method: Method, step: Step, accuracy: Accuracy, guess: Array, wanted: Array
) -> tuple[Array, Solved]:
    """Take one differentiable step on its own. Returns the next y, which stays as it was if the
    step fails, and how the step was solved."""

    def solve(method: Method, step: Step, accuracy: Accuracy, guess: Array, wanted: Array) -> Tree:
        reuse = method.newton.nothing_to_reuse(len(guess), step.y)
        solved, reuse = solve_step(method, step, accuracy, guess, reuse, wanted)
        return solved, reuse.stiff[0]

    def stepped() -> Array:
        gamma = implicit_gamma()(method, step, solved.gamma, stiff)
        return step.y + method.basis.increment(step.h, gamma)

    fixed = lax.stop_gradient((method, step, accuracy, guess))
    solved, stiff = method.tuning.native(solve)(*fixed, wanted)
    return lax.cond(succeeded(solved.status), stepped, lambda: step.y), solved
