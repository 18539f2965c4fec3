"""The profile likelihood: hold one parameter at other values, and fit the rest again.

The search is in the root of the deviance's rise, which for a linear model is the distance from the
estimate in standard errors.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import scipy
from tqdm.auto import tqdm

from .fitted import Fitted
from .misfit import Misfit, Request
from .parameters import MOST_LISTED
from .together import Ask, together
from .trust_region import Descent, descend

_POINTS, _OVERSHOOT = 6, 1.1  # On each side, which goes this far past the cut.
_MOST_GROWTH, _MOST_STEPS = 4.0, 100
_FAR = 1e6  # An end this many first steps and sizes away is open.
_TOLERANCE, _NOTABLE_GAIN = 1e-9, 0.01


class Profile(NamedTuple):
    """What `FitResult.profile` returns.

    Attributes:
        values: Of the parameter, in order.
        loglik: The greatest log-likelihood at each, with the log of any prior.
        interval: The lower and upper ends. One that the data leave open is infinite, or the bound.
        name: Of the parameter.
        level: Of the interval.
        cut: The log-likelihood at the ends.
    """

    values: np.ndarray
    loglik: np.ndarray
    interval: tuple[float, float]
    name: str
    level: float
    cut: float


class _Side:
    """The refits in one direction from the estimate."""

    def __init__(self, fitted: Fitted, index: int, sign: int, ask: Ask) -> None:
        self.fitted, self.index, self.sign, self.ask = fitted, index, sign, ask
        self.path = [fitted.misfit]  # Outwards.

    def root(self, misfit: Misfit) -> float:
        return max(_height(self.fitted, misfit) - _height(self.fitted, self.path[0]), 0) ** 0.5

    def refit(self, value: float, before: list[Misfit]) -> Misfit:
        """From the line through the last two `before` it, or failing that from the last."""
        objective, _, size, _ = self.fitted
        parameters, last = objective.parameters.held(self.index, value), before[-1]
        trend = last.x - before[-2].x if before[1:] else np.eye(len(size))[self.index]
        for move in (trend / trend[self.index] * (value - last.x[self.index]), 0):
            x = np.clip(last.x + move, parameters.lower, parameters.upper)
            start = Request(x, objective.study.data, last)
            descent = Descent(start, np.maximum(size, np.abs(x)), _TOLERANCE, parameters=parameters)
            if not (misfit := descend(objective, descent, self.ask).misfit).failure:
                break
        return misfit

    def walk(self, step: float, cut: float, bound: float) -> None:
        """Until past the cut. A step that rises too much may have left the valley, so halve it."""
        parameters, origin = self.fitted.objective.parameters, self.path[0].x[self.index]
        small = min(abs(parameters.guess[self.index]) or np.inf, parameters.unit[self.index])
        aim, first, far = cut / _POINTS, step, _FAR * (step + self.fitted.size[self.index])
        for _ in range(_MOST_STEPS):
            value, root = self.path[-1].x[self.index], self.root(self.path[-1])
            if root > _OVERSHOOT * cut or value == bound or abs(value - origin) > far:
                return
            if -self.sign * value > small:  # An estimate that has run away comes back by factors.
                step = min(step, 0.9 * abs(value))
            least, value = min(first, max(abs(value), small)) / 1024, value + self.sign * step
            misfit = self.refit(bound if self.sign * (value - bound) > 0 else value, self.path)
            rise = np.inf if misfit.failure else self.root(misfit) - root
            if rise > 3 * aim and step > least:
                step /= 2
            elif misfit.failure:
                return
            else:
                self.path.append(misfit)
                step *= aim / np.clip(rise, aim / _MOST_GROWTH, 2 * aim)

    def end(self, cut: float, bound: float) -> float:
        outside = next((i for i, x in enumerate(self.path) if self.root(x) > cut), None)
        if outside is None:
            return bound
        ends = {x.x[self.index]: x for x in self.path[outside - 1 : outside + 1]}

        def excess(value: float) -> float:
            misfit = ends.get(value) or self.refit(value, [*ends.values()][::-1])
            return cut if misfit.failure else self.root(misfit) - cut

        return scipy.optimize.brentq(excess, *ends, xtol=1e-5 * np.ptp([*ends]))


def profile(fitted: Fitted, name: str, level: float, progress: bool) -> Profile:
    objective, index = fitted.objective, _index_of(fitted, name)
    cut = scipy.stats.chi2.ppf(level, 1) ** 0.5
    tasks = (functools.partial(_one_side, fitted, index, cut, sign) for sign in (-1, 1))
    with tqdm(total=2, desc="profile", unit="side", disable=not progress) as bar:
        (below, low), (above, high) = together(tasks, objective.misfits, 2, bar.update)
    path = [*below[:0:-1], *above]
    loglik = np.array([-_height(fitted, x) / 2 for x in path])
    peak = -_height(fitted, fitted.misfit) / 2
    shown = functools.partial(objective.as_reported, index)
    values = shown(np.array([x.x[index] for x in path]))
    if loglik.max() > peak + _NOTABLE_GAIN:
        warnings.warn(
            f"The profile found a better fit at {name} = {values[loglik.argmax()]:g}, so "
            "its interval is not about the best one. Fit again from there.",
            stacklevel=3,
        )
    interval = float(shown(low)), float(shown(high))
    return Profile(values, loglik, interval, name, level, float(peak - cut**2 / 2))


def _one_side(
    fitted: Fitted, index: int, cut: float, sign: int, ask: Ask
) -> tuple[list[Misfit], float]:
    parameters, side = fitted.objective.parameters, _Side(fitted, index, sign, ask)
    bound = (parameters.lower if sign < 0 else parameters.upper)[index]
    error, size = fitted.for_refits().matrix[index, index] ** 0.5, fitted.size[index]
    error = np.clip(error, 1e3 * fitted.objective.eps * size, max(size, parameters.unit[index]))
    side.walk(error * cut / _POINTS, cut, bound)
    return side.path, side.end(cut, bound)


def _height(fitted: Fitted, misfit: Misfit) -> float:
    """The deviance, with any prior."""
    return misfit.deviance if fitted.objective.is_least_squares else misfit.cost


def _index_of(fitted: Fitted, name: str) -> int:
    fitted.for_refits()
    parameters = fitted.objective.parameters
    if name not in parameters.names:
        listed = ", ".join(map(repr, parameters.names[:MOST_LISTED]))
        raise ValueError(f"name must be that of one number, such as {listed}, but is {name!r}.")
    if not parameters.free[index := parameters.names.index(name)]:
        raise ValueError(f"{name} is fixed by its bounds, so it has no profile.")
    return index
