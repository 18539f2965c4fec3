"""The equation of one step of HBVM(k,s), from the paper's §5:

    γ = 𝒫ᵀΩ f(t + c h, y + h ℐ γ, z),    and then    y_next = y + h γ₀.

γ has a row for each of the s Legendre coefficients of y′, and a column for each component of y.
For M y′ = f, the left side is M times each row.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._inspect.closure import Closure
from .._inspect.noise import with_noise
from .coefficients import Coefficients
from .linalg import eps_of, product
from .mass import Consistent, Mass, consistent, slope


class Equation(NamedTuple):
    """That of a step. Its tangent and its adjoint have the same form, with a linear f."""

    rule: Coefficients
    f: Callable[[Array], Array]  # The k stages -> the slopes there.
    y: Array  # One row.
    h: Array
    forcing: Array | None = None  # Only a derivative has one.
    mass: Array | None = None


def weighted(mass: Array | None, rows: Array) -> Array:
    """M times each row."""
    return rows if mass is None else product(rows, mass.T)


def residual(equation: Equation, gamma: Array) -> Array:
    """η = γ − 𝒫ᵀΩ f(y + h ℐ γ), which is zero at the solution."""
    rule, f, y, h, forcing, mass = equation
    stages = y + h * product(rule.integrals, gamma)
    eta = weighted(mass, gamma) - product(rule.projection, f(stages))
    return eta if forcing is None else eta - forcing


class Constant(NamedTuple):
    """A z that is held, as a function of time."""

    z: Any

    def __call__(self, t: Array) -> Any:
        return self.z


class Field(NamedTuple):
    """y′ = f(t, y, z) between two samples, on flat states, with t counted from the first."""

    f: Closure
    linear_solve: Closure | None
    start: Array
    held: Any  # t -> z, as a pytree
    integrand: Closure | None = None
    switches: Any = None  # Those of f and the integrand, if they have any.
    levels: Array | None = None  # At which they are locked.
    mass: Mass | None = None  # If it is singular.
    noise: Array | None = None  # In ε, if it is to round otherwise than f does.

    def __call__(self, t: Array, y: Array) -> Array:
        if self.noise is not None:
            return with_noise(self._replace(noise=None).__call__, self.noise, t, y)
        if self.levels is not None:
            return self.switches.locked(self, t, y, 0)
        return self.f(self.start + t, y, self.held(t))

    def accrual(self, t: Array, y: Array) -> Array:
        """The integrand."""
        if self.noise is not None:
            return with_noise(self._replace(noise=None).accrual, self.noise, t, y)
        if self.levels is not None:
            return self.switches.locked(self, t, y, 1)
        assert self.integrand is not None
        return self.integrand(self.start + t, y, self.held(t))

    def with_accrual(self, of_y: Array, t: Array, y: Array) -> Array:
        return jnp.concatenate([of_y, *([self.accrual(t, y)] if self.integrand else [])])

    def rates(self, t: Array, y: Array) -> Array:
        """f, and then any integrand."""
        return self.with_accrual(self(t, y), t, y)

    def slope(self, t: Array, y: Array) -> Array:
        """y′, which is f unless there are constraints."""
        return self(t, y) if self.mass is None else slope(self.mass, self.__call__, t, y)

    def consistent(self, t: Array, y: Array, wanted: Array | bool = True) -> Consistent:
        assert self.mass is not None
        return consistent(self.mass, self.__call__, self.start, t, y, wanted)


class Step(NamedTuple):
    field: Field
    t: Array
    y: Array
    h: Array

    @property
    def mass(self) -> Array | None:
        """A step with no length cannot meet a constraint, and its γ has no effect."""
        if (mass := self.field.mass) is None:
            return None
        return jnp.where(self.h == 0, jnp.eye(self.y.size, dtype=self.y.dtype), mass.matrix)

    def made_consistent(self) -> "Step":
        """A switch may have just moved a constraint."""
        if self.field.mass is None or self.field.levels is None:
            return self
        return self._replace(y=self.field.consistent(self.t, self.y).y)


def equation_of(rule: Coefficients, step: Step, f: Callable = Field.__call__) -> Equation:
    times = _node_times(rule, step)

    def slopes(stages: Array) -> Array:
        return step.field.f.map(functools.partial(f, step.field), times, stages)

    return Equation(rule, slopes, step.y[None], step.h.astype(step.y.dtype), mass=step.mass)


def increment(step: Step, gamma: Array) -> Array:
    """y_next − y."""
    return step.h.astype(gamma.dtype) * gamma[0]


def accrued(rule: Coefficients, step: Step, gamma: Array) -> Array:
    """h times the Legendre coefficients of the integrand. The first is its integral."""
    field, h = step.field, step.h.astype(gamma.dtype)
    assert field.integrand is not None
    stages = step.y[None] + h * product(rule.integrals, gamma)
    return h * product(
        rule.projection, field.integrand.map(field.accrual, _node_times(rule, step), stages)
    )


def size_of_times(step: Step) -> Array:
    """The rounding of a time within the step is in proportion to this."""
    return jnp.abs(step.field.start) + jnp.abs(step.t) + jnp.abs(step.h)


def _node_times(rule: Coefficients, step: Step) -> Array:
    """t + c h. A node at an end of the step moves a rounding error inwards: f may jump there."""
    times = step.t + step.h * jnp.asarray(rule.nodes, step.h.dtype)
    inwards = (rule.nodes < 1e-30).astype(times.dtype) - (rule.nodes == 1).astype(times.dtype)
    if not isinstance(inwards, Array) and not inwards.any():
        return times
    margin = jnp.minimum(
        2 * eps_of(step.y) * size_of_times(step), jnp.abs(step.h) / 1024
    ) * jnp.sign(step.h)
    return times + lax.stop_gradient(margin) * inwards
