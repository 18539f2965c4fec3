"""The result of a fit, and the fitted model at any times, with a confidence band."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from .._inputs import checks
from .._results.solution import SolveError
from .._trees import Tree
from .experiment import check_times
from .model import Model
from .parameters import MOST_LISTED, flatten, name_of
from .population import Population
from .refits import Fitted, Profile, Refittable, bootstrap, check_level, profile
from .simulation import Member
from .study import periods_until
from .uncertainty import Covariance, degrees_of_freedom

MOST_PANELS = 12
_POINTS, _POINTS_PER_ROW, _POINTS_OFF_THE_PANELS = 512, 4, 32
# A prediction is unbounded if a move that the data do not see fails to cancel in it.
_UNSEEN = 1e-4

_STORED = """params stderr random random_stderr individual sigma loglik aic rmse converged message
evaluations""".split()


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
    """Return one experiment's fitted curve at these times, with its confidence band."""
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
    """Return the data, the residuals and a fine curve for each experiment."""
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
    """Return the mean, the margin and any failure for each experiment.

    The compiled code has room for a few times in each solve. One of them is kept for the last
    datum, since a held value may depend on where the solve ends.
    """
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
    """Return the standard error of each prediction, by the delta method."""
    root, null, *_ = _of_individual(fitted, experiment)
    with np.errstate(invalid="ignore"):
        rounding = fitted.objective.eps**0.5 * np.abs(mean).max(axis=0)[:, None]
        is_unbounded = (
            np.abs(slopes @ null.T) > _UNSEEN * np.abs(slopes) @ np.abs(null.T) + rounding
        )
        return np.where(is_unbounded.any(axis=2), np.inf, np.linalg.norm(slopes @ root.T, axis=2))


def _of_individual(fitted: Fitted, experiment: int) -> Covariance:
    """Return the covariance of one experiment's parameters. A subject's own data take over a part
    of the population's error, and leave an error of their own."""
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


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """What `fit` returns. It prints as a table, with a 95% interval for each parameter.

    Attributes:
        params: The fitted parameters.
        stderr: Their standard errors, shaped like them: inf if the data cannot identify one.
        cov: Their covariance, in the order of `jax.tree.leaves(params)`.
        residuals: Data minus model, shaped like the data. From `fit_many`, a list of those.
        rmse: The root mean square of the residuals, without weights.
        converged: Whether the search ended at a minimum.
        message: How it ended, and any reason to doubt the parameters or their errors.
        evaluations: How often the search evaluated its objective.
        sigma: The constant σ of the noise, if neither `sigma` nor `likelihood` was given.
        loglik: With every constant, without the prior, and at the most likely σ.
        aic: Akaike's criterion. It counts σ and the spreads of random effects, if they were fitted.
        random: The standard deviations of any random effects. Otherwise None, like the next two.
        random_stderr: Their standard errors.
        individual: The parameters of each experiment, on a leading axis.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2], [0.7, 0.49], 0.1, sigma=0.01)
    >>> print(f"{result.params:.4f} ± {result.stderr:.4f}", result.converged)
    0.3000 ± 0.0058 True
    >>> print("{:.4f} to {:.4f}".format(*result.profile("params").interval))
    0.2887 to 0.3115
    """

    params: Any
    stderr: Any
    cov: np.ndarray
    residuals: Any
    rmse: float
    converged: bool
    message: str
    evaluations: int
    sigma: float | None
    loglik: float
    aic: float
    random: Any
    random_stderr: Any
    individual: Any
    _names: list[str]  # The names of the parameters, and then of any spreads.
    _intervals: np.ndarray  # The 95% interval for each name.
    _curves: list[Curves]
    _fitted: Refittable

    def predict(self, ts: Any, *, experiment: int = 0, level: float = 0.95) -> Prediction:
        """Return what is observed at these times as `.mean`, with its confidence band from `.lower`
        to `.upper`. The band leaves out the noise. With random effects, it is the experiment's own
        curve."""
        return predict(self._fitted.open(), ts, experiment, level)

    def profile(self, name: str, *, level: float = 0.95, progress: bool = False) -> Profile:
        """Return the profile likelihood of one number, named as in the table. It has `.values`,
        `.loglik`, and the `.interval` that is cut from it at half the χ²₁ quantile."""
        return profile(self._fitted.open(), name, check_level(level), progress)

    def bootstrap(self, n: int, *, seed: int = 0, progress: bool = False) -> Any:
        """Return the parameters of n refits, on a leading axis. One that does not converge is NaN.

        With random effects it resamples the experiments, and under a `likelihood` the rows of data.
        Otherwise it adds new noise to the fitted model.
        """
        fitted, n, seed = (
            self._fitted.open(),
            checks.integer(n, "n", 1),
            checks.integer(seed, "seed", 0, 2**63),
        )
        return fitted.objective.parameters.tree(bootstrap(fitted, n, seed, progress), jnp.asarray)

    def to_dict(self) -> dict[str, Any]:
        """Return the estimates, errors and diagnostics, for `json.dump`. What is not finite is
        None, and `names` are those of the rows of `cov`."""
        has_errors = not np.isnan(flatten(self.stderr)).all()
        more = {"names": self._names[: len(self.cov)], "cov": self.cov if has_errors else None}
        return _plain({name: getattr(self, name) for name in _STORED} | more)

    def __repr__(self) -> str:
        width = max(map(len, ["parameter", *self._names[:MOST_LISTED]]))
        values, errors = (
            flatten((self.params, self.random)),
            flatten((self.stderr, self.random_stderr)),
        )
        rows = zip(self._names, values, errors, self._intervals, strict=True)
        lines = [
            f"{name:<{width}} {value:>14.8g} {error:>11.4g}   {low:.8g} to {high:.8g}"
            for name, value, error, (low, high) in rows
        ]
        if len(lines) > MOST_LISTED:
            lines[MOST_LISTED:] = [f"… and {len(lines) - MOST_LISTED} more"]
        heading = f"{'parameter':<{width}} {'value':>14} {'stderr':>11}   95% interval"
        figures = {name: getattr(self, name) for name in ("rmse", "sigma", "loglik", "aic")}
        summary = ", ".join(f"{name} = {x:.6g}" for name, x in figures.items() if x is not None)
        return "\n".join([heading, *lines, summary, self.message])


def _plain(value: Tree) -> Any:
    """Return a pytree as dicts, lists, strings, numbers and None."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return {str(key): _plain(x) for key, x in value.items()}
    return {name_of(path): _plain(x) for path, x in jax.tree.leaves_with_path(value)}
