"""The mass matrix. One that can be inverted only changes f. A singular one goes into the steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._driver.records import Problem
from .._inspect.closure import Closure
from .._jax import eval_context
from .._layout import Layout
from .._method.linalg import times
from .._method.mass import Mass, is_singular
from .._method.method import Method
from . import checks
from .method import HBVM


def check_mass(mass: Any, layout: Layout, method: HBVM | None) -> tuple[Any, bool]:
    """The matrix, and whether it is to be treated as singular. A traced one may be."""
    if mass is None:
        return None, False
    checks.instance(method, "method", HBVM, type(None))
    mass, size = checks.reals(mass, "mass"), layout.shown
    checks.dense_size(layout.size, "mass", "Use a smaller state.")
    if mass.shape != (size, size) and not (size == 1 and mass.ndim == 0):
        raise ValueError(
            f"mass must be a {size}×{size} matrix, with a row and a column for each real number in "
            f"y0, but has shape {mass.shape}. For a diagonal one, use jnp.diag."
        )
    if method is not None and method.linear_solve is not None:
        raise ValueError("linear_solve cannot be combined with mass. Drop one of them.")
    mass = mass.reshape(size, size).astype(layout.dtype)
    checks.holds(checks.is_finite, "mass must be finite, but is {}.", mass)
    is_suited = method is None or (
        method.quadrature == "radau" and method.iteration != "fixed_point"
    )
    if (known := checks.known(mass)) is None:
        return mass, is_suited
    with eval_context():
        singular = bool(_is_singular(known))
    if singular and not is_suited:
        raise ValueError(
            'A singular mass needs HBVM(s, s, quadrature="radau"), with an iteration other than '
            '"fixed_point". Use that, or leave method out.'
        )
    return mass, singular


_is_singular = jax.jit(is_singular)


def with_mass(
    problem: Problem, matrix: Array | None, method: Method
) -> tuple[Problem, Array | bool]:
    """Return the problem with the user's mass matrix in its equation, and whether that is valid."""
    if matrix is None:
        return problem, True
    matrix = jax.scipy.linalg.block_diag(matrix, jnp.eye(problem.layout.hidden, dtype=matrix.dtype))
    equation, is_finite = problem.equation, jnp.isfinite(matrix).all()
    if method.has_constraints:
        return problem._replace(equation=equation._replace(mass=Mass.of(matrix))), is_finite
    equation = equation._replace(f=_divided(jnp.linalg.inv(matrix), equation.f))
    return problem._replace(equation=equation), is_finite & ~is_singular(matrix)


def _divided(inverse: Array, f: Closure) -> Closure:
    def slope(*args: Array) -> Array:
        return times(inverse, f(*args))

    return Closure.of(slope, *f.types)._replace(checks=f.checks)
