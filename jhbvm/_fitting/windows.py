"""The default search: several starts on a short window, which then doubles until it is whole.

The loss has more local minima the longer the data run, but each window's best is a start within
reach of the next one's.
"""

import contextlib
import functools

import numpy as np
from tqdm.auto import tqdm

from .objective import Found, Misfit, Objective, SpentError
from .parameters import Parameters
from .sizes import Sizes, sizes_at
from .trust_region import EVALUATIONS_ON_A_WINDOW, Descent, descend
from .uncertainty import serial_correlation

_STARTS = 12
_SPREAD = 4.0  # Starts lie within this factor of the guess.
# On a short window the noise can favour a wrong minimum, so keep those within this factor of it.
_RIVALRY = 10.0
_SAME_POINT = 1e-3  # In sizes of the parameters.
# A jump in the mean square by this factor suggests that the window grew into a wrong minimum.
_SUSPICIOUS_GROWTH = 3.0
_SAME_SIZE, _RESIZINGS = 100.0, 4


class _Search:
    """Counts evaluations against the budget."""

    def __init__(self, objective: Objective, budget: int | None) -> None:
        self.objective, self.budget, self.evaluations = objective, budget, 0

    @property
    def is_spent(self) -> bool:
        return self.budget is not None and self.evaluations >= self.budget

    def evaluate(self, x: np.ndarray, window: float = 1.0) -> Misfit:
        if self.is_spent:
            raise SpentError
        self.evaluations += 1
        return self.objective.misfit(x, window)

    def descend(self, x: np.ndarray, sizes: Sizes, window: float, before: Misfit | None) -> Descent:
        """`before` is the best on the window before."""
        noise = None if before is None or before.failure else before.mean_square**0.5
        on_window = functools.partial(self.evaluate, window=window)
        return descend(self.objective, on_window, x, sizes.at(x), window == 1, noise, self.budget)


def search(objective: Objective, budget: int | None, progress: bool) -> Found:
    counter, parameters = _Search(objective, budget), objective.parameters
    guessed = counter.evaluate(parameters.guess)
    best = Descent(guessed, exhausted=True)
    with contextlib.suppress(SpentError):
        size, is_zero = sizes_at(objective, guessed, counter.evaluate)
        # Long data can be far more sensitive to a parameter than the first window is.
        sizes = Sizes(np.where(is_zero, np.maximum(size, parameters.unit), size), is_zero)
        best = _through_windows(counter, guessed, sizes, progress)
        # The size of the guess may say little about when a step is negligible at the minimum.
        for _ in range(_RESIZINGS):
            if best.exhausted or best.misfit.failure:
                break
            used = sizes.at(best.misfit.x)
            sizes = sizes_at(objective, best.misfit, counter.evaluate)
            if np.all(np.abs(np.log(sizes.size / used)) < np.log(_SAME_SIZE)):
                break
            again = counter.descend(best.misfit.x, sizes, 1.0, None)
            best = min(best, again, key=lambda descent: descent.misfit.mean_square)
    return Found(best.misfit, counter.evaluations, best.exhausted)


def _through_windows(counter: _Search, guessed: Misfit, sizes: Sizes, progress: bool) -> Descent:
    objective, starts = counter.objective, _starts(counter.objective.parameters, sizes)
    if counter.budget is not None:  # Leave most of it for the descents that follow.
        starts = starts[: max(1, counter.budget // (2 * EVALUATIONS_ON_A_WINDOW))]
    candidates, best = starts, None
    for window in tqdm(_windows(objective), desc="fit", unit="window", disable=not progress):
        descend_from = functools.partial(counter.descend, sizes=sizes, window=window, before=best)
        descents = [*map(descend_from, candidates)]
        leader = _ranked(objective, sizes, descents)[0].misfit
        if best is not None and leader.failure:
            descents += map(descend_from, starts)
        elif best is not None and (
            _is_suspicious(objective, leader, best, window)
            or (window == 1 and guessed.mean_square <= _tie(objective, leader.mean_square))
        ):
            descents.append(descend_from(guessed.x))
        descents = _ranked(objective, sizes, descents)
        best, candidates = descents[0].misfit, _rivals(objective, sizes, descents)
        if counter.is_spent:
            whole = min(objective.misfit(best.x), guessed, key=lambda misfit: misfit.mean_square)
            return Descent(whole, window < 1 or descents[0].exhausted)
    return descents[0]


def _windows(objective: Objective) -> list[float]:
    """Fractions that double, from the least that holds a few numbers for each parameter."""
    least, windows, longer = 2 * objective.parameters.free.sum() + 2, [1.0], np.inf
    for halvings in range(1, 40):
        pairs = zip(objective.selection(0.5**halvings), objective.tables, strict=True)
        moved = [chosen[table.ts > table.t0] for chosen, table in pairs]
        count = sum(chosen.sum() for chosen in moved)
        if count < least or max(chosen.any(axis=1).sum() for chosen in moved) < 2:
            break
        if count < longer:
            windows.append(0.5**halvings)
        longer = count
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


def _tie(objective: Objective, least: float) -> float:
    """Mean squares up to this are as good as the least."""
    return least * (1 + 1e-6) + objective.resolution**2


def _ranked(objective: Objective, sizes: Sizes, descents: list[Descent]) -> list[Descent]:
    """Best first. Among equals, as with a symmetry, the nearest to the guess."""
    guess, least = objective.parameters.guess, min(d.misfit.mean_square for d in descents)
    tie, size = _tie(objective, least), sizes.size
    return sorted(
        descents,
        key=lambda d: (max(d.misfit.mean_square, tie), np.linalg.norm((d.misfit.x - guess) / size)),
    )


def _rivals(objective: Objective, sizes: Sizes, ranked: list[Descent]) -> list[np.ndarray]:
    best = ranked[0].misfit
    limit = _RIVALRY * (best.mean_square + objective.resolution**2)
    rivals = [best.x]
    for misfit, _ in ranked[1:_STARTS]:
        distances = np.abs(misfit.x - rivals) / sizes.at(misfit.x)
        if misfit.mean_square < limit and distances.max(axis=1).min() > _SAME_POINT:
            rivals.append(misfit.x)
    return rivals


def _is_suspicious(objective: Objective, leader: Misfit, before: Misfit, window: float) -> bool:
    if leader.mean_square <= objective.resolution**2:
        return False
    has_grown = leader.mean_square > _SUSPICIOUS_GROWTH * before.mean_square
    return has_grown or serial_correlation(objective, leader, window) > 0
