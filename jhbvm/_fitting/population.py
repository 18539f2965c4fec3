"""The misfit with random effects: the sum of each subject's `marginal` deviance.

The unknowns are θ, then log σ if the noise is a constant to be estimated, then the variances of the
random effects. The model's derivatives are exact, and its second derivatives are differences.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .effects import Effects
from .marginal import Modes, marginal
from .misfit import Misfit, Request
from .modes import Expansion, find_modes
from .noise import Terms
from .objective import Objective
from .parameters import flatten
from .predictions import Predictions

_NO_MODE = "In experiment {}: no most likely value of its random effects was found."


class _Subjects(NamedTuple):
    experiments: np.ndarray
    centres: np.ndarray  # The unknowns but the variances.
    values: np.ndarray
    counts: np.ndarray


class Population(Objective):
    def __init__(
        self, pooled: Objective, effects: Effects, start: Misfit, size: np.ndarray
    ) -> None:
        """`size` is that of each parameter at `start`, a fit without random effects."""
        parameters, self.effects, self.index = pooled.parameters, effects, effects.places
        self.shared = len(parameters.guess)
        if not pooled.study.has_noise:
            variance = np.mean(start.errors**2) + pooled.resolution**2
            log_sigma = np.log(variance if np.isfinite(variance) else pooled.data_size**2) / 2
            lowest = np.log(pooled.resolution)
            parameters = parameters.followed_by(["sigma"], [log_sigma], lowest)
        self.steps = pooled.eps ** (1 / 3) * np.append(size, 1)[: len(parameters.guess)]
        self.steps[self.index] += pooled.eps ** (1 / 3) * flatten(effects.example)
        self.moving = np.flatnonzero(np.append(pooled.model.moving, True)[: len(self.steps)])
        names = [f"random.{parameters.names[i]}" for i in self.index]
        parameters = parameters.followed_by(names, flatten(effects.example) ** 2, 0.0)
        super().__init__(pooled.model, parameters, pooled.prior)
        self.is_least_squares = False
        self.at_once = max(1, self.at_once // 4)  # Each takes several solves at a time.

    def individuals(self, misfit: Misfit) -> np.ndarray:
        x = np.tile(misfit.x[: self.shared], (len(self.study.tables), 1))
        x[:, self.index] += misfit.modes.eta
        return x

    def as_reported(self, index: int, values: Any) -> Any:
        if index < self.shared:
            return values
        return np.exp(values) if index < len(self.steps) else np.sqrt(values)

    def _misfits(self, requests: list[Request], reverse: bool = False) -> list[Misfit]:
        count, size = len(self.study.tables), len(self.steps)
        x = np.repeat([request.x for request in requests], count, axis=0)
        subjects = _Subjects(
            np.tile(np.arange(count), len(requests)),
            x[:, :size],
            np.concatenate([r.data.values for r in requests]),
            np.concatenate([r.data.counts * (r.data.repeats > 0)[:, None, None] for r in requests]),
        )
        variances, spreads = x[:, size:], np.sqrt(x[:, size:])
        start = np.concatenate([self._first_u(request) for request in requests])
        expand = functools.partial(self._expand, subjects, self.index)
        u, unsettled = find_modes(expand, self.index, spreads, start)
        local = self._expand(subjects, self.moving, np.arange(len(x)), spreads * u)
        for i in unsettled:
            local.found.failures[i] = _NO_MODE.format(subjects.experiments[i])
        terms, modes = marginal(local, self.moving, self.index, variances, u)
        misfits = []
        for i, request in enumerate(requests):
            own = np.arange(count) + i * count
            misfit = self._of_data(request.x, local.found.of(own))
            misfit = misfit._replace(modes=Modes(*(part[own] for part in modes)))
            total = Terms(*(np.tensordot(request.data.repeats, part[own], 1) for part in terms))
            misfits.append(misfit if misfit.failure else self._with_prior(misfit, total))
        return misfits

    def _first_u(self, request: Request) -> np.ndarray:
        """Each subject keeps its η, unless the spread has shrunk."""
        if request.near is None or request.near.failure:
            return np.zeros((len(self.study.tables), len(self.index)))
        modes = request.near.modes
        variances = np.maximum(modes.variances, request.x[len(self.steps) :])
        return modes.eta / np.sqrt(np.where(variances > 0, variances, 1))

    def _expand(
        self, subjects: _Subjects, along: np.ndarray, which: np.ndarray, eta: np.ndarray
    ) -> Expansion:
        """`which` subjects at η, and a step from there `along` each of some unknowns."""
        experiments, centres, values, counts = (x[which] for x in subjects)
        centres[:, self.index] += eta
        is_at_top = centres[:, along] + self.steps[along] > self.parameters.upper[along]
        steps = np.where(is_at_top, -1, 1) * self.steps[along]
        points = np.stack([centres] * (1 + len(along)))
        points[1 + np.arange(len(along)), :, along] += steps.T
        x, each = np.concatenate(points), np.tile(np.arange(len(which)), len(points))
        members = self.model.members(
            experiments[each], x[:, : self.shared], values[each], counts[each]
        )
        found = self.model.solve(experiments[each], members)
        return _differences(found, found.terms(None if self.study.has_noise else x[:, -1]), steps)


def _differences(found: Predictions, terms: Terms, steps: np.ndarray) -> Expansion:
    """A subject that fails at any point gets an infinite deviance, and zeros for the rest."""
    subjects = np.arange(len(steps))
    failures, deviance, gradient, information = (
        x.reshape(-1, len(steps), *x.shape[1:]) for x in (found.failures, *terms)
    )
    centre = found.of(subjects)._replace(
        failures=failures[failures.astype(bool).argmax(0), subjects]
    )
    is_good = np.isfinite(gradient).all(axis=(0, 2)) & np.isfinite(information).all(axis=(0, 2, 3))
    is_good &= ~centre.failures.astype(bool)
    deviance[:, ~is_good], gradient[:, ~is_good], information[:, ~is_good] = np.inf, 0, 0
    return Expansion(
        centre,
        Terms(deviance[0], gradient[0], information[0]),
        np.moveaxis(gradient[1:] - gradient[0], 0, -1) / steps[:, None],
        np.moveaxis(information[1:] - information[0], 0, -1) / steps[:, None, None],
    )
