"""Solve a step, and then from there its reference: the solution that measures its error.

Each has its own fixed-point iteration, which is short. They share one copy of Newton's, which is
long and seldom runs: a loop takes them in turn, with the step's arrays padded to the larger size.
"""

import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._method.coefficients import coefficients, stacked
from .._method.equation import Equation, Step, equation_of
from .._method.newton import Accuracy, Reuse, Search
from .._method.preconditioners import Jacobian
from .._method.step import Method, Solved, by_fixed_point, by_newton, outcome
from .._trees import Tree
from .error_estimate import reference_for


def solve_with_reference(
    method: Method,
    step: Step,
    accuracies: tuple[Accuracy, Accuracy],
    guess: Array,
    reuse: Reuse,
    wanted: Array,
) -> tuple[Solved, Array, Reuse]:
    """The step, with the work and the status of both. Then the reference's γ."""
    schemes = method.scheme, reference_for(method.scheme)
    own, finer = (equation_of(coefficients(scheme), step) for scheme in schemes)
    first = by_fixed_point(method, own, guess, accuracies[0].negligible, wanted & ~reuse.stiff[0])
    first = first._replace(gamma=_padded(first.gamma))
    may_contract = first.converged & ~reuse.stiff[1]
    second = by_fixed_point(method, finer, first.gamma, accuracies[1].negligible, may_contract)

    def finish(state: Tree) -> Tree:
        row, (first, second), search, _ = state

        def equation() -> Equation:
            return equation_of(trees.read_row(stacked(schemes), row), step)

        accuracy, start, root = trees.choose(
            row == 0, (accuracies[0], _padded(guess), first), (accuracies[1], first.gamma, second)
        )
        new = by_newton(
            method,
            equation,
            Jacobian(step),
            accuracy,
            start,
            root,
            search.reuse,
            row,
            jnp.asarray(True),
        )
        roots = trees.choose(row == 0, (new.root, second), (first, new.root))
        search = search._replace(
            reuse=new.reuse,
            factorisations=search.factorisations + new.factorisations,
            starts=search.starts + new.starts,
        )
        return row + 1, roots, search, (row == 0) & new.root.converged

    zero = jnp.zeros((), int)
    search = Search(None, reuse, factorisations=zero, starts=zero, resume=None)
    state = (first.converged.astype(int), (first, second), search, wanted & ~second.converged)
    if method.has_newton:
        _, (last, reference), search, _ = lax.while_loop(lambda state: state[3], finish, state)
    else:
        last, reference = first, second
    both = last._replace(
        gamma=last.gamma[:-1],
        correction=last.correction + reference.correction,
        converged=last.converged & reference.converged,
        defined=last.defined & reference.defined,
        iterations=last.iterations + reference.iterations,
    )
    evaluations = both.iterations * schemes[1].k - first.iterations * (schemes[1].k - schemes[0].k)
    return outcome(step, search._replace(root=both), evaluations), reference.gamma, search.reuse


def _padded(gamma: Array) -> Array:
    return jnp.pad(gamma, ((0, 1), (0, 0)))
