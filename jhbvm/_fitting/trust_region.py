"""One descent on one window, by SciPy's trust-region least squares."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from .objective import Misfit, Objective, SpentError

EVALUATIONS_ON_A_WINDOW = 25
_EVALUATIONS_FOR_EACH_PARAMETER = 100  # On all the data, unless there is a budget.
# What a window cannot determine would wander off to fit its noise. So a move by a parameter's own
# size costs as much as one typical residual: on the first window, this part of one at the start.
_FIRST_PULL = 0.01


class Descent(NamedTuple):
    misfit: Misfit
    exhausted: bool


class _Scaled:
    """The problem in units of each parameter's size and of the data's."""

    def __init__(
        self,
        objective: Objective,
        evaluate: Callable[[np.ndarray], Misfit],
        start: np.ndarray,
        size: np.ndarray,
    ) -> None:
        self.parameters, self.unit = objective.parameters, objective.data_size
        self.evaluate, self.free = evaluate, objective.parameters.free
        self.start, self.size = start[self.free], size[self.free]
        self.origin, self.pull = self.start / self.size, 0.0
        if np.abs(self.origin).max() < 1e-3:  # SciPy's first trust radius is the norm of this.
            self.origin = np.ones_like(self.size)
        self.best = self.latest = Misfit(start, np.zeros(0), np.zeros(0), "It was not tried.")

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return self.origin + (x[self.free] - self.start) / self.size

    def misfit(self, u: np.ndarray) -> Misfit:
        x = self.latest.x.copy()
        x[self.free] = self.start + (u - self.origin) * self.size
        x = np.clip(x, self.parameters.lower, self.parameters.upper)
        if not (self.latest.residuals.size and np.array_equal(x, self.latest.x)):
            self.latest = self.evaluate(x)
            self.best = min(self.latest, self.best, key=lambda misfit: misfit.mean_square)
        return self.latest

    def residuals(self, u: np.ndarray) -> np.ndarray:
        misfit = self.misfit(u)
        rows = np.concatenate([misfit.residuals, self.pull * (u - self.origin)]) / self.unit
        return rows + np.nan if misfit.failure else rows  # SciPy then shortens its step.

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        rows = self.misfit(u).derivative[:, self.free] * self.size
        return np.vstack([rows, self.pull * np.eye(len(u))]) / self.unit


def descend(
    objective: Objective,
    evaluate: Callable[[np.ndarray], Misfit],
    start: np.ndarray,
    size: np.ndarray,
    is_whole: bool,
    noise: float | None,
    budget: int | None,
) -> Descent:
    """`noise` is the typical residual on the window before, if there was one."""
    problem, parameters = _Scaled(objective, evaluate, start, size), objective.parameters
    tolerance, most = 1e-12, budget or _EVALUATIONS_FOR_EACH_PARAMETER * len(problem.origin)
    with contextlib.suppress(SpentError), np.errstate(all="ignore"):
        if (first := problem.misfit(problem.origin)).failure:
            return Descent(first, exhausted=False)
        if not is_whole:
            problem.pull = _FIRST_PULL * first.mean_square**0.5 if noise is None else noise
            tolerance, most = 1e-5, EVALUATIONS_ON_A_WINDOW
        result = scipy.optimize.least_squares(
            problem.residuals,
            problem.origin,
            problem.jacobian,
            bounds=(problem.scaled(parameters.lower), problem.scaled(parameters.upper)),
            ftol=max(tolerance, 4 * objective.eps),
            xtol=max(tolerance / 100, 4 * objective.eps),
            gtol=1e-15,
            x_scale=1.0,
            max_nfev=most,
        )
        return Descent(problem.best, exhausted=result.status == 0)
    return Descent(problem.best, exhausted=True)
