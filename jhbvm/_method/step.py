"""Solve a step's equation: by fixed-point iteration while that contracts fast, else by Newton's."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._status import Status, first_failure, work
from .equation import Equation, Step, residual
from .iteration import STALL, Root, iterate
from .legendre import as_legendre, tables_of_pair
from .linalg import eps_of, size_of, tiny_of
from .method import Method
from .newton import Accuracy, Reuse, Unsolved
from .polynomial import increment
from .preconditioners import Jacobian

# A decayed component may still be computed from terms of its old size, with their rounding.
_ROUNDING_OF_PEAK = 16
_STALL_AT_ROUNDING = 2  # An iteration may stall at this many times the rounding of f.


class Reference(NamedTuple):
    """A request to solve the step in the finer basis too, so as to estimate its error."""

    accuracy: Accuracy
    rounding: Array | float  # Of f. Fixed-point iteration need not get below it.


class Solved(NamedTuple):
    """A step whose equation has been solved, or whose `status` says why not."""

    gamma: Array
    correction: Array  # How much the last iteration still moved y.
    used_newton: Array
    status: Array
    work: Array
    rounding: Array  # What the rounding of f does to y, if Newton's iteration has measured that.
    finer: Array | None = None  # The γ of the reference, if one was asked for.


def solve_step(
    method: Method,
    step: Step,
    accuracy: Accuracy,
    guess: Array,
    reuse: Reuse,
    wanted: Array,
    reference: Reference | None = None,
) -> tuple[Solved, Reuse]:
    """Find γ, with no derivative. Returns it, and what the next step can reuse.

    A step that is not `wanted` does no work, so that a batch need not wait for it.
    """
    tables = method.basis.tables(step.h)
    equation = Equation.of(tables, step)
    root = by_fixed_point(method, equation, guess, accuracy.negligible, wanted & ~reuse.stiff[0])
    unsolved = Unsolved(equation, Jacobian(tables, step), accuracy, guess, root)
    if reference is not None:
        return _with_reference(method, unsolved, reference, reuse, wanted)
    final, reuse = method.newton.solve(method.tuning.prepare, unsolved, reuse, wanted)
    return _outcome(unsolved.jacobian, final, used_newton=~root.converged), reuse


def by_fixed_point(
    method: Method, equation: Equation, guess: Array, negligible: Array, wanted: Array
) -> Root:
    """Iterate γ ← γ − η, if the method tries that at all. Returns the root, converged or not."""
    if not method.tries_fixed_point:
        no, unknown = jnp.asarray(False), jnp.full_like(negligible, jnp.inf)
        return Root(
            guess, unknown, converged=no, defined=~no, work=work(), rounding=jnp.zeros_like(unknown)
        )
    if equation.forcing is not None:  # It is added, and so rounded, in every iteration.
        negligible += eps_of(guess) * size_of(equation.forcing)
    iteration = method.tuning.fixed_point(method.tuning.prepare(equation), guess)
    return iterate(iteration, negligible, method.newton.takes_over_at, wanted)


def _with_reference(
    method: Method, own: Unsolved, reference: Reference, reuse: Reuse, wanted: Array
) -> tuple[Solved, Reuse]:
    """Finish a step along with its reference. The result has the work and the status of both."""
    basis, step, first = as_legendre(method.basis), own.jacobian.step, own.root
    converged = first.converged | _is_at_round_off(first, own.accuracy, reference.rounding)
    first = first._replace(gamma=padded(first.gamma), converged=converged)
    finer = Equation.of(basis.finer.tables(step.h), step)
    negligible = reference.accuracy.negligible + reference.rounding
    second = by_fixed_point(method, finer, first.gamma, negligible, converged & ~reuse.stiff[1])
    used_newton = wanted & ~second.converged
    # These are copies: JAX remembers the type that it gave an array, even if 64-bit mode changes.
    tables = jax.tree.map(lambda x: x.astype(step.h.dtype), tables_of_pair(basis))
    pair = (own.accuracy, first), (reference.accuracy, second)
    first, second, reuse = method.newton.solve_pair(
        method.tuning.prepare, tables, step, pair, (padded(own.guess), reuse, wanted)
    )
    both = Root(
        gamma=first.gamma[:-1],
        correction=first.correction + second.correction,
        converged=first.converged & second.converged,
        defined=first.defined & second.defined,
        work=first.work + second.work,
        rounding=jnp.maximum(first.rounding, second.rounding),
    )
    return _outcome(own.jacobian, both, used_newton)._replace(finer=second.gamma), reuse


def _is_at_round_off(root: Root, accuracy: Accuracy, rounding: Array | float) -> Array:
    """Return whether an iteration has stalled at the `rounding` of f, or at that of the largest
    component while well within the tolerance. No Jacobian is needed to confirm either."""
    eps = eps_of(root.gamma)
    of_largest = jnp.minimum(STALL * eps * jnp.max(accuracy.background), accuracy.tolerable)
    of_f = _STALL_AT_ROUNDING * rounding + STALL * (accuracy.negligible + eps * size_of(root.gamma))
    return jnp.all(root.correction <= of_largest) | jnp.all(root.correction <= of_f)


def padded(gamma: Array) -> Array:
    """Return Legendre coefficients with a zero for one more polynomial."""
    return jnp.pad(gamma, ((0, 1), (0, 0)))


def _outcome(J: Jacobian, root: Root, used_newton: Array) -> Solved:
    """Give a root its status, and run any `checkify.check` of f at its stages."""
    step = J.step
    if (checks := step.field.f.checks) is not None:
        field = step.field._replace(f=checks, levels=None)
        check = functools.partial(residual, Equation.of(J.tables, step._replace(field=field)))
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
    """Return what is asked of γ, given the errors in y that are negligible and tolerable."""
    size = jnp.abs(step.y)
    duration = jnp.maximum(jnp.abs(step.h).astype(size.dtype), tiny_of(size))
    # The compensated sum keeps what falls below the last bit of y, so go some way past that.
    negligible = negligible + eps_of(size) / 16 * size + below_all_components(size)
    tolerable = jnp.broadcast_to(tolerable, size.shape)
    return Accuracy(size / duration, negligible / duration + tiny_of(size), tolerable / duration)


def to_round_off(step: Step, peak: Array) -> Accuracy:
    """Ask for γ to round-off. `peak` is the largest that each component has been."""
    return accuracy_for(step, 0.0, _ROUNDING_OF_PEAK * eps_of(peak) * peak)


def below_all_components(size: Array) -> Array:
    """Return an error that leaves full precision to components as small as ε² of the largest."""
    return eps_of(size) ** 3 * jnp.max(size)
