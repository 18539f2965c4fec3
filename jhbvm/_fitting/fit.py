"""`fit` and `fit_many`: check the arguments, search, and give a verdict on where that ends."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._inputs import checks
from .._inputs.memory import Floor
from .._inputs.mesh import Adaptive, Uniform
from .._inputs.method import HBVM
from .experiment import Experiment, check_experiments
from .model import Model
from .objective import Objective, Prior, Reached
from .parameters import MOST_LISTED, check_parameters, check_random
from .population import Population
from .refits import Fitted, Refittable
from .result import FitResult, curves_of
from .search import Search, population_of, search_by_windows, search_population, sizes_at
from .simulation import Simulation
from .study import make_study
from .uncertainty import (
    covariance_at,
    degrees_of_freedom,
    intervals,
    is_minimum,
    on_bound,
    residual_sigma,
    serial_correlation,
)

# Past this many parameters, an optimiser's user is spared the Jacobian.
_MAX_FOR_COVARIANCE = 256
# Without it, the search has converged if the gradient has fallen by this factor.
_SMALL_GRADIENT = 1e-4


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
            residuals, or the mean deviance, in reverse mode. By default, a trust region makes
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
    """Do as `fit`, for several experiments. Those that share their functions run as one batch.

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
        population = population_of(pooled, effects, found.misfit)
        search = Search(population, max_evaluations, search.evaluations)
        found = search_population(search, found.misfit.x, progress)
    return judge(search.objective, found, search.evaluations)


def _minimise(search: Search, optimizer: Any, progress: bool) -> Reached:
    """Run the default search, or the user's optimiser, and return where it ends."""
    if optimizer is None:
        return search_by_windows(search, progress)
    from . import with_optax  # optax is slow to import, and most programs have no use for it.

    return with_optax.search(search, optimizer, progress)


def judge(objective: Objective, found: Reached, evaluations: int) -> FitResult:
    """Return the result of a fit, from the point that its search has reached."""
    parameters, misfit, tables = objective.parameters, found.misfit, objective.study.tables
    if not (misfit.failure or misfit.has_jacobian) and len(misfit.x) <= _MAX_FOR_COVARIANCE:
        misfit = objective.misfit(misfit.x)
    obstacle = objective.model.lack_of_derivative  # The search's. What follows may meet another.
    with objective.model.exploring():
        size = sizes_at(objective, misfit, objective.misfit).size
    covariance = covariance_at(objective, misfit, size) if misfit.has_jacobian else None
    fitted = Fitted(objective, misfit, size, covariance)
    fault = _fault(fitted, found.exhausted, evaluations, obstacle)
    cov = covariance.matrix if covariance else np.broadcast_to(np.nan, (len(size),) * 2)
    errors, curves, shared = np.sqrt(np.diag(cov)), curves_of(fitted), len(objective.model.names)
    present = np.concatenate(
        [c.residuals[x.weights > 0] for x, c in zip(tables, curves, strict=True)]
    )
    estimated = parameters.free.sum() + (degrees_of_freedom(objective, misfit) < np.inf)
    return FitResult(
        params=parameters.tree(misfit.x, jnp.asarray),
        stderr=parameters.tree(errors, jnp.asarray),
        cov=cov[:shared, :shared],
        residuals=[x.as_given(c.residuals) for x, c in zip(tables, curves, strict=True)],
        rmse=float(np.sqrt(np.mean(present**2))),
        converged=fault is None,
        message=" ".join([fault or "Converged.", *([] if misfit.failure else _doubts(fitted))]),
        evaluations=evaluations,
        loglik=-misfit.deviance / 2,
        aic=float(misfit.deviance + 2 * estimated),
        **_variation(fitted, errors),
        _curves=curves,
        _fitted=Refittable(fitted),
    )


def _variation(fitted: Fitted, errors: np.ndarray) -> dict[str, Any]:
    """Return the fields of the result that describe the noise and the random effects."""
    objective, misfit, size, covariance = fitted
    limits = (
        intervals(objective, misfit, covariance) if covariance else np.full((len(size), 2), np.nan)
    )
    names, has_noise = objective.parameters.names, objective.study.has_noise
    if not isinstance(objective, Population):
        sigma = None if has_noise else residual_sigma(objective, misfit)
        return dict.fromkeys(["random", "random_stderr", "individual"]) | {
            "sigma": sigma,
            "_names": names,
            "_intervals": limits,
        }
    last = slice(-len(objective.index), None)
    spreads = np.sqrt(np.where(on_bound(objective, misfit.x, size), 0, misfit.x)[last])
    with np.errstate(divide="ignore"):
        errors = errors[last] / (2 * spreads)
    return {
        "sigma": None if has_noise else float(np.exp(misfit.x[objective.shared])),
        "random": objective.effects.tree(spreads),
        "random_stderr": objective.effects.tree(errors),
        "individual": objective.parameters.tree(fitted.individuals(), jnp.asarray),
        "_names": names[: objective.shared] + names[last],
        "_intervals": np.vstack([limits[: objective.shared], np.sqrt(np.maximum(limits[last], 0))]),
    }


def _fault(fitted: Fitted, exhausted: bool, evaluations: int, obstacle: str | None) -> str | None:
    """Return in words why a search has not converged, or None if it has."""
    if fitted.misfit.failure:
        return f"The model fails at the best parameters found. {fitted.misfit.failure}"
    if exhausted:
        return f"Stopped after {evaluations} evaluations. Raise max_evaluations."
    if not _is_minimum(fitted):
        advice = (
            "Try another guess, bounds that keep the model from failing, a tighter mesh, or "
            "another learning rate."
        )
        return f"The search stalled short of a minimum. {obstacle or advice}"
    return None


def _is_minimum(fitted: Fitted) -> bool:
    """Return whether the search ended at a minimum. Without a Jacobian, it goes by the gradient's
    fall."""
    objective, misfit, size, covariance = fitted
    if covariance is not None:
        return is_minimum(objective, misfit, size) and not covariance.is_saddle
    first = objective.by_reverse_mode(objective.parameters.guess).derivative
    last = np.where(on_bound(objective, misfit.x, size), 0, misfit.derivative)
    return bool(np.linalg.norm(last) <= _SMALL_GRADIENT * np.linalg.norm(first))


def _doubts(fitted: Fitted) -> list[str]:
    """Return a sentence for each reason to doubt the estimates or their errors."""
    objective, misfit, size, covariance = fitted
    if covariance is None:
        notes = [f"With over {_MAX_FOR_COVARIANCE} parameters, no errors are computed."]
    elif degrees_of_freedom(objective, misfit) <= 0:
        notes = ["There are too few data to estimate their noise. Pass sigma."]
    else:
        sentence = "Not identifiable from these data: {}. Fix one, or observe more."
        notes = _naming(objective, covariance.unseen, sentence)
    bounded = on_bound(objective, misfit.x, size)
    notes += _naming(objective, bounded, "On a bound, which the errors ignore: {}.")
    if correlation := serial_correlation(objective, misfit):
        notes.append(
            f"The residuals are correlated in time (lag-one autocorrelation {correlation:.2f}), so "
            "the standard errors are too small. The model may lack something, or this may be a "
            "local minimum."
        )
    return notes


def _naming(objective: Objective, which: np.ndarray, sentence: str) -> list[str]:
    """Return the sentence with the names of some parameters in it, unless there are none."""
    names = [objective.parameters.names[i] for i in np.flatnonzero(which)]
    listed = ", ".join(names[:MOST_LISTED]) + ", …" * (len(names) > MOST_LISTED)
    return [sentence.format(listed)] if names else []
