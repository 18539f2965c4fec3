"""The default search: several starts on a short window of data, which doubles until it is whole.

The loss has more local minima the longer the data run, but each window's best is a start within
reach of the next one's. A search with random effects goes on from the result of that.

Each parameter moves in units of its *size*. That is its value, unless the model cannot tell the
value from zero: a guess of 1e-29, which a fit against a bound returns, says no more than 0 does.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from .descent import Descent, descend, together
from .objective import UNTRIED, Misfit, Objective, Reached, Request, SpentError, least
from .parameters import Effects, Parameters
from .population import Population
from .study import Data
from .uncertainty import serial_correlation

_NEGLIGIBLE = 1e-6  # A value that changes the model by less than this part of the data may be zero.
_PROBE = 0.01  # A size is tested by a move of this part of it.

_SAME_SIZE, _RESIZINGS = 100.0, 4
_STARTS = 12
_SPREAD = 4.0  # Starts lie within this factor of the guess.
_EVALUATIONS, _TOLERANCE = 25, 1e-5  # For a descent on a part of the data.
_SAME_POINT = 1e-3  # Points this close, in sizes of the parameters, count as one.
# These are differences in a score, and so factors in a mean square.
_TIE = 1e-6
_ROUGH_EVALUATIONS, _ROUGH_TOLERANCE, _FINAL_TOLERANCE = 25, 1e-2, 1e-8


class Sizes(NamedTuple):
    """The unit in which each parameter is moved, and in which a move counts as small."""

    size: np.ndarray
    is_zero: np.ndarray  # Whether the value is as good as zero.

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return the sizes for a search that has moved on to x."""
        return np.maximum(np.abs(x), self.size)


def sizes_at(
    objective: Objective, misfit: Misfit, evaluate: Callable[[np.ndarray], Misfit]
) -> Sizes:
    """Return the sizes at a misfit. They depend on that point alone, and not on how the search came
    to it."""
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
    """Return whether a move in one parameter changes the model as its derivative says. A derivative
    may also be small because it is mere rounding, or because the model is saturated."""
    x = misfit.x.copy()
    x[j] += move if x[j] + move <= objective.parameters.upper[j] else -move
    moved, expected = evaluate(x), misfit.slopes[:, j] * (x[j] - misfit.x[j])
    error = np.linalg.norm(moved.errors - misfit.errors - expected)
    return not moved.failure and bool(error < np.linalg.norm(expected) / 2)


class Search:
    """Evaluates misfits and makes descents, counting evaluations against a budget."""

    def __init__(self, objective: Objective, budget: int | None, evaluations: int = 0) -> None:
        self.objective, self.budget, self.evaluations = objective, budget, evaluations
        self.on_evaluations: Callable[[int], Any] = lambda count: None

    @property
    def is_spent(self) -> bool:
        return self.budget is not None and self.evaluations >= self.budget

    def evaluate(self, x: np.ndarray) -> Misfit:
        (answer,) = self._answer([Request(x, self.objective.study.data)])
        if answer is None:
            raise SpentError
        return answer

    def descend(self, descents: list[Descent]) -> list[Reached]:
        tasks = (descend(self.objective, x) for x in descents)
        return together(tasks, self._answer, self.objective.at_once)

    def polish(self, best: Reached, used: np.ndarray) -> Reached:
        """Descend again if the sizes that were `used` say little about when a step is negligible at
        the minimum, or if the model may have failed for want of Newton's iteration."""
        objective = self.objective
        is_doubtful = objective.model.has_overlooked
        with contextlib.suppress(SpentError):
            for _ in range(_RESIZINGS):
                if best.exhausted or best.misfit.failure:
                    break
                size = sizes_at(objective, best.misfit, self.evaluate).size
                if not is_doubtful and np.all(np.abs(np.log(size / used)) < np.log(_SAME_SIZE)):
                    break
                start = Request(best.misfit.x, objective.study.data, best.misfit)
                best = least(best, *self.descend([Descent(start, size, most=self.budget)]))
                used, is_doubtful = np.maximum(size, np.abs(best.misfit.x)), False
        return best

    def _answer(self, requests: list[Request]) -> list[Misfit | None]:
        allowed = requests if self.budget is None else requests[: self.budget - self.evaluations]
        self.evaluations += len(allowed)
        self.on_evaluations(len(allowed))
        return [*self.objective.misfits(allowed), *[None] * (len(requests) - len(allowed))]


