"""Solve an adaptive step and its reference, and measure its error against the tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._method.equation import Step, increment
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.newton import Reuse
from .._method.step import Solved, accuracy_for
from .._status import succeeded
from .error_estimate import Tolerance, error_ratio, integrated, solve_with_reference

# An error within this many last corrections of the iteration is round-off: f is the difference of
# much larger terms. Past this many tolerances, steps shrink all the same.
_CORRECTIONS, _MOST_ROUND_OFF = 8, 100
# With no atol, an error within this many times the rounding of f is allowed, or if Newton's
# iteration has measured that, this many times its bound.
_ROUNDINGS, _BOUNDS = 16, 4
# The reference needs only enough digits to measure the error: this part of what is allowed.
REFERENCE_ACCURACY = 0.05
_HUGE = 1e30  # The error in a component that has no size yet may overflow, and that is no failure.


class Allowance(NamedTuple):
    """The error that one step may make. Each array has an entry for y, and then any integral."""

    tolerance: Tolerance
    fraction: Array  # Of the period, which the step covers.
    near: Array  # So small a change cannot matter to a switch.
    rounding: Array | None = None  # Of f, if the user gave no atol.


class Judged(NamedTuple):
    solved: Solved
    reuse: Reuse
    error: Array  # In units of what is allowed, and infinite on failure.
    is_exact: Array  # Whether it is negligible inside the step too.
    gap: Array  # The error itself, in each component of y.
    sizes: Array  # Of y and of any integral, in this step.


def judged(
    method: Method,
    step: Step,
    allowance: Allowance,
    start: tuple[Array, Reuse, Array],
    peak_of_integral: Array | None,
    bound_inside: bool,
) -> Judged:
    """`start` has the guess, the factors at hand, and whether the step is wanted."""
    ((rtol, atol), fraction, near, rounding), count = allowance, step.y.size
    tolerance, h = Tolerance(rtol, atol[:count]), step.h.astype(step.y.dtype)
    rough = REFERENCE_ACCURACY * tolerance.for_step(jnp.abs(step.y), fraction)
    asked = [accuracy_for(step, eps_of(h) * tolerance.atol, 4 * rough), accuracy_for(step, rough)]
    of_slope = 0.0 if rounding is None else 4 * rounding[:count]
    solved, finer, reuse = solve_with_reference(method, step, asked, of_slope, *start)

    size = jnp.maximum(jnp.abs(step.y), jnp.abs(step.y + increment(step, solved.gamma)))
    floor = _CORRECTIONS * solved.correction
    if rounding is None:
        floor = jnp.minimum(floor, _MOST_ROUND_OFF * tolerance.at(size))
    else:  # A stiff step damps most of the rounding, and Newton's iteration finds what is left.
        undamped = _ROUNDINGS * jnp.abs(h) * rounding[:count]
        damped = jnp.minimum(undamped, near[:count]) + _BOUNDS * solved.rounding
        floor = jnp.maximum(floor, jnp.where(solved.used_newton, damped, undamped))
    allowed = jnp.maximum(tolerance.for_step(size, fraction), floor)
    both = h * solved.gamma, h * finer
    error = error_ratio(*both, allowed, size, bound_inside)
    is_exact = error_ratio(*both, allowed, size, True) <= REFERENCE_ACCURACY
    gap = jnp.abs(both[1][0] - both[0][0])
    sizes = jnp.maximum(size, gap)
    if peak_of_integral is not None:
        own, finer, total = integrated(method.scheme, step, (solved.gamma, finer), peak_of_integral)
        allowed = Tolerance(rtol, atol[count:]).for_step(total, fraction)
        allowed += 0 if rounding is None else _ROUNDINGS * jnp.abs(h) * rounding[count:]
        error = jnp.maximum(error, error_ratio(own, finer, allowed, total, inside=False))
        sizes = jnp.append(sizes, jnp.maximum(total, jnp.abs(finer[0])))
    error = jnp.where(
        succeeded(solved.status) & ~jnp.isnan(error), jnp.minimum(error, _HUGE), jnp.inf
    )
    return Judged(solved, reuse, error.astype(float), is_exact, gap, sizes)
