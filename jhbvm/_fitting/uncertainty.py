"""What the residuals and their Jacobian say about a minimum."""

import numpy as np

from .misfit import Misfit
from .objective import Objective

_ON_BOUND = 1e-6  # In sizes of the parameter. A trust region never quite touches a bound.
# At a minimum, no move of this fraction of the parameters gains this fraction of a variance.
_NEARBY, _NOTABLE_GAIN = 0.01, 0.01
# A lag-one autocorrelation of 0.3 makes the errors a quarter too small.
_NOTABLE_CORRELATION, _SIGNIFICANCE = 0.3, 3.0


def on_bound(objective: Objective, x: np.ndarray, size: np.ndarray) -> np.ndarray:
    parameters = objective.parameters
    distance = np.minimum(x - parameters.lower, parameters.upper - x)
    near = max(_ON_BOUND, 16 * objective.eps) * size
    return parameters.free & (distance <= near)


def is_minimum(objective: Objective, misfit: Misfit, size: np.ndarray) -> bool:
    """By the gain that a Gauss-Newton step predicts, in each singular direction."""
    parameters, x, residuals = objective.parameters, misfit.x, misfit.residuals
    is_at_lower = x - parameters.lower < parameters.upper - x
    blocked = on_bound(objective, x, size) & (is_at_lower == (residuals @ misfit.derivative > 0))
    scaled = (misfit.derivative * size)[:, parameters.free & ~blocked]
    directions, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
    parts = np.abs(residuals @ directions)
    gain = np.sum(parts * np.minimum(parts, 2 * _NEARBY * strengths))
    unresolved = len(residuals) * objective.resolution**2 * objective.is_least_squares
    return bool(gain <= _NOTABLE_GAIN * misfit.variance + unresolved)


def serial_correlation(objective: Objective, misfit: Misfit) -> float:
    """The largest lag-one autocorrelation of a column in time, over the experiments of a cohort,
    or 0 if none is worth a warning."""
    study, found = objective.study, [0.0]
    order = np.argsort(study.ts, axis=1, kind="stable")[..., None]
    tables = misfit.weights, misfit.predicted - study.data.values, study.weights
    weights, errors, known = (np.take_along_axis(x, order, axis=1) for x in tables)
    for cohort in study.cohorts:
        for column in range(weights.shape[2]):
            subject, row = np.nonzero(weights[cohort.indices, :, column])
            at = cohort.indices[subject], row, column
            series = weights[at] * errors[at]
            if np.sum((known[at] * errors[at]) ** 2) > len(series) * objective.resolution**2:
                products = (series[1:] * series[:-1])[np.diff(subject) == 0]
                correlation = products.sum() / (series @ series)
                if correlation > max(_NOTABLE_CORRELATION, _SIGNIFICANCE / len(series) ** 0.5):
                    found.append(float(correlation))
    return max(found)
