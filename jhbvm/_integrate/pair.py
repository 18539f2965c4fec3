"""Solve a step, and then from there its reference: the solution that measures its error.

Each has its own fixed-point iteration, which is short. They share one copy of Newton's, which is
long and seldom runs: a loop takes them in turn, with the step's arrays padded to the larger size.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._method.coefficients import coefficients, stacked
from .._method.equation import Step, equation_of
from .._method.method import Method
from .._method.newton import Accuracy, Reuse, newton
from .._method.preconditioners import Jacobian
from .._method.step import Solved, by_fixed_point, outcome
from .._trees import Tree
from .error_estimate import reference_for


def solve_with_reference(
    method: Method, step: Step, asked: list[Accuracy], guess: Array, reuse: Reuse, wanted: Array
) -> tuple[Solved, Array, Reuse]:
    """The step, with the work and the status of both. Then the reference's γ."""
    schemes = method.scheme, reference_for(method.scheme)
    own, finer = (equation_of(coefficients(scheme), step) for scheme in schemes)
    first = by_fixed_point(method, own, guess, asked[0].negligible, wanted & ~reuse.stiff[0])
    first, guess = first._replace(gamma=_padded(first.gamma)), _padded(guess)
    may_contract = first.converged & ~reuse.stiff[1]
    second = by_fixed_point(method, finer, first.gamma, asked[1].negligible, may_contract)
    needs_newton = wanted & ~second.converged
    # Copies: JAX remembers the type that it gave an array, even if 64-bit mode has changed since.
    rules = jax.tree.map(lambda x: x.astype(step.h.dtype), stacked(schemes))

    def finish(state: Tree) -> Tree:
        _, row, (first, second), reuse = state
        rule = trees.read_row(rules, row)
        accuracy, start, root = trees.choose(
            row == 0, (asked[0], guess, first), (asked[1], first.gamma, second)
        )
        equation, J = equation_of(rule, step), Jacobian(rule, step)
        root, reuse = newton(method, equation, J, accuracy, start, root, reuse, True, row)
        roots = trees.choose(row == 0, (root, second), (first, root))
        return (row == 0) & root.converged, row + 1, roots, reuse

    if method.has_newton:
        start = (needs_newton, first.converged.astype(int), (first, second), reuse)
        *_, (first, second), reuse = lax.while_loop(lambda state: state[0], finish, start)
    both = first._replace(
        gamma=first.gamma[:-1],
        correction=first.correction + second.correction,
        converged=first.converged & second.converged,
        defined=first.defined & second.defined,
        work=first.work + second.work,
    )
    return outcome(step, both, needs_newton), second.gamma, reuse


def _padded(gamma: Array) -> Array:
    return jnp.pad(gamma, ((0, 1), (0, 0)))
