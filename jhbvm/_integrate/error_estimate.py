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
from .._method.linalg import eps_of


def reference_for(scheme: Scheme) -> Scheme:
    k, s, nodes, _ = scheme
    if nodes == "radau":  # Lobatto IIIC, which is L-stable too.
        return Scheme(k + 1, s + 1, "lobatto", damped=True)
    # If both rules had an even number of nodes, they would agree on a jump near the middle.
    return Scheme(k + 3, s + 1, "lobatto")


def order_of(scheme: Scheme) -> int:
    return 2 * scheme.s - (scheme.nodes == "radau")


class Difference(NamedTuple):
    """Between the two solutions, for each component."""

    at_end: Array
    inside: Array  # A bound, over the whole step.


def difference(h_gamma: Array, h_reference: Array) -> Difference:
    gap = jnp.abs(h_reference - jnp.pad(h_gamma, ((0, 1), (0, 0))))
    # Below the rounding of the increment, only luck would decide how fast the steps grow.
    at_end = jnp.maximum(gap[0], eps_of(gap) * jnp.abs(h_gamma[0]))
    # |∫₀ᶜ P_j| ≤ 1/√(2j + 1)
    return Difference(at_end, jnp.sum(gap / norms(len(gap)).astype(gap.dtype)[:, None], axis=0))


def error_ratio(gap: Difference, tolerance: Array, size: Array, bound_inside: bool) -> Array:
    """The error in units of the tolerance. Inside the step it is about the square root of that at
    the end; if it is more, the step is not resolved and the ends agree by accident or symmetry."""
    inside = gap.inside / tolerance
    if not bound_inside:
        inside *= gap.inside / (size + tolerance)
    return jnp.max(jnp.maximum(gap.at_end / tolerance, inside))
