"""Derivatives of a step: of its solved equation, and not of the iteration that solved it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._status import succeeded
from .._tracing import trees
from .._tracing.kernel import with_derivative
from .._tracing.trees import Tree
from .equation import (
    Outcome,
    Solver,
    Step,
    equation_for,
    increment,
    negligible,
    solve_step,
    step_equation,
)
from .image import Image
from .iteration import find_root
from .linalg import product
from .noise import size_of


class Linearised(NamedTuple):
    """dγ = ∂G/∂γ dγ + dG, at a solved step."""

    solver: Solver
    step: Step
    gamma: Array
    stiff: Array
    image: Image
    jacobian: Callable[[Array], Array]  # Of f, at every node.

    @classmethod
    def at(cls, solver: Solver, step: Step, gamma: Array, stiff: Array) -> "Linearised":
        image = step_equation(solver.rule, step)
        jacobian = jax.linearize(image.f, image.stages(gamma))[1]
        return cls(solver, step, gamma, stiff, image, jacobian)

    def forcing(self, moving: Step) -> Array:
        """dG, for a partial tree of tangents."""
        rule = self.solver.rule
        return trees.jvp_along(lambda at: step_equation(rule, at)(self.gamma), self.step, moving)[1]

    def map(self, forcing: Array, transposed: bool) -> Image:
        """v -> forcing + ∂G/∂γ v. JAX could transpose it, but into slower products."""
        image = self.image._replace(
            f=self.jacobian, y=jnp.zeros_like(self.image.y), forcing=forcing
        )
        if not transposed:
            return image
        return image._replace(
            projection=image.integrals.T,
            f=lambda v: jax.linear_transpose(self.jacobian, v)(v)[0],
            integrals=image.projection.T,
            butcher=image.butcher.T,
        )

    def solve(self, forcing: Array, transposed: bool = False, aim: Array | float = 0.0) -> Array:
        """By the iteration that solved the step. NaN if that fails."""
        step, solved = self.step, self.gamma
        nothing = jnp.zeros_like(step.y)
        aim = nothing + aim + negligible(size_of(forcing)) + jnp.finfo(nothing.dtype).tiny
        equation = equation_for(
            self.solver, step, self.map(forcing, transposed), solved, transposed
        )
        guess, memo = jnp.where(self.stiff, 0, forcing), self.solver.blank_memo(step.y, self.stiff)
        root, _ = find_root(equation(nothing, aim, nothing), guess, memo, jnp.asarray(True))
        return jnp.where(root.converged, root.gamma, jnp.nan)


def differentiable(solver: Solver, step: Step, gamma: Array, stiff: Array) -> Array:
    """The solved γ, as a function of `step` by the implicit function theorem."""
    args = (step, lax.stop_gradient(gamma), stiff)
    return with_derivative(lambda args: args[1], functools.partial(_tangent, solver), args)


def _tangent(solver: Solver, gamma: Array, args: Tree, moving: Tree) -> Array:
    linear, rule = Linearised.at(solver, args[0], gamma, args[2]), solver.rule
    h = linear.step.h.astype(gamma.dtype)
    # What only preconditions must have no tangent, or JAX 0.10 fails on a symbolic zero.
    frozen = linear._replace(step=lax.stop_gradient(linear.step), gamma=lax.stop_gradient(gamma))
    return lax.custom_linear_solve(
        lambda v: v - product(rule.projection, linear.jacobian(h * product(rule.integrals, v))),
        linear.forcing(moving[0]),
        solve=lambda _, forcing: frozen.solve(forcing),
        transpose_solve=lambda _, forcing: frozen.solve(forcing, transposed=True),
    )


def lone_step(
    solver: Solver,
    step: Step,
    guess: Array,
    tolerable: Array | float = 0.0,
    wanted: Array | bool = True,
) -> tuple[Array, Outcome]:
    """A differentiable step that is not part of a march. If it fails, the state stays as it was."""
    frozen, guess, tolerable = lax.stop_gradient((step, guess, tolerable))
    memo = solver.blank_memo(guess[0])
    outcome, memo = solve_step(solver, frozen, guess, memo, tolerable=tolerable, wanted=wanted)
    y = lax.cond(
        succeeded(outcome.status),
        lambda: step.y + increment(step, differentiable(solver, step, outcome.gamma, memo.stiff)),
        lambda: step.y,
    )
    return y, outcome
