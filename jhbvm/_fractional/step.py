"""One step. With φ for y0 and all that earlier steps add to it, its equation is

    γ = 𝒫ᵀΩ f(t + c h, φ(c) + h^α ℐ γ, z),    and then    y_next = φ(1) + h^α γ₀ / Γ(α + 1).

That has the form of an ordinary step's, so the same iterations solve it and its derivatives.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import with_tangent
from .._method.coefficients import Coefficients
from .._method.derivative import linearised, solve_linear
from .._method.equation import Equation, Step, equation_of, residual
from .._method.linalg import product
from .._method.method import Method
from .._method.newton import Reuse
from .._method.preconditioners import Jacobian
from .._method.step import Solved, solve_equation, to_round_off
from .._trees import Record, Tree, jvp_along, static
from .jacobi import rule_of


class FractionalStep(Record):
    order: float = static()
    method: Method
    step: Step
    recalled: Array  # φ at each node.

    @property
    def rule(self) -> Coefficients:
        return rule_of(self.order, self.method.scheme)

    @property
    def power(self) -> Array:
        """h^α, with a finite derivative for a step of no length."""
        h = self.step.h.astype(self.step.y.dtype)
        return jnp.where(h > 0, jnp.where(h > 0, h, 1) ** self.order, 0)

    def equation(self, step: Step | None = None) -> Equation:
        return equation_of(self.rule, step or self.step)._replace(y=self.recalled, h=self.power)

    def stages(self, gamma: Array) -> Array:
        return self.recalled + self.power * product(self.rule.integrals, gamma)


class _Jacobian(NamedTuple):
    """A `Jacobian`, with h^α for h."""

    rule: Coefficients
    at: FractionalStep
    solved: Array | None = None
    transposed: bool = False
    mass: None = None

    @property
    def step(self) -> Step:
        return self.at.step

    def state(self, gamma: Array) -> Array:
        stages = self.at.stages(gamma if self.solved is None else self.solved)
        return stages[len(stages) // 2]

    def times(self, y: Array, v: Array) -> Array:
        usual = Jacobian(self.rule, self.step, transposed=self.transposed)
        h = self.step.h.astype(y.dtype)
        return usual.times(y, v) * (self.at.power / jnp.where(h == 0, 1, h))


def solve_step(
    at: FractionalStep, peak: Array, guess: Array, reuse: Reuse, wanted: Array
) -> tuple[Solved, Reuse]:
    """Find γ, with no derivative."""
    sizes = at.step._replace(y=jnp.abs(at.recalled).max(axis=0), h=at.power)
    J: Tree = _Jacobian(at.rule, at)
    return solve_equation(
        at.method, at.equation, J, to_round_off(sizes, peak), guess, reuse, wanted
    )


def implicit_gamma() -> Callable[[FractionalStep, Array, Array], Array]:
    """(…, its solved γ, whether it is stiff) -> γ, as a differentiable function of the step."""
    solve = jax.jit(functools.partial(_solve_linearised), static_argnames="adjoint")

    def tangent(gamma: Array, args: Tree, moving: Tree) -> Array:
        fixed = lax.stop_gradient((*args, gamma))
        return lax.custom_linear_solve(
            functools.partial(residual, linearised(args[0].equation(), gamma)),
            -jvp_along(lambda at: residual(at.equation(), gamma), args[0], moving[0])[1],
            solve=lambda _, forcing: solve(*fixed, forcing),
            transpose_solve=lambda _, forcing: solve(*fixed, forcing, adjoint=True),
        )

    return lambda at, gamma, stiff: with_tangent(gamma, tangent, (at, stiff))


def _solve_linearised(
    at: FractionalStep, stiff: Array, gamma: Array, forcing: Array, adjoint: bool = False
) -> Array:
    equation = linearised(at.equation(), gamma, adjoint)
    J: Tree = _Jacobian(equation.rule, at, gamma, adjoint)
    return solve_linear(at.method, equation._replace(forcing=forcing), J, stiff)
