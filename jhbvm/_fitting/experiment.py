"""One run of measurements: as users describe it, and as a clean table."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._inputs import checks
from .._inputs.memory import Floor
from .._layout import Layout, as_arrays, complaint_about_units, describe
from .._memory.clock import slack
from .._trees import Tree, branches_at

_SIGNATURES = {
    "observe": "y, params",
    "output": "t, y, z, params",
    "args": "params",
    "likelihood": "predicted, observed, params",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """One run of measurements for `fit_many`. The arguments are those of `fit`.

    >>> jhbvm.Experiment(1.0, [1, 2, 3], [0.7, 0.49, 0.343], sigma=0.01).t0
    0.0
    """

    y0: Any
    ts: Any
    data: Any
    _: dataclasses.KW_ONLY
    observe: Callable[[Any, Any], Any] | None = None
    sigma: Any = None
    args: Callable[[Any], Any] | None = None
    t0: Any = 0.0
    memory: Any = Floor()
    covariates: Mapping[str, Any] | None = None
    likelihood: Callable[[Any, Any, Any], Any] | None = None
    output: Callable[[Any, Any, Any, Any], Any] | None = None
    side: str = "right"

    def __post_init__(self) -> None:
        for name, signature in _SIGNATURES.items():
            if getattr(self, name) is not None:
                checks.function(getattr(self, name), name, signature)
        if callable(self.sigma):
            checks.function(self.sigma, "sigma", "predicted, params")
        checks.one_of(self.side, "side", "right", "left")
        if self.observe is not None and self.output is not None:
            raise ValueError("observe and output both say what is measured. Drop one of them.")
        if self.sigma is not None and self.likelihood is not None:
            raise ValueError("sigma and likelihood both describe the noise. Drop one of them.")
        if not (self.covariates is None or hasattr(self.covariates, "keys")):
            raise TypeError(f"covariates must be a dict of numbers, but is {self.covariates!r}.")


def given(value: Any, params: Tree) -> Any:
    """Return the value of an argument that may be a function of the parameters."""
    return value(params) if callable(value) else value


def describes_noise(experiment: Experiment) -> bool:
    """Return whether the user has said how an experiment's data scatter."""
    return experiment.sigma is not None or experiment.likelihood is not None


def with_covariates(params: Tree, covariates: dict[str, Any]) -> Tree:
    """Return the parameters as the user's functions get them, with any covariates added."""
    return {**params, **covariates} if covariates else params


@contextlib.contextmanager
def naming(index: int | None) -> Iterator[None]:
    """Let an error say which experiment it is in, if given that experiment's index."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if index is not None:
            error.args = (f"In experiment {index}: {error}",)
        raise


def check_experiments(experiments: Any) -> list[Experiment]:
    """Return the user's experiments as a list, or refuse them."""
    experiments = [experiments] if isinstance(experiments, Experiment) else list(experiments)
    if not experiments:
        raise ValueError("experiments is empty. Give at least one Experiment(…).")
    for experiment in experiments:
        checks.instance(experiment, "Each of experiments", Experiment)
    has_noise = list(map(describes_noise, experiments))
    if any(has_noise) and not all(has_noise):
        raise ValueError(
            "Only some of the experiments have a sigma or a likelihood: experiment "
            f"{has_noise.index(False)} has neither. Give one for all, or for none."
        )
    return experiments


def check_covariates(experiments: list[Experiment], params: Tree) -> list[dict[str, Any]]:
    """Return the covariates of each experiment, which must all have the same names."""
    each = [{} if x.covariates is None else dict(x.covariates) for x in experiments]
    owners = {name: i for i, own in reversed(list(enumerate(each))) for name in own}
    if owners and not isinstance(params, dict):
        raise TypeError("covariates are added to the dict of parameters. Make params a dict.")
    for i, own in enumerate(each):
        with naming(i):
            for name, owner in owners.items():
                if name not in own:
                    raise ValueError(
                        f"The covariate {name!r} is missing, though experiment {owner} has it. "
                        "Give every experiment the same ones."
                    )
                if name in params:
                    raise ValueError(f"{name!r} is a covariate and a parameter. Rename one.")
                own[name] = _check_covariate(own[name], f"The covariate {name!r}")
    return each


