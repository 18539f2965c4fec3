"""Newton's iteration γ ← γ − Pη, where P is a preconditioner, for steps that are stiff.

It starts from the guess, with the factors at hand, and failing that from zero, with fresh ones.
An iteration that stalls close to a root is resumed once, with the round-off measured right there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._trees import Tree
from .equation import Equation, residual
from .iteration import STALL, DivergenceTest, Root, iterate, on_gamma
from .linalg import eps_of, finite_or_zero, irregular, size_of
from .preconditioners import Jacobian, Preconditioner
from .roundoff import measure_round_off

_STARTS = 2  # The guess, and zero.


class Accuracy(NamedTuple):
    """What is asked of γ, in its own units, with an entry for each component."""

    background: Array  # The size of what γ is added to, which sets the round-off.
    negligible: Array  # Corrections below this no longer matter.
    tolerable: Array  # A stall below this will do, as a last resort.


class Reuse(NamedTuple):
    """What one step passes on to the next, with a row for each equation that a step solves."""

    factors: Tree
    stiff: Array  # Whether fixed-point iteration would fail.


class Search(NamedTuple):
    root: Root
    reuse: Reuse
    factorisations: Array
    starts: Array  # How many Newton's iteration has made.
    resume: Array  # Whether its next attempt goes on from `root`.


def newton(
    make_equation: Callable[[], Equation],
    J: Jacobian,
    preconditioner: Preconditioner,
    test: DivergenceTest,
    accuracy: Accuracy,
    guess: Array,
    search: Search,
    row: Array | int,
    wanted: Array,
) -> Search:
    """Go on with `search`, unless it has converged: then nothing is set up. `row` is of `reuse`."""
    eps = eps_of(guess)

    def attempt(old: Search) -> Search:
        equation = make_equation()
        rule = equation.rule
        start = jnp.where(old.resume, old.root.gamma, jnp.where(old.starts == 0, guess, 0))
        round_off = measure_round_off(equation, start, *accuracy[:2], thorough=old.resume)
        is_root = old.resume & round_off.is_root
        factors = trees.read_row(old.reuse.factors, row)
        factors, is_fresh = preconditioner.refresh(
            rule, J, factors, J.state(start), old.resume | (old.starts == 0), ~is_root
        )
        noise = round_off.floor[None] / len(start) * irregular(start.shape, start.dtype, seed=1)
        floor = finite_or_zero(size_of(preconditioner.apply(rule, J, factors, noise)))
        negligible = accuracy.negligible + floor

        def update(gamma: Array) -> Array:
            correction = preconditioner.apply(rule, J, factors, residual(equation, gamma))
            # The round-off of large components can swamp the tiny ones that they feed, as far from
            # a point source. So later attempts hold still those that have converged.
            has_converged = size_of(correction) <= STALL * (eps * size_of(gamma) + negligible)
            return gamma - jnp.where(((old.starts > 0) & has_converged)[None], 0, correction)

        new = iterate(on_gamma(start, update), negligible, test, ~is_root)
        # An ill-conditioned iteration amplifies rounding, and loses up to a quarter of the digits.
        lost = eps**0.75 * (size_of(new.gamma) + accuracy.background)
        is_close = jnp.all(new.correction - (STALL * negligible + lost + accuracy.tolerable) <= 0)
        converged = is_root | new.converged | is_close
        root = new._replace(
            correction=trees.choose(is_root, old.root.correction, new.correction),
            converged=converged,
            iterations=old.root.iterations + new.iterations + round_off.evaluations,
        )
        # Fixed-point iteration contracts by h‖J‖ times the radius, and the gain is about h‖J‖/2.
        is_stiff = converged & (round_off.gain * jnp.asarray(rule.radius, start.dtype) > 0.5)
        return Search(
            root=root,
            reuse=trees.write_row(old.reuse, row, Reuse(factors, is_stiff)),
            factorisations=old.factorisations + is_fresh.astype(int),
            starts=old.starts + (~old.resume).astype(int),
            resume=~old.resume & has_stalled(root, accuracy),
        )

    def is_running(search: Search) -> Array:
        return wanted & ~search.root.converged & (search.resume | (search.starts < _STARTS))

    return lax.while_loop(is_running, attempt, search)


def has_stalled(root: Root, accuracy: Accuracy) -> Array:
    """Whether an iteration that did not converge got at least a quarter of the digits, in norm."""
    size = jnp.max(size_of(root.gamma) + accuracy.background)
    return jnp.max(root.correction) < eps_of(size) ** 0.25 * size
