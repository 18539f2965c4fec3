"""M y′ = f with a singular M: some combinations of the equations are constraints, 0 = g(t, y).

The index is 1 if they fix all of y that M y leaves open (Hairer and Wanner, VI.1). A step needs
only M itself. What is here is for the places where no step is taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import derivative_only
from .._inspect.closure import Closure
from .._status import Status, first_failure
from .linalg import eps_of, finite_or_zero, inverse, product, times
from .roots import BY_HALVING, find_root, implicit_root

_ROUNDINGS = 64  # A difference within this many roundings counts as none.

Function = Callable[[Array, Array], Array]  # f(t, y)


class Mass(NamedTuple):
    """A singular mass matrix. Each row is zero in one of its last two fields, so that no constraint
    is lost in a larger sum."""

    matrix: Array
    differential: Array  # Combines the equations into independent ones that contain y′.
    algebraic: Array  # Combines them into the constraints, which do not.

    @classmethod
    def of(cls, matrix: Array) -> "Mass":
        """Split a matrix into its differential and algebraic parts. The derivatives are for changes
        that keep its rank."""
        balanced, units = _balanced(matrix)
        rows, is_null = _left_singular_vectors(lax.stop_gradient(balanced))
        differential, algebraic = jnp.where(is_null, 0, rows), jnp.where(is_null, rows, 0)
        # As M changes, the constraints must turn so as to keep y′ out.
        turn = product(product(algebraic, balanced), jnp.linalg.pinv(balanced, _rank_rtol(matrix)))
        return cls(matrix, differential / units.T, (algebraic - derivative_only(turn)) / units.T)


def is_singular(matrix: Array) -> Array:
    """Return whether a matrix is singular to within rounding, whatever the units of its rows."""
    return _left_singular_vectors(_balanced(lax.stop_gradient(matrix))[0])[1].any()


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """Return the matrix with each equation in its own units, and those units. A picofarad beside a
    henry is not zero."""
    units = lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1, keepdims=True))
    units = jnp.where(units == 0, 1, units)
    return matrix / units, units


def _rank_rtol(matrix: Array) -> float:
    return 4 * len(matrix) * eps_of(matrix)


def _left_singular_vectors(matrix: Array) -> tuple[Array, Array]:
    """Return the left singular vectors as rows, and whether the singular value of each is zero."""
    left, values, _ = jax.scipy.linalg.svd(matrix)
    rows = jnp.where(jnp.abs(left.T) > 4 * eps_of(matrix), left.T, 0)
    return rows, (values <= _rank_rtol(matrix) * values[0])[:, None]


class _Linearised(NamedTuple):
    """The differential equations, with the constraints differentiated once: matrix·y′ = rates."""

    matrix: Array
    rates: Array
    terms: Array  # The size of the terms that were added up for each entry of `matrix`.
    drift: Array  # ∂g/∂t, the rate at which the constraints change by themselves.


def _linearised(mass: Mass, f: Function, t: Array, y: Array) -> _Linearised:
    """Return the linear system that y′ satisfies at a consistent state."""

    def along(seed: Array) -> tuple[Array, Array]:
        return jax.jvp(f, (t, y), (seed[0].astype(t.dtype), seed[1:]))

    values, columns = lax.map(along, jnp.eye(y.size + 1, dtype=y.dtype))
    # The differential equations need no derivative, and must not spread one that is infinite.
    columns = jnp.where(mass.algebraic.any(axis=0)[None], columns, 0)
    kept, jacobian = product(mass.differential, mass.matrix), columns[1:].T
    drift = times(mass.algebraic, columns[0])
    return _Linearised(
        matrix=kept + product(mass.algebraic, jacobian),
        rates=times(mass.differential, values[0]) - drift,
        terms=jnp.abs(kept) + product(jnp.abs(mass.algebraic), jnp.abs(jacobian)),
        drift=drift,
    )


def slope(mass: Mass, f: Function, t: Array, y: Array) -> Array:
    """Return y′ at a consistent state."""
    matrix, rates, *_ = _linearised(mass, f, t, y)
    solver = inverse(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(
        lambda v: times(matrix, v),
        rates,
        solve=lambda _, v: times(solver, v),
        transpose_solve=lambda _, v: times(solver.T, v),
    )


class Consistent(NamedTuple):
    """The result of a search for a state that meets the constraints."""

    y: Array  # If none was found, this is the state as it was.
    status: Array
    residual: Array  # How far the given state was from meeting the constraints.


def consistent(
    mass: Mass, f: Function, start: Array, t: Array, y: Array, wanted: Array | bool
) -> Consistent:
    """Find the state near y that has the same M y, and meets the constraints. t counts from
    `start`."""

    def defect(x: Array) -> tuple[Array, Array, None]:
        moved = times(mass.differential, times(mass.matrix, x - y))
        return moved + times(mass.algebraic, f(t, x)), jnp.asarray(True), None

    traced, field = Closure.of(defect, y), lax.stop_gradient(Closure.of(f, t, y))
    fixed, mass, t, start, y = lax.stop_gradient((traced, mass, t, start, y))
    root, found, _, solver, *_ = find_root(fixed, y, 0.0, jnp.asarray(wanted), BY_HALVING)
    there = _linearised(mass, field, t, root)
    gains = jnp.abs(inverse(there.matrix))
    # The diagonal of |A⁻¹||A| does not depend on the units of y or of the equations.
    is_regular = _ROUNDINGS * eps_of(y) * jnp.max(jnp.sum(gains * there.terms.T, axis=1)) < 1
    is_defined = jnp.isfinite(there.terms).all() & jnp.isfinite(field(t, root)).all()
    status = first_failure(
        (~is_defined, Status.NON_FINITE),
        (~is_regular, Status.HIGH_INDEX),
        (~found, Status.NO_CONSISTENT_STATE),
    )
    # A state that is consistent already keeps every bit, so that a solve can be resumed.
    of_time = (jnp.abs(start) + jnp.abs(t)).astype(y.dtype) * jnp.abs(finite_or_zero(there.drift))
    rounding = eps_of(y) * times(gains, times(there.terms, jnp.abs(y)) + of_time)
    root = jnp.where(jnp.all(jnp.abs(root - y) <= _ROUNDINGS * rounding), y, root)
    residual = jnp.max(
        jnp.abs(fixed(y)[0]) / jnp.max(jnp.abs(mass.algebraic + mass.differential), 1)
    )
    return Consistent(implicit_root(traced, root, solver), jnp.where(wanted, status, 0), residual)
