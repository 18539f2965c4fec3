"""One descent, by SciPy's trust-region least squares."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from .misfit import UNTRIED, Found, Misfit, Request, SpentError
from .objective import Objective
from .parameters import Parameters
from .study import Data

_EVALUATIONS_FOR_EACH_PARAMETER = 100
# What a window cannot determine would wander off to fit its noise. So a move by a parameter's own
# size costs as much as one typical residual: on the first window, this part of one at the start.
_FIRST_PULL = 0.01


class Descent(NamedTuple):
    """One that is still to be made."""

    start: Request
    size: np.ndarray
    tolerance: float = 1e-12  # On the relative change in a sum of squares.
    most: int | None = None  # Evaluations.
    pull: float | None = 0.0  # Towards the start. None is for the first window.
    parameters: Parameters | None = None  # If their bounds are not the objective's.


class _Scaled:
    """The problem in units of each parameter's size and of the data's."""

    def __init__(
        self, objective: Objective, descent: Descent, ask: Callable[[Request], Misfit]
    ) -> None:
        self.parameters, self.ask = descent.parameters or objective.parameters, ask
        self.unit = objective.data_size if objective.is_least_squares else 1.0
        self.data: Data = descent.start.data
        self.free = self.parameters.free
        self.start, self.size = descent.start.x[self.free], descent.size[self.free]
        self.origin, self.pull = self.start / self.size, 0.0
        if np.all(np.abs(self.origin) < 1e-3):  # SciPy's first trust radius is the norm of this.
            self.origin = np.ones_like(self.size)
        self.best = self.latest = Misfit(descent.start.x, UNTRIED)

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return self.origin + (x[self.free] - self.start) / self.size

    def misfit(self, u: np.ndarray) -> Misfit:
        x = self.latest.x.copy()
        x[self.free] = self.start + (u - self.origin) * self.size
        x = np.clip(x, self.parameters.lower, self.parameters.upper)
        if not np.array_equal(x, self.latest.x):
            self.latest = self.ask(Request(x, self.data, self.best))
            self.best = min(self.latest, self.best, key=lambda misfit: misfit.cost)
        return self.latest

    def residuals(self, u: np.ndarray) -> np.ndarray:
        if (misfit := self.misfit(u)).failure:  # SciPy then shortens its step.
            return np.full(len(self.best.residuals) + len(u), np.nan)
        return np.concatenate([misfit.residuals, self.pull * (u - self.origin)]) / self.unit

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        rows = self.misfit(u).derivative[:, self.free] * self.size
        return np.vstack([rows, self.pull * np.eye(len(u))]) / self.unit

    def deviance(self, squares: np.ndarray) -> np.ndarray:
        """As SciPy's `loss`: residuals give the step, but the latest cost says if it was good."""
        values, count = squares.copy(), len(self.latest.residuals)
        values[:count] = self.latest.cost / count
        return np.stack([values, np.ones_like(squares), np.zeros_like(squares)])


def descend(objective: Objective, descent: Descent, ask: Callable[[Request], Misfit]) -> Found:
    problem = _Scaled(objective, descent, ask)
    tolerance, least = descent.tolerance, 4 * objective.eps
    options: dict[str, Any] = {"ftol": max(tolerance, least), "xtol": max(tolerance / 100, least)}
    if not objective.is_least_squares:  # A relative change in a deviance means nothing.
        options = {"loss": problem.deviance, "ftol": None, "xtol": max(tolerance**0.5 / 100, least)}
    with contextlib.suppress(SpentError), np.errstate(all="ignore"):
        problem.best = problem.latest = first = ask(descent.start)
        if first.failure or not problem.free.any():
            return Found(first, exhausted=False)
        problem.pull = _FIRST_PULL * first.variance**0.5 if descent.pull is None else descent.pull
        result = scipy.optimize.least_squares(
            problem.residuals,
            problem.origin,
            problem.jacobian,
            bounds=(
                problem.scaled(problem.parameters.lower),
                problem.scaled(problem.parameters.upper),
            ),
            gtol=1e-15,
            x_scale=1.0,
            max_nfev=descent.most or _EVALUATIONS_FOR_EACH_PARAMETER * len(problem.origin),
            **options,
        )
        return Found(problem.best, exhausted=result.status == 0)
    return Found(problem.best, exhausted=True)
