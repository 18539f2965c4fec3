"""The result of a fit, and what can be done with it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs import checks
from .._trees import Tree
from .bootstrap import bootstrap
from .curves import Curves, Prediction, predict
from .fitted import Keepsake, check_level
from .parameters import MOST_LISTED, flatten, name_of
from .profile import Profile, profile

_STORED = """params stderr random random_stderr individual sigma loglik aic rmse converged message
evaluations""".split()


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
    _names: list[str]  # Of the parameters, and then of any spreads.
    _intervals: np.ndarray  # For each of those.
    _curves: list[Curves]
    _fitted: Keepsake

    def predict(self, ts: Any, *, experiment: int = 0, level: float = 0.95) -> Prediction:
        """What is observed at these times, as `.mean`, with its confidence band from `.lower` to
        `.upper`. That leaves out the noise. With random effects, it is the experiment's own curve.
        """
        return predict(self._fitted.open(), ts, experiment, level)

    def profile(self, name: str, *, level: float = 0.95, progress: bool = False) -> Profile:
        """The profile likelihood of one number, named as in the table: `.values`, `.loglik`, and
        the `.interval` that is cut from it at half the χ²₁ quantile."""
        return profile(self._fitted.open(), name, check_level(level), progress)

    def bootstrap(self, n: int, *, seed: int = 0, progress: bool = False) -> Any:
        """The parameters of n refits, on a leading axis. One that does not converge is NaN.

        With random effects it resamples the experiments, and under a `likelihood` the rows of
        data. Otherwise it adds new noise to the fitted model.
        """
        fitted, n, seed = (
            self._fitted.open(),
            checks.integer(n, "n", 1),
            checks.integer(seed, "seed", 0, 2**63),
        )
        return fitted.objective.parameters.tree(bootstrap(fitted, n, seed, progress), jnp.asarray)

    def to_dict(self) -> dict[str, Any]:
        """The estimates, errors and diagnostics, for `json.dump`. What is not finite is None.
        `names` are those of the rows of `cov`."""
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
    """Dicts, lists, strings, numbers and None."""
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
