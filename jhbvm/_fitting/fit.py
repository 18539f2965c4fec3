"""`fit` and `fit_many`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from .._inputs import checks
from .._inputs.memory import Floor
from .._inputs.mesh import Adaptive, Uniform
from .._inputs.method import HBVM
from . import windows
from .experiment import Experiment, tabulate
from .objective import Objective
from .parameters import check_parameters
from .result import FitResult, judge


def fit(
    f: Callable[[Any, Any, Any, Any], Any],
    y0: Any,
    ts: Any,
    data: Any,
    params: Any,
    *,
    observe: Callable[[Any, Any], Any] | None = None,
    sigma: Any = None,
    bounds: Any = None,
    optimizer: Any = None,
    max_evaluations: int | None = None,
    args: Callable[[Any], Any] | None = None,
    t0: Any = 0.0,
    memory: Any = Floor(),
    method: HBVM | None = None,
    mesh: Uniform | Adaptive = Adaptive(),
    progress: bool = False,
) -> FitResult:
    """Estimate parameters by least squares, from a guess that may be poor.

    Args:
        f: As for `solve`, like `t0`, `method` and `mesh`.
        y0: The state at t0, or a function of the parameters that gives it.
        ts: The times of the data, in any order.
        data: A row for each time. NaN marks what is missing.
        params: The guess, any pytree of floats. It reaches f as its `args`.
        observe: `observe(y, params)` makes a row of data from a state. By default, all of it.
        sigma: The noise: one number, or one for each column, row or entry of the data. Without it,
            errors are scaled by the variance of the residuals.
        bounds: `(lower, upper)`, each one number or shaped like `params`. Equal ones fix a value.
        optimizer: An optax optimiser, which descends from the guess on the mean square of the
            residuals, in reverse mode. By default, SciPy's trust-region least squares makes several
            starts on the first few data, and then doubles their number.
        max_evaluations: The most solves of the model that the search may make.
        args: If given, f gets `args(params)`.
        memory: As for `solve`, or a function of the parameters that gives it.
        progress: Show a progress bar.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2, 3], [0.7, jnp.nan, 0.343], 0.1)
    >>> print(f"{result.params:.6f}", result.converged)
    0.300000 True
    """
    experiment = Experiment(
        y0, ts, data, observe=observe, sigma=sigma, args=args, t0=t0, memory=memory
    )
    result = fit_many(
        f,
        [experiment],
        params,
        bounds=bounds,
        optimizer=optimizer,
        max_evaluations=max_evaluations,
        method=method,
        mesh=mesh,
        progress=progress,
    )
    return dataclasses.replace(result, residuals=result.residuals[0])


def fit_many(
    f: Callable[[Any, Any, Any, Any], Any],
    experiments: Sequence[Experiment],
    params: Any,
    *,
    bounds: Any = None,
    optimizer: Any = None,
    max_evaluations: int | None = None,
    method: HBVM | None = None,
    mesh: Uniform | Adaptive = Adaptive(),
    progress: bool = False,
) -> FitResult:
    """`fit` for several experiments that share their parameters.

    >>> runs = [jhbvm.Experiment(1.0, [1, 2], [0.7, 0.49]), jhbvm.Experiment(2.0, [0.5], [1.7])]
    >>> print(f"{jhbvm.fit_many(lambda t, y, z, a: -a * z, runs, 0.1).params:.6f}")
    0.300000
    """
    checks.function(f, "f", "t, y, z, args")
    checks.instance(mesh, "mesh", Uniform, Adaptive)
    experiments = _check_experiments(experiments)
    if max_evaluations is not None:
        max_evaluations = checks.integer(max_evaluations, "max_evaluations", 1)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(0.01), but is {optimizer!r}.")
    parameters = check_parameters(params, bounds)
    tables = [tabulate(experiment, parameters.example) for experiment in experiments]
    if not any(table.weights.any() for table in tables):
        raise ValueError("data is all NaN, which means missing. There is nothing to fit.")
    objective = Objective(f, experiments, tables, parameters, method, mesh)
    if optimizer is None:
        found = windows.search(objective, max_evaluations, progress)
    else:
        from . import with_optax  # optax is slow to import, and most programs have no use for it.

        found = with_optax.search(objective, optimizer, max_evaluations, progress)
    return judge(objective, found, experiments[0].sigma is not None, reverse=optimizer is not None)


def _check_experiments(experiments: Any) -> list[Experiment]:
    experiments = [experiments] if isinstance(experiments, Experiment) else list(experiments)
    if not experiments:
        raise ValueError("experiments is empty. Give at least one Experiment(…).")
    for experiment in experiments:
        checks.instance(experiment, "Each of experiments", Experiment)
    if len({experiment.sigma is None for experiment in experiments}) > 1:
        raise ValueError("Only some of the experiments have a sigma. Give it for all, or for none.")
    return experiments
