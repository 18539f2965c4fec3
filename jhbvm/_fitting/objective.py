"""The misfit when all the experiments share all the parameters."""

import math
import sys
from typing import Any

import jax
import numpy as np

from .._inputs.mesh import Adaptive
from . import failures
from .misfit import Misfit, Request, as_residuals
from .model import Model
from .noise import LOG_2_PI, Terms, deviance_at_best
from .parameters import Parameters
from .predictions import Predictions
from .prior import Prior

_MOST_AT_ONCE, _MOST_SLOPES_AT_ONCE = 64, 2**24
_NO_PRIOR = "The prior or its derivative is not finite."


class Objective:
    def __init__(self, model: Model, parameters: Parameters, prior: Prior | None) -> None:
        self.model, self.study, self.parameters, self.prior = model, model.study, parameters, prior
        study, mesh = model.study, model.simulation.mesh
        self.is_least_squares = study.has_fixed_weights and prior is None
        typed = [*(table.row for table in study.tables), *jax.tree.leaves(parameters.example)]
        self.eps = max(float(np.finfo(x.dtype).eps) for x in typed)
        data = (study.data.values * study.weights)[study.weights > 0]
        self.data_size = float(np.sqrt(np.mean(data**2))) or 1.0
        # Errors smaller than this are the solver's own.
        rtol = float(mesh.rtol or 0) if isinstance(mesh, Adaptive) else 0.0
        self.resolution = max(self.eps**0.5, rtol) * self.data_size
        room = _MOST_SLOPES_AT_ONCE // (study.weights.size * len(parameters.guess))
        self.at_once = min(max(room, 1), _MOST_AT_ONCE)  # How many requests fit in memory.

    def misfit(self, x: np.ndarray) -> Misfit:
        return self.misfits([Request(x, self.study.data)])[0]

    def misfits(self, requests: list[Request]) -> list[Misfit]:
        starts = range(0, len(requests), self.at_once)
        with np.errstate(all="ignore"):
            return [x for i in starts for x in self._misfits(requests[i : i + self.at_once])]

    def by_reverse_mode(self, x: np.ndarray) -> Misfit:
        with np.errstate(all="ignore"):
            return self._misfits([Request(x, self.study.data)], reverse=True)[0]

    def as_reported(self, index: int, values: Any) -> Any:
        """Values of one of the unknowns, as users know it."""
        return values

    def check_guess(self, reverse: bool) -> None:
        """Whether the noise and the prior have densities there."""
        guess, free = self.parameters.guess, self.parameters.free
        if self.prior and not np.isfinite(self.prior.terms(guess, free, reverse).deviance):
            raise ValueError("prior is not finite at the guess. Start where it has a density.")
        if not self.study.has_fixed_weights:
            with self.model.exploring():
                found = self._solve([Request(guess, self.study.data)], reverse)
            failures.require_densities(self.study, found)

    def _solve(self, requests: list[Request], reverse: bool) -> Predictions:
        count = len(self.study.tables)
        experiments = np.tile(np.arange(count), len(requests))
        x = np.repeat([request.x for request in requests], count, axis=0)
        values, counts = (np.concatenate([x.data[i] for x in requests]) for i in (0, 1))
        return self.model.solve(
            experiments, self.model.members(experiments, x, values, counts), reverse
        )

    def _misfits(self, requests: list[Request], reverse: bool = False) -> list[Misfit]:
        found, count = self._solve(requests, reverse), len(self.study.tables)
        parts = (found.of(np.arange(count) + i * count) for i in range(len(requests)))
        return [self._pooled(x.x, part) for x, part in zip(requests, parts, strict=True)]

    def _pooled(self, x: np.ndarray, found: Predictions) -> Misfit:
        misfit = self._of_data(x, found)
        if misfit.failure:
            return misfit
        count, squares = len(misfit.errors), float(misfit.errors @ misfit.errors)
        if self.is_least_squares:
            return self._sum_of_squares(misfit, found, squares)
        terms = Terms(*(np.sum(part, axis=0) for part in found.terms()))
        if not self.study.has_noise:  # σ is at its best for these parameters.
            variance = squares / count + self.resolution**2
            deviance = deviance_at_best(count, variance)
            terms = Terms(deviance, terms.gradient / variance, terms.information / variance)
        return self._with_prior(misfit, terms)

    def _of_data(self, x: np.ndarray, found: Predictions) -> Misfit:
        """All that does not depend on the kind of noise."""
        members, is_counted = found.members, found.members.counts > 0
        weights = members.weights[is_counted]
        return Misfit(
            x,
            failure=next(filter(None, found.failures), None),
            errors=weights * (found.predicted - members.values)[is_counted],
            slopes=weights[:, None] * found.slopes[is_counted],
            predicted=found.predicted,
            weights=found.weights,
        )

    def _sum_of_squares(self, misfit: Misfit, found: Predictions, squares: float) -> Misfit:
        count = len(misfit.errors)
        derivative = misfit.slopes if misfit.slopes.size else 2 * found.gradient.sum(axis=0)
        if not math.isfinite(squares + np.sum(derivative**2)):
            return misfit._replace(failure=failures.NOT_FINITE)
        if self.study.has_noise:
            deviance = (
                squares + count * LOG_2_PI - 2 * np.log(found.weights[found.weights > 0]).sum()
            )
        else:
            deviance = deviance_at_best(count, max(squares / count, sys.float_info.min))
        return misfit._replace(
            cost=squares,
            deviance=float(deviance),
            score=float(np.log(max(squares / count, self.resolution**2))),
            variance=squares / count,
            residuals=misfit.errors,
            derivative=derivative,
        )

    def _with_prior(self, misfit: Misfit, terms: Terms) -> Misfit:
        reverse, deviance = not terms.information.size, float(terms.deviance)
        if not all(np.isfinite(part).all() for part in terms):
            return misfit._replace(failure=failures.NOT_FINITE)
        if self.prior is not None:
            terms = Terms(
                *map(np.add, terms, self.prior.terms(misfit.x, self.parameters.free, reverse))
            )
            if not all(np.isfinite(part).all() for part in terms):
                return misfit._replace(failure=_NO_PRIOR)
        cost = float(terms.deviance)
        misfit = misfit._replace(cost=cost, deviance=deviance, score=cost / len(misfit.errors))
        if reverse:
            return misfit._replace(derivative=2 * terms.gradient)
        residuals, derivative = as_residuals(terms.gradient, terms.information)
        return misfit._replace(residuals=residuals, derivative=derivative)
