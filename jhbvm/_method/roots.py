"""A root of a function, by a damped Newton's method, and its implicit derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import with_tangent
from .._inspect.closure import Closure
from .._status import work
from .._trees import Tree, choose, jvp_along
from .linalg import eps_of, inverse, times, tiny_of

_MAX_EVALUATIONS = 60
_LEAST_DAMPING = 2.0**-12
# Components this far below the largest are judged as if they were no smaller.
_SCALE_FLOOR = 1e-6
# If a map's own error could move its fixed point by this fraction, there may be none, or many.
_MAX_UNCERTAINTY = 1e-2

# x -> (value, whether that is good, work)
Function = Callable[[Array], tuple[Array, Array, Tree]]


class Root(NamedTuple):
    x: Array  # The guess, if none was found.
    found: Array
    jacobian: Array
    inverse: Array
    work: Array


class _Search(NamedTuple):
    x: Array
    correction: Array  # Newton's, at x.
    jacobian: Array
    inverse: Array
    scale: Array
    damping: Array
    small_corrections: Array
    evaluations: Array
    work: Array


def fixed_point(fn: Function, guess: Array, accuracy: Array, wanted: Array) -> Root:
    """Solve x = fn(x), where fn has the relative `accuracy`. x is implicitly differentiable."""
    traced = Closure.of(less_image(fn), guess)
    root = root_near(*lax.stop_gradient((traced, guess, accuracy)), wanted)
    identity = jnp.eye(guess.size, dtype=guess.dtype)
    found = root.found & is_well_posed(identity - root.jacobian, root.inverse, accuracy)
    x = jnp.where(found, root.x, guess)
    return root._replace(x=implicit_root(traced, x, jnp.where(found, root.inverse, 0)), found=found)


def less_image(fn: Function) -> Function:
    """x − fn(x)"""

    def residual(x: Array) -> tuple[Array, Array, Tree]:
        image, is_good, report = fn(x)
        return x - image, is_good, report

    return residual


def implicit_root(fn: Closure, root: Array, matrix: Array) -> Array:
    """`root`, as a function of what fn closes over. `matrix` is (∂fn/∂x)⁻¹ there."""
    return with_tangent(root, _tangent, (fn, matrix))


def with_jacobian(fn: Function, x: Array) -> tuple[Array, Array, Array, Tree]:
    def with_all(x: Array) -> tuple[Array, Tree]:
        results = fn(x)
        return results[0], results

    jacobian, rest = jax.jacfwd(with_all, has_aux=True)(x)
    return jacobian, *rest


def is_well_posed(jacobian: Array, matrix: Array, accuracy: Array) -> Array:
    """For a fixed point of a map with this Jacobian J, where `matrix` is the inverse of A = I − J.
    It goes by the diagonal of |A⁻¹||A|, which does not depend on the units of the components."""
    sizes = jnp.eye(len(matrix), dtype=matrix.dtype) + jnp.abs(jacobian.T)
    return jnp.max(jnp.sum(jnp.abs(matrix) * sizes, axis=1)) * accuracy < _MAX_UNCERTAINTY


def _tangent(x: Array, args: Tree, moving: Tree) -> Array:
    """Solve (∂fn/∂x) dx = −d fn, with the inverse that the search left."""
    fn, matrix = args
    return lax.custom_linear_solve(
        jax.linearize(lambda x: fn(x)[0], x)[1],
        -jvp_along(lambda fn: fn(x)[0], fn, moving[0])[1],
        solve=lambda _, v: times(matrix, v),
        transpose_solve=lambda _, v: times(matrix.T, v),
    )


def _is_converged(search: _Search) -> Array:
    """The first small correction makes x right, and the second is taken with the right Jacobian."""
    return search.small_corrections >= 2


def root_near(fn: Function, guess: Array, accuracy: Array | float, wanted: Array) -> Root:
    """With no derivative. It is damped by Deuflhard's natural monotonicity test."""
    small = jnp.maximum(eps_of(guess) ** 0.5, accuracy)

    def try_next(old: _Search) -> _Search:
        x = old.x - old.damping * old.correction
        jacobian, residual, is_good, spent = with_jacobian(fn, x)
        matrix = inverse(jacobian)
        correction = times(matrix, residual)
        scale = jnp.abs(x) + jnp.abs(guess)
        scale += _SCALE_FLOOR * jnp.max(scale) + tiny_of(scale)
        is_small = jnp.all(jnp.abs(correction) <= small * scale)
        before = jnp.max(jnp.abs(old.correction) / old.scale)
        after = jnp.max(jnp.abs(times(old.inverse, residual)) / old.scale)
        is_better = (old.evaluations == 0) | is_small | (after < before)
        new = old._replace(
            x=x,
            correction=correction,
            jacobian=jacobian,
            inverse=matrix,
            scale=scale + jnp.abs(correction),
            damping=jnp.ones_like(old.damping),
            small_corrections=jnp.where(is_small, old.small_corrections + 1, 0),
        )
        shorter = old._replace(damping=jnp.where(old.evaluations == 0, 0, old.damping / 2))
        chosen = choose(is_good & is_better & jnp.all(jnp.isfinite(correction)), new, shorter)
        return chosen._replace(evaluations=old.evaluations + 1, work=old.work + spent)

    def is_running(search: _Search) -> Array:
        has_hope = (search.damping >= _LEAST_DAMPING) & (search.evaluations < _MAX_EVALUATIONS)
        return wanted & has_hope & ~_is_converged(search)

    zero, identity = jnp.zeros((), int), jnp.eye(guess.size, dtype=guess.dtype)
    start = _Search(
        x=guess,
        correction=jnp.zeros_like(guess),
        jacobian=identity,
        inverse=identity,
        scale=jnp.ones_like(guess),
        damping=jnp.ones((), guess.dtype),
        small_corrections=zero,
        evaluations=zero,
        work=work(),
    )
    end = lax.while_loop(is_running, try_next, start)
    found = _is_converged(end)
    x = jnp.where(found, end.x - end.correction, guess)
    return Root(x, found, end.jacobian, end.inverse, end.work)
