"""One run of measurements, as users describe it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._inputs import checks
from .._inputs.memory import Floor
from .._layout import as_arrays
from .._trees import Tree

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
    """An argument that may be a function of the parameters."""
    return value(params) if callable(value) else value


def describes_noise(experiment: Experiment) -> bool:
    return experiment.sigma is not None or experiment.likelihood is not None


def with_covariates(params: Tree, covariates: dict[str, Any]) -> Tree:
    return {**params, **covariates} if covariates else params


@contextlib.contextmanager
def naming(index: int | None) -> Iterator[None]:
    """Says which experiment an error is in, if given its index."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if index is not None:
            error.args = (f"In experiment {index}: {error}",)
        raise


def check_experiments(experiments: Any) -> list[Experiment]:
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
    number = np.nan if value is None else as_arrays(value, name)
    if isinstance(number, dict | list | tuple):
        raise TypeError(f"{name} must be a number or an array, but is {value!r}.")
    if not np.isfinite(number).all():
        raise ValueError(f"{name} is missing or not finite: {value!r}. Give it a value.")
    return number
