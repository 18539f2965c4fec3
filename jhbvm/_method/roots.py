"""A root of a function, by a damped Newton's method, and its implicit derivative.

One search serves the constraints of a mass matrix, advanced arguments and periodic orbits. Its
`Damping` says which trial points to accept, and where to try next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.rules import with_tangent
from .._inspect.closure import Closure
from .._trees import Tree, add, choose, jvp_along, zeros
from .linalg import eps_of, inverse, product, times, tiny_of

# If a map's own error could move its fixed point by this fraction, there may be none, or many.
_MAX_UNCERTAINTY = 1e-2

# x -> (its value, whether that is good, a report)
Function = Callable[[Array], tuple[Array, Array, Tree]]


class RootFound(NamedTuple):
    """The end of a search."""

    x: Array
    found: Array
    jacobian: Array  # The Jacobian of the function at x. It has no derivative.
    inverse: Array
    report: Tree  # Made from the function's reports, by the damping.
    all_were_good: Array  # Whether every point that was tried had a good value and a Jacobian.


class _Iterate(NamedTuple):
    """A point at which the function has been evaluated."""

    x: Array
    value: Array
    jacobian: Array
    scale: Array  # The size by which each component is judged.


class _Searching(NamedTuple):
    """The state between two evaluations."""

    best: _Iterate
    trial: Array  # The next point.
    damping: Array
    state: Tree  # Whatever else the damping needs to remember.
    found: Array
    is_going: Array
    evaluations: Array
    report: Tree


class Damping(NamedTuple):
    """A rule for the search."""

    first: float  # The damping to start with.
    start: Callable[[Array], Tree]  # From the guess to its own first state.
    # (the search, the new iterate, whether that is good, its report, what counts as small)
    advance: Callable[..., _Searching]
    end: Callable[[_Searching, Array], tuple[Array, Array]]  # -> x, and the inverse Jacobian there


def find_root(
    fn: Closure, guess: Array, accuracy: Array | float, wanted: Array | bool, damping: Damping
) -> RootFound:
    """Search for a root of fn, which has the relative `accuracy`. The result has no derivative."""
    small = jnp.maximum(eps_of(guess) ** 0.5, accuracy)

    def try_next(state: tuple[_Searching, Array]) -> tuple[_Searching, Array]:
        old, all_were_good = state
        jacobian, value, is_good, report = with_jacobian(fn, old.trial)
        new = _Iterate(old.trial, value, jacobian, scale=jnp.abs(old.trial) + jnp.abs(guess))
        search = damping.advance(old, new, is_good, report, small)
        all_were_good &= is_good & jnp.isfinite(jacobian).all()
        return search._replace(evaluations=old.evaluations + 1), all_were_good

    ones = jnp.ones_like(guess)
    start = _Searching(
        best=_Iterate(guess, ones, jnp.diag(ones), ones),
        trial=guess,
        damping=jnp.full((), damping.first, guess.dtype),
        state=damping.start(guess),
        found=jnp.asarray(False),
        is_going=jnp.asarray(wanted),
        evaluations=jnp.zeros((), int),
        report=zeros(fn.result_types[2]),
    )
    end, all_were_good = lax.while_loop(
        lambda x: x[0].is_going, try_next, (start, jnp.asarray(True))
    )
    x, matrix = damping.end(end, guess)
    return RootFound(x, end.found, end.best.jacobian, matrix, end.report, all_were_good)


def fixed_point_of(fn: Function, guess: Array, accuracy: Array, wanted: Array) -> RootFound:
    """Solve x = fn(x) for an x that is isolated. It is implicitly differentiable, and is the guess
    if none is found. The reports of fn are added up."""
    traced = Closure.of(less_image(fn), guess)
    root = find_root(*lax.stop_gradient((traced, guess, accuracy)), wanted, BY_HALVING)
    found = root.found & is_well_posed(root, accuracy)
    x = jnp.where(found, root.x, guess)
    return root._replace(x=implicit_root(traced, x, jnp.where(found, root.inverse, 0)), found=found)


def less_image(fn: Function) -> Function:
    """Return the function x − fn(x)."""

    def difference(x: Array) -> tuple[Array, Array, Tree]:
        image, is_good, report = fn(x)
        return x - image, is_good, report

    return difference


def implicit_root(fn: Closure, root: Array, matrix: Array) -> Array:
    """Return a root of fn as a differentiable function of what fn closes over. `matrix` is
    (∂fn/∂x)⁻¹ there."""
    return with_tangent(root, _tangent, (fn, matrix))


def with_jacobian(fn: Function, x: Array) -> tuple[Array, Array, Array, Tree]:
    """Return the Jacobian of fn's value at x, followed by all three of its results."""

    def with_all(x: Array) -> tuple[Array, Tree]:
        results = fn(x)
        return results[0], results

    jacobian, rest = jax.jacfwd(with_all, has_aux=True)(x)
    return jacobian, *rest


def is_well_posed(root: RootFound, accuracy: Array) -> Array:
    """Return whether a root of x − map(x) is isolated, for a map with this relative accuracy. It
    goes by the diagonal of |A⁻¹||A|, which does not depend on the units of the components."""
    identity = jnp.eye(root.x.size, dtype=root.x.dtype)
    sizes = identity + jnp.abs(identity - root.jacobian.T)
    return jnp.max(jnp.sum(jnp.abs(root.inverse) * sizes, axis=1)) * accuracy < _MAX_UNCERTAINTY


