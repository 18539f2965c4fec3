"""Approximations to (I − h X⊗J)⁻¹, with J = ∂f/∂y frozen in the middle of the step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing import trees
from .._tracing.trees import Tree
from .coefficients import Coefficients
from .iteration import Patience
from .linalg import inverse, irregular, product

# An inverse serves while hJ stays within this fraction of what it was: about a digit a sweep.
_MAX_DRIFT = 0.1


class Midpoint(NamedTuple):
    """The middle of a step, as the preconditioners see it."""

    state: Callable[[Array], Array]  # γ -> y
    slope: Callable[[Array], Array]  # y -> h·f
    shifted_solve: Callable[[Array, float, Array], Array]  # (y, ρ, v) -> (I − ρhJ)⁻¹v


class Factors(NamedTuple):
    """An inverse, and enough of its hJ to tell when that has changed."""

    inverse: Array
    direction: Array
    response: Array


def no_factors(size: int, y: Array) -> Factors:
    return Factors(jnp.zeros((size, size), y.dtype), jnp.zeros_like(y), jnp.zeros_like(y))


@dataclasses.dataclass(frozen=True)
class Unpreconditioned:
    """Fixed-point iteration with nothing to fall back on, so it is given time."""

    rule: Coefficients
    midpoint: Midpoint
    transposed: bool

    @staticmethod
    def blank(s: int, y: Array) -> Tree:
        return None

    @property
    def patience(self) -> Patience:
        return Patience(rate=0.92, headroom=1e3)

    def refresh(
        self, factors: Tree, gamma: Array, reuse: Array, wanted: Array
    ) -> tuple[Tree, Array]:
        return None, jnp.asarray(False)

    def apply(self, factors: Tree, residual: Array) -> Array:
        return residual


class _Dense(Unpreconditioned):
    def matrix(self, jacobian: Array) -> Array:
        raise NotImplementedError

    def refresh(
        self, factors: Factors, gamma: Array, reuse: Array, wanted: Array
    ) -> tuple[Factors, Array]:
        y = self.midpoint.state(gamma)

        def factorise(_: Factors) -> Factors:
            # It only preconditions, so an entry that is undefined here may be left out.
            jacobian = jnp.nan_to_num(jax.jacfwd(self.midpoint.slope)(y), posinf=0, neginf=0)
            direction = jnp.where(y == 0, 1, y) * irregular(y.shape, y.dtype)
            response = product(direction[None], jacobian.T)[0]
            return Factors(inverse(self.matrix(jacobian)), direction, response)

        # Tested directly: a stale, stiffer J gives tiny corrections that look like convergence.
        response = jax.jvp(self.midpoint.slope, (y,), (factors.direction,))[1]
        allowed = _MAX_DRIFT * (jnp.abs(factors.direction) + jnp.abs(factors.response))
        stale = wanted & ~(reuse & jnp.all(jnp.abs(response - factors.response) < allowed))
        return trees.rarely(stale, factorise, factors), stale

    def solve(self, factors: Tree, rows: Array) -> Array:
        """Each row times the inverse, which is stored transposed."""
        return product(rows, factors.inverse)

    def oriented(self, matrix: Array) -> Array:
        return matrix if self.transposed else matrix.T


class Newton(_Dense):
    """The simplified Newton iteration, with one sm×sm matrix."""

    @staticmethod
    def blank(s: int, y: Array) -> Factors:
        return no_factors(s * y.size, y)

    @property
    def patience(self) -> Patience:
        return Patience(rate=0.8, headroom=10.0)

    def matrix(self, jacobian: Array) -> Array:
        coupling = jnp.kron(jnp.asarray(self.rule.x, jacobian.dtype), jacobian)
        return self.oriented(jnp.eye(len(coupling), dtype=jacobian.dtype) - coupling)

    def apply(self, factors: Factors, residual: Array) -> Array:
        return self.solve(factors, residual.reshape(1, -1)).reshape(residual.shape)


class Blended(_Dense):
    """The blended iteration (Brugnano and Magherini, 2002), with one m×m matrix for any s."""

    @staticmethod
    def blank(s: int, y: Array) -> Tree:
        return no_factors(y.size, y)

    @property
    def patience(self) -> Patience:
        # Its worst contraction tends to 1 as s grows: 0.13 at s = 2, 0.78 at s = 20.
        s = len(self.rule.x)
        return Patience(rate=1 - 1 / (4 + s / 3), headroom=10.0 * 2**s)

    def matrix(self, jacobian: Array) -> Array:
        return self.oriented(
            jnp.eye(len(jacobian), dtype=jacobian.dtype) - self.rule.rho * jacobian
        )

    def apply(self, factors: Tree, residual: Array) -> Array:
        x = self.rule.x.T if self.transposed else self.rule.x
        blend = product(self.rule.rho * np.linalg.inv(x), residual)
        return self.solve(factors, blend + self.solve(factors, residual - blend))


class BlendedByUser(Blended):
    """The same with the user's `linear_solve`. All it keeps is the state at which to call that."""

    @staticmethod
    def blank(s: int, y: Array) -> Array:
        return jnp.zeros_like(y)

    def refresh(
        self, factors: Tree, gamma: Array, reuse: Array, wanted: Array
    ) -> tuple[Tree, Array]:
        return self.midpoint.state(gamma), jnp.asarray(False)

    def solve(self, factors: Array, rows: Array) -> Array:
        solve = jax.vmap(lambda v: self.midpoint.shifted_solve(factors, self.rule.rho, v))
        return jax.vjp(solve, rows)[1](rows)[0] if self.transposed else solve(rows)
