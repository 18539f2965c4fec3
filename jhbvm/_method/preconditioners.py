"""Approximations to Newton's matrix (I⊗M − h X⊗J)⁻¹, with J = ∂f/∂y frozen at mid-step.

M is the identity, unless there is a mass matrix.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._autodiff.control import only_if
from .._trees import Tree, irregular
from . import banded
from .basis import Tables
from .equation import Step, weighted
from .iteration import DivergenceTest
from .linalg import eps_of, finite_or_zero, inverse, product

# An inverse serves while hJ stays within this fraction of what it was: a digit in each iteration.
_MAX_DRIFT = 0.1


class Jacobian(NamedTuple):
    """J in the middle of a step, or its transpose, as a function of the state there."""

    tables: Tables
    step: Step
    solved: Array | None = None  # For a derivative, the γ of the step itself.
    transposed: bool = False

    @property
    def mass(self) -> Array | None:
        mass = self.step.mass
        return mass.T if mass is not None and self.transposed else mass

    def state(self, gamma: Array) -> Array:
        gamma = gamma if self.solved is None else self.solved
        origins, h = self.step.origins, self.step.factor
        return origins[len(origins) // 2] + h * product(self.tables.middle[None], gamma)[0]

    def times(self, y: Array, v: Array) -> Array:
        """Return hJv, with J at the state y."""
        field, t, h = self.step.field, self.step.t, self.step.h

        def slope(y: Array) -> Array:
            return self.step.factor * field(t + h / 2, y)

        if self.transposed:
            return jax.vjp(slope, y)[1](v)[0]
        try:
            return jax.jvp(slope, (y,), (v,))[1]
        except (ValueError, NotImplementedError):  # f has a callback, which has no derivative.
            return _difference_quotient(slope, y, v)

    def solve(self, y: Array, v: Array) -> Array:
        """Return (I − ρhJ)⁻¹v, by the user's `linear_solve`."""
        field, t = self.step.field, self.step.t + self.step.h / 2
        rho_h = self.tables.rho.astype(y.dtype) * self.step.factor

        def solve(v: Array) -> Array:
            assert field.linear_solve is not None
            return field.linear_solve(field.start + t, y, field.held(t), rho_h, v)

        return jax.vjp(solve, v)[1](v)[0] if self.transposed else solve(v)


def _difference_quotient(fn: Callable[[Array], Array], y: Array, v: Array) -> Array:
    """Return the derivative of fn along v, to half the digits. That is plenty for a
    preconditioner."""
    size = jnp.abs(y) + eps_of(y) ** 0.25 * jnp.where(y.any(), jnp.max(jnp.abs(y)), 1)
    delta = eps_of(y) ** 0.5 / jnp.where(v.any(), jnp.max(jnp.abs(v) / size), 1)
    return (fn(y + delta * v) - fn(y)) / delta


@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """The identity: fixed-point iteration with nothing to fall back on, so it is given time."""

    def divergence_test(self, s: int) -> DivergenceTest:
        return DivergenceTest(rate=0.92, headroom=1e3)

    def blank(self, s: int, y: Array) -> Tree:
        """Return factors that serve for nothing yet."""
        return None

    def refresh(
        self, J: Jacobian, factors: Tree, y: Array, reuse: Array, wanted: Array
    ) -> tuple[Tree, Array]:
        """Return factors that suit the state y, and whether that took a factorisation."""
        return None, jnp.asarray(False)

    def apply(self, J: Jacobian, factors: Tree, eta: Array) -> Array:
        """Return the correction for the residual η."""
        return eta


class Factors(NamedTuple):
    """An inverse, and the products of its M and its hJ with one vector, to tell when those have
    changed."""

    inverse: Tree
    direction: Array
    inertia: Array
    response: Array


