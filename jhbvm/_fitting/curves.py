"""The fitted model at any times, with a confidence band."""

import copy
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._inputs import checks
from .._results.solution import SolveError
from .covariance import Covariance, degrees_of_freedom
from .fitted import Fitted, check_level
from .model import Model
from .population import Population
from .simulation import Member
from .study import periods_until
from .table import check_times

MOST_PANELS = 12
_POINTS, _POINTS_PER_ROW, _POINTS_OFF_THE_PANELS = 512, 4, 32
# A prediction is unbounded if a move that the data do not see fails to cancel in it.
_UNSEEN = 1e-4


class Prediction(NamedTuple):
    """What `FitResult.predict` returns. Each is shaped like the data, with a row for each time."""

    mean: Any
    lower: Any
    upper: Any


class Curves(NamedTuple):
    """One experiment, for plotting. Each table has a column for each number observed."""

    ts: np.ndarray
    data: np.ndarray
    residuals: np.ndarray
    fine_ts: np.ndarray
    model: np.ndarray
    margin: np.ndarray  # Half the width of the 95% band.


def predict(fitted: Fitted, times: Any, experiment: int, level: float) -> Prediction:
    study, model = fitted.objective.study, fitted.objective.model
    count = len(study.tables)
    index = checks.integer(experiment, "experiment", -count, count - 1) % count
    ts, level = check_times(times, study.t0[index]), check_level(level)
    params = fitted.objective.parameters.tree(fitted.individuals()[index])
    periods = periods_until(study.setups[index], params, ts.max())
    if periods > model.simulation.max_periods:  # A forecast needs more room than the fit did.
        model = copy.copy(model)
        model.simulation = model.simulation._replace(max_periods=periods)
    ((mean, margin, failure),) = _bands(fitted, model, {index: ts}, level)
    if failure and not np.isfinite(mean).all():
        raise SolveError(failure)
    rows = (study.tables[index].as_observed(x) for x in (mean, mean - margin, mean + margin))
    return Prediction(*rows)


def curves_of(fitted: Fitted) -> list[Curves]:
    study, times = fitted.objective.study, {}
    for i, table in enumerate(study.tables):
        count = max(_POINTS, _POINTS_PER_ROW * len(table.ts))
        count = count if i < MOST_PANELS else max(_POINTS_OFF_THE_PANELS, len(table.ts))
        times[i] = np.linspace(study.t0[i], table.ts.max(), count)
    with fitted.objective.model.exploring():  # There may be no derivative at t0.
        bands = _bands(fitted, fitted.objective.model, times, 0.95)
    curves = []
    for i, (table, (mean, margin, _)) in enumerate(zip(study.tables, bands, strict=True)):
        data = np.where(table.weights > 0, table.values, np.nan)
        residuals = data - fitted.misfit.predicted[i, : len(data), : table.row.size]
        curves.append(Curves(table.ts, data, residuals, times[i], mean, margin))
    return curves


def _bands(
    fitted: Fitted, model: Model, times: dict[int, np.ndarray], level: float
) -> list[tuple[np.ndarray, np.ndarray, str | None]]:
    """For each experiment, the mean, the margin and any failure. The compiled code has room for a
    few times. One is for the last datum, since a held value may depend on where the solve ends."""
    study, room = model.study, model.study.ts.shape[1] - 1
    parts = [np.resize(ts, (-(-len(ts) // room), room)) for ts in times.values()]
    experiments = np.repeat(list(times), [len(part) for part in parts])
    ts = np.column_stack([np.concatenate(parts), study.ts.max(axis=1)[experiments]])
    values = study.data.values[experiments]
    members = Member(
        fitted.individuals()[experiments], ts, values, np.ones_like(values), 0 * values
    )
    found = model.solve(experiments, members, reverse=fitted.misfit.slopes.shape[1] == 0)
    freedom = degrees_of_freedom(fitted.objective, fitted.misfit)
    factor, bands = scipy.stats.t.ppf((1 + level) / 2, max(freedom, 1)), []
    ends = itertools.pairwise(np.cumsum([0, *map(len, parts)]))
    for (i, asked), (first, last) in zip(times.items(), ends, strict=True):
        own, columns = slice(first, last), study.tables[i].row.size
        tables = found.predicted, found.slopes
        mean, slopes = (np.concatenate(x[own, :-1, :columns])[: len(asked)] for x in tables)
        errors = _errors(fitted, i, mean, slopes) if fitted.covariance else mean + np.nan
        bands.append((mean, factor * errors, next(filter(None, found.failures[own]), None)))
    return bands


def _errors(fitted: Fitted, experiment: int, mean: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """By the delta method."""
    root, null, *_ = _of_individual(fitted, experiment)
    with np.errstate(invalid="ignore"):
        rounding = fitted.objective.eps**0.5 * np.abs(mean).max(axis=0)[:, None]
        is_unbounded = (
            np.abs(slopes @ null.T) > _UNSEEN * np.abs(slopes) @ np.abs(null.T) + rounding
        )
        return np.where(is_unbounded.any(axis=2), np.inf, np.linalg.norm(slopes @ root.T, axis=2))


def _of_individual(fitted: Fitted, experiment: int) -> Covariance:
    """A subject's own data take over a part of the population's error, and leave one of theirs."""
    objective, covariance = fitted.objective, fitted.for_refits()
    if not isinstance(objective, Population):
        return covariance
    _, _, P, information = (part[experiment] for part in fitted.misfit.modes)
    selection = np.eye(objective.shared)[objective.index]
    following = np.eye(objective.shared) - selection.T @ P @ information[:, : objective.shared]
    root, null = (x[:, : objective.shared] @ following.T for x in covariance[:2])
    values, vectors = np.linalg.eigh(P)
    own = np.sqrt(np.abs(values))[:, None] * vectors.T @ selection
    return covariance._replace(root=np.vstack([root, own]), null=null)
