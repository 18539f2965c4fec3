"""Newton's iteration γ ← γ − Pη, where P is a preconditioner, for steps that are stiff.

It starts from the guess, with the factors at hand, and failing that from zero, with fresh ones.
An iteration that stalls close to a root is resumed once, with the round-off measured right there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._status import work
from .._trees import Tree, irregular, read_row, write_row
from .equation import Equation, residual
from .iteration import STALL, Root, iterate, on_gamma
from .linalg import eps_of, finite_or_zero, size_of
from .method import Method
from .preconditioners import Jacobian
from .roundoff import measure_round_off

_STARTS = 2  # The guess, and zero.
_FAR = 1e3


class Accuracy(NamedTuple):
    """What is asked of γ, in its own units, with an entry for each component."""

    background: Array  # The size of what γ is added to, which sets the round-off.
    negligible: Array  # Corrections below this no longer matter.
    tolerable: Array  # A stall below this will do, as a last resort.


class Reuse(NamedTuple):
    """What one step passes on to the next, with a row for each equation that a step solves."""

    factors: Tree
    stiff: Array  # Whether fixed-point iteration would fail.


def nothing_to_reuse(method: Method, s: int, y: Array, rows: int = 1) -> Reuse:
    blank = method.preconditioner.blank(s, y) if method.has_newton else None
    factors = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), blank)
    return Reuse(factors, stiff=jnp.zeros(rows, bool))


def newton(
    method: Method,
    equation: Equation,
    J: Jacobian,
    accuracy: Accuracy,
    guess: Array,
    root: Root,
    reuse: Reuse,
    wanted: Array | bool,
    row: Array | int = 0,
) -> tuple[Root, Reuse]:
    """Go on from the `root` that fixed-point iteration has left, if that has not converged."""
    P, eps = method.preconditioner, eps_of(guess)
    test, stalled = method.divergence_test(P.divergence_test(len(guess))), _stalled(root, accuracy)
    if not method.has_newton:
        will_do = stalled & method.patient  # It has converged before, so a stall is round-off.
        if method.shortens:  # It need not contract in a component that has died away.
            will_do = jnp.all(root.correction <= accuracy.tolerable)
        return root._replace(converged=root.converged | will_do), reuse

    def attempt(state: Tree) -> Tree:
        old, reuse, starts, resume = state
        start = jnp.where(resume, old.gamma, jnp.where(starts == 0, guess, 0))
        prepared, factors = method.tuning.prepare(equation), read_row(reuse.factors, row)
        round_off = measure_round_off(prepared, start, *accuracy[:2], thorough=resume)
        is_root = resume & round_off.is_root
        factors, is_fresh = P.refresh(J, factors, J.state(start), resume | (starts == 0), ~is_root)
        noise = round_off.floor[None] / len(start) * irregular(start.shape, start.dtype, seed=1)
        rounding = finite_or_zero(size_of(P.apply(J, factors, noise)))
        negligible = accuracy.negligible + rounding

        def update(gamma: Array) -> Array:
            correction = P.apply(J, factors, residual(prepared, gamma))
            # The round-off of large components can swamp the tiny ones that they feed, as far from
            # a point source. So later attempts hold still those that have converged.
            has_converged = size_of(correction) <= STALL * (eps * size_of(gamma) + negligible)
            return gamma - jnp.where(((starts > 0) & has_converged)[None], 0, correction)

        new = iterate(on_gamma(equation, start, update), negligible, test, ~is_root)
        # An ill-conditioned iteration amplifies rounding, and loses up to a quarter of the digits.
        lost = eps**0.75 * (size_of(new.gamma) + accuracy.background)
        is_close = jnp.all(new.correction - (STALL * negligible + lost + accuracy.tolerable) <= 0)
        trials = work(iterations=round_off.trials, evaluations=round_off.trials * len(J.rule.nodes))
        new = new._replace(
            correction=jnp.where(is_root, old.correction, new.correction),
            rounding=rounding,
            converged=(is_root | new.converged | is_close) & _is_near(start, new.gamma, accuracy),
            work=old.work + new.work + trials + work(factorisations=is_fresh),
        )
        # Fixed-point iteration contracts by h‖J‖ times the radius, and the gain is about h‖J‖/2.
        is_stiff = new.converged & (round_off.gain * J.rule.radius.astype(start.dtype) > 0.5)
        reuse = write_row(reuse, row, Reuse(factors, is_stiff))
        return new, reuse, starts + (~resume).astype(int), ~resume & _stalled(new, accuracy)

    def is_running(state: Tree) -> Array:
        root, _, starts, resume = state
        return wanted & ~root.converged & (resume | (starts < _STARTS))

    return lax.while_loop(is_running, attempt, (root, reuse, jnp.zeros((), int), stalled))[:2]


def _is_near(start: Array, gamma: Array, accuracy: Accuracy) -> Array:
    """Round-off is measured at the start, so one that is far larger than the root overstates it."""
    harmless = (accuracy.negligible + accuracy.tolerable) / eps_of(gamma)
    return jnp.all(size_of(start) <= _FAR * (size_of(gamma) + accuracy.background) + harmless)


def _stalled(root: Root, accuracy: Accuracy) -> Array:
    """Whether an iteration that did not converge got at least a quarter of the digits, in norm."""
    size = jnp.max(size_of(root.gamma) + accuracy.background)
    return jnp.max(root.correction) < eps_of(size) ** 0.25 * size
