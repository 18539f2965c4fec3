"""Approximations to (I − h X⊗J)⁻¹, with J = ∂f/∂y frozen in the middle of the step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing import trees
from .._tracing.kernel import fused
from .._tracing.trees import Tree
from . import banded
from .coefficients import Coefficients
from .iteration import Patience, Preconditioner
from .linalg import inverse, irregular, product
from .noise import finite_or_zero

# An inverse serves while hJ stays within this fraction of what it was: about a digit a sweep.
_MAX_DRIFT = 0.1


class Midpoint(NamedTuple):
    """The middle of a step, as the preconditioners see it."""

    rule: Coefficients
    state: Callable[[Array], Array]  # γ -> y
    slope: Callable[[Array], Array]  # y -> h·f
    shifted_solve: Callable[[Array, float, Array], Array]  # (y, ρ, v) -> (I − ρhJ)⁻¹v
    transposed: bool


class Factors(NamedTuple):
    """An inverse, and enough of its hJ to tell when that has changed."""

    inverse: Tree
    direction: Array
    response: Array


@dataclasses.dataclass(frozen=True)
class Unpreconditioned:
    """Fixed-point iteration with nothing to fall back on, so it is given time."""

    def at(self, middle: Midpoint) -> Preconditioner:
        return Preconditioner(
            patience=self.patience(len(middle.rule.x)),
            refresh=functools.partial(self.refresh, middle),
            apply=functools.partial(self.apply, middle),
        )

    def blank(self, s: int, y: Array) -> Tree:
        return None

    def patience(self, s: int) -> Patience:
        return Patience(rate=0.92, headroom=1e3)

    def refresh(
        self, middle: Midpoint, factors: Tree, gamma: Array, reuse: Array, wanted: Array
    ) -> tuple[Tree, Array]:
        return None, jnp.asarray(False)

    def apply(self, middle: Midpoint, factors: Tree, residual: Array) -> Array:
        return residual


class _Factorised(Unpreconditioned):
    def blank(self, s: int, y: Array) -> Tree:
        return Factors(self.blank_inverse(s, y), jnp.zeros_like(y), jnp.zeros_like(y))

    def blank_inverse(self, s: int, y: Array) -> Tree:
        raise NotImplementedError

    def invert(self, middle: Midpoint, products: Array) -> Tree:
        """From hJ times each of the seeds."""
        raise NotImplementedError

    def seeds(self, y: Array) -> Array:
        return jnp.eye(y.size, dtype=y.dtype)

    def refresh(
        self, middle: Midpoint, factors: Factors, gamma: Array, reuse: Array, wanted: Array
    ) -> tuple[Factors, Array]:
        y = middle.state(gamma)

        def times_jacobian(v: Array) -> Array:
            return jax.jvp(middle.slope, (y,), (v,))[1]

        def factorise(_: Factors) -> Factors:
            direction = jnp.where(y == 0, 1, y) * irregular(y.shape, y.dtype)
            # It only preconditions, so an entry that is undefined here may be left out.
            products = finite_or_zero(
                jax.vmap(times_jacobian)(jnp.vstack([self.seeds(y), direction]))
            )
            return Factors(self.invert(middle, products[:-1]), direction, products[-1])

        # Tested directly: a stale, stiffer J gives tiny corrections that look like convergence.
        drift = jnp.abs(times_jacobian(factors.direction) - factors.response)
        allowed = _MAX_DRIFT * (jnp.abs(factors.direction) + jnp.abs(factors.response))
        stale = wanted & ~(reuse & jnp.all(drift < allowed))
        return trees.rarely(stale, factorise, factors), stale


class Newton(_Factorised):
    """The simplified Newton iteration, with one sm×sm matrix."""

    def blank_inverse(self, s: int, y: Array) -> Array:
        return jnp.zeros((s * y.size, s * y.size), y.dtype)

    def patience(self, s: int) -> Patience:
        return Patience(rate=0.8, headroom=10.0)

    def invert(self, middle: Midpoint, products: Array) -> Array:
        x = jnp.asarray(middle.rule.x, products.dtype)
        return _inverse_for_rows(middle, jnp.kron(x, products.T))

    def apply(self, middle: Midpoint, factors: Factors, residual: Array) -> Array:
        return product(residual.reshape(1, -1), factors.inverse).reshape(residual.shape)


class Blended(_Factorised):
    """The blended iteration (Brugnano and Magherini, 2002), with one m×m matrix for any s."""

    def blank_inverse(self, s: int, y: Array) -> Tree:
        return jnp.zeros((y.size, y.size), y.dtype)

    def patience(self, s: int) -> Patience:
        # Its worst contraction tends to 1 as s grows: 0.13 at s = 2, 0.78 at s = 20.
        return Patience(rate=1 - 1 / (4 + s / 3), headroom=10.0 * 2**s)

    def invert(self, middle: Midpoint, products: Array) -> Tree:
        return _inverse_for_rows(middle, middle.rule.rho * products.T)

    def apply(self, middle: Midpoint, factors: Tree, residual: Array) -> Array:
        x = middle.rule.x.T if middle.transposed else middle.rule.x
        blend = product(middle.rule.rho * np.linalg.inv(x), residual)
        theta = functools.partial(self.solve, middle, factors)
        return theta(blend + theta(residual - blend))

    def solve(self, middle: Midpoint, factors: Tree, rows: Array) -> Array:
        """(I − ρhJ)⁻¹ times each row."""
        return product(rows, factors.inverse)


@dataclasses.dataclass(frozen=True)
class BlendedOnBand(Blended):
    """The same for a banded J. Its loops are short, so they are fused even where f cannot be."""

    width: int

    def blank_inverse(self, s: int, y: Array) -> banded.LDU:
        band = jnp.zeros((y.size, self.width), y.dtype)
        return banded.LDU(band, jnp.ones_like(y), band)

    def seeds(self, y: Array) -> Array:
        return banded.seeds(self.width, y)

    def invert(self, middle: Midpoint, products: Array) -> banded.LDU:
        shapes = trees.shapes_of((self.blank_inverse(0, products[0]), None))
        ldu, _ = fused(lambda x: (banded.factorise(x), None), middle.rule.rho * products, shapes)
        return ldu.transposed if middle.transposed else ldu

    def solve(self, middle: Midpoint, factors: Factors, rows: Array) -> Array:
        shapes = trees.shapes_of((rows, None))
        return fused(lambda x: (banded.substitute(*x), None), (factors.inverse, rows), shapes)[0]


class BlendedByUser(Blended):
    """The same with the user's `linear_solve`. All it keeps is the state at which to call that."""

    def blank(self, s: int, y: Array) -> Array:
        return jnp.zeros_like(y)

    def refresh(
        self, middle: Midpoint, factors: Tree, gamma: Array, reuse: Array, wanted: Array
    ) -> tuple[Tree, Array]:
        return middle.state(gamma), jnp.asarray(False)

    def solve(self, middle: Midpoint, factors: Array, rows: Array) -> Array:
        solve = jax.vmap(lambda v: middle.shifted_solve(factors, middle.rule.rho, v))
        return jax.vjp(solve, rows)[1](rows)[0] if middle.transposed else solve(rows)


def _inverse_for_rows(middle: Midpoint, matrix: Array) -> Array:
    """(I − matrix)⁻¹, transposed so as to multiply rows."""
    shifted = jnp.eye(len(matrix), dtype=matrix.dtype) - matrix
    return inverse(shifted if middle.transposed else shifted.T)
