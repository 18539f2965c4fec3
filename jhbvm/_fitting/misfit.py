"""How badly some parameters fit, in the form that every search uses."""

import math
from typing import Any, NamedTuple

import numpy as np

from .study import Data

# Rounding leaves eigenvalues below this in a matrix with a unit diagonal.
LEAST_EIGENVALUE = 1e-13
UNTRIED = "It was not tried."


class Misfit(NamedTuple):
    """The cost is a sum of squares, or else a deviance less twice the log of any prior.

    Either way, a move d changes it by about |residuals + derivative·d|² − |residuals|².
    """

    x: np.ndarray
    failure: str | None
    cost: float = math.inf
    deviance: float = math.nan  # Without the prior.
    # Comparable between windows: the log of the mean square, or the cost for each datum.
    score: float = math.inf
    variance: float = 1.0  # Of a typical one of the residuals.
    residuals: np.ndarray = np.zeros(0)
    derivative: np.ndarray = np.zeros(0)  # Their Jacobian, or the gradient of the cost.
    errors: np.ndarray = np.zeros(0)  # Model − data, in units of any known σ,
    slopes: np.ndarray = np.zeros(0)  # and their Jacobian.
    predicted: np.ndarray = np.zeros(0)  # By experiment, row and column,
    weights: np.ndarray = np.zeros(0)  # as is 1/σ, which is 0 where there is none.
    modes: Any = None  # Of random effects.

    @property
    def has_jacobian(self) -> bool:
        return self.derivative.ndim == 2


class Request(NamedTuple):
    x: np.ndarray
    data: Data
    near: Misfit | None = None  # Random effects are sought from those of this.


class Found(NamedTuple):
    """The end of a search."""

    misfit: Misfit
    exhausted: bool


class SpentError(Exception):
    """A search has used up `max_evaluations`."""


def least(*found: Found) -> Found:
    return min(found, key=lambda x: x.misfit.cost)


def as_residuals(gradient: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r and J with Jᵀr = gradient, and JᵀJ = information if that is positive definite."""
    scale = np.maximum(np.sqrt(np.abs(np.diag(information))), 1e-6 * np.abs(gradient))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(information / safe / safe[:, None])
    roots = np.sqrt(np.maximum(np.abs(values), LEAST_EIGENVALUE))
    return gradient / safe @ vectors / roots, roots[:, None] * vectors.T * scale
