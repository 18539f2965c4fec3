"""Solve γ = G(γ) to round-off: by plain sweeps while they contract fast, else preconditioned.

γ has one row for each Legendre coefficient and one column for each component of the state.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing import trees
from .._tracing.trees import Tree
from .image import Image, Sweeps, on_gamma
from .linalg import irregular
from .noise import finite_or_zero, size_of, survey


class Patience(NamedTuple):
    """Give up when corrections rise above a bar that falls by `rate` in each sweep, and is never
    more than `headroom` times the latest. They may grow at first, even when they converge."""

    rate: float
    headroom: float


# At a slower rate, plain sweeps cost more than a Jacobian does.
HASTY = Patience(rate=0.5, headroom=32.0)
# A correction that has stopped shrinking is round-off only if it is within this many ε.
_STALL = 16.0
# Enough to reach round-off at the slowest rate that any `Patience` allows.
_MAX_SWEEPS = 1000
# On a small system the test for convergence costs half as much as a sweep.
_BLOCK = 2
_FROM_GUESS, _FROM_ZERO = 1, 3  # Stages of a rescue.


class Preconditioner(NamedTuple):
    """An approximate inverse of I − G′."""

    patience: Patience
    # (factors, γ, whether to reuse, whether wanted) -> (factors that suit γ, whether they are new)
    refresh: Callable[[Tree, Array, Array, Array], tuple[Tree, Array]]
    apply: Callable[[Tree, Array], Array]  # (factors, residual) -> correction


class Equation(NamedTuple):
    """The last four are in the units of γ, with an entry for each component."""

    image: Image  # G
    preconditioner: Preconditioner | None
    stiff_gain: float | None  # ‖G′‖ past which plain sweeps fail. None: never try them.
    background: Array  # The size of what γ is added to, which sets the rounding noise.
    aim: Array  # Corrections below this no longer matter.
    tolerable: Array  # A stall below this will do, as a last resort.


class Memo(NamedTuple):
    """What one solve passes on to the next."""

    factors: Tree
    stiff: Array


class Root(NamedTuple):
    gamma: Array
    change: Array  # The size of the last correction.
    converged: Array
    defined: Array  # Whether G was finite where the iteration began.
    rescued: Array  # Whether plain sweeps were not enough.
    sweeps: Array
    factorisations: Array


def find_root(equation: Equation, guess: Array, memo: Memo, wanted: Array) -> tuple[Root, Memo]:
    if equation.stiff_gain is None:
        return _rescue(equation, guess, _untried(guess), memo, wanted)
    aim = equation.aim + _eps(guess) * size_of(equation.image.forcing)
    root = _iterate(equation.image.sweeps(guess), aim, HASTY, wanted & ~memo.stiff)
    return _rescue(equation, guess, root, memo, wanted)


def _untried(guess: Array) -> Root:
    no, zero = jnp.asarray(False), jnp.zeros((), int)
    change = jnp.full(guess.shape[1], jnp.inf, guess.dtype)
    return Root(
        guess, change, converged=no, defined=~no, rescued=no, sweeps=zero, factorisations=zero
    )


class _Progress(NamedTuple):
    parts: list[Array]
    change: Array
    error: Array  # The largest correction, in units of its own component's round-off.
    error_bar: Array
    change_bar: Array
    sweeps: Array
    going: Array


def _iterate(sweeps: Sweeps, aim: Array, patience: Patience, wanted: Array) -> Root:
    """Sweep until each component's correction is round-off, or until patience runs out."""
    eps, rate, aims = _eps(aim), patience.rate**_BLOCK, jnp.split(aim, len(sweeps.first))

    def again(_: Array, latest: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        return latest[1], sweeps.sweep(latest[1])

    def compare(before: Array, after: Array, aim: Array) -> tuple[Array, Array]:
        change = sweeps.weight / sweeps.roundings * size_of(after - before)
        return change, jnp.max(change / (eps * sweeps.weight * size_of(after) + aim))

    def advance(old: _Progress) -> _Progress:
        before, after = lax.fori_loop(0, _BLOCK, again, (old.parts,) * 2, unroll=sweeps.is_short)
        changes, errors = zip(*map(compare, before, after, aims), strict=True)
        error = functools.reduce(jnp.maximum, errors)
        largest = jnp.sum(functools.reduce(jnp.add, changes))
        stalled = (error >= old.error) & (error <= _STALL)
        # Either measure shows progress. The relative one stands still while a disturbance spreads
        # into components that were zero; the absolute one cannot see the small components.
        on_course = (error < old.error_bar) | (largest < old.change_bar)
        return _Progress(
            parts=after,
            change=jnp.hstack(changes),
            error=error,
            error_bar=rate * _least(old.error_bar, patience.headroom * error),
            change_bar=rate * _least(old.change_bar, patience.headroom * largest),
            sweeps=old.sweeps + _BLOCK,
            going=(error > 1) & ~stalled & on_course & (old.sweeps < _MAX_SWEEPS),
        )

    huge, zero = jnp.full((), jnp.inf, aim.dtype), jnp.zeros((), int)
    start = _Progress(sweeps.first, jnp.full_like(aim, jnp.inf), huge, huge, huge, zero, wanted)
    end = lax.while_loop(lambda progress: progress.going, advance, start)
    return _untried(sweeps.gamma(end.parts))._replace(
        change=end.change,
        converged=end.error <= _STALL,
        defined=(end.sweeps > _BLOCK) | ~jnp.isnan(end.error),
        sweeps=end.sweeps,
    )


def _rescue(
    equation: Equation, guess: Array, root: Root, memo: Memo, wanted: Array
) -> tuple[Root, Memo]:
    """Precondition from the guess with the factors at hand, then from zero with fresh ones.
    Before each attempt and after the last, see whether the root in hand only stalled on noise."""
    image, preconditioner = equation.image, equation.preconditioner
    if preconditioner is None:
        return root, memo

    def advance(carry: tuple[Array, Root, Memo]) -> tuple[Array, Root, Memo]:
        stage, root, memo = carry
        is_attempt = (stage == _FROM_GUESS) | (stage == _FROM_ZERO)
        start = jnp.where(is_attempt, jnp.where(stage == _FROM_GUESS, guess, 0), root.gamma)
        found = survey(image.__call__, start, equation.background, equation.aim, verify=~is_attempt)
        factors, is_fresh = preconditioner.refresh(
            memo.factors, start, stage == _FROM_GUESS, is_attempt
        )
        noise = found.noise[None] / len(guess) * irregular(guess.shape, guess.dtype, offset=1)
        aim = equation.aim + finite_or_zero(size_of(preconditioner.apply(factors, noise)))

        def sweep(parts: list[Array]) -> list[Array]:
            (gamma,) = parts
            correction = preconditioner.apply(factors, gamma - image(gamma))
            # The jitter of large components can swamp the tiny ones that they feed, as far from a
            # point source. So the last attempt holds still those that have reached round-off.
            is_jitter = size_of(correction) <= _STALL * (_eps(gamma) * size_of(gamma) + aim)
            return [gamma - jnp.where(((stage == _FROM_ZERO) & is_jitter)[None], 0, correction)]

        new = _iterate(
            on_gamma([start], sweep, is_short=False), aim, preconditioner.patience, is_attempt
        )
        # An ill-conditioned iteration amplifies rounding, and loses up to a quarter of the digits.
        lost = _eps(guess) ** 0.75 * (size_of(new.gamma) + equation.background)
        is_close = jnp.all(new.change - (_STALL * aim + lost + equation.tolerable) <= 0)
        new = new._replace(converged=new.converged | is_close, rescued=is_attempt)
        root = trees.choose(is_attempt, new, root._replace(converged=found.is_root))._replace(
            sweeps=root.sweeps + new.sweeps + found.evaluations,
            factorisations=root.factorisations + is_fresh.astype(int),
        )
        is_stiff = new.converged & (found.gain > (equation.stiff_gain or 0.0))
        return stage + 1, root, Memo(factors, jnp.where(is_attempt, is_stiff, memo.stiff))

    def is_going(carry: tuple[Array, Root, Memo]) -> Array:
        return wanted & ~carry[1].converged & (carry[0] <= _FROM_ZERO + 1)

    first = jnp.where(root.sweeps > 0, _FROM_GUESS - 1, _FROM_GUESS)
    return lax.while_loop(is_going, advance, (first, root, memo))[1:]


def _least(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)  # Unlike `minimum`, one instruction.


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)
