"""The verdict on a search, and the figures that are reported with it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from . import uncertainty
from .covariance import covariance_at, degrees_of_freedom, intervals, residual_sigma
from .curves import curves_of
from .fitted import Fitted, Keepsake
from .misfit import Found
from .objective import Objective
from .parameters import MOST_LISTED
from .population import Population
from .result import FitResult
from .sizes import sizes_at

# Past this many parameters, an optimiser's user is spared the Jacobian.
_MAX_FOR_COVARIANCE = 256
# Without it, the search has converged if the gradient has fallen by this factor.
_SMALL_GRADIENT = 1e-4


def judge(objective: Objective, found: Found, evaluations: int) -> FitResult:
    parameters, misfit, tables = objective.parameters, found.misfit, objective.study.tables
    if not (misfit.failure or misfit.has_jacobian) and len(misfit.x) <= _MAX_FOR_COVARIANCE:
        misfit = objective.misfit(misfit.x)
    obstacle = objective.model.lack_of_derivative  # The search's. What follows may meet another.
    with objective.model.exploring():
        size = sizes_at(objective, misfit, objective.misfit).size
    covariance = covariance_at(objective, misfit, size) if misfit.has_jacobian else None
    fitted = Fitted(objective, misfit, size, covariance)
    fault = _fault(fitted, found.exhausted, evaluations, obstacle)
    cov = covariance.matrix if covariance else np.broadcast_to(np.nan, (len(size),) * 2)
    errors, curves, shared = np.sqrt(np.diag(cov)), curves_of(fitted), len(objective.model.names)
    present = np.concatenate(
        [c.residuals[x.weights > 0] for x, c in zip(tables, curves, strict=True)]
    )
    estimated = parameters.free.sum() + (degrees_of_freedom(objective, misfit) < np.inf)
    return FitResult(
        params=parameters.tree(misfit.x, jnp.asarray),
        stderr=parameters.tree(errors, jnp.asarray),
        cov=cov[:shared, :shared],
        residuals=[x.as_given(c.residuals) for x, c in zip(tables, curves, strict=True)],
        rmse=float(np.sqrt(np.mean(present**2))),
        converged=fault is None,
        message=" ".join([fault or "Converged.", *([] if misfit.failure else _doubts(fitted))]),
        evaluations=evaluations,
        loglik=-misfit.deviance / 2,
        aic=float(misfit.deviance + 2 * estimated),
        **_variation(fitted, errors),
        _curves=curves,
        _fitted=Keepsake(fitted),
    )


def _variation(fitted: Fitted, errors: np.ndarray) -> dict[str, Any]:
    """The fields for the noise and the random effects."""
    objective, misfit, size, covariance = fitted
    limits = (
        intervals(objective, misfit, covariance) if covariance else np.full((len(size), 2), np.nan)
    )
    names, has_noise = objective.parameters.names, objective.study.has_noise
    if not isinstance(objective, Population):
        sigma = None if has_noise else residual_sigma(objective, misfit)
        return dict.fromkeys(["random", "random_stderr", "individual"]) | {
            "sigma": sigma,
            "_names": names,
            "_intervals": limits,
        }
    last = slice(-len(objective.index), None)
    spreads = np.sqrt(np.where(uncertainty.on_bound(objective, misfit.x, size), 0, misfit.x)[last])
    with np.errstate(divide="ignore"):
        errors = errors[last] / (2 * spreads)
    return {
        "sigma": None if has_noise else float(np.exp(misfit.x[objective.shared])),
        "random": objective.effects.tree(spreads),
        "random_stderr": objective.effects.tree(errors),
        "individual": objective.parameters.tree(fitted.individuals(), jnp.asarray),
        "_names": names[: objective.shared] + names[last],
        "_intervals": np.vstack([limits[: objective.shared], np.sqrt(np.maximum(limits[last], 0))]),
    }


def _fault(fitted: Fitted, exhausted: bool, evaluations: int, obstacle: str | None) -> str | None:
    if fitted.misfit.failure:
        return f"The model fails at the best parameters found. {fitted.misfit.failure}"
    if exhausted:
        return f"Stopped after {evaluations} evaluations. Raise max_evaluations."
    if not _is_minimum(fitted):
        advice = (
            "Try another guess, bounds that keep the model from failing, a tighter mesh, or "
            "another learning rate."
        )
        return f"The search stalled short of a minimum. {obstacle or advice}"
    return None


def _is_minimum(fitted: Fitted) -> bool:
    objective, misfit, size, covariance = fitted
    if covariance is not None:
        return uncertainty.is_minimum(objective, misfit, size) and not covariance.is_saddle
    first = objective.by_reverse_mode(objective.parameters.guess).derivative
    last = np.where(uncertainty.on_bound(objective, misfit.x, size), 0, misfit.derivative)
    return bool(np.linalg.norm(last) <= _SMALL_GRADIENT * np.linalg.norm(first))


def _doubts(fitted: Fitted) -> list[str]:
    objective, misfit, size, covariance = fitted
    if covariance is None:
        notes = [f"With over {_MAX_FOR_COVARIANCE} parameters, no errors are computed."]
    elif degrees_of_freedom(objective, misfit) <= 0:
        notes = ["There are too few data to estimate their noise. Pass sigma."]
    else:
        sentence = "Not identifiable from these data: {}. Fix one, or observe more."
        notes = _naming(objective, covariance.unseen, sentence)
    bounded = uncertainty.on_bound(objective, misfit.x, size)
    notes += _naming(objective, bounded, "On a bound, which the errors ignore: {}.")
    if correlation := uncertainty.serial_correlation(objective, misfit):
        notes.append(
            f"The residuals are correlated in time (lag-one autocorrelation {correlation:.2f}), so "
            "the standard errors are too small. The model may lack something, or this may be a "
            "local minimum."
        )
    return notes


def _naming(objective: Objective, which: np.ndarray, sentence: str) -> list[str]:
    names = [objective.parameters.names[i] for i in np.flatnonzero(which)]
    listed = ", ".join(names[:MOST_LISTED]) + ", …" * (len(names) > MOST_LISTED)
    return [sentence.format(listed)] if names else []