def _check_covariate(value: Any, name: str) -> Any:
    """Return one covariate as a finite number or array."""
    number = np.nan if value is None else as_arrays(value, name)
    if isinstance(number, dict | list | tuple):
        raise TypeError(f"{name} must be a number or an array, but is {value!r}.")
    if not np.isfinite(number).all():
        raise ValueError(f"{name} is missing or not finite: {value!r}. Give it a value.")
    return number


class DataTable(NamedTuple):
    """A row for each time, and a column for each real number observed."""

    ts: np.ndarray
    values: np.ndarray  # The data, with 0 for any that is missing.
    weights: np.ndarray  # 1/σ if that is a known number, else 1, and 0 where missing.
    row: Layout
    shapes: list[tuple[int, ...]]  # The shapes in which the parts of the data were given.

    def as_observed(self, columns: np.ndarray) -> Tree:
        """Return rows of numbers in the structure of what is observed."""
        row, leaves = self.row, []
        parts = np.split(columns[:, : row.size], np.cumsum(row.sizes)[:-1], axis=1)
        for part, shape, is_complex in zip(parts, row.shapes, row.is_complex, strict=True):
            half = part.shape[1] // 2
            leaf = part[:, :half] + 1j * part[:, half:] if is_complex else part
            leaves.append(leaf.reshape(len(columns), *shape))
        return row.structure.unflatten(leaves)

    def as_given(self, columns: np.ndarray) -> Tree:
        leaves = jax.tree.leaves(self.as_observed(columns[: len(self.ts)]))
        return self.row.structure.unflatten(map(np.reshape, leaves, self.shapes))


def tabulate(experiment: Experiment, ts: np.ndarray, row: Tree) -> DataTable:
    """Return the data of an experiment as a table. `row` has the shapes of what is observed at one
    time."""
    parts = [_numbers(part, "data") for part in _leaves_like(row, experiment.data, "data")]
    models = jax.tree.leaves(row)
    leaves = [_with_shape(x, (len(ts), *m.shape)) for x, m in zip(parts, models, strict=True)]
    values = _columns(leaves, models)
    is_present = ~np.isnan(values)
    if np.isinf(values).any():
        raise ValueError("data holds an infinite value. Mark it as missing with NaN.")
    sigma = _check_sigma(None if callable(experiment.sigma) else experiment.sigma, row, leaves)
    if (is_wrong := ~(sigma > 0) & is_present).any():
        raise ValueError(
            f"sigma must be positive where there is data, but is {sigma[is_wrong][0]:g} at "
            f"t = {ts[is_wrong.any(axis=1)][0]:g}."
        )
    weights = np.divide(1, sigma, where=is_present, out=np.zeros_like(sigma))
    return DataTable(ts, np.nan_to_num(values), weights, Layout.of(row), [x.shape for x in parts])


def dtype_of(times: Any) -> np.dtype:
    """Return the dtype in which times were given, so that a solve knows their precision."""
    return np.dtype(np.float32 if np.asarray(times).dtype == np.float32 else np.float64)


def check_times(times: Any, t0: float) -> np.ndarray:
    """Return the times of some data as a vector, none of which is before t0."""
    ts = np.atleast_1d(_numbers(times, "ts"))
    ts = ts[:, 0] if ts.shape[1:] == (1,) else ts
    if ts.ndim != 1 or ts.size == 0 or ts.dtype.kind == "c":
        raise ValueError(f"ts must be a 1-D array of real times, but has shape {ts.shape}.")
    if not np.isfinite(ts).all():
        raise ValueError(f"ts must be finite, but holds {ts[~np.isfinite(ts)][0]}. Drop that row.")
    if ts.min() < t0 - slack(t0, checks.precision_of(ts.astype(dtype_of(times))), t0):
        raise ValueError(f"ts starts at {ts.min():g}, before t0 = {t0:g}. Pass an earlier t0.")
    return np.maximum(ts, t0)


