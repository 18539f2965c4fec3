"""The round-off floor of a step's residual, measured by perturbing γ.

A component of f that is the small difference of large terms stalls far above its own ε. No fixed
bound tells that from an iteration that has failed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._trees import irregular
from .equation import Equation, residual, weighted
from .linalg import eps_of, finite_or_zero, size_of, tiny_of

# The perturbation is this many times larger than rounding, so that its effect is not rounding too.
_AMPLIFICATION = 1024.0
# A residual within this many floors is round-off.
_FLOORS = 16.0
# Terms can cancel by chance, so try two patterns of signs before giving up.
_LEAST_TRIALS, _MOST_TRIALS = 2, 8


class RoundOff(NamedTuple):
    """What a measurement has found."""

    floor: Array  # The round-off in each component of the residual.
    gain: Array  # How much the equation magnifies a change in γ: about h‖J‖/2.
    is_root: Array  # Whether the residual is within the floor.
    trials: Array


class _Trials(NamedTuple):
    """The state between two perturbations."""

    trials: Array
    residual: Array  # At γ itself, which is all that the first trial finds.
    floor: Array
    gain: Array
    unexplained: Array  # How many components of the residual are above their floor.
    running: Array


def measure_round_off(
    equation: Equation, gamma: Array, background: Array, negligible: Array, thorough: Array
) -> RoundOff:
    """Measure the round-off of the residual at γ. `background` is the size of what γ is added to.
    If `thorough`, it follows the round-off from each component to those that it feeds, for as long
    as that explains more of the residual."""
    rounding = eps_of(gamma) * finite_or_zero(size_of(gamma) + background)
    pattern, columns = irregular(gamma.shape, gamma.dtype), jnp.arange(gamma.shape[1])
    mass = equation.mass
    least = weighted(None if mass is None else jnp.abs(mass), (rounding + negligible)[None])[0]

    def is_explained(eta: Array, floor: Array) -> Array:
        return size_of(eta) <= _FLOORS * (floor + least)

    def perturb(old: _Trials) -> _Trials:
        is_first = old.trials == 0
        # A component at its floor passes all of that on. The others might just be diverging.
        # With a mass matrix, an equation belongs to no one component.
        passes_on = (old.trials > 1) & is_explained(old.residual, old.floor) & (mass is None)
        size = _AMPLIFICATION * (rounding + jnp.where(passes_on, old.floor, 0))
        signed = jnp.where((columns >> old.trials - 1) & 1 == 1, -size, size)
        shift = lax.optimization_barrier(jnp.where(is_first, 0, signed))[None] * pattern
        eta = residual(equation, gamma + shift)
        base = jnp.where(is_first, eta, old.residual)
        response = finite_or_zero(size_of(eta - base - weighted(mass, shift)))
        floor = jnp.maximum(old.floor, response / _AMPLIFICATION)
        unexplained = jnp.sum(~is_explained(base, floor))
        is_gaining = (old.trials < _LEAST_TRIALS) | (unexplained < old.unexplained)
        goes_on = thorough & (unexplained > 0) & is_gaining & (old.trials < _MOST_TRIALS)
        gain = jnp.max(response) / (jnp.max(size) + tiny_of(gamma))
        return _Trials(old.trials + 1, base, floor, gain, unexplained, is_first | goes_on)

    zero, floor, gain = jnp.zeros((), int), jnp.zeros_like(rounding), jnp.zeros((), gamma.dtype)
    start = _Trials(zero, gamma, floor, gain, unexplained=zero, running=jnp.asarray(True))
    end = lax.while_loop(lambda state: state.running, perturb, start)
    return RoundOff(end.floor, end.gain, end.unexplained == 0, end.trials)
