"""All the experiments of a fit: checked, grouped, and with their data in arrays of one shape.

A *cohort* is a group that differ only in their numbers. They are stacked, and compile once.
"""

import contextlib
import types
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._inputs.state import start_of
from .._inputs.times import schedule
from .._results.eager import power_of_two
from .._trees import Tree, merge
from .experiment import (
    DataTable,
    Experiment,
    check_covariates,
    check_times,
    describes_noise,
    given,
    naming,
    tabulate,
    with_covariates,
)
from .simulation import Setup, Simulation, is_blueprint, row_of, trace_of

# A period that is being fitted may become this many times shorter than its guess.
_ROOM_FOR_SHORTER_PERIODS = 8
# With room for this many rows in all, or in each, a curve takes few solves.
_LEAST_ROWS, _LEAST_ROWS_OF_EACH = 32, 4
_MANY_COHORTS = 5


class Cohort(NamedTuple):
    """Experiments that differ only in their numbers."""

    indices: np.ndarray  # Which experiments it has.
    shared: Setup  # What they have in common. Where they differ, this gives only the type.
    own: Setup  # A partial tree of what differs, with a row for each.


def _cohorts_of(simulation: Simulation, setups: list[Setup]) -> list[Cohort]:
    """Group the experiments whose numbers have the same shapes, and whose functions are alike."""
    shaped: dict[Hashable, list[int]] = {}
    for i, setup in enumerate(setups):
        one_row = jax.tree.map(lambda node: _resized(1, node), setup, is_leaf=is_blueprint)
        leaves, structure = jax.tree.flatten(one_row)
        shaped.setdefault((structure, *map(_kind, leaves)), []).append(i)
    groups = [x for group in shaped.values() for x in _by_functions(simulation, setups, group)]
    return [_stacked(indices, [setups[i] for i in indices]) for indices in sorted(groups)]


def _by_functions(simulation: Simulation, setups: list[Setup], group: list[int]) -> list[list[int]]:
    """Split a group by what its functions trace to, all with the numbers of the first setup."""
    same: dict[Hashable, list[int]] = {}
    for i in group:
        functions = filter(callable, jax.tree.leaves(setups[i]))
        same.setdefault(tuple(map(_origin, functions)), []).append(i)
    if len(same) == 1:
        return [group]
    alike: dict[Hashable, list[int]] = {}
    for indices in same.values():
        own = setups[indices[0]]
        probe = jax.tree.map(lambda x, first: x if callable(x) else first, own, setups[group[0]])
        with naming(indices[0]):
            alike.setdefault(trace_of(simulation, probe) or object(), []).extend(indices)
    return [sorted(indices) for indices in alike.values()]


def _origin(fn: Callable[..., Any]) -> Hashable:
    """Return a key that only copies of one function share, so that they need one trace between
    them. A lambda in a loop is a new object each time, but has the same code and the same objects
    in its scope."""
    if isinstance(fn, types.FunctionType):
        with contextlib.suppress(ValueError):  # A variable in its scope may have no value yet.
            cells = [cell.cell_contents for cell in fn.__closure__ or ()]
            defaults = [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
            return tuple(map(id, [fn.__code__, fn.__globals__, *cells, *defaults]))
    return id(fn)


def member_of(shared: Setup, own: Setup) -> Setup:
    """Return the setup of one member, given its `own` row. A Python number stays weakly typed, as
    it was before it was stacked."""

    def typed(x: Any, like: Any) -> Any:
        return lax.full_like(like, x) if x is not None and jax.typeof(like).weak_type else x

    return merge(jax.tree.map(typed, own, shared, is_leaf=lambda x: x is None), shared)


def _resized(samples: int, node: Any) -> Any:
    return node.resized(samples) if is_blueprint(node) else node


def _stacked(indices: list[int], setups: list[Setup]) -> Cohort:
    """Return the cohort of some setups, with their tables padded to one length."""

    def longest(*nodes: Any) -> int:
        return max(node.samples if is_blueprint(node) else 0 for node in nodes)

    lengths = jax.tree.map(longest, *setups, is_leaf=is_blueprint)
    leaves = (jax.tree.leaves(jax.tree.map(_resized, lengths, setup)) for setup in setups)
    shared, own = zip(*map(_shared_and_own, zip(*leaves, strict=True)), strict=True)
    structure = jax.tree.structure(setups[0])
    return Cohort(np.array(indices), *(jax.tree.unflatten(structure, x) for x in (shared, own)))


def _shared_and_own(values: tuple[Any, ...]) -> tuple[Any, np.ndarray | None]:
    """Return the value of one leaf that a cohort shares, and a stack of its values if they
    differ."""
    if not _is_number(first := values[0]):
        return first, None
    stack = np.stack(values)
    if not isinstance(first, int) and (stack == stack[:1]).all():  # That would be compiled in.
        return first, None
    are_weak = all(type(x) in (int, float, complex) for x in values)
    return (np.zeros((), stack.dtype).item() if are_weak else stack[0]), stack


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | int | float | complex)