def _numbers(value: Any, name: str) -> np.ndarray:
    """Return an array of floats, with NaN for whatever is masked or missing."""
    try:
        array = np.ma.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Fill the gaps with NaN.") from None
    if array.dtype.kind in "biufc":
        return np.ma.filled(array.astype(np.result_type(array.dtype, float)), np.nan)
    if complaint := complaint_about_units(np.asarray(array), name):
        raise ValueError(complaint)
    is_missing = np.asarray(value.isna()) if hasattr(value, "isna") else np.ma.getmaskarray(array)
    cells = np.asarray(value, object).copy()
    cells[is_missing] = None
    for cell in cells.flat:
        if cell is not None and (isinstance(cell, str | bytes) or not hasattr(cell, "__float__")):
            raise ValueError(
                f"{name} must hold numbers, but holds text or another object: {cell!r}. Convert "
                "it, and mark what is missing with NaN."
            )
    return cells.astype(float)


def _leaves_like(row: Tree, value: Any, name: str) -> list[Any]:
    """Split the user's data or sigma into a part for each leaf of what is observed."""
    if isinstance(row, dict) and hasattr(value, "columns"):
        value = {key: value[key] for key in value.columns if key in row}
    try:
        return branches_at(row, list(value) if type(value) is tuple else value)
    except ValueError:
        raise ValueError(
            f"{name} must have the structure of what is observed, {describe(row)}, with time on "
            "the first axis of each part. Or pass observe, to make an array of each state."
        ) from None


def _with_shape(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the data in this shape, or refuse them. A single column may come with its axis or
    without."""
    is_column = data.shape[:1] == shape[:1] and data.size == shape[0] == np.prod(shape)
    if data.shape == shape or is_column:
        return data.reshape(shape)
    remedy = "It looks transposed." if data.shape[::-1] == shape else "Check ts, and observe."
    raise ValueError(
        f"data must have shape {shape}, with a row for each of ts, but has {data.shape}. {remedy}"
    )


def _columns(leaves: list[np.ndarray], models: list[Any]) -> np.ndarray:
    """Return the parts of the data side by side, in the order of a `Layout`."""
    columns = []
    for leaf, model in zip(leaves, models, strict=True):
        if leaf.dtype.kind == "c" and model.dtype.kind != "c":
            raise TypeError("data is complex, but what is observed is real. Make y0 complex.")
        parts = [leaf.real, leaf.imag][: 1 + (model.dtype.kind == "c")]
        columns += [np.where(np.isnan(leaf), np.nan, x).reshape(len(leaf), -1) for x in parts]
    return np.hstack(columns)


def _check_sigma(sigma: Any, row: Tree, leaves: list[np.ndarray]) -> np.ndarray:
    """Return a σ for each entry of the table, from whatever shape the user gave."""

    def spread(sigma: np.ndarray, data: np.ndarray, model: Any) -> np.ndarray:
        if sigma.shape == data.shape[:1] != data.shape[1:]:  # One for each time.
            sigma = sigma.reshape(-1, *[1] * (data.ndim - 1))
        try:
            return np.broadcast_to(sigma, data.shape) * (1 + 1j if model.dtype.kind == "c" else 1)
        except ValueError:
            raise ValueError(
                f"sigma must be one number, or have one for each column, row or entry of data, "
                f"{data.shape}, but has shape {sigma.shape}."
            ) from None

    sigma, models = 1.0 if sigma is None else sigma, jax.tree.leaves(row)
    is_shared = isinstance(sigma, int | float) or getattr(sigma, "ndim", 1) == 0
    parts = [sigma] * len(leaves) if is_shared else _leaves_like(row, sigma, "sigma")
    numbers = (_numbers(part, "sigma") for part in parts)
    return _columns(list(map(spread, numbers, leaves, models)), models)
