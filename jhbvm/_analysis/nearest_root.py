"""A fixed point near a guess, even where fixed points fill a curve.

They do whenever the equation conserves something, as the paper's Hamiltonian form does. Newton's
matrix is then singular, and its steps slide far along the curve. Levenberg and Marquardt's do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inspect.closure import Closure
from .._method.linalg import eps_of, inverse, product
from .._method.roots import Function, implicit_root, is_well_posed, less_image, with_jacobian
from .._trees import Tree, choose, zeros

_MAX_EVALUATIONS = 100
# Damping is a fraction of the largest singular value.
_FIRST_DAMPING, _LESS, _MORE, _MOST_DAMPING = 1e-3, 0.2, 4.0, 1e3
_SCALE_FLOOR = 1e-3  # Of the largest component.


class NearestRoot(NamedTuple):
    x: Array
    map: Closure
    jacobian: Array  # Of the map, there. It has no derivative.
    found: Array
    isolated: Array  # If not, the derivative of x means nothing.
    report: Tree  # The last thing that the map returned with its image of the guess.


class _Point(NamedTuple):
    x: Array
    residual: Array
    jacobian: Array
    scale: Array


class _Search(NamedTuple):
    best: _Point
    trial: Array
    damping: Array
    evaluations: Array
    found: Array
    going: Array
    report: Tree


def nearest_root(fn: Function, guess: Array, accuracy: Array) -> NearestRoot:
    """Solve x = fn(x), where fn has the relative `accuracy`. x is implicitly differentiable."""
    traced = Closure.of(fn, guess)
    search = _search(*lax.stop_gradient((traced, guess, accuracy)))
    x, jacobian = search.best.x, search.best.jacobian
    matrix = inverse(jnp.eye(x.size, dtype=x.dtype) - jacobian)
    isolated = search.found & is_well_posed(jacobian, matrix, accuracy)
    x = implicit_root(Closure.of(less_image(traced), x), x, jnp.where(isolated, matrix, 0))
    return NearestRoot(x, traced, jacobian, search.found, isolated, search.report)


def _search(fn: Function, guess: Array, accuracy: Array) -> _Search:
    small = 10 * jnp.maximum(eps_of(guess) ** 0.5, accuracy)

    def try_next(old: _Search) -> _Search:
        jacobian, image, is_good, report = with_jacobian(fn, old.trial)
        scale = jnp.abs(old.trial) + jnp.abs(image) + jnp.abs(guess)
        scale += jnp.where(scale.any(), _SCALE_FLOOR * jnp.max(scale), 1)
        new = _Point(old.trial, old.trial - image, jacobian, scale)
        before, after = (jnp.linalg.norm(p.residual / old.best.scale) for p in (old.best, new))
        is_first = old.evaluations == 0
        is_better = is_good & jnp.isfinite(jacobian).all() & (is_first | (after < before))
        best = choose(is_better, new, old.best)
        damping = jnp.maximum(old.damping * jnp.where(is_better, _LESS, _MORE), small)
        correction, found = _correction(best, damping, small)
        found &= is_better | ~is_first
        is_settled = found & ~is_first & ~(after < before / 2)  # Go on to the noise.
        has_hope = (is_better | ~is_first) & (damping < _MOST_DAMPING)
        going = has_hope & ~is_settled & (old.evaluations < _MAX_EVALUATIONS)
        report = choose(is_first, report, old.report)
        return _Search(
            best, best.x - correction, damping, old.evaluations + 1, found, going, report
        )

    ones, no = jnp.ones_like(guess), jnp.asarray(False)
    blank = _Point(guess, ones, jnp.diag(0 * ones), ones)
    damping, report = ones[0] * _FIRST_DAMPING / _LESS, zeros(jax.eval_shape(fn, guess)[2])
    start = _Search(blank, guess, damping, jnp.zeros((), int), no, ~no, report)
    return lax.while_loop(lambda search: search.going, try_next, start)


def _correction(point: _Point, damping: Array, small: Array) -> tuple[Array, Array]:
    """Also whether the point is a root: in each singular direction, either Newton's correction is
    small, or the direction is null and the residual is."""
    scale = point.scale
    matrix = jnp.eye(scale.size, dtype=scale.dtype) - point.jacobian * scale[None] / scale[:, None]
    left, strengths, right = jax.scipy.linalg.svd(matrix)
    parts = product((point.residual / scale)[None], left)[0]
    is_null = strengths <= small * strengths[0]
    gains = jnp.where(is_null, 0, strengths / (strengths**2 + (damping * strengths[0]) ** 2))
    is_root = jnp.all(jnp.abs(parts) <= small * jnp.where(is_null, 1, strengths))
    return scale * product((gains * parts)[None], right)[0], is_root
