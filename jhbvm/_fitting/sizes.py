"""The size of each parameter: the unit in which it is moved, and in which a move counts as small.

That is its value, unless the model cannot tell the value from zero. A guess of 1e-29, which a fit
against a bound returns, says no more about the size than a guess of 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .misfit import Misfit
from .objective import Objective

_NEGLIGIBLE = 1e-6  # This part of the data, in double precision.
_PROBE = 0.01  # Of the size that is being tried.


class Sizes(NamedTuple):
    size: np.ndarray
    is_zero: np.ndarray  # Whether the value is as good as zero.

    def at(self, x: np.ndarray) -> np.ndarray:
        """For a search that has moved on to x."""
        return np.maximum(np.abs(x), self.size)


def sizes_at(
    objective: Objective, misfit: Misfit, evaluate: Callable[[np.ndarray], Misfit]
) -> Sizes:
    """They depend on the point alone, and not on how the search came to it."""
    parameters, x = objective.parameters, misfit.x
    size, is_zero = np.where(x == 0, parameters.unit, np.abs(x)), x == 0
    if misfit.failure or not misfit.has_jacobian:
        return Sizes(size, is_zero)
    if misfit.modes is not None:  # A spread may be 0, and a logarithm too.
        with np.errstate(divide="ignore"):
            errors = 1 / np.linalg.norm(misfit.derivative, axis=0)
        return Sizes(np.clip(errors, size, np.maximum(size, parameters.unit)), is_zero)
    # The move that would change the model by as much as the data, were it linear.
    with np.errstate(divide="ignore"):
        reach = objective.data_size / np.sqrt(np.mean(misfit.slopes**2, axis=0))
    negligible = max(_NEGLIGIBLE, 4 * objective.eps**0.5)
    for j in np.flatnonzero(parameters.free & (np.abs(x) < negligible * reach)).tolist():
        tried = min(reach[j], parameters.upper[j] - parameters.lower[j])
        if np.isfinite(reach[j]) and _is_linear(objective, misfit, evaluate, j, _PROBE * tried):
            size[j], is_zero[j] = max(abs(x[j]), tried), abs(x[j]) < negligible * tried
        elif abs(x[j]) < objective.eps**1.5:
            size[j], is_zero[j] = parameters.unit[j], True
    return Sizes(size, is_zero)


def _is_linear(
    objective: Objective,
    misfit: Misfit,
    evaluate: Callable[[np.ndarray], Misfit],
    j: int,
    move: float,
) -> bool:
    """A derivative may also be small because it is mere rounding, or the model is saturated."""
    x = misfit.x.copy()
    x[j] += move if x[j] + move <= objective.parameters.upper[j] else -move
    moved, expected = evaluate(x), misfit.slopes[:, j] * (x[j] - misfit.x[j])
    error = np.linalg.norm(moved.errors - misfit.errors - expected)
    return not moved.failure and bool(error < np.linalg.norm(expected) / 2)