def _kind(leaf: Any) -> Hashable:
    """Return a key that is equal for leaves which can be stacked, or which may be alike."""
    if _is_number(leaf):
        dtype = np.result_type(leaf)
        return np.shape(leaf), dtype.kind == "c", dtype in (np.float32, np.complex64)
    if isinstance(leaf, jax.Array):  # Random keys are not stacked.
        return object()
    return callable if callable(leaf) else id(leaf)


class Data(NamedTuple):
    """What a model is fitted to: the measurements, a window of them, or a bootstrap's."""

    values: np.ndarray  # The axes are the experiment, the row and the column.
    counts: np.ndarray  # How often each datum counts.
    repeats: np.ndarray  # How often each experiment counts.


class Study(NamedTuple):
    """The experiments of a fit. Its arrays have a row for each."""

    setups: list[Setup]
    tables: list[DataTable]
    cohorts: list[Cohort]
    t0: np.ndarray
    ts: np.ndarray  # The times of the data, padded with t0.
    weights: np.ndarray  # As in a `DataTable`, padded with 0.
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
        """Return the data that lie in this fraction of the longest experiment."""
        elapsed = self.elapsed
        is_inside = elapsed <= fraction * elapsed.max()
        return self.data._replace(counts=self.data.counts * is_inside[..., None])


def make_study(experiments: list[Experiment], simulation: Simulation) -> tuple[Study, Simulation]:
    """Check the experiments. Returns their study, and the simulation with room for all their
    periods."""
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
    simulation = simulation._replace(max_periods=periods)
    cohorts = _cohorts_of(simulation, setups)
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
    """Return a bound on the periods of an experiment up to t1. Counting them also checks the times,
    while those are known."""
    params = with_covariates(params, setup.covariates)
    start, t1 = start_of(given(setup.y0, params), setup.t0), np.asarray(t1, setup.time_dtype)
    room = _ROOM_FOR_SHORTER_PERIODS if callable(setup.blueprints) else 1
    return power_of_two((schedule(setup.memory(params), start, t1, 1).periods + 1) * room)


def _padded(
    setups: list[Setup], tables: list[DataTable], cohorts: list[Cohort], has_noise: bool
) -> Study:
    """Return the study, with every experiment's table padded to one shape."""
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
    """Let the user know if many compilations are about to be needed."""
    if len(cohorts) >= _MANY_COHORTS:
        first, second = (cohort.indices[0] for cohort in cohorts[:2])
        warnings.warn(
            f"The experiments need {len(cohorts)} compilations, because their functions or shapes "
            f"differ, as do those of experiments {first} and {second}. Let them share their "
            "functions, and pass the numbers that differ as covariates.",
            stacklevel=4,
        )
