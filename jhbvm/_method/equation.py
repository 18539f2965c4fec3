"""The equation of one step of HBVM(k,s), from the paper's §5:

    γ = 𝒫ᵀΩ f(t + c h, y + h ℐ γ, z),    and then    y_next = y + h γ₀.

γ has a row for each of the s coefficients of y′, and a column for each component of y. For
M y′ = f, the left side is M times each row.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._trees import Record, irregular
from .basis import Basis, Tables
from .field import Field
from .linalg import eps_of, product


class Step(Record):
    """One step of length h, from y at the time t."""

    field: Field
    t: Array
    y: Array
    h: Array

    @property
    def factor(self) -> Array:
        """What multiplies ℐγ, in the dtype of y."""
        return self.h.astype(self.y.dtype)

    @property
    def origins(self) -> Array:
        """The states that hℐγ is added to: one row for all the nodes, or a row for each."""
        return self.y[None]

    @property
    def lead(self) -> Array | None:
        """How far each of the origins is from y, or None if they are y itself."""
        return None

    def nudged(self, nudge: Array) -> "Step":
        """Return the step with what it starts from changed by about this relative amount."""
        return self._replace(y=self.y * (1 + nudge * irregular(self.y.shape, nudge.dtype, seed=2)))

    @property
    def mass(self) -> Array | None:
        """The singular mass matrix, if there is one. A step with no length cannot meet a
        constraint, so it gets I."""
        if (mass := self.field.mass) is None:
            return None
        return jnp.where(self.h == 0, jnp.eye(self.y.size, dtype=self.y.dtype), mass.matrix)

    def made_consistent(self) -> "Step":
        """Return the step with y on its constraints, which a switch may have just moved."""
        if self.field.mass is None or self.field.levels is None:
            return self
        return self._replace(y=self.field.consistent(self.t, self.y).y)


class Equation(NamedTuple):
    """The equation of a step. Its tangent and its adjoint have the same form, with a linear f."""

    tables: Tables
    f: Callable[[Array], Array]  # From the k stages to the slopes there.
    y: Array  # The states that hℐγ is added to: one row for all the nodes, or a row for each.
    h: Array
    forcing: Array | None = None  # A constant on the right side, which only a derivative has.
    mass: Array | None = None

    @classmethod
    def of(cls, tables: Tables, step: Step, f: Callable = Field.__call__) -> "Equation":
        """Set up the equation of a step. `f(field, t, y)` may be another method of the field."""
        times = _node_times(tables, step)

        def slopes(stages: Array) -> Array:
            return step.field.f.map(functools.partial(f, step.field), times, stages)

        return cls(tables, slopes, step.origins, step.factor, mass=step.mass)


def stages_of(equation: Equation, gamma: Array, multiply: Callable = product) -> Array:
    """Return y + hℐγ, the states at the k nodes. `multiply` is the matrix product to use."""
    return equation.y + equation.h * multiply(equation.tables.integrals, gamma)


def right_side(equation: Equation, stages: Array, multiply: Callable = product) -> Array:
    """Return 𝒫ᵀΩ f at these stages, which is γ at the solution."""
    image = multiply(equation.tables.projection, equation.f(stages))
    return image if equation.forcing is None else image + equation.forcing


def residual(equation: Equation, gamma: Array) -> Array:
    """Return η = γ − 𝒫ᵀΩ f(y + h ℐ γ), which is zero at the solution."""
    return weighted(equation.mass, gamma) - right_side(equation, stages_of(equation, gamma))


def weighted(mass: Array | None, rows: Array) -> Array:
    """Return M times each row."""
    return rows if mass is None else product(rows, mass.T)


def polynomial_of(basis: Basis, step: Step, gamma: Array) -> Array:
    """Return the Legendre coefficients of y′ along a solved step, whatever its basis is."""
    return basis.polynomial(step.h, gamma, step.lead)


def accrued(basis: Basis, step: Step, gamma: Array) -> Array:
    """Return h times the Legendre coefficients of the integrand. The first is its integral."""
    field, equation = step.field, Equation.of(basis.tables(step.h), step)
    assert field.integrand is not None
    times, stages = _node_times(equation.tables, step), stages_of(equation, gamma)
    values = field.integrand.map(field.accrual, times, stages)
    return equation.h * product(basis.quadrature.projection, values)


def _node_times(tables: Tables, step: Step) -> Array:
    """Return t + c h. A node at an end of the step moves a rounding error inwards, since f may jump
    there."""
    times = step.t + step.h * jnp.asarray(tables.nodes, step.h.dtype)
    inwards = (tables.nodes < 1e-30).astype(times.dtype) - (tables.nodes == 1).astype(times.dtype)
    if not isinstance(inwards, Array) and not inwards.any():
        return times
    rounding = 2 * eps_of(step.y) * size_of_times(step)
    margin = jnp.minimum(rounding, jnp.abs(step.h) / 1024) * jnp.sign(step.h)
    return times + lax.stop_gradient(margin) * inwards


def size_of_times(step: Step) -> Array:
    """Return the size that the rounding of a time within the step is in proportion to."""
    return jnp.abs(step.field.start) + jnp.abs(step.t) + jnp.abs(step.h)