def _tangent(x: Array, args: Tree, moving: Tree) -> Array:
    """Solve (∂fn/∂x) dx = −d fn, with the inverse that the search left."""
    fn, matrix = args
    return lax.custom_linear_solve(
        jax.linearize(lambda x: fn(x)[0], x)[1],
        -jvp_along(lambda fn: fn(x)[0], fn, moving[0])[1],
        solve=lambda _, v: times(matrix, v),
        transpose_solve=lambda _, v: times(matrix.T, v),
    )


# The search gives up after so many evaluations, or at this part of Newton's step.
_MOST_HALVED, _LEAST_LENGTH = 60, 2.0**-12


def _halve(
    old: _Searching, new: _Iterate, is_good: Array, report: Tree, small: Array
) -> _Searching:
    """Take Newton's step, halved until Deuflhard's natural monotonicity test accepts it."""
    (old_correction, old_inverse, small_ones), is_first = old.state, old.evaluations == 0
    matrix = inverse(new.jacobian)
    correction = times(matrix, new.value)
    # A component that is a millionth of the largest is judged as if it were no smaller.
    scale = new.scale + 1e-6 * jnp.max(new.scale) + tiny_of(new.scale)
    is_small = jnp.all(jnp.abs(correction) <= small * scale)
    before = jnp.max(jnp.abs(old_correction) / old.best.scale)
    after = jnp.max(jnp.abs(times(old_inverse, new.value)) / old.best.scale)
    is_better = is_good & (is_first | is_small | (after < before)) & jnp.isfinite(correction).all()
    best = choose(is_better, new._replace(scale=scale + jnp.abs(correction)), old.best)
    state = choose(
        is_better, (correction, matrix, jnp.where(is_small, small_ones + 1, 0)), old.state
    )
    length = jnp.where(is_better, 1, jnp.where(is_first, 0, old.damping / 2))
    # The first small correction makes x right, and the second is taken with the right Jacobian.
    found = state[2] >= 2
    is_going = ~found & (length >= _LEAST_LENGTH) & (old.evaluations + 1 < _MOST_HALVED)
    trial, report = best.x - length * state[0], add(old.report, report)
    return _Searching(best, trial, length, state, found, is_going, old.evaluations, report)


# The fastest, for a root that is isolated. It adds up the reports.
BY_HALVING = Damping(
    first=1.0,
    start=lambda x: (jnp.zeros_like(x), jnp.eye(x.size, dtype=x.dtype), jnp.zeros((), int)),
    advance=_halve,
    end=lambda search, guess: (jnp.where(search.found, search.trial, guess), search.state[1]),
)

_MOST_SHIFTED = 100  # The search gives up after this many evaluations.
# The shift is a fraction of the largest singular value.
_FIRST_SHIFT, _LESS, _MORE, _MOST_SHIFT = 1e-3, 0.2, 4.0, 1e3


def _shift(
    old: _Searching, new: _Iterate, is_good: Array, report: Tree, small: Array
) -> _Searching:
    """Take Levenberg and Marquardt's step towards a fixed point, for a value of x − map(x)."""
    scale = new.scale + jnp.abs(new.x - new.value)
    small, is_first = 10 * small, old.evaluations == 0
    new = new._replace(scale=scale + jnp.where(scale.any(), 1e-3 * jnp.max(scale), 1))
    before, after = (jnp.linalg.norm(x.value / old.best.scale) for x in (old.best, new))
    is_better = is_good & jnp.isfinite(new.jacobian).all() & (is_first | (after < before))
    best, has_started = choose(is_better, new, old.best), is_better | ~is_first
    shift = jnp.maximum(old.damping * jnp.where(is_better, _LESS, _MORE), small)
    correction, is_root = _shifted_correction(best, shift, small)
    found = is_root & has_started
    is_settled = found & ~is_first & ~(after < before / 2)  # It goes on down to the noise.
    is_going = has_started & (shift < _MOST_SHIFT) & ~is_settled & (old.evaluations < _MOST_SHIFTED)
    report = choose(is_first | is_better, report, old.report)
    return _Searching(
        best, best.x - correction, shift, None, found, is_going, old.evaluations, report
    )


def _shifted_correction(point: _Iterate, shift: Array, small: Array) -> tuple[Array, Array]:
    """Return the correction, and whether the point is a root. It is if, in each singular direction,
    either Newton's correction is small, or the direction is null and the value is small."""
    scale = point.scale
    left, strengths, right = jax.scipy.linalg.svd(point.jacobian * scale[None] / scale[:, None])
    parts = product((point.value / scale)[None], left)[0]
    is_null = strengths <= small * strengths[0]
    gains = jnp.where(is_null, 0, strengths / (strengths**2 + (shift * strengths[0]) ** 2))
    is_root = jnp.all(jnp.abs(parts) <= small * jnp.where(is_null, 1, strengths))
    return scale * product((gains * parts)[None], right)[0], is_root


# Fixed points fill a curve whenever the equation conserves something. Newton's steps then slide far
# along that curve, and these do not. It keeps the report from the best point.
BY_SHIFTING = Damping(
    first=_FIRST_SHIFT / _LESS,
    start=lambda x: None,
    advance=_shift,
    end=lambda search, guess: (search.best.x, inverse(search.best.jacobian)),
)
