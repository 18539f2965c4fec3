"""The most likely random effects η of each subject, by Newton's method on a batch of them.

With η = ω·u, a subject's mode minimises its deviance + |u|². That holds at ω = 0 too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .noise import Terms
from .predictions import Predictions

_MOST_ITERATIONS = 60
# A step that should gain less than the first is the last, and is as good as exact. One that should
# gain less than the second is taken on trust, since the solver's error may hide its gain.
_LAST_GAIN, _SMALL_GAIN = 1e-7, 1e-3
_LONGEST_STEP = 2.0  # In standard deviations, unless the subject is already further out.


class Expansion(NamedTuple):
    """The deviances of some subjects, with derivatives of their terms along some parameters."""

    found: Predictions
    terms: Terms
    hessian: np.ndarray  # The derivative of the gradient, along the last axis,
    information_slopes: np.ndarray  # and that of the information.


def find_modes(
    expand: Callable[[np.ndarray, np.ndarray], Expansion],
    index: np.ndarray,
    spreads: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """u, and which subjects have not converged. `expand(which, η)` is along the random parameters,
    which have this `index` among them all."""
    u, step = np.zeros_like(start), start.copy()
    level, gain = np.full((2, len(start)), np.inf)
    active = np.arange(len(start))
    for iteration in range(_MOST_ITERATIONS):
        trial = u[active] + step[active]
        local = expand(active, spreads[active] * trial)
        value = local.terms.deviance + np.sum(trial**2, axis=1)
        is_good = np.isfinite(value) & ((value < level[active]) | (gain[active] < _SMALL_GAIN))
        good, bad = active[is_good], active[~is_good]
        u[good], level[good] = trial[is_good], value[is_good]
        gradient = local.terms.gradient[is_good][:, index]
        matrices = (
            local.hessian[is_good][:, index],
            local.terms.information[is_good][:, index][..., index],
        )
        step[good], gain[good] = _newton_step(gradient, *matrices, spreads[good], u[good])
        # One that fails where it starts tries η = 0, and then gives up.
        gain[bad] = np.where(step[bad].any(axis=1), gain[bad] / 16, 0)
        step[bad] *= np.where(np.isfinite(level[bad]), 0.25, 0)[:, None]
        active = active[gain[active] > min(_LAST_GAIN * 2**iteration, _SMALL_GAIN)]
        if not active.size:
            break
    return u + step, active


def _newton_step(
    gradient: np.ndarray,
    hessian: np.ndarray,
    information: np.ndarray,
    spreads: np.ndarray,
    u: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Also what it should gain. Where the Hessian is no guide, this is Fisher's scoring."""
    scale, identity = spreads[:, None] * spreads[..., None], np.eye(u.shape[1])
    exact, expected = (identity + scale * (x + x.mT) / 2 for x in (hessian, information))
    is_convex = np.linalg.eigvalsh(exact)[:, 0] > 0.1
    values, vectors = np.linalg.eigh(np.where(is_convex[:, None, None], exact, expected))
    slope = spreads * gradient + u
    parts = np.einsum("mij,mi->mj", vectors, slope) / np.maximum(np.abs(values), 0.1)
    step = -np.einsum("mij,mj->mi", vectors, parts)
    longest = np.maximum(_LONGEST_STEP, np.abs(u).max(axis=1))
    step *= (longest / np.maximum(np.abs(step).max(axis=1), longest))[:, None]
    return step, -np.sum(slope * step, axis=1)
