"""Descents by a trust-region method, any number of which share each batch of solves.

The method is Gauss and Newton's, with Coleman and Li's scaling to stay within the bounds (SIAM J.
Optim. 6, 1996). A descent is a generator, which yields each point that it wants and is sent the
misfit there. So `together` can gather the points of many.
"""

import functools
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .objective import UNTRIED, Misfit, Objective, Reached, Request
from .parameters import Parameters

T = TypeVar("T")
# It is sent None in place of a misfit once the budget is spent.
Task = Generator[Request, Misfit | None, T]

_EVALUATIONS_FOR_EACH_PARAMETER = 100
# What a window cannot determine would wander off to fit its noise. So a move by a parameter's own
# size costs as much as one typical residual: on the first window, this part of one at the start.
_FIRST_PULL = 0.01
# The radius shrinks if a step gains less than the first part of what it should, and grows if more
# than the second (Nocedal and Wright, algorithm 4.1).
_POOR, _GOOD = 0.25, 0.75
_LEAST_APPROACH = 0.995  # A step that would cross a bound goes at least this far towards it.
_FLAT = 1e-15  # A scaled gradient that is this small is zero.


class Descent(NamedTuple):
    """A descent that is still to be made."""

    start: Request
    size: np.ndarray  # The unit in which each parameter moves.
    tolerance: float = 1e-12  # It ends once a sum of squares changes by less than this part.
    most: int | None = None  # A limit on the evaluations.
    # The weight of a penalty on moving from the start. With None, it is set from the first misfit.
    pull: float | None = 0.0
    # The bounds to keep within, if they are not the objective's.
    parameters: Parameters | None = None


def together(
    tasks: Iterable[Task[T]],
    answer: Callable[[list[Request]], Sequence[Misfit | None]],
    at_once: int,
    on_end: Callable[[], Any] = lambda: None,
) -> list[T]:
    """Run so many tasks at once, answering their requests in batches. Returns their results."""
    waiting, results = enumerate(tasks), dict[int, T]()
    asking: dict[int, tuple[Task[T], Request]] = {}

    def resume(i: int, task: Task[T], reply: Any) -> None:
        try:
            asking[i] = task, task.send(reply)
        except StopIteration as end:
            asking.pop(i, None)
            results[i] = end.value
            on_end()

    while True:
        while len(asking) < at_once and (entry := next(waiting, None)):
            resume(*entry, None)
        if not asking:
            return [results[i] for i in range(len(results))]
        replies = answer([request for _, request in asking.values()])
        for (i, (task, _)), reply in zip(list(asking.items()), replies, strict=True):
            with np.errstate(all="ignore"):  # A poor trial may overflow, and is then rejected.
                resume(i, task, reply)


class _Quadratic(NamedTuple):
    """The cost near a point, as |residuals + jacobian·d|². Parameters are in their own sizes."""

    cost: float
    residuals: np.ndarray
    jacobian: np.ndarray
    below: np.ndarray  # The distance to each lower bound, as a move that is not positive.
    above: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        return self.residuals @ self.jacobian

    @property
    def room(self) -> np.ndarray:
        """The distance to the bound that lies downhill, or inf."""
        downhill = np.where(self.gradient > 0, -self.below, self.above)
        return np.where(self.gradient == 0, np.inf, downhill)

    @property
    def scales(self) -> np.ndarray:
        """The scaling of Coleman and Li, by which a parameter moves ever more slowly as it nears
        its bound."""
        return np.sqrt(np.where(np.isfinite(self.room), self.room, 1))


def descend(objective: Objective, descent: Descent) -> Task[Reached]:
    """Minimise the cost from one start. Returns the best misfit that was seen."""
    parameters, start = descent.parameters or objective.parameters, descent.start
    if (first := (yield start)) is None:
        return Reached(Misfit(start.x, UNTRIED), exhausted=True)
    free, size = parameters.free, descent.size[parameters.free]
    if first.failure or not free.any():
        return Reached(first, exhausted=False)
    pull = _FIRST_PULL * first.variance**0.5 if descent.pull is None else descent.pull
    model_at = functools.partial(_quadratic, objective, parameters, start.x, size, pull)
    least_gain, least_move = _tolerances(objective, descent.tolerance)
    best, x, model = first, start.x, model_at(first)
    extent = (
        start.x[free] / size if np.any(np.abs(start.x[free]) >= 1e-3 * size) else np.ones_like(size)
    )
    radius = float(np.linalg.norm(extent / np.where(model.scales > 0, model.scales, np.inf))) or 1.0

    for _ in range((descent.most or _EVALUATIONS_FOR_EACH_PARAMETER * len(size)) - 1):
        move, length, expected = _step(model, radius)
        trial = x.copy()
        trial[free] += move * size
        trial = np.clip(trial, parameters.lower, parameters.upper)
        if np.array_equal(trial, x) or not expected > 0:
            return Reached(best, exhausted=False)
        if (misfit := (yield Request(trial, start.data, best))) is None:
            break
        best = min(misfit, best, key=lambda misfit: misfit.cost)
        new = None if misfit.failure else model_at(misfit)
        gain = -np.inf if new is None else model.cost - new.cost
        if gain < _POOR * expected:
            radius = length / 4
        elif gain > _GOOD * expected and length > 0.95 * radius:
            radius *= 2
        has_settled = _POOR * expected < gain < least_gain * model.cost
        reach = np.linalg.norm(extent + (x - start.x)[free] / size)
        if has_settled or np.linalg.norm(move) < least_move * (least_move + reach):
            return Reached(best, exhausted=False)
        if new is not None and gain > 0:
            x, model = trial, new
    return Reached(best, exhausted=True)


