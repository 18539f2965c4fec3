"""All the experiments of a fit: checked, grouped, and with their data in arrays of one shape."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._inputs.state import start_of
from .._inputs.times import schedule
from .._results.eager import power_of_two
from .._trees import Tree
from .cohorts import Cohort, Setup, cohorts_of
from .experiment import (
    Experiment,
    check_covariates,
    describes_noise,
    given,
    naming,
    with_covariates,
)
from .simulation import Simulation, row_of
from .table import Table, check_times, tabulate

# A period that is being fitted may become this many times shorter than its guess.
_ROOM_FOR_SHORTER_PERIODS = 8
# With room for this many rows in all, or in each, a curve takes few solves.
_LEAST_ROWS, _LEAST_ROWS_OF_EACH = 32, 4
_MANY_COHORTS = 5


class Data(NamedTuple):
    """What a model is fitted to: the measurements, a window of them, or a bootstrap's."""

    values: np.ndarray  # By experiment, row and column.
    counts: np.ndarray  # How often each datum counts.
    repeats: np.ndarray  # How often each experiment does.


class Study(NamedTuple):
    setups: list[Setup]
    tables: list[Table]
    cohorts: list[Cohort]
    t0: np.ndarray
    ts: np.ndarray  # Padded with t0.
    weights: np.ndarray  # As in a `Table`, padded with 0.
    data: Data
    has_noise: bool  # If not, a constant σ is to be estimated.

    @property
    def has_likelihood(self) -> bool:
        return any(cohort.shared.likelihood is not None for cohort in self.cohorts)

    @property
    def has_fixed_weights(self) -> bool:
        return not self.has_likelihood and all(x.shared.sigma is None for x in self.cohorts)

    @property
    def elapsed(self) -> np.ndarray:
        return self.ts - self.t0[:, None]

    def window(self, fraction: float) -> Data:
        """The data that lie in this fraction of the longest experiment."""
        elapsed = self.elapsed
        is_inside = elapsed <= fraction * elapsed.max()
        return self.data._replace(counts=self.data.counts * is_inside[..., None])


def make_study(experiments: list[Experiment], simulation: Simulation) -> tuple[Study, Simulation]:
    """Also the simulation, with room for all their periods."""
    params, setups, times, periods = simulation.example, [], [], 1
    labels = [None] if len(experiments) == 1 else range(len(experiments))
    for label, x, own in zip(
        labels, experiments, check_covariates(experiments, params), strict=True
    ):
        with naming(label):
            t0 = float(start_of(given(x.y0, with_covariates(params, own)), x.t0).t)
            times.append(check_times(x.ts, t0))
            setups.append(Setup.of(x, own, t0))
            periods = max(periods, periods_until(setups[-1], params, times[-1].max()))
    simulation, cohorts = simulation._replace(max_periods=periods), cohorts_of(setups)
    _warn_if_many(cohorts)
    rows: dict[int, Tree] = {}
    for cohort in cohorts:
        with naming(labels[first := cohort.indices[0]]):
            rows |= dict.fromkeys(cohort.indices.tolist(), row_of(simulation, setups[first]))
    tables = []
    for i, label in enumerate(labels):
        with naming(label):
            tables.append(tabulate(experiments[i], times[i], rows[i]))
    return _padded(setups, tables, cohorts, describes_noise(experiments[0])), simulation


def periods_until(setup: Setup, params: Tree, t1: Any) -> int:
    """A bound on their number. Counting them also checks the times, while they are known."""
    params = with_covariates(params, setup.covariates)
    start, t1 = start_of(given(setup.y0, params), setup.t0), np.asarray(t1, setup.time_dtype)
    room = _ROOM_FOR_SHORTER_PERIODS if callable(setup.blueprints) else 1
    return power_of_two((schedule(setup.memory(params), start, t1, 1).periods + 1) * room)


def _padded(
    setups: list[Setup], tables: list[Table], cohorts: list[Cohort], has_noise: bool
) -> Study:
    least = max(_LEAST_ROWS // len(tables), _LEAST_ROWS_OF_EACH)
    shape = np.max([(least, 1), *(table.values.shape for table in tables)], axis=0)
    t0 = np.array([setup.t0 for setup in setups])
    ts = np.repeat(t0[:, None], shape[0], axis=1)
    values, weights = np.zeros((2, len(tables), *shape))
    for i, table in enumerate(tables):
        rows, columns = map(slice, table.values.shape)
        ts[i, rows], values[i, rows, columns], weights[i, rows, columns] = table[:3]
    if not weights.any():
        raise ValueError("data is all NaN, which means missing. There is nothing to fit.")
    data = Data(values, (weights > 0).astype(float), np.ones(len(tables)))
    return Study(setups, tables, cohorts, t0, ts, weights, data, has_noise)


def _warn_if_many(cohorts: list[Cohort]) -> None:
    if len(cohorts) >= _MANY_COHORTS:
        first, second = (cohort.indices[0] for cohort in cohorts[:2])
        warnings.warn(
            f"The experiments need {len(cohorts)} compilations, because their functions or shapes "
            f"differ, as do those of experiments {first} and {second}. Let them share their "
            "functions, and pass the numbers that differ as covariates.",
            stacklevel=4,
        )
