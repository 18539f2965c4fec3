"""The fixed point of a map that is itself a solve, such as the value of an advanced argument."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import with_tangent
from .._inspect.closure import Closure
from .._method.linalg import eps_of, inverse, product, tiny_of
from .._status import work
from .._trees import Tree, choose, jvp_along

_MAX_EVALUATIONS = 60
_LEAST_DAMPING = 2.0**-12
# Components this far below the largest are judged as if they were no smaller.
_SCALE_FLOOR = 1e-6
# If the map's own error could move the fixed point by this fraction, there may be none, or many.
_MAX_UNCERTAINTY = 1e-2

# x -> (image, (whether it is good, work))
Map = Callable[[Array], tuple[Array, tuple[Array, Array]]]


class FixedPoint(NamedTuple):
    x: Array
    found: Array
    work: Array


class _Search(NamedTuple):
    x: Array
    correction: Array  # Newton's, at x.
    inverse: Array
    scale: Array
    damping: Array
    is_well_posed: Array
    small_corrections: Array
    evaluations: Array
    work: Array


def fixed_point(fn: Map, guess: Array, accuracy: Array, wanted: Array) -> FixedPoint:
    """Solve x = fn(x), where fn has the relative `accuracy`. x is implicitly differentiable."""
    traced = Closure.of(fn, guess)
    search = _search(*lax.stop_gradient((traced, guess, accuracy)), wanted)
    found = _is_converged(search) & search.is_well_posed
    root = jnp.where(found, search.x - search.correction, lax.stop_gradient(guess))
    x = implicit_root(traced, root, jnp.where(found, search.inverse, 0))
    return FixedPoint(x, found, search.work)


def implicit_root(fn: Closure, root: Array, matrix: Array) -> Array:
    """`root`, as a function of what fn closes over. `matrix` is (I − ∂fn/∂x)⁻¹ there."""
    return with_tangent(root, _tangent, (fn, matrix))


def with_jacobian(fn: Map, x: Array) -> tuple[Array, Array, Array, Array]:
    def with_image(x: Array) -> tuple[Array, Tree]:
        image, report = fn(x)
        return image, (image, *report)

    jacobian, rest = jax.jacfwd(with_image, has_aux=True)(x)
    return jacobian, *rest


def is_well_posed(jacobian: Array, matrix: Array, accuracy: Array) -> Array:
    """By the diagonal of |A⁻¹||A|, which does not depend on the units of the components."""
    sizes = jnp.eye(len(matrix), dtype=matrix.dtype) + jnp.abs(jacobian.T)
    return jnp.max(jnp.sum(jnp.abs(matrix) * sizes, axis=1)) * accuracy < _MAX_UNCERTAINTY


def _tangent(x: Array, args: Tree, moving: Tree) -> Array:
    """Solve (I − ∂fn/∂x) dx = d fn, with the inverse that the search left."""
    fn, matrix = args
    slope = jax.linearize(lambda x: fn(x)[0], x)[1]
    return lax.custom_linear_solve(
        lambda v: v - slope(v),
        jvp_along(lambda fn: fn(x)[0], fn, moving[0])[1],
        solve=lambda _, v: product(v[None], matrix.T)[0],
        transpose_solve=lambda _, v: product(v[None], matrix)[0],
    )


def _is_converged(search: _Search) -> Array:
    """The first small correction makes x right, and the second is taken with the right Jacobian."""
    return search.small_corrections >= 2


def _search(fn: Map, guess: Array, accuracy: Array, wanted: Array) -> _Search:
    """Newton's method, damped by Deuflhard's natural monotonicity test."""
    small = jnp.maximum(eps_of(guess) ** 0.5, accuracy)
    identity = jnp.eye(guess.size, dtype=guess.dtype)

    def try_next(old: _Search) -> _Search:
        x = old.x - old.damping * old.correction
        jacobian, image, is_good, spent = with_jacobian(fn, x)
        matrix, residual = inverse(identity - jacobian), (x - image)[None]
        correction = product(residual, matrix.T)[0]
        scale = jnp.abs(x) + jnp.abs(guess)
        scale += _SCALE_FLOOR * jnp.max(scale) + tiny_of(scale)
        is_small = jnp.all(jnp.abs(correction) <= small * scale)
        before = jnp.max(jnp.abs(old.correction) / old.scale)
        after = jnp.max(jnp.abs(product(residual, old.inverse.T)[0]) / old.scale)
        is_better = (old.evaluations == 0) | is_small | (after < before)
        new = old._replace(
            x=x,
            correction=correction,
            inverse=matrix,
            scale=scale + jnp.abs(correction),
            damping=jnp.ones_like(old.damping),
            is_well_posed=is_well_posed(jacobian, matrix, accuracy),
            small_corrections=jnp.where(is_small, old.small_corrections + 1, 0),
        )
        shorter = old._replace(damping=jnp.where(old.evaluations == 0, 0, old.damping / 2))
        chosen = choose(is_good & is_better & jnp.all(jnp.isfinite(correction)), new, shorter)
        return chosen._replace(evaluations=old.evaluations + 1, work=old.work + spent)

    def is_running(search: _Search) -> Array:
        has_hope = (search.damping >= _LEAST_DAMPING) & (search.evaluations < _MAX_EVALUATIONS)
        return wanted & has_hope & ~_is_converged(search)

    zero, one = jnp.zeros((), int), jnp.ones((), guess.dtype)
    start = _Search(
        x=guess,
        correction=jnp.zeros_like(guess),
        inverse=identity,
        scale=jnp.ones_like(guess),
        damping=one,
        is_well_posed=zero > 0,
        small_corrections=zero,
        evaluations=zero,
        work=work(),
    )
    return lax.while_loop(is_running, try_next, start)
