"""Descents that run as a batch and share a budget, and the last descent of a search."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .misfit import Found, Misfit, Request, SpentError, least
from .objective import Objective
from .sizes import sizes_at
from .together import together
from .trust_region import Descent, descend

_SAME_SIZE, _RESIZINGS = 100.0, 4


class Search:
    """Counts evaluations against the budget."""

    def __init__(self, objective: Objective, budget: int | None, evaluations: int = 0) -> None:
        self.objective, self.budget, self.evaluations = objective, budget, evaluations
        self.on_evaluations: Callable[[int], Any] = lambda count: None

    @property
    def is_spent(self) -> bool:
        return self.budget is not None and self.evaluations >= self.budget

    def evaluate(self, x: np.ndarray) -> Misfit:
        (answer,) = self._answer([Request(x, self.objective.study.data)])
        if isinstance(answer, SpentError):
            raise answer
        return answer

    def descend(self, descents: list[Descent]) -> list[Found]:
        tasks = (functools.partial(descend, self.objective, x) for x in descents)
        return together(tasks, self._answer, self.objective.at_once)

    def polish(self, best: Found, used: np.ndarray) -> Found:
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

    def _answer(self, requests: list[Request]) -> list[Misfit | SpentError]:
        allowed = requests if self.budget is None else requests[: self.budget - self.evaluations]
        self.evaluations += len(allowed)
        self.on_evaluations(len(allowed))
        return [*self.objective.misfits(allowed), *(SpentError() for _ in requests[len(allowed) :])]