class _Factorised(Preconditioner):
    """A preconditioner that keeps an inverse for as long as J stays near what it was."""

    def blank(self, s: int, y: Array) -> Tree:
        return Factors(self.blank_inverse(s, y), *[jnp.zeros_like(y)] * 3)

    def blank_inverse(self, s: int, y: Array) -> Tree:
        raise NotImplementedError

    def seeds(self, y: Array) -> Array:
        return jnp.eye(y.size, dtype=y.dtype)

    def invert(self, J: Jacobian, products: Array) -> Tree:
        """Return the inverse, from hJ times each of the seeds. It multiplies rows, so it is
        transposed too."""
        raise NotImplementedError

    def refresh(
        self, J: Jacobian, factors: Tree, y: Array, reuse: Array, wanted: Array
    ) -> tuple[Tree, Array]:
        def factorise(_: Factors) -> Factors:
            direction = jnp.where(y == 0, 1, y) * irregular(y.shape, y.dtype)
            seeds = jnp.vstack([self.seeds(y), direction])
            products = J.step.field.f.map(lambda seed: J.times(y, seed), seeds)
            # It only preconditions, so an entry that is undefined here may be left out.
            products = finite_or_zero(products)
            inertia = weighted(J.mass, direction[None])[0]
            return Factors(self.invert(J, products[:-1]), direction, inertia, products[-1])

        # Tested directly: a stale, stiffer J gives tiny corrections that look like convergence.
        drift = jnp.abs(J.times(y, factors.direction) - factors.response)
        drift += jnp.abs(weighted(J.mass, factors.direction[None])[0] - factors.inertia)
        allowed = _MAX_DRIFT * (jnp.abs(factors.inertia) + jnp.abs(factors.response))
        stale = wanted & ~(reuse & jnp.all(drift < allowed))
        return only_if(stale, factorise, factors), stale


class Simplified(_Factorised):
    """The simplified Newton iteration, with one sm×sm matrix."""

    def divergence_test(self, s: int) -> DivergenceTest:
        return DivergenceTest(rate=0.8, headroom=10.0)

    def blank_inverse(self, s: int, y: Array) -> Array:
        return jnp.zeros((s * y.size, s * y.size), y.dtype)

    def invert(self, J: Jacobian, products: Array) -> Array:
        return inverse(shifted(J.mass, jnp.kron(J.tables.x.T.astype(products.dtype), products)))

    def apply(self, J: Jacobian, factors: Factors, eta: Array) -> Array:
        return product(eta.reshape(1, -1), factors.inverse).reshape(eta.shape)


class Blended(_Factorised):
    """The blended iteration (Brugnano and Magherini, 2002), with one m×m matrix for any s."""

    def divergence_test(self, s: int) -> DivergenceTest:
        # Its worst contraction tends to 1 as s grows: 0.13 at s = 2, 0.78 at s = 20.
        return DivergenceTest(rate=1 - 1 / (4 + s / 3), headroom=10.0 * 2**s)

    def blank_inverse(self, s: int, y: Array) -> Tree:
        return jnp.zeros((y.size, y.size), y.dtype)

    def invert(self, J: Jacobian, products: Array) -> Tree:
        return inverse(shifted(J.mass, J.tables.rho.astype(products.dtype) * products))

    def apply(self, J: Jacobian, factors: Tree, eta: Array) -> Array:
        blend = product(J.tables.blend, eta)
        return self.theta(J, factors, blend + weighted(J.mass, self.theta(J, factors, eta - blend)))

    def theta(self, J: Jacobian, factors: Tree, rows: Array) -> Array:
        """Return Θ = (M − ρhJ)⁻¹ times each row."""
        return product(rows, factors.inverse)


@dataclasses.dataclass(frozen=True)
class BlendedOnBand(Blended):
    """The blended iteration for a banded J."""

    width: int
    native: Callable[[Callable], Callable]  # Wraps its loops over the rows before they compile.

    def blank_inverse(self, s: int, y: Array) -> banded.LDU:
        band = jnp.zeros((y.size, self.width), y.dtype)
        return banded.LDU(band, jnp.ones_like(y), band)

    def seeds(self, y: Array) -> Array:
        return banded.seeds(self.width, y)

    def invert(self, J: Jacobian, products: Array) -> banded.LDU:
        return self.native(banded.factorise)(J.tables.rho.astype(products.dtype) * products)

    def theta(self, J: Jacobian, factors: Factors, rows: Array) -> Array:
        return self.native(banded.substitute)(factors.inverse, rows)


class BlendedByUser(Blended):
    """The blended iteration with the user's `linear_solve`. All that it keeps is the state at which
    to call that."""

    def blank(self, s: int, y: Array) -> Array:
        return jnp.zeros_like(y)

    def refresh(
        self, J: Jacobian, factors: Tree, y: Array, reuse: Array, wanted: Array
    ) -> tuple[Tree, Array]:
        return y, jnp.asarray(False)

    def theta(self, J: Jacobian, factors: Array, rows: Array) -> Array:
        return jax.vmap(lambda v: J.solve(factors, v))(rows)


def shifted(mass: Array | None, matrix: Array) -> Array:
    """Return I⊗Mᵀ − `matrix`."""
    if mass is None:
        return jnp.eye(len(matrix), dtype=matrix.dtype) - matrix
    return jnp.kron(jnp.eye(len(matrix) // len(mass), dtype=matrix.dtype), mass.T) - matrix