_RIVALRY = np.log(10)  # On a short window the noise can favour a wrong minimum by this much.
_SUSPICIOUS_GROWTH = np.log(3)  # The window may have grown into a wrong minimum.


def search_by_windows(counter: Search, progress: bool) -> Reached:
    """Run the default search from the guess, and return where it ends."""
    objective, parameters = counter.objective, counter.objective.parameters
    objective.check_guess(reverse=False)
    with objective.model.exploring():
        guessed = counter.evaluate(parameters.guess)
    with contextlib.suppress(SpentError):
        with objective.model.exploring():
            size, is_zero = sizes_at(objective, guessed, counter.evaluate)
        # Long data can be far more sensitive to a parameter than the first window is.
        sizes = Sizes(np.where(is_zero, np.maximum(size, parameters.unit), size), is_zero)
        best = _through_windows(counter, guessed, sizes, progress)
        return counter.polish(best, sizes.at(best.misfit.x))
    return Reached(guessed, exhausted=True)


def _through_windows(counter: Search, guessed: Misfit, sizes: Sizes, progress: bool) -> Reached:
    """Descend on each window in turn, from the best few points of the one before."""
    objective, starts = counter.objective, _starts(counter.objective.parameters, sizes)
    if counter.budget is not None:  # Leave most of it for the descents that follow.
        starts = starts[: max(1, counter.budget // (2 * _EVALUATIONS))]
    candidates, best = starts, None
    for window in tqdm(windows_of(objective), desc="fit", unit="window", disable=not progress):
        is_whole = window is objective.study.data
        descend_from = functools.partial(_descend, counter, sizes, window, best)
        found = descend_from(candidates)
        leader = ranked(objective, sizes.size, found)[0].misfit
        if best is not None and leader.failure:
            found += descend_from(starts)
        elif best is not None and (
            _is_suspicious(objective, leader, best)
            or (is_whole and guessed.score <= leader.score + _TIE)
        ):
            found += descend_from([guessed.x])
        found = ranked(objective, sizes.size, found)
        best, candidates = found[0].misfit, _rivals(sizes, found)
        if counter.is_spent:
            whole = min(objective.misfit(best.x), guessed, key=lambda misfit: misfit.cost)
            return Reached(whole, not is_whole or found[0].exhausted)
    return found[0]


def _descend(
    counter: Search, sizes: Sizes, window: Data, before: Misfit | None, starts: list[np.ndarray]
) -> list[Reached]:
    """Descend on one window from each of some starts. `before` is the best point on the last
    window."""
    model = counter.objective.model
    options: dict = {"most": counter.budget}
    if window is not counter.objective.study.data:
        pull = None if before is None or before.failure else before.variance**0.5
        options = {"tolerance": _TOLERANCE, "most": _EVALUATIONS, "pull": pull}
    descents = [Descent(Request(x, window), sizes.at(x), **options) for x in starts]
    with model.exploring():
        found = counter.descend(descents)
    # If the most likely start fails, the model may be stiff.
    is_likely = before is None or starts[0] is before.x
    if is_likely and found[0].misfit.failure and model.turn_to_newton():
        return _descend(counter, sizes, window, before, starts)
    return found


def windows_of(objective: Objective) -> list[Data]:
    """Return windows of the data that double in length, from the least that holds a few numbers for
    each parameter."""
    study, least = objective.study, 2 * objective.parameters.free.sum() + 2
    windows, longer, elapsed = [study.data], np.inf, study.elapsed
    for halvings in range(1, 40):
        window = study.window(0.5**halvings)
        moved = (window.counts > 0) & (elapsed > 0)[..., None]
        if moved.sum() < least or len(np.unique(elapsed[moved.any(axis=2)])) < 2:
            break
        if moved.sum() < longer:
            windows.append(window)
        longer = moved.sum()
    return windows[::-1]


def _starts(parameters: Parameters, sizes: Sizes) -> list[np.ndarray]:
    """Return the guess, and a fixed Latin hypercube around it: half by factors, and half by
    shifts."""
    guess, lower, upper = parameters.guess, parameters.lower, parameters.upper
    size, half = sizes.size, _STARTS // 2
    levels = np.tile(np.linspace(-1, 1, half)[:, None], len(guess))
    factors, shifts = (np.random.default_rng(seed).permuted(levels, axis=0) for seed in (0, 1))
    near_zero = size * np.sign(factors) * 1e-3 ** np.abs(factors)
    scaled = np.where(sizes.is_zero, near_zero, guess * _SPREAD**factors)
    is_boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(is_boxed, lower, guess - 2 * size)
    high = np.where(is_boxed, upper, guess + 2 * size)
    shifted = low + (high - low) * (0.5 + 0.4 * shifts)
    others = np.stack([scaled, shifted], axis=1).reshape(-1, len(guess))
    return [guess, *np.clip(others, lower, upper)]


def ranked(objective: Objective, size: np.ndarray, found: list[Reached]) -> list[Reached]:
    """Return the ends of some descents, best first. Among equals, as with a symmetry, the nearest
    to the guess leads."""
    guess, tie = objective.parameters.guess, min(x.misfit.score for x in found) + _TIE
    return sorted(
        found, key=lambda x: (max(x.misfit.score, tie), np.linalg.norm((x.misfit.x - guess) / size))
    )


def _rivals(sizes: Sizes, ranked: list[Reached]) -> list[np.ndarray]:
    """Return the best point, and the distinct ones that are nearly as good."""
    best = ranked[0].misfit
    rivals = [best.x]
    for misfit, _ in ranked[1:_STARTS]:
        distances = np.abs(misfit.x - rivals) / sizes.at(misfit.x)
        if misfit.score < best.score + _RIVALRY and distances.max(axis=1).min() > _SAME_POINT:
            rivals.append(misfit.x)
    return rivals


def _is_suspicious(objective: Objective, leader: Misfit, before: Misfit) -> bool:
    """Return whether the best fit to a longer window looks like a wrong minimum."""
    if np.mean(leader.errors**2) <= objective.resolution**2:
        return False
    has_grown = leader.score > before.score + _SUSPICIOUS_GROWTH
    return has_grown or serial_correlation(objective, leader) > 0


def population_of(pooled: Objective, effects: Effects, start: Misfit) -> Population:
    """Return the objective with random effects, from a fit without them."""
    with pooled.model.exploring():
        start = pooled.misfit(start.x)
        return Population(pooled, effects, start, sizes_at(pooled, start, pooled.misfit).size)


def search_population(counter: Search, pooled: np.ndarray, progress: bool) -> Reached:
    """Run the search with random effects. Subjects that differ much can lead the `pooled` fit
    astray, so the guess is tried too."""
    population, guess = counter.objective, counter.objective.parameters.guess
    with tqdm(desc="random effects", unit="evaluation", disable=not progress) as bar:
        counter.on_evaluations = bar.update
        with population.model.exploring():
            starts = _with_modes(population, [np.append(pooled, guess[len(pooled) :]), guess])
            found = _descend_from_modes(counter, starts, _ROUGH_TOLERANCE, _ROUGH_EVALUATIONS)
        best = ranked(population, _size(population, starts[-1]), found)[0]
        return _descend_from_modes(counter, [best.misfit], _FINAL_TOLERANCE, counter.budget)[0]


def _with_modes(population: Objective, starts: list[np.ndarray]) -> list[Misfit]:
    """Return the misfit at each start. A subject's random effects have local minima too, so they
    are followed through the windows."""
    misfits = [Misfit(x, UNTRIED) for x in starts]
    for window in windows_of(population):
        misfits = population.misfits([Request(near.x, window, near) for near in misfits])
    return misfits


def _descend_from_modes(
    counter: Search, starts: list[Misfit], tolerance: float, most: int | None
) -> list[Reached]:
    """Descend from each misfit, whose modes are where the first search for them starts."""
    population, data = counter.objective, counter.objective.study.data
    descents = [
        Descent(Request(x.x, data, x), _size(population, x), tolerance, most) for x in starts
    ]
    ends = zip(starts, counter.descend(descents), strict=True)
    return [Reached(start, True) if end.misfit.failure == UNTRIED else end for start, end in ends]


def _size(population: Objective, misfit: Misfit) -> np.ndarray:
    return sizes_at(population, misfit, population.misfit).size
