"""`fit` and `fit_many`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._inputs import checks
from .._inputs.memory import Floor
from .._inputs.mesh import Adaptive, Uniform
from .._inputs.method import HBVM
from . import mixed, windows
from .effects import check_random
from .experiment import Experiment, check_experiments
from .misfit import Found
from .model import Model
from .objective import Objective
from .parameters import check_parameters
from .prior import Prior
from .result import FitResult
from .search import Search
from .simulation import Simulation
from .study import make_study
from .verdict import judge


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
    covariates: Mapping[str, Any] | None = None,
    likelihood: Callable[[Any, Any, Any], Any] | None = None,
    output: Callable[[Any, Any, Any, Any], Any] | None = None,
    side: str = "right",
    prior: Callable[[Any], Any] | None = None,
    mass: Any = None,
) -> FitResult:
    """Estimate parameters by least squares or maximum likelihood, from a guess that may be poor.

    Args:
        f: As for `solve`, like `t0`, `method`, `mesh` and `side`.
        y0: The state at t0, or a function of the parameters that gives it.
        ts: The times of the data, in any order.
        data: A row for each time. NaN marks what is missing.
        params: The guess, any pytree of floats. It reaches f as its `args`.
        observe: `observe(y, params)` makes a row of data from a state. By default, all of it.
        sigma: The noise: one number, or one for each column, row or entry of the data; or a
            function `sigma(predicted, params)` of a row. By default, a constant to be estimated.
        bounds: `(lower, upper)`, each one number or shaped like `params`. Equal ones fix a value.
        optimizer: An optax optimiser, which descends from the guess on the mean square of the
            residuals, or the mean deviance, in reverse mode. By default, SciPy's trust region makes
            several starts on the first few data, and then doubles their number.
        max_evaluations: How often the search may evaluate its objective.
        args: If given, f gets `args(params)`.
        memory: As for `solve`, or a function of the parameters that gives it.
        progress: Show a progress bar.
        covariates: Known numbers. Every function of the parameters finds them in the same dict.
        likelihood: In place of `sigma`, `likelihood(predicted, observed, params)` gives the
            log-density of each datum in a row.
        output: In place of `observe`, `output(t, y, z, params)`.
        prior: `prior(params)` is a log-density, which is added to the log-likelihood.
        mass: As for `solve`, or a function of the parameters that gives it.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2, 3], [0.7, jnp.nan, 0.343], 0.1)
    >>> print(f"{result.params:.6f}", result.converged)
    0.300000 True
    """
    experiment = Experiment(
        y0,
        ts,
        data,
        observe=observe,
        sigma=sigma,
        args=args,
        t0=t0,
        memory=memory,
        covariates=covariates,
        likelihood=likelihood,
        output=output,
        side=side,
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
        prior=prior,
        mass=mass,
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
    random: Mapping[Any, Any] | None = None,
    prior: Callable[[Any], Any] | None = None,
    mass: Any = None,
) -> FitResult:
    """`fit` for several experiments. Those that share their functions run as one batch.

    Args:
        random: The parameters that vary between experiments, normally and independently, each with
            a guess of its standard deviation.

    >>> runs = [jhbvm.Experiment(1.0, [1, 2], [0.7, 0.49]), jhbvm.Experiment(2.0, [0.5], [1.7])]
    >>> print(f"{jhbvm.fit_many(lambda t, y, z, a: -a * z, runs, 0.1).params:.6f}")
    0.300000
    """
    checks.function(f, "f", "t, y, z, args")
    checks.instance(mesh, "mesh", Uniform, Adaptive)
    checks.instance(method, "method", HBVM, type(None))
    experiments = check_experiments(experiments)
    if max_evaluations is not None:
        max_evaluations = checks.integer(max_evaluations, "max_evaluations", 1)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(0.01), but is {optimizer!r}.")
    if prior is not None:
        checks.function(prior, "prior", "params")
    parameters = check_parameters(params, bounds)
    effects = check_random(random, parameters, len(experiments))
    mass = mass if mass is None or callable(mass) else 1.0 * checks.reals(mass, "mass")
    simulation = Simulation(f, parameters.example, 0, method, mesh, mass)
    study, simulation = make_study(experiments, simulation)

    varies = np.isin(np.arange(len(parameters.guess)), effects.places if effects else [])
    model = Model(study, simulation, parameters.names, parameters.free | varies)
    covariates = study.setups[0].covariates if len(experiments) == 1 else {}
    pooled = Objective(model, parameters, prior and Prior(prior, parameters.example, covariates))
    budget = max_evaluations and -(-max_evaluations // (2 if effects else 1))
    search = Search(pooled, budget)
    found = _minimise(search, optimizer, progress)
    if effects:
        population = mixed.population_of(pooled, effects, found.misfit)
        search = Search(population, max_evaluations, search.evaluations)
        found = mixed.search(search, found.misfit.x, progress)
    return judge(search.objective, found, search.evaluations)


def _minimise(search: Search, optimizer: Any, progress: bool) -> Found:
    if optimizer is None:
        return windows.search(search, progress)
    from . import with_optax  # optax is slow to import, and most programs have no use for it.

    return with_optax.search(search, optimizer, progress)