def _tolerances(objective: Objective, tolerance: float) -> tuple[float, float]:
    """Return the relative gain and the relative move below which a descent ends."""
    least = 4 * objective.eps
    if objective.is_least_squares:
        return max(tolerance, least), max(tolerance / 100, least)
    return 0.0, max(tolerance**0.5 / 100, least)  # A relative change in a deviance means nothing.


def _quadratic(
    objective: Objective,
    parameters: Parameters,
    start: np.ndarray,
    size: np.ndarray,
    pull: float,
    misfit: Misfit,
) -> _Quadratic:
    """Return the model of the cost at a misfit, with the pull towards the `start` added to it."""
    free, unit = parameters.free, objective.data_size if objective.is_least_squares else 1.0
    moved, below, above = ((y - misfit.x)[free] / size for y in (start, *parameters.bounds))
    return _Quadratic(
        cost=(misfit.cost + pull**2 * moved @ moved) / unit**2,
        residuals=np.concatenate([misfit.residuals, -pull * moved]) / unit,
        jacobian=np.vstack([misfit.derivative[:, free] * size, pull * np.eye(len(size))]) / unit,
        below=below,
        above=above,
    )


def _step(model: _Quadratic, radius: float) -> tuple[np.ndarray, float, float]:
    """Return a move within the bounds, its length in the scaled variables, and its expected gain.

    If the best move within the radius would cross a bound, it is the best of three that do not.
    """
    scales, gradient = model.scales, model.gradient
    if (steepness := np.abs(gradient * scales**2).max()) < _FLAT:
        return np.zeros_like(scales), 0.0, 0.0
    barrier = np.sqrt(np.abs(gradient) * np.isfinite(model.room))
    matrix = np.vstack([model.jacobian * scales, np.diag(barrier)])
    residuals = np.append(model.residuals, np.zeros_like(scales))

    def gain(p: np.ndarray) -> float:
        change = matrix @ p
        return float(-change @ (2 * residuals + change))

    low, high = (np.where(scales > 0, x / scales, 0) for x in (model.below, model.above))
    p = _within_radius(matrix, residuals, radius) * (scales > 0)
    if np.any((p < low) | (p > high)):
        low, high = (max(_LEAST_APPROACH, 1 - steepness) * x for x in (low, high))
        slope = -gradient * scales
        cauchy = slope * min(
            slope @ slope / np.sum((matrix @ slope) ** 2), radius / np.linalg.norm(slope)
        )
        p = max([np.clip(p, low, high), *(_shortened(x, low, high) for x in (p, cauchy))], key=gain)
    return p * scales, float(np.linalg.norm(p)), gain(p)


def _within_radius(matrix: np.ndarray, residuals: np.ndarray, radius: float) -> np.ndarray:
    """Return the p that minimises |residuals + matrix·p| and is no longer than the radius."""
    left, strengths, right = np.linalg.svd(matrix, full_matrices=False)
    is_seen = strengths > len(matrix) * np.finfo(float).eps * strengths[0]
    strengths, parts, right = strengths[is_seen], (residuals @ left)[is_seen], right[is_seen]

    damping, p = 0.0, -parts / strengths
    # 1/|p| is nearly linear in the damping, so Newton's method on it is quick and never overshoots.
    while (length := np.linalg.norm(p)) > 1.01 * radius:
        damping += (length / radius - 1) / np.sum((p / length) ** 2 / (strengths**2 + damping))
        p = -strengths * parts / (strengths**2 + damping)
    return p @ right


def _shortened(p: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return as much of a move as stays between two limits."""
    allowed = np.divide(np.where(p > 0, high, low), p, where=p != 0, out=np.ones_like(p))
    return p * min(1.0, allowed.min())
