"""The local error of a step, from a second solution with one more coefficient.

That reference is two orders better, so the difference is the error itself and no steps are wasted.
On a stiff mode, Gauss methods with s and s + 1 coefficients err with opposite signs, so the
difference sees what step doubling misses. Its Lobatto nodes include both ends of the step, so a
jump in f cannot hide outside the outermost nodes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._method.coefficients import Scheme, coefficients, norms, stacked
from .._method.equation import Step, accrued, equation_of
from .._method.iteration import STALL, Root
from .._method.linalg import eps_of, size_of, tiny_of
from .._method.method import Method
from .._method.newton import Accuracy, Reuse, newton
from .._method.preconditioners import Jacobian
from .._method.step import Solved, by_fixed_point, outcome
from .._trees import Tree, read_row

# Local errors add up, so a step gets a part of the tolerance: its part of the period, times this,
_SHARE = 0.25
# but no less than this, or a fast transient could never be crossed.
LEAST_SHARE = 0.005
# An estimate within this many ε of the state is rounding, and a smaller step would not help.
_ROUNDING = 4
_STALL_AT_ROUNDING = 2


def reference_for(scheme: Scheme) -> Scheme:
    finer = scheme._replace(s=scheme.s + 1, nodes="lobatto")
    if scheme.nodes == "radau":  # Lobatto IIIC, which is L-stable too.
        return finer._replace(k=scheme.k + 1, damped=True)
    # If both rules had an even number of nodes, they would agree on a jump near the middle.
    return finer._replace(k=scheme.k + 3)


def order_of(scheme: Scheme) -> int:
    return 2 * scheme.s - (scheme.nodes == "radau")


class Tolerance(NamedTuple):
    rtol: Array
    atol: Any

    def at(self, size: Array) -> Array:
        return self.atol + self.rtol * size + tiny_of(size)

    def for_step(self, size: Array, fraction: Array) -> Array:
        """What is allowed in a step across this fraction of the period."""
        share = jnp.maximum(_SHARE * fraction, LEAST_SHARE).astype(size.dtype)
        return jnp.maximum(share * self.at(size), _ROUNDING * eps_of(size) * size + tiny_of(size))


def error_ratio(own: Array, reference: Array, allowed: Array, size: Array, inside: bool) -> Array:
    """From hγ of each, the error in units of what is `allowed`. If `inside`, all along the step."""
    gap = jnp.abs(reference - _padded(own))
    # Below the rounding of the increment, only luck would decide how fast the steps grow.
    at_end = jnp.maximum(gap[0], eps_of(gap) * jnp.abs(own[0]))
    within = jnp.sum(gap / norms(len(gap)).astype(gap.dtype)[:, None], axis=0)  # |∫₀ᶜ P_j| ≤ 1/norm
    # Within the step the error is about the square root of that at its end. If it is more, the
    # step is not resolved, and the ends agree by accident or by symmetry.
    if not inside:
        within *= within / (size + allowed)
    return jnp.max(jnp.maximum(at_end, within) / allowed)


def integrated(scheme: Scheme, step: Step, gammas: Tree, peak: Array) -> tuple[Array, Array, Array]:
    """What an integral has in place of hγ, from γ of each. Then its size."""
    rules = coefficients(scheme), coefficients(reference_for(scheme))
    own, finer = (accrued(rule, step, gamma) for rule, gamma in zip(rules, gammas, strict=True))
    return own, finer, peak + size_of(own)


def solve_with_reference(
    method: Method,
    step: Step,
    asked: list[Accuracy],
    rounding: Array | float,
    guess: Array,
    reuse: Reuse,
    wanted: Array,
) -> tuple[Solved, Array, Reuse]:
    """The step, with the work and the status of both. Then the reference's γ. Fixed-point
    iteration need not get below the `rounding` of f.

    Each has its own fixed-point iteration, which is short. They share one copy of Newton's, which
    is long and seldom runs: a loop takes them in turn, with the step's arrays padded.
    """
    schemes = method.scheme, reference_for(method.scheme)
    own, finer = (equation_of(coefficients(scheme), step) for scheme in schemes)
    first = by_fixed_point(method, own, guess, asked[0].negligible, wanted & ~reuse.stiff[0])
    floor = STALL * (asked[0].negligible + eps_of(guess) * size_of(first.gamma))
    converged = first.converged | _is_at_round_off_in_norm(first, asked[0])
    converged |= jnp.all(first.correction <= _STALL_AT_ROUNDING * rounding + floor)
    first, guess = first._replace(gamma=_padded(first.gamma), converged=converged), _padded(guess)
    may_contract = first.converged & ~reuse.stiff[1]
    second = by_fixed_point(
        method, finer, first.gamma, asked[1].negligible + rounding, may_contract
    )
    needs_newton = wanted & ~second.converged
    # Copies: JAX remembers the type that it gave an array, even if 64-bit mode has changed since.
    rules = jax.tree.map(lambda x: x.astype(step.h.dtype), stacked(*schemes))

    def take_turn(state: Tree) -> Tree:
        row, (accuracy, root), other, start, wanted, reuse = state
        rule = read_row(rules, row)
        equation, J = equation_of(rule, step), Jacobian(rule, step)
        root, reuse = newton(method, equation, J, accuracy, start, root, reuse, wanted, row)
        return row + 1, other, (accuracy, root), root.gamma, root.converged, reuse

    if method.has_newton:
        start = jnp.zeros((), int), (asked[0], first), (asked[1], second), guess, wanted, reuse
        end = lax.while_loop(lambda state: needs_newton & (state[0] < 2), take_turn, start)
        _, (_, first), (_, second), _, _, reuse = end
    both = first._replace(
        gamma=first.gamma[:-1],
        correction=first.correction + second.correction,
        rounding=jnp.maximum(first.rounding, second.rounding),
        converged=first.converged & second.converged,
        defined=first.defined & second.defined,
        work=first.work + second.work,
    )
    solved = outcome(functools.partial(equation_of, method.rule), step, both, needs_newton)
    return solved, second.gamma, reuse


def _is_at_round_off_in_norm(root: Root, accuracy: Accuracy) -> Array:
    """A small component stalls at the rounding of the large ones that feed it. If that is well
    within the tolerance, no Jacobian is needed to confirm it."""
    round_off = STALL * eps_of(root.gamma) * jnp.max(accuracy.background)
    return jnp.all(root.correction <= jnp.minimum(round_off, accuracy.tolerable))


def _padded(gamma: Array) -> Array:
    return jnp.pad(gamma, ((0, 1), (0, 0)))
