"""The default search: several starts on a short window, which then doubles until it is whole.

The loss has more local minima the longer the data run, but each window's best is a start within
reach of the next one's.
"""

import functools
from collections.abc import Iterable

import numpy as np
from tqdm.auto import tqdm

from .objective import Found, Misfit, Objective, SpentError
from .parameters import Parameters
from .trust_region import EVALUATIONS_ON_A_WINDOW, Descent, descend
from .uncertainty import serial_correlation

_STARTS = 12
_SPREAD = 4.0  # Starts lie within this factor of the guess.
# On a short window the noise can favour a wrong minimum, so keep those within this factor of it.
_RIVALRY = 10.0
_SAME_POINT = 1e-3  # In sizes of the parameters.
# A jump in the mean square by this factor suggests that the window grew into a wrong minimum.
_SUSPICIOUS_GROWTH = 3.0


def search(objective: Objective, budget: int | None, progress: bool) -> Found:
    evaluations, guess = 0, objective.parameters.guess
    starts = candidates = _starts(objective.parameters)
    best: Misfit | None = None

    def evaluate(x: np.ndarray, window: float) -> Misfit:
        nonlocal evaluations
        if budget is not None and evaluations >= budget:
            raise SpentError
        evaluations += 1
        return objective.misfit(x, window)

    def descend_from(points: Iterable[np.ndarray], window: float) -> list[Descent]:
        noise = None if best is None or best.failure else best.mean_square**0.5
        on_window = functools.partial(evaluate, window=window)
        return [descend(objective, on_window, x, window == 1, noise) for x in points]

    if budget is not None:  # Leave most of it for the descents that follow.
        starts = candidates = starts[: max(1, budget // (2 * EVALUATIONS_ON_A_WINDOW))]
    for window in tqdm(_windows(objective), desc="fit", unit="window", disable=not progress):
        descents = descend_from(candidates, window)
        leader = _ranked(objective, descents)[0].misfit
        if best is not None and leader.failure:
            descents += descend_from(starts, window)
        elif best is not None and _is_suspicious(objective, leader, best, window):
            descents += descend_from([guess], window)
        descents = _ranked(objective, descents)
        best, candidates = descents[0].misfit, _rivals(objective, descents)
        if budget is not None and evaluations >= budget:
            return Found(objective.misfit(best.x), evaluations, window < 1 or descents[0].exhausted)
    return Found(descents[0].misfit, evaluations, descents[0].exhausted)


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


def _starts(parameters: Parameters) -> list[np.ndarray]:
    """The guess, and a fixed Latin hypercube around it: half by factors, and half by shifts."""
    guess, lower, upper = parameters.guess, parameters.lower, parameters.upper
    size, half = parameters.size_at(guess), _STARTS // 2
    levels = np.tile(np.linspace(-1, 1, half)[:, None], len(guess))
    factors, shifts = (np.random.default_rng(seed).permuted(levels, axis=0) for seed in (0, 1))
    near_zero = size * np.sign(factors) * 1e-3 ** np.abs(factors)
    scaled = np.where(guess == 0, near_zero, guess * _SPREAD**factors)
    is_boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(is_boxed, lower, guess - 2 * size)
    high = np.where(is_boxed, upper, guess + 2 * size)
    shifted = low + (high - low) * (0.5 + 0.4 * shifts)
    others = np.stack([scaled, shifted], axis=1).reshape(-1, len(guess))
    return [guess, *np.clip(others, lower, upper)]


def _ranked(objective: Objective, descents: list[Descent]) -> list[Descent]:
    """Best first. Among equals, as with a symmetry, the nearest to the guess."""
    guess, least = objective.parameters.guess, min(d.misfit.mean_square for d in descents)
    tie = least * (1 + 1e-6) + objective.resolution**2
    size = objective.parameters.size_at(guess)
    return sorted(
        descents,
        key=lambda d: (max(d.misfit.mean_square, tie), np.linalg.norm((d.misfit.x - guess) / size)),
    )


def _rivals(objective: Objective, ranked: list[Descent]) -> list[np.ndarray]:
    best = ranked[0].misfit
    limit = _RIVALRY * (best.mean_square + objective.resolution**2)
    rivals = [best.x]
    for misfit, _ in ranked[1:_STARTS]:
        distances = np.abs(misfit.x - rivals) / objective.parameters.size_at(misfit.x)
        if misfit.mean_square < limit and distances.max(axis=1).min() > _SAME_POINT:
            rivals.append(misfit.x)
    return rivals


def _is_suspicious(objective: Objective, leader: Misfit, before: Misfit, window: float) -> bool:
    if leader.mean_square <= objective.resolution**2:
        return False
    has_grown = leader.mean_square > _SUSPICIOUS_GROWTH * before.mean_square
    return has_grown or serial_correlation(objective, leader, window) > 0
