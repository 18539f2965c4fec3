"""The result of a fit, and the verdict on it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import uncertainty
from .objective import Found, Misfit, Objective
from .parameters import flatten
from .sizes import sizes_at

# Past this many parameters, an optimiser's user is spared the Jacobian.
_MAX_FOR_COVARIANCE = 256
# Without it, the search has converged if the gradient has fallen by this factor.
_SMALL_GRADIENT = 1e-4
_MAX_LISTED = 20
_LEAST_CURVE_POINTS, _CURVE_POINTS_PER_ROW = 512, 4


class Curves(NamedTuple):
    """One experiment, for plotting. Each table has a column for each number observed."""

    ts: np.ndarray
    data: np.ndarray
    residuals: np.ndarray
    fine_ts: np.ndarray
    model: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """What `fit` returns. It prints as a table.

    Attributes:
        params: The fitted parameters.
        stderr: Their standard errors, shaped like them: inf if the data cannot identify one.
        cov: Their covariance, in the order of `jax.tree.leaves(params)`.
        residuals: Data minus model, shaped like the data. From `fit_many`, a list of those.
        rmse: The root mean square of the residuals, without weights.
        converged: Whether the search ended at a minimum.
        message: How it ended, and any reason to doubt the parameters or their errors.
        evaluations: How often the search solved the model.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2], [0.7, 0.49], 0.1, sigma=0.01)
    >>> print(f"{result.params:.4f} ± {result.stderr:.4f}", result.converged)
    0.3000 ± 0.0058 True
    """

    params: Any
    stderr: Any
    cov: np.ndarray
    residuals: Any
    rmse: float
    converged: bool
    message: str
    evaluations: int
    _names: list[str]
    _curves: list[Curves]

    def __repr__(self) -> str:
        width = max(map(len, ["parameter", *self._names[:_MAX_LISTED]]))
        rows = zip(self._names, flatten(self.params), flatten(self.stderr), strict=True)
        lines = [f"{name:<{width}} {value:>14.8g} {error:>11.4g}" for name, value, error in rows]
        if len(lines) > _MAX_LISTED:
            lines[_MAX_LISTED:] = [f"… and {len(lines) - _MAX_LISTED} more"]
        heading = f"{'parameter':<{width}} {'value':>14} {'stderr':>11}"
        return "\n".join([heading, *lines, f"rmse = {self.rmse:.6g}", self.message])


def judge(objective: Objective, found: Found, has_sigma: bool, reverse: bool) -> FitResult:
    parameters, misfit = objective.parameters, found.misfit
    if reverse and len(misfit.x) <= _MAX_FOR_COVARIANCE and not misfit.failure:
        misfit = objective.misfit(misfit.x)
    obstacle = objective.lack_of_derivative  # The search's. Finding the sizes may meet another.
    size = sizes_at(objective, misfit, objective.misfit).size
    converged, verdict = _verdict(objective, found._replace(misfit=misfit), size, obstacle)
    cov, notes = np.broadcast_to(np.nan, (len(misfit.x),) * 2), []
    if not misfit.failure:
        notes = _warnings(objective, misfit, size)
        if misfit.has_jacobian:
            cov, doubts = _covariance(objective, misfit, size, has_sigma)
        else:
            doubts = [f"With over {_MAX_FOR_COVARIANCE} parameters, no errors are computed."]
        notes = doubts + notes
    curves = [_curves(objective, i, misfit.x, reverse) for i in range(len(objective.tables))]
    pairs = list(zip(objective.tables, curves, strict=True))
    present = np.concatenate([c.residuals[table.weights > 0] for table, c in pairs])
    return FitResult(
        params=parameters.tree(misfit.x, jnp.asarray),
        stderr=parameters.tree(np.sqrt(np.diag(cov)), jnp.asarray),
        cov=cov,
        residuals=[table.as_given(c.residuals) for table, c in pairs],
        rmse=float(np.sqrt(np.mean(present**2))),
        converged=converged,
        message=" ".join([verdict, *notes]),
        evaluations=found.evaluations,
        _names=parameters.names,
        _curves=curves,
    )


def _verdict(
    objective: Objective, found: Found, size: np.ndarray, obstacle: str | None
) -> tuple[bool, str]:
    if found.misfit.failure:
        return False, f"The model fails at the best parameters found. {found.misfit.failure}"
    if found.exhausted:
        return False, f"Stopped after {found.evaluations} evaluations. Raise max_evaluations."
    if found.misfit.has_jacobian:
        is_minimum = uncertainty.is_minimum(objective, found.misfit, size)
    else:
        first = objective.misfit(objective.parameters.guess, reverse=True).derivative
        bounded = uncertainty.on_bound(objective, found.misfit.x, size)
        last = np.where(bounded, 0, found.misfit.derivative)
        is_minimum = bool(np.linalg.norm(last) <= _SMALL_GRADIENT * np.linalg.norm(first))
    if is_minimum:
        return True, "Converged."
    advice = (
        "Try another guess, bounds that keep the model from failing, a tighter mesh, or another "
        "learning rate."
    )
    return False, f"The search stalled short of a minimum. {obstacle or advice}"


def _covariance(
    objective: Objective, misfit: Misfit, size: np.ndarray, has_sigma: bool
) -> tuple[np.ndarray, list[str]]:
    cov, unseen = uncertainty.covariance(objective, misfit, size)
    sentence = "Not identifiable from these data: {}. Fix one, or observe more."
    notes = _naming(objective, unseen, sentence)
    freedom = uncertainty.degrees_of_freedom(objective, misfit)
    if not has_sigma and freedom > 0:
        cov *= misfit.residuals @ misfit.residuals / freedom
    elif not has_sigma:
        unseen = objective.parameters.free
        notes.append("There are too few data to estimate their noise. Pass sigma.")
    cov[unseen, :] = cov[:, unseen] = np.nan
    cov[unseen, unseen] = np.inf
    return cov, notes


def _warnings(objective: Objective, misfit: Misfit, size: np.ndarray) -> list[str]:
    bounded = uncertainty.on_bound(objective, misfit.x, size)
    notes = _naming(objective, bounded, "On a bound, which the errors ignore: {}.")
    if correlation := uncertainty.serial_correlation(objective, misfit):
        notes.append(
            f"The residuals are correlated in time (lag-one autocorrelation {correlation:.2f}), so "
            "the standard errors are too small. The model may lack something, or this may be a "
            "local minimum."
        )
    return notes


def _naming(objective: Objective, which: np.ndarray, sentence: str) -> list[str]:
    names = [objective.parameters.names[i] for i in np.flatnonzero(which)]
    listed = ", ".join(names[:_MAX_LISTED]) + ", …" * (len(names) > _MAX_LISTED)
    return [sentence.format(listed)] if names else []


def _curves(objective: Objective, index: int, x: np.ndarray, reverse: bool) -> Curves:
    table = objective.tables[index]
    data = np.where(table.weights > 0, table.values, np.nan)
    count = max(_LEAST_CURVE_POINTS, _CURVE_POINTS_PER_ROW * len(table.ts))
    fine_ts = np.linspace(table.t0, table.ts.max(), count)
    at_data, fine = (objective.model(index, x, ts, reverse) for ts in (table.ts, fine_ts))
    return Curves(table.ts, data, data - at_data, fine_ts, fine)
