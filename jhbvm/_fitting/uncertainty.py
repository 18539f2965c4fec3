"""What the residuals and their Jacobian say about a minimum."""

import numpy as np

from .objective import Misfit, Objective

_ON_BOUND = 1e-6  # In sizes of the parameter. A trust region never quite touches a bound.
# A parameter is unidentifiable if it has this much of a direction that the data do not see.
_SHARE_OF_NULL_SPACE = 1e-4
# At a minimum, no move of this fraction of the parameters gains this fraction of a variance.
_NEARBY, _NOTABLE_GAIN = 0.01, 0.01
# A lag-one autocorrelation of 0.3 makes the errors a quarter too small.
_NOTABLE_CORRELATION, _SIGNIFICANCE = 0.3, 3.0


def on_bound(objective: Objective, x: np.ndarray, size: np.ndarray) -> np.ndarray:
    parameters = objective.parameters
    distance = np.minimum(x - parameters.lower, parameters.upper - x)
    near = max(_ON_BOUND, 16 * objective.eps) * size
    return parameters.free & (distance <= near)


def degrees_of_freedom(objective: Objective, misfit: Misfit) -> int:
    return len(misfit.residuals) - int(objective.parameters.free.sum())


def is_minimum(objective: Objective, misfit: Misfit, size: np.ndarray) -> bool:
    """By the gain that a Gauss-Newton step predicts, in each singular direction."""
    parameters, x, residuals = objective.parameters, misfit.x, misfit.residuals
    is_at_lower = x - parameters.lower < parameters.upper - x
    blocked = on_bound(objective, x, size) & (is_at_lower == (residuals @ misfit.derivative > 0))
    scaled = (misfit.derivative * size)[:, parameters.free & ~blocked]
    directions, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
    parts = np.abs(residuals @ directions)
    gain = np.sum(parts * np.minimum(parts, 2 * _NEARBY * strengths))
    return gain <= _NOTABLE_GAIN * misfit.mean_square + len(residuals) * objective.resolution**2


def covariance(
    objective: Objective, misfit: Misfit, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(JᵀJ)⁻¹ for residuals of unit variance, and which parameters it cannot bound."""
    free = objective.parameters.free
    jacobian = np.where(free, misfit.derivative, 0)
    norms = np.linalg.norm(jacobian, axis=0)
    # Scaled to unit length, a column of mere rounding would look as good as any.
    norms = np.where(norms * size > objective.eps**0.75 * objective.data_size, norms, np.inf)
    square = np.pad(jacobian / norms, ((0, max(0, len(size) - len(jacobian))), (0, 0)))
    _, strengths, directions = np.linalg.svd(square, full_matrices=False)
    is_seen = strengths > objective.eps**0.5
    shares = np.linalg.norm(directions[~is_seen], axis=0)
    unseen = free & (shares > max(_SHARE_OF_NULL_SPACE, objective.eps**0.5))
    root = directions[is_seen] / strengths[is_seen, None] / norms
    return root.T @ root, unseen


def serial_correlation(objective: Objective, misfit: Misfit, window: float = 1.0) -> float:
    """The largest lag-one autocorrelation of a column in time, or 0 if none is worth a warning."""
    selection, found = objective.selection(window), [0.0]
    parts = np.split(misfit.residuals, np.cumsum([chosen.sum() for chosen in selection])[:-1])
    for table, chosen, part in zip(objective.tables, selection, parts, strict=True):
        grid, order = np.full(chosen.shape, np.nan), np.argsort(table.ts, kind="stable")
        grid[chosen] = part
        for column in grid[order].T:
            series = column[~np.isnan(column)]
            if series @ series > len(series) * objective.resolution**2:
                correlation = series[1:] @ series[:-1] / (series @ series)
                if correlation > max(_NOTABLE_CORRELATION, _SIGNIFICANCE / len(series) ** 0.5):
                    found.append(float(correlation))
    return max(found)
