"""A subject's deviance with its random effects η ~ N(0, V) integrated out, by first-order
conditional estimation ("FOCE with interaction"). If its own deviance D has the information A, it is

    D(θ + η) + ηᵀV⁻¹η + log det(I + V·A),    at the mode η, which minimises the first two terms.

V is diagonal, with entries v. The mode satisfies η = −V·g, where g is half the gradient of D, and
so nothing here divides by a v, which may be 0. Every array has a leading axis of subjects.
"""

from typing import NamedTuple

import numpy as np

from .modes import Expansion
from .noise import Terms


class Modes(NamedTuple):
    eta: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray  # Of η, given the subject's data and θ.
    information: np.ndarray  # Between η and θ.


def marginal(
    local: Expansion, along: np.ndarray, index: np.ndarray, v: np.ndarray, u: np.ndarray
) -> tuple[Terms, Modes]:
    """The terms in θ and then v. `local` is at the mode η = √v·u, `along` every entry of θ that
    moves. η belongs to those with this `index`."""
    deviance, g, A = local.terms
    count, size = g.shape
    random, identity = np.ix_(np.arange(count), index, index), np.eye(len(index))
    shrinking = identity + v[..., None] * A[random]
    sign, log_det = np.linalg.slogdet(shrinking)
    deviance = np.where(sign > 0, deviance + np.sum(u**2, axis=1) + log_det, np.inf)
    P = np.linalg.pinv(shrinking) * v[:, None]  # (V⁻¹ + A)⁻¹
    M = A - A[:, index].mT @ P @ A[:, index]  # What is left of A, once η has taken its share.

    # The first two terms are stationary in η, but the determinant is not. With its gradient c, and
    # the derivative K of g, the mode's motion adds −wᵀ(dV·g + V·K·dθ), where (I + KᵀV)w = c.
    c, K = np.zeros((count, size)), np.zeros((count, len(index), size))
    c[:, along] = np.einsum("mij,mjik->mk", P, local.information_slopes[random])
    K[..., along] = local.hessian[:, index]
    w = np.einsum(
        "mij,mj->mi", np.linalg.pinv(identity + K[..., index].mT * v[:, None]), c[:, index]
    )
    in_theta = g + (c - np.einsum("mi,mik->mk", v * w, K)) / 2
    in_v = (np.einsum("mii->mi", M[random]) - g[:, index] * (g[:, index] + w)) / 2

    information = np.zeros((count, size + len(index), size + len(index)))  # A linear model's.
    information[:, :size, :size], information[:, size:, size:] = M, M[random] ** 2 / 2
    terms = Terms(deviance, np.hstack([in_theta, in_v]), information)
    return terms, Modes(np.sqrt(v) * u, v, P, A[:, index])
