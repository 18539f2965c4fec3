"""What the residuals and their Jacobian say about a minimum: whether it is one, the covariance of
the estimates, and the directions in which the data do not bound them."""

from typing import NamedTuple

import numpy as np
import scipy

from .objective import LEAST_EIGENVALUE, Misfit, Objective, Request, as_residuals

_ON_BOUND = 1e-6  # In sizes of the parameter. A trust region never quite touches a bound.
# At a minimum, no move of this fraction of the parameters gains this fraction of a variance.
_NEARBY, _NOTABLE_GAIN = 0.01, 0.01
# A lag-one autocorrelation of 0.3 makes the errors a quarter too small.
_NOTABLE_CORRELATION, _SIGNIFICANCE = 0.3, 3.0

# A parameter is unidentifiable if it has this much of a direction that the data do not see.
_SHARE_OF_NULL_SPACE = 1e-4
_STEP = 0.01  # For differences, in standard errors with the other parameters held.
_MOST_BEND = 2.0  # A skew is measured at the estimate, and says little of what lies far from it.
_FLAT = 1e-3  # A curvature below this part of the expected one is lost in their error.


def on_bound(objective: Objective, x: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return which of the free parameters lie on one of their bounds."""
    parameters = objective.parameters
    distance = np.minimum(x - parameters.lower, parameters.upper - x)
    near = max(_ON_BOUND, 16 * objective.eps) * size
    return parameters.free & (distance <= near)


def is_minimum(objective: Objective, misfit: Misfit, size: np.ndarray) -> bool:
    """Return whether a Gauss-Newton step predicts no notable gain in any singular direction."""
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
    """Return the largest lag-one autocorrelation in time of a column of residuals, over the
    experiments of a cohort, or 0 if none is worth a warning."""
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


class Covariance(NamedTuple):
    """The covariance of the estimates, in factors."""

    root: np.ndarray  # Its rows are independent errors, each of one standard deviation.
    null: np.ndarray  # Its rows are moves that the data do not see.
    unseen: np.ndarray  # The parameters that take part in those.
    is_saddle: bool = False
    skews: np.ndarray | float = 0.0  # How fast the log of each standard error grows with its value.

    @property
    def matrix(self) -> np.ndarray:
        cov = self.root.T @ self.root
        cov[self.unseen, :] = cov[:, self.unseen] = np.nan
        cov[self.unseen, self.unseen] = np.inf
        return cov


def degrees_of_freedom(objective: Objective, misfit: Misfit) -> float:
    """Return the degrees of freedom of the estimate of σ. They are infinite unless the errors are
    scaled by that."""
    if objective.study.has_noise or misfit.modes is not None:
        return np.inf
    return len(misfit.errors) - int(objective.parameters.free.sum())


def residual_sigma(objective: Objective, misfit: Misfit) -> float:
    """Return the estimate of a constant σ from the residuals, or NaN if there are too few."""
    freedom = degrees_of_freedom(objective, misfit)
    return float(np.linalg.norm(misfit.errors) / freedom**0.5) if freedom > 0 else np.nan


def covariance_at(objective: Objective, misfit: Misfit, size: np.ndarray) -> Covariance:
    """Return the covariance: by Gauss-Newton for least squares, with or without a prior, and
    otherwise by the Hessian."""
    if not objective.study.has_fixed_weights or misfit.modes is not None:
        return _from_hessian(objective, misfit, size)
    free, freedom = objective.parameters.free, degrees_of_freedom(objective, misfit)
    if freedom <= 0:
        return Covariance(np.zeros((0, len(free))), np.diag(size)[free], free)
    sigma, rows = 1.0 if freedom == np.inf else residual_sigma(objective, misfit), misfit.slopes
    if objective.prior is not None:
        prior = objective.prior.terms(misfit.x, free).information
        sigma = max(sigma, objective.resolution * (freedom < np.inf))
        rows = as_residuals(0 * size, rows.T @ rows + sigma**2 * prior)[1]
    found = _inverse(objective, rows, free, size, objective.data_size)
    return found._replace(root=sigma * found.root)


def intervals(objective: Objective, misfit: Misfit, covariance: Covariance) -> np.ndarray:
    """Return a row of 95% limits for each parameter.

    Each is symmetric on the scale on which its standard error is constant, which for a σ is its
    log. A noise that was fitted by maximum likelihood is too small, by the degrees of freedom that
    the fit has used, and is itself uncertain. Both widen the limits, as in least squares.
    """
    count, freedom = len(misfit.errors), degrees_of_freedom(objective, misfit)
    factor = scipy.stats.t.ppf(0.975, max(freedom, 1))
    if freedom == np.inf and not objective.study.has_fixed_weights:
        freedom = max(count - int(objective.parameters.free.sum()), 1)
        factor = scipy.stats.t.ppf(0.975, freedom) * (count / freedom) ** 0.5
    moves = factor * np.sqrt(np.diag(covariance.matrix))[:, None] * [-1, 1]
    with np.errstate(all="ignore"):
        bends = np.clip(
            np.nan_to_num(np.reshape(covariance.skews, (-1, 1)) * moves), -_MOST_BEND, _MOST_BEND
        )
    limits = misfit.x[:, None] + moves * scipy.special.exprel(bends)
    return np.clip(limits, objective.parameters.lower[:, None], objective.parameters.upper[:, None])


def _inverse(
    objective: Objective, rows: np.ndarray, free: np.ndarray, size: np.ndarray, unit: float
) -> Covariance:
    """Return (JᵀJ)⁻¹ for the Jacobian with these rows, of a model whose values are about `unit`."""
    jacobian, eps = np.where(free, rows, 0), objective.eps
    norms = np.linalg.norm(jacobian, axis=0)
    # Scaled to unit length, a column of mere rounding would look as good as any.
    is_real = norms * size > eps**0.75 * unit
    scale = np.divide(1, norms, where=is_real, out=np.zeros_like(norms))
    square = np.pad(jacobian * scale, ((0, max(0, len(size) - len(jacobian))), (0, 0)))
    _, strengths, directions = np.linalg.svd(square, full_matrices=False)
    is_seen = (
        strengths > max(eps, 0 if objective.is_least_squares else 10 * LEAST_EIGENVALUE) ** 0.5
    )
    shares = np.linalg.norm(directions[~is_seen], axis=0)
    return Covariance(
        root=directions[is_seen] / strengths[is_seen, None] * scale,
        null=directions[~is_seen] * np.where(is_real, scale, size * free),
        unseen=free & (shares > max(_SHARE_OF_NULL_SPACE, eps**0.5)),
    )


def _from_hessian(objective: Objective, misfit: Misfit, size: np.ndarray) -> Covariance:
    """Return the covariance from the Hessian. A parameter on a bound need not be at a minimum, so
    it is held, and has its expected error."""
    rows, bounded = misfit.derivative, on_bound(objective, misfit.x, size)
    norms = np.linalg.norm(rows, axis=0)
    inside = objective.parameters.free & ~(bounded & (norms > 0))
    expected = _inverse(objective, rows, inside, size, np.max(norms * size))
    along = np.linalg.norm(expected.root, axis=0) > 0
    if objective.study.has_fixed_weights:  # The model stays linearised, as in least squares.
        along[: len(objective.model.names)] = False
    hessian, skews = _hessian(objective, misfit, size, along)
    values, vectors = np.linalg.eigh(expected.root @ hessian @ expected.root.T)
    errors, is_flat = vectors.T @ expected.root, np.abs(values) < _FLAT
    is_loose = np.linalg.norm(errors[is_flat], axis=0) > _FLAT**0.5 * np.linalg.norm(errors, axis=0)
    held = objective.parameters.free & ~inside
    root = errors[~is_flat] / np.sqrt(np.abs(values[~is_flat, None]))
    return Covariance(
        root=np.vstack([root, np.eye(len(size))[held] / norms[held, None]]),
        null=np.vstack([expected.null, errors[is_flat]]),
        unseen=expected.unseen | is_loose,
        is_saddle=bool(np.any(values < -_FLAT)),
        skews=skews,
    )


def _hessian(
    objective: Objective, misfit: Misfit, size: np.ndarray, along: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Hessian of half the cost, and the skews.

    It is found `along` some parameters by differences of the gradient, which are on one side if the
    other fails. The rest keep their expected information.
    """
    x, parameters, index = misfit.x, objective.parameters, np.flatnonzero(along)
    errors = 1 / np.linalg.norm(misfit.derivative[:, index], axis=0)
    steps = _STEP * np.clip(size[index], _STEP * errors, errors)
    moves = steps[:, None] * np.eye(len(x))[index]
    points = np.clip(np.vstack([x + moves, x - moves]), parameters.lower, parameters.upper)
    ends = objective.misfits([Request(point, objective.study.data, misfit) for point in points])
    ends = [misfit if end.failure else end for end in ends]
    hessian, skews = misfit.derivative.T @ misfit.derivative, np.zeros(len(x))
    for j, above, below in zip(index, ends[: len(index)], ends[len(index) :], strict=True):
        if above.x[j] != below.x[j]:
            change = above.residuals @ above.derivative - below.residuals @ below.derivative
            hessian[j] = change / (above.x[j] - below.x[j])
            low, high = (np.linalg.norm(end.derivative[:, j]) for end in (below, above))
            skews[j] = 2 * (low - high) / (low + high) / (above.x[j] - below.x[j])
    return np.where(along[:, None] == along, hessian + hessian.T, 0) / 2, skews
