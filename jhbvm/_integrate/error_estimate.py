"""The local error of a step, from a second solution with one more coefficient.

That reference is two orders better, so the difference is the error itself and no steps are wasted.
On a stiff mode, Gauss methods with s and s + 1 coefficients err with opposite signs, so the
difference sees what step doubling misses. Its Lobatto nodes include both ends of the step, so a
jump in f cannot hide outside the outermost nodes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._method.coefficients import Scheme, norms
from .._method.linalg import eps_of, tiny_of

# Local errors add up, so a step gets a part of the tolerance: its part of the period, times this,
_SHARE = 0.25
# but no less than this, or a fast transient could never be crossed.
LEAST_SHARE = 0.005
# An estimate within this many ε of the state is rounding, and a smaller step would not help.
_ROUNDING = 4


def reference_for(scheme: Scheme) -> Scheme:
    k, s, nodes, _ = scheme
    if nodes == "radau":  # Lobatto IIIC, which is L-stable too.
        return Scheme(k + 1, s + 1, "lobatto", damped=True)
    # If both rules had an even number of nodes, they would agree on a jump near the middle.
    return Scheme(k + 3, s + 1, "lobatto")


def order_of(scheme: Scheme) -> int:
    return 2 * scheme.s - (scheme.nodes == "radau")


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array

    def at(self, size: Array) -> Array:
        return self.atol + self.rtol * size + tiny_of(size)

    def for_step(self, size: Array, fraction: Array) -> Array:
        """What is allowed in a step across this fraction of the period."""
        share = jnp.maximum(_SHARE * fraction, LEAST_SHARE).astype(size.dtype)
        return jnp.maximum(share * self.at(size), _ROUNDING * eps_of(size) * size + tiny_of(size))


def error_ratio(own: Array, reference: Array, allowed: Array, size: Array, inside: bool) -> Array:
    """From hγ of each, the error in units of what is `allowed`. If `inside`, all along the step."""
    gap = jnp.abs(reference - jnp.pad(own, ((0, 1), (0, 0))))
    # Below the rounding of the increment, only luck would decide how fast the steps grow.
    at_end = jnp.maximum(gap[0], eps_of(gap) * jnp.abs(own[0]))
    within = jnp.sum(gap / norms(len(gap)).astype(gap.dtype)[:, None], axis=0)  # |∫₀ᶜ P_j| ≤ 1/norm
    # Within the step the error is about the square root of that at its end. If it is more, the
    # step is not resolved, and the ends agree by accident or by symmetry.
    if not inside:
        within *= within / (size + allowed)
    return jnp.max(jnp.maximum(at_end, within) / allowed)
