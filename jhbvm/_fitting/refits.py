"""Fitting again from a result: for a profile likelihood, and for the bootstrap.

A profile holds one parameter at other values, and fits the rest. It is searched in the root of the
deviance's rise, which for a linear model is the distance from the estimate in standard errors.
"""

import functools
import pickle
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy
from tqdm.auto import tqdm

from .._inputs import checks
from .descent import Descent, Task, descend, together
from .objective import Misfit, Objective, Request
from .parameters import MOST_LISTED
from .population import Population
from .study import Data
from .uncertainty import Covariance, degrees_of_freedom, is_minimum, residual_sigma

_POINTS, _OVERSHOOT = 6, 1.1  # On each side, which goes this far past the cut.
_MOST_GROWTH, _MOST_STEPS = 4.0, 100
_FAR = 1e6  # An end this many first steps and sizes away is open.
_TOLERANCE, _NOTABLE_GAIN = 1e-9, 0.01
_BOOTSTRAP_TOLERANCE = 1e-8


class Fitted(NamedTuple):
    """What a result keeps of its fit, so as to solve the model again."""

    objective: Objective
    misfit: Misfit
    size: np.ndarray
    covariance: Covariance | None  # It is None if the search had no Jacobian.

    def individuals(self) -> np.ndarray:
        """Return the parameters of each experiment."""
        if isinstance(self.objective, Population):
            return self.objective.individuals(self.misfit)
        return np.broadcast_to(self.misfit.x, (len(self.objective.study.tables), len(self.size)))

    def for_refits(self) -> Covariance:
        if self.covariance is None:
            reason = self.misfit.failure or "There are too many parameters for a Jacobian."
            raise ValueError(f"This fit has no standard errors, and cannot be refitted. {reason}")
        return self.covariance


class Refittable:
    """Holds a `Fitted`, which has the user's functions. Those may not pickle, or may be absent
    where a pickle is opened, and the rest of the result must survive either."""

    def __init__(self, contents: Fitted | bytes | None) -> None:
        self._contents = contents

    def __deepcopy__(self, memo: Any) -> "Refittable":
        return self

    def __reduce__(self) -> tuple[type, tuple[bytes | None]]:
        if not isinstance(self._contents, Fitted):
            return Refittable, (self._contents,)
        try:
            return Refittable, (pickle.dumps(self._contents),)
        except Exception:  # An object may refuse in any way.
            return Refittable, (None,)

    def open(self) -> Fitted:
        if isinstance(self._contents, bytes):
            self._contents = pickle.loads(self._contents)
        if not isinstance(self._contents, Fitted):
            raise ValueError(
                "This result was pickled without its model, since a function in that, such as a "
                "lambda, cannot be. Define them all at the top of a module, or fit again from "
                "result.params."
            )
        return self._contents


def check_level(level: Any) -> float:
    """Return a confidence level as a float, or refuse it."""
    if not 0 < checks.reals(level, "level", 0) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level!r}.")
    return float(level)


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

    def __init__(self, fitted: Fitted, index: int, sign: int) -> None:
        self.fitted, self.index, self.sign = fitted, index, sign
        self.bound = fitted.objective.parameters.bounds[sign > 0][index]
        self.path = [fitted.misfit]  # The best fits so far, from the estimate outwards.

    def root(self, misfit: Misfit) -> float:
        return max(_height(self.fitted, misfit) - _height(self.fitted, self.path[0]), 0) ** 0.5

    def refit(self, value: float, before: list[Misfit]) -> Task[Misfit]:
        """Return the best misfit with the parameter held at a value. It starts from the line
        through the last two points `before`, or failing that from the last."""
        objective, _, size, _ = self.fitted
        parameters, last = objective.parameters.held(self.index, value), before[-1]
        trend = last.x - before[-2].x if before[1:] else np.eye(len(size))[self.index]
        for move in (trend / trend[self.index] * (value - last.x[self.index]), 0):
            x = np.clip(last.x + move, parameters.lower, parameters.upper)
            start = Request(x, objective.study.data, last)
            descent = Descent(start, np.maximum(size, np.abs(x)), _TOLERANCE, parameters=parameters)
            misfit = (yield from descend(objective, descent)).misfit
            if not misfit.failure:
                break
        return misfit

    def walk(self, cut: float) -> Task[None]:
        """Add refits to the path until one is past the cut. A step that rises too much may have
        left the valley, so it is halved."""
        parameters, origin = self.fitted.objective.parameters, self.path[0].x[self.index]
        step, bound = self._error() * cut / _POINTS, self.bound
        small = min(abs(parameters.guess[self.index]) or np.inf, parameters.unit[self.index])
        aim, first, far = cut / _POINTS, step, _FAR * (step + self.fitted.size[self.index])
        for _ in range(_MOST_STEPS):
            value, root = self.path[-1].x[self.index], self.root(self.path[-1])
            if root > _OVERSHOOT * cut or value == bound or abs(value - origin) > far:
                return
            if -self.sign * value > small:  # An estimate that has run away comes back by factors.
                step = min(step, 0.9 * abs(value))
            least, value = min(first, max(abs(value), small)) / 1024, value + self.sign * step
            value = bound if self.sign * (value - bound) > 0 else value
            misfit = yield from self.refit(value, self.path)
            rise = np.inf if misfit.failure else self.root(misfit) - root
            if rise > 3 * aim and step > least:
                step /= 2
            elif misfit.failure:
                return
            else:
                self.path.append(misfit)
                step *= aim / np.clip(rise, aim / _MOST_GROWTH, 2 * aim)

    def end(self, cut: float) -> float:
        outside = next((i for i, x in enumerate(self.path) if self.root(x) > cut), None)
        if outside is None:
            return self.bound
        ends = {x.x[self.index]: x for x in self.path[outside - 1 : outside + 1]}

        def excess(value: float) -> float:
            refit = self.refit(value, [*ends.values()][::-1])
            misfit = ends.get(value) or together([refit], self.fitted.objective.misfits, 1)[0]
            return cut if misfit.failure else self.root(misfit) - cut

        return scipy.optimize.brentq(excess, *ends, xtol=1e-5 * np.ptp([*ends]))

    def _error(self) -> float:
        """Return the standard error of the parameter, within reason."""
        fitted, index, size = self.fitted, self.index, self.fitted.size[self.index]
        error, unit = (
            fitted.for_refits().matrix[index, index] ** 0.5,
            fitted.objective.parameters.unit,
        )
        return np.clip(error, 1e3 * fitted.objective.eps * size, max(size, unit[index]))


