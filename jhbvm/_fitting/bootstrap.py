"""Refits to other data that the study might have given."""

import functools
import warnings

import numpy as np
from tqdm.auto import tqdm

from .covariance import degrees_of_freedom, residual_sigma
from .fitted import Fitted
from .misfit import Request
from .study import Data
from .together import Ask, together
from .trust_region import Descent, descend
from .uncertainty import is_minimum

_TOLERANCE = 1e-8


def bootstrap(fitted: Fitted, n: int, seed: int, progress: bool) -> np.ndarray:
    objective = fitted.objective
    fitted.for_refits()
    if degrees_of_freedom(objective, fitted.misfit) <= 0:
        raise ValueError("There are too few data to estimate their noise. Pass sigma to fit.")
    tasks = (functools.partial(_refit, fitted, np.random.default_rng([seed, i])) for i in range(n))
    with tqdm(total=n, desc="bootstrap", unit="fit", disable=not progress) as bar:
        refits = np.stack(together(tasks, objective.misfits, objective.at_once, bar.update))
    if failed := np.isnan(refits[:, 0]).sum():
        warnings.warn(f"{failed} of {n} refits did not converge, and are NaN.", stacklevel=3)
    return refits


def _refit(fitted: Fitted, rng: np.random.Generator, ask: Ask) -> np.ndarray:
    objective, misfit, size, _ = fitted
    start = Request(misfit.x, _resampled(fitted, rng), misfit)
    found, exhausted = descend(objective, Descent(start, size, _TOLERANCE), ask)
    has_converged = not (exhausted or found.failure) and is_minimum(objective, found, size)
    return found.x if has_converged else found.x + np.nan


def _resampled(fitted: Fitted, rng: np.random.Generator) -> Data:
    """Subjects if there are random effects, rows under a likelihood, and otherwise the noise."""
    study, misfit = fitted.objective.study, fitted.misfit
    if misfit.modes is not None:
        return study.data._replace(repeats=_with_replacement(rng, study.data.repeats > 0))
    if study.has_likelihood:
        rows = _with_replacement(rng, study.data.counts.sum(axis=2) > 0)
        return study.data._replace(counts=study.data.counts * rows[..., None])
    sigma = 1.0 if study.has_noise else residual_sigma(fitted.objective, misfit)
    noise = sigma * rng.standard_normal(misfit.weights.shape)
    return study.data._replace(
        values=misfit.predicted + noise / np.where(misfit.weights, misfit.weights, np.inf)
    )


def _with_replacement(rng: np.random.Generator, is_present: np.ndarray) -> np.ndarray:
    counts = rng.multinomial(is_present.sum(), is_present.ravel() / is_present.sum())
    return (counts.reshape(is_present.shape) * is_present).astype(float)
