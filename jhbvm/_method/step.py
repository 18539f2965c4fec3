"""Solve a step's equation: by fixed-point iteration while that contracts fast, else by Newton's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._status import Status, first_failure, work
from .equation import Equation, Step, equation_of, increment, residual
from .iteration import DivergenceTest, Root, iterate
from .linalg import eps_of, size_of, tiny_of
from .method import Method
from .newton import Accuracy, Reuse, newton
from .preconditioners import Jacobian

# At a slower rate, fixed-point iteration costs more than a Jacobian does.
_WORTH_NO_JACOBIAN = DivergenceTest(rate=0.5, headroom=32.0)
# A decayed component may still be computed from terms of its old size, with their rounding.
_ROUNDING_OF_PEAK = 16


class Solved(NamedTuple):
    gamma: Array
    correction: Array  # How much the last iteration still moved y.
    used_newton: Array
    status: Array
    work: Array
    rounding: Array  # What that of f does to y, if Newton's iteration has measured it.


def solve_step(
    method: Method, step: Step, accuracy: Accuracy, guess: Array, reuse: Reuse, wanted: Array
) -> tuple[Solved, Reuse]:
    """Find γ, with no derivative."""
    equation_at, J = functools.partial(equation_of, method.rule), Jacobian(method.rule, step)
    return solve_equation(method, equation_at, J, accuracy, guess, reuse, wanted)


def solve_equation(
    method: Method,
    equation_at: Callable[[Step], Equation],
    J: Jacobian,
    accuracy: Accuracy,
    guess: Array,
    reuse: Reuse,
    wanted: Array,
) -> tuple[Solved, Reuse]:
    """The same for any equation of that form, at the step of J."""
    equation = equation_at(J.step)
    first = by_fixed_point(method, equation, guess, accuracy.negligible, wanted & ~reuse.stiff[0])
    root, reuse = newton(method, equation, J, accuracy, guess, first, reuse, wanted)
    return outcome(equation_at, J.step, root, used_newton=~first.converged), reuse


def by_fixed_point(
    method: Method, equation: Equation, guess: Array, negligible: Array, wanted: Array
) -> Root:
    if not method.tries_fixed_point:
        no, unknown = jnp.asarray(False), jnp.full_like(negligible, jnp.inf)
        return Root(
            guess, unknown, converged=no, defined=~no, work=work(), rounding=jnp.zeros_like(unknown)
        )
    if equation.forcing is not None:  # It is added, and so rounded, in every iteration.
        negligible += eps_of(guess) * size_of(equation.forcing)
    iteration = method.tuning.fixed_point(method.tuning.prepare(equation), guess)
    test = _WORTH_NO_JACOBIAN if method.has_newton else method.divergence_test(_WORTH_NO_JACOBIAN)
    return iterate(iteration, negligible, test, wanted)


def outcome(
    equation_at: Callable[[Step], Equation], step: Step, root: Root, used_newton: Array
) -> Solved:
    if (checks := step.field.f.checks) is not None:
        field = step.field._replace(f=checks, levels=None)
        check = functools.partial(residual, equation_at(step._replace(field=field)))
        lax.cond(root.converged | ~root.defined, check, lambda gamma: gamma, root.gamma)
    overflowed = ~jnp.all(jnp.isfinite(step.y + increment(step, root.gamma)))
    status = first_failure(
        (~root.defined | (root.converged & overflowed), Status.NON_FINITE),
        (~root.converged, Status.NOT_CONVERGED),
    )
    h = jnp.abs(step.h).astype(step.y.dtype)
    return Solved(
        root.gamma, h * root.correction, used_newton, status, root.work, h * root.rounding
    )


def accuracy_for(step: Step, negligible: Any = 0.0, tolerable: Any = 0.0) -> Accuracy:
    """From errors in y."""
    size = jnp.abs(step.y)
    duration = jnp.maximum(jnp.abs(step.h).astype(size.dtype), tiny_of(size))
    # The compensated sum keeps what falls below the last bit of y, so go some way past that.
    negligible = negligible + eps_of(size) / 16 * size + below_all_components(size)
    tolerable = jnp.broadcast_to(tolerable, size.shape)
    return Accuracy(size / duration, negligible / duration + tiny_of(size), tolerable / duration)


def to_round_off(step: Step, peak: Array) -> Accuracy:
    """`peak` is the largest that each component has been."""
    return accuracy_for(step, 0.0, _ROUNDING_OF_PEAK * eps_of(peak) * peak)


def below_all_components(size: Array) -> Array:
    """An error that leaves full precision to components as small as ε² of the largest."""
    return eps_of(size) ** 3 * jnp.max(size)
