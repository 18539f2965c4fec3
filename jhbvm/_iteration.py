"""Solve γ = G(γ) to round-off: by plain sweeps while they contract fast, else preconditioned.

γ has one row for each Legendre coefficient and one column for each component of the state.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._linalg import irregular
from ._tracing import trees
from ._tracing.trees import Tree


class Patience(NamedTuple):
    """Give up when corrections rise above a bar that falls by `rate` in each sweep, and is never
    more than `headroom` times the latest. Corrections may grow at first, even when they converge."""

    rate: float
    headroom: float


# At a slower rate, plain sweeps cost more than a Jacobian does.
HASTY = Patience(rate=0.5, headroom=32.0)
# A correction that has stopped shrinking is round-off only if it is within this many ε.
_STALL = 16.0
# Enough to reach round-off at the slowest rate that any `Patience` allows.
_MAX_SWEEPS = 1000
# Rounding noise is measured by a perturbation this many times larger, so that it is not noise itself.
_AMPLIFICATION = 1024.0


class Preconditioner(Protocol):
    """An approximate inverse of I − G′."""

    @property
    def patience(self) -> Patience: ...

    def refresh(self, factors: Tree, gamma: Array, reuse: Array) -> tuple[Tree, Array]:
        """Factors that suit γ, and whether they had to be computed."""

    def apply(self, factors: Tree, residual: Array) -> Array: ...


class Equation(NamedTuple):
    """The last four are in the units of γ, with an entry for each component."""

    image: Callable[[Array], Array]  # G
    preconditioner: Preconditioner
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
    sweeps: Array
    factorisations: Array


def find_root(equation: Equation, guess: Array, memo: Memo, wanted: Array) -> tuple[Root, Memo]:
    if equation.stiff_gain is None:
        return _precondition(equation, guess, _untried(guess), memo, wanted)
    root = _iterate(equation.image, guess, equation.aim, HASTY, wanted & ~memo.stiff)

    def rescue(carry: tuple[Root, Memo]) -> tuple[Root, Memo]:
        root = trees.rarely(~memo.stiff, lambda root: _allow_for_noise(equation, root), carry[0])
        return _precondition(equation, guess, root, carry[1], ~root.converged)

    return trees.rarely(wanted & ~root.converged, rescue, (root, memo))


def _untried(guess: Array) -> Root:
    no, zero = jnp.asarray(False), jnp.zeros((), int)
    change = jnp.full(guess.shape[1], jnp.inf, guess.dtype)
    return Root(guess, change, converged=no, defined=~no, sweeps=zero, factorisations=zero)


class _Progress(NamedTuple):
    gamma: Array
    change: Array
    error: Array  # The largest correction, in units of its own component's round-off.
    error_bar: Array
    change_bar: Array
    sweeps: Array
    going: Array


def _iterate(
    sweep: Callable[[Array], Array], guess: Array, aim: Array, patience: Patience, wanted: Array
) -> Root:
    """Sweep until each component's correction is round-off, or until patience runs out."""
    eps = _eps(guess)

    def advance(old: _Progress) -> _Progress:
        gamma = sweep(old.gamma)
        change = _size(gamma - old.gamma)
        error, largest = jnp.max(change / (eps * _size(gamma) + aim)), jnp.max(change)
        stalled = (error >= old.error) & (error <= _STALL)
        # Either measure shows progress. The relative one stands still while a disturbance spreads
        # into components that were zero; the absolute one cannot see the small components.
        on_course = (error < old.error_bar) | (largest < old.change_bar)
        return _Progress(
            gamma=gamma,
            change=change,
            error=error,
            error_bar=patience.rate * lax.min(old.error_bar, patience.headroom * error),
            change_bar=patience.rate * lax.min(old.change_bar, patience.headroom * largest),
            sweeps=old.sweeps + 1,
            going=(error > 1) & ~stalled & on_course & (old.sweeps < _MAX_SWEEPS),
        )

    root, huge = _untried(guess), jnp.full((), jnp.inf, guess.dtype)
    start = _Progress(guess, root.change, huge, huge, huge, root.sweeps, wanted)
    end = lax.while_loop(lambda progress: progress.going, advance, start)
    return root._replace(
        gamma=end.gamma,
        change=end.change,
        converged=end.error <= _STALL,
        defined=(end.sweeps > 1) | ~jnp.isnan(end.error),
        sweeps=end.sweeps,
    )


def _precondition(
    equation: Equation, guess: Array, root: Root, memo: Memo, wanted: Array
) -> tuple[Root, Memo]:
    """Try from the guess with the factors at hand, then from zero with fresh ones."""
    image, preconditioner = equation.image, equation.preconditioner

    def attempt(carry: Tree) -> Tree:
        _, is_first, earlier, memo = carry
        start = jnp.where(is_first, guess, 0)
        factors, factorised = preconditioner.refresh(memo.factors, start, reuse=is_first)
        noise, gain = _rounding_noise(equation, start)
        aim = equation.aim + _finite(_size(preconditioner.apply(factors, noise)))

        def sweep(gamma: Array) -> Array:
            return gamma - preconditioner.apply(factors, gamma - image(gamma))

        root = _iterate(sweep, start, aim, preconditioner.patience, jnp.asarray(True))
        # An ill-conditioned iteration amplifies rounding, and loses up to a quarter of the digits.
        lost = _eps(guess) ** 0.75 * (_size(root.gamma) + equation.background)
        root = root._replace(
            converged=root.converged | _is_below(root, _STALL * aim + lost + equation.tolerable),
            sweeps=earlier.sweeps + root.sweeps + 2,  # The noise took two.
            factorisations=earlier.factorisations + factorised.astype(int),
        )
        again = ~root.converged & is_first & (~factorised | jnp.any(guess != 0))
        stiff = root.converged & (gain > (equation.stiff_gain or 0.0))
        return again, jnp.asarray(False), root, Memo(factors, stiff)

    return lax.while_loop(lambda c: c[0], attempt, (wanted, jnp.asarray(True), root, memo))[2:]


def _allow_for_noise(equation: Equation, root: Root) -> Root:
    """A component that is the small difference of large terms stalls far above its own ε."""
    noise = _size(_rounding_noise(equation, root.gamma)[0])
    floor = _eps(noise) * (_size(root.gamma) + equation.background) + noise + equation.aim
    return root._replace(converged=_is_below(root, _STALL * floor), sweeps=root.sweeps + 2)


def _rounding_noise(equation: Equation, gamma: Array) -> tuple[Array, Array]:
    """How far rounding its argument moves G(γ), and the ratio of the two."""
    size = _finite(_size(gamma) + equation.background)
    shift = _AMPLIFICATION * _eps(gamma) * size[None] * irregular(gamma.shape, gamma.dtype)
    before, after = jax.vmap(equation.image)(jnp.stack([gamma, gamma + shift]))
    response = _finite(_size(after - before))
    noise = response[None] / _AMPLIFICATION * irregular(gamma.shape, gamma.dtype, offset=1)
    return noise, jnp.max(response) / (jnp.max(jnp.abs(shift)) + jnp.finfo(gamma.dtype).tiny)


def _is_below(root: Root, bound: Array) -> Array:
    return jnp.all((root.change <= bound) & jnp.isfinite(root.change))


def _size(gamma: Array) -> Array:
    return jnp.max(jnp.abs(gamma), axis=0)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)
