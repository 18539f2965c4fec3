"""How badly some parameters fit, when all the experiments share them."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.cache import Keyed, specialise
from .._inputs.mesh import Adaptive
from .._trees import Tree
from .experiment import with_covariates
from .model import (
    LOG_2_PI,
    NOT_FINITE,
    Model,
    Predictions,
    Terms,
    deviance_at_best,
    require_densities,
)
from .parameters import Parameters, unflatten
from .study import Data

# Rounding leaves eigenvalues below this in a matrix with a unit diagonal.
LEAST_EIGENVALUE = 1e-13
UNTRIED = "It was not tried."

_MOST_AT_ONCE, _MOST_SLOPES_AT_ONCE = 64, 2**24
_NO_PRIOR = "The prior or its derivative is not finite."


class Misfit(NamedTuple):
    """The cost is a sum of squares, or else a deviance less twice the log of any prior.

    Either way, a move d changes it by about |residuals + derivative·d|² − |residuals|².
    """

    x: np.ndarray
    failure: str | None
    cost: float = math.inf
    deviance: float = math.nan  # Minus twice the log-likelihood, without the prior.
    # Comparable between windows: the log of the mean square, or the cost for each datum.
    score: float = math.inf
    variance: float = 1.0  # The square of a typical residual.
    residuals: np.ndarray = np.zeros(0)
    # The Jacobian of the residuals, or in reverse mode the gradient of the cost.
    derivative: np.ndarray = np.zeros(0)
    errors: np.ndarray = np.zeros(0)  # Model − data, in units of any known σ.
    slopes: np.ndarray = np.zeros(0)  # The Jacobian of the errors.
    predicted: np.ndarray = np.zeros(0)  # The axes are the experiment, the row and the column.
    weights: np.ndarray = np.zeros(0)  # 1/σ for each prediction, or 0 where there is no datum.
    modes: Tree = None  # The most likely random effects, if there are any.

    @property
    def has_jacobian(self) -> bool:
        return self.derivative.ndim == 2


class Request(NamedTuple):
    """A point at which a search wants the misfit."""

    x: np.ndarray
    data: Data
    # The search for random effects starts from the modes of this misfit.
    near: Misfit | None = None


class Reached(NamedTuple):
    """The end of a search."""

    misfit: Misfit
    exhausted: bool


class SpentError(Exception):
    """A search has used up `max_evaluations`."""


def least(*found: Reached) -> Reached:
    """Return whichever end of a search has the least cost."""
    return min(found, key=lambda x: x.misfit.cost)


def as_residuals(gradient: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return r and J with Jᵀr = gradient, and with JᵀJ = information if that is positive
    definite."""
    scale = np.maximum(np.sqrt(np.abs(np.diag(information))), 1e-6 * np.abs(gradient))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(information / safe / safe[:, None])
    roots = np.sqrt(np.maximum(np.abs(values), LEAST_EIGENVALUE))
    return gradient / safe @ vectors / roots, roots[:, None] * vectors.T * scale


@dataclasses.dataclass(frozen=True)
class Prior:
    """The user's prior, as terms to add to a deviance."""

    log_density: Callable[[Tree], Any]
    example: Tree
    covariates: dict[str, Any]  # Those of the only experiment, if there is only one.

    def terms(self, x: np.ndarray, free: np.ndarray, reverse: bool = False) -> Terms:
        with jax.debug_nans(False), jax.debug_infs(False):
            half, gradient, hessian = map(
                np.asarray, specialise(_penalty_and_slopes, self._keyed, reverse)(x)
            )
        hessian = hessian if reverse else np.where(free[:, None] & free, hessian, 0.0)
        return Terms(2 * half.astype(float), np.where(free, gradient, 0.0), hessian)

    def __reduce__(self) -> tuple[type, Tree]:
        return Prior, (self.log_density, self.example, self.covariates)  # A trace does not pickle.

    @functools.cached_property
    def _keyed(self) -> Keyed:
        size = sum(np.size(x) for x in jax.tree.leaves(self.example))
        return Keyed.of((self.log_density, self.example, self.covariates), _penalty, np.zeros(size))


def _penalty(prior: Tree, x: Array) -> Array:
    """Return minus the log of the prior at x."""
    log_density, example, covariates = prior
    densities = jax.tree.leaves(log_density(with_covariates(unflatten(example, x), covariates)))
    return -sum((jnp.sum(part).astype(float) for part in densities), jnp.zeros(()))


def _penalty_and_slopes(prior: Keyed, reverse: bool, x: Array) -> tuple[Array, Array, Array]:
    """Return that penalty, its gradient, and unless in `reverse` mode its Hessian."""
    penalty = functools.partial(_penalty, prior.tree)
    hessian = jnp.zeros((0, 0)) if reverse else jax.hessian(penalty)(x)
    return *jax.value_and_grad(penalty)(x), hessian


class Objective:
    """Turns points in the space of parameters into misfits, many at a time."""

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
        """Return the misfit at each request."""
        starts = range(0, len(requests), self.at_once)
        with np.errstate(all="ignore"):
            return [x for i in starts for x in self._misfits(requests[i : i + self.at_once])]

    def by_reverse_mode(self, x: np.ndarray) -> Misfit:
        """Return the misfit at x, with a gradient in place of its Jacobian."""
        with np.errstate(all="ignore"):
            return self._misfits([Request(x, self.study.data)], reverse=True)[0]

    def as_reported(self, index: int, values: Any) -> Any:
        """Return values of one of the unknowns on the scale that users know it by."""
        return values

    def check_guess(self, reverse: bool) -> None:
        """Refuse a guess at which the noise or the prior has no density."""
        guess, free = self.parameters.guess, self.parameters.free
        if self.prior and not np.isfinite(self.prior.terms(guess, free, reverse).deviance):
            raise ValueError("prior is not finite at the guess. Start where it has a density.")
        if not self.study.has_fixed_weights:
            with self.model.exploring():
                found = self._solve([Request(guess, self.study.data)], reverse)
            require_densities(self.study, found)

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
        """Return the misfit of the predictions of all the experiments at x."""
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
        """Return as much of a misfit as does not depend on the kind of noise."""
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
        """Return the misfit with the sum of squares for its cost."""
        count = len(misfit.errors)
        derivative = misfit.slopes if misfit.slopes.size else 2 * found.gradient.sum(axis=0)
        if not math.isfinite(squares + np.sum(derivative**2)):
            return misfit._replace(failure=NOT_FINITE)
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
        """Return the misfit with a deviance and any prior for its cost."""
        reverse, deviance = not terms.information.size, float(terms.deviance)
        if not all(np.isfinite(part).all() for part in terms):
            return misfit._replace(failure=NOT_FINITE)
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
