"""The default search: several starts on a short window, which then doubles until it is whole.

The loss has more local minima the longer the data run, but each window's best is a start within
reach of the next one's.
"""

import contextlib
import functools

import numpy as np
from tqdm.auto import tqdm

from .misfit import Found, Misfit, Request, SpentError
from .objective import Objective
from .parameters import Parameters
from .search import Search
from .sizes import Sizes, sizes_at
from .study import Data
from .trust_region import Descent
from .uncertainty import serial_correlation

_STARTS = 12
_SPREAD = 4.0  # Starts lie within this factor of the guess.
_EVALUATIONS, _TOLERANCE = 25, 1e-5  # For a descent on a part of the data.
_SAME_POINT = 1e-3  # In sizes of the parameters.
# These are differences in a score, and so factors in a mean square.
_TIE = 1e-6
_RIVALRY = np.log(10)  # On a short window the noise can favour a wrong minimum by this much.
_SUSPICIOUS_GROWTH = np.log(3)  # The window may have grown into a wrong minimum.


def search(counter: Search, progress: bool) -> Found:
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
    return Found(guessed, exhausted=True)


def _through_windows(counter: Search, guessed: Misfit, sizes: Sizes, progress: bool) -> Found:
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
            return Found(whole, not is_whole or found[0].exhausted)
    return found[0]


def _descend(
    counter: Search, sizes: Sizes, window: Data, before: Misfit | None, starts: list[np.ndarray]
) -> list[Found]:
    """`before` is the best on the window before."""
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
    """They double in length, from the least that holds a few numbers for each parameter."""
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
    """The guess, and a fixed Latin hypercube around it: half by factors, and half by shifts."""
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


def ranked(objective: Objective, size: np.ndarray, found: list[Found]) -> list[Found]:
    """Best first. Among equals, as with a symmetry, the nearest to the guess."""
    guess, tie = objective.parameters.guess, min(x.misfit.score for x in found) + _TIE
    return sorted(
        found, key=lambda x: (max(x.misfit.score, tie), np.linalg.norm((x.misfit.x - guess) / size))
    )


def _rivals(sizes: Sizes, ranked: list[Found]) -> list[np.ndarray]:
    best = ranked[0].misfit
    rivals = [best.x]
    for misfit, _ in ranked[1:_STARTS]:
        distances = np.abs(misfit.x - rivals) / sizes.at(misfit.x)
        if misfit.score < best.score + _RIVALRY and distances.max(axis=1).min() > _SAME_POINT:
            rivals.append(misfit.x)
    return rivals


def _is_suspicious(objective: Objective, leader: Misfit, before: Misfit) -> bool:
    if np.mean(leader.errors**2) <= objective.resolution**2:
        return False
    has_grown = leader.score > before.score + _SUSPICIOUS_GROWTH
    return has_grown or serial_correlation(objective, leader) > 0