def profile(fitted: Fitted, name: str, level: float, progress: bool) -> Profile:
    """Return the profile likelihood of the parameter with this name."""
    objective, index = fitted.objective, _index_of(fitted, name)
    cut = scipy.stats.chi2.ppf(level, 1) ** 0.5
    below, above = sides = [_Side(fitted, index, sign) for sign in (-1, 1)]
    with tqdm(total=2, desc="profile", unit="side", disable=not progress) as bar:
        together([side.walk(cut) for side in sides], objective.misfits, 2, bar.update)
        low, high = (side.end(cut) for side in sides)
    path = [*below.path[:0:-1], *above.path]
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


def _height(fitted: Fitted, misfit: Misfit) -> float:
    """Return the deviance, with any prior."""
    return misfit.deviance if fitted.objective.is_least_squares else misfit.cost


def _index_of(fitted: Fitted, name: str) -> int:
    """Return the place of a free parameter in the vector, or refuse its name."""
    fitted.for_refits()
    parameters = fitted.objective.parameters
    if name not in parameters.names:
        listed = ", ".join(map(repr, parameters.names[:MOST_LISTED]))
        raise ValueError(f"name must be that of one number, such as {listed}, but is {name!r}.")
    if not parameters.free[index := parameters.names.index(name)]:
        raise ValueError(f"{name} is fixed by its bounds, so it has no profile.")
    return index


def bootstrap(fitted: Fitted, n: int, seed: int, progress: bool) -> np.ndarray:
    """Return the parameters of n refits to data that the study might have given, with NaN for
    failures."""
    objective = fitted.objective
    fitted.for_refits()
    if degrees_of_freedom(objective, fitted.misfit) <= 0:
        raise ValueError("There are too few data to estimate their noise. Pass sigma to fit.")
    tasks = (_refit(fitted, np.random.default_rng([seed, i])) for i in range(n))
    with tqdm(total=n, desc="bootstrap", unit="fit", disable=not progress) as bar:
        refits = np.stack(together(tasks, objective.misfits, objective.at_once, bar.update))
    if failed := np.isnan(refits[:, 0]).sum():
        warnings.warn(f"{failed} of {n} refits did not converge, and are NaN.", stacklevel=3)
    return refits


def _refit(fitted: Fitted, rng: np.random.Generator) -> Task[np.ndarray]:
    """Fit one set of new data, and return its parameters."""
    objective, misfit, size, _ = fitted
    start = Request(misfit.x, _resampled(fitted, rng), misfit)
    found, exhausted = yield from descend(objective, Descent(start, size, _BOOTSTRAP_TOLERANCE))
    has_converged = not (exhausted or found.failure) and is_minimum(objective, found, size)
    return found.x if has_converged else found.x + np.nan


def _resampled(fitted: Fitted, rng: np.random.Generator) -> Data:
    """Return new data. It draws subjects if there are random effects, rows under a likelihood, and
    otherwise the noise."""
    study, misfit = fitted.objective.study, fitted.misfit
    if misfit.modes is not None:
        return study.data._replace(repeats=_with_replacement(rng, study.data.repeats > 0))
    if study.has_likelihood:
        rows = _with_replacement(rng, study.data.counts.sum(axis=2) > 0)
        return study.data._replace(counts=study.data.counts * rows[..., None])
    sigma = 1.0 if study.has_noise else residual_sigma(fitted.objective, misfit)
    noise = sigma * rng.standard_normal(misfit.weights.shape)
    return study.data._replace(
        values=misfit.predicted + noise / np.where(misfit.weights, misfit.weights, np.inf)
    )


def _with_replacement(rng: np.random.Generator, is_present: np.ndarray) -> np.ndarray:
    counts = rng.multinomial(is_present.sum(), is_present.ravel() / is_present.sum())
    return (counts.reshape(is_present.shape) * is_present).astype(float)
