"""The search with random effects, which goes on from a fit without them."""

import numpy as np
from tqdm.auto import tqdm

from .effects import Effects
from .misfit import UNTRIED, Found, Misfit, Request
from .objective import Objective
from .population import Population
from .search import Search
from .sizes import sizes_at
from .trust_region import Descent
from .windows import ranked, windows_of

_ROUGH_EVALUATIONS, _ROUGH_TOLERANCE, _TOLERANCE = 25, 1e-2, 1e-8


def population_of(pooled: Objective, effects: Effects, start: Misfit) -> Population:
    with pooled.model.exploring():
        start = pooled.misfit(start.x)
        return Population(pooled, effects, start, sizes_at(pooled, start, pooled.misfit).size)


def search(counter: Search, pooled: np.ndarray, progress: bool) -> Found:
    """Subjects that differ much can lead the `pooled` fit astray, so the guess is tried too."""
    population, guess = counter.objective, counter.objective.parameters.guess
    with tqdm(desc="random effects", unit="evaluation", disable=not progress) as bar:
        counter.on_evaluations = bar.update
        with population.model.exploring():
            starts = _with_modes(population, [np.append(pooled, guess[len(pooled) :]), guess])
            found = _descend(counter, starts, _ROUGH_TOLERANCE, _ROUGH_EVALUATIONS)
        best = ranked(population, _size(population, starts[-1]), found)[0]
        return _descend(counter, [best.misfit], _TOLERANCE, counter.budget)[0]


def _with_modes(population: Objective, starts: list[np.ndarray]) -> list[Misfit]:
    """A subject's random effects have local minima too, and are followed through the windows."""
    misfits = [Misfit(x, UNTRIED) for x in starts]
    for window in windows_of(population):
        misfits = population.misfits([Request(near.x, window, near) for near in misfits])
    return misfits


def _descend(
    counter: Search, starts: list[Misfit], tolerance: float, most: int | None
) -> list[Found]:
    population, data = counter.objective, counter.objective.study.data
    descents = [
        Descent(Request(x.x, data, x), _size(population, x), tolerance, most) for x in starts
    ]
    ends = zip(starts, counter.descend(descents), strict=True)
    return [Found(start, True) if end.misfit.failure == UNTRIED else end for start, end in ends]


def _size(population: Objective, misfit: Misfit) -> np.ndarray:
    return sizes_at(population, misfit, population.misfit).size
