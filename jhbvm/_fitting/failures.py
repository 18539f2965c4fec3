"""Why the model has no use at some parameters, in words."""

import jax
import numpy as np

from .cohorts import Setup
from .predictions import Predictions
from .study import Study

NOT_FINITE = "The model or its derivative is not finite. Check f, y0 and observe."
_NO_NOISE_DERIVATIVE = (
    "sigma or likelihood is finite, but its derivative is not, as that of a Poisson density at a "
    "mean of 0. Keep the predictions off the edge of its domain, or drop those data."
)


def are_unusable(found: Predictions) -> np.ndarray:
    tables = jax.tree.leaves(found._replace(members=None, failures=None))  # type: ignore[arg-type]
    are_finite = [np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in tables]
    return ~np.all(are_finite, axis=0) | (found.weights < 0).any(axis=(1, 2))


def of_noise(setup: Setup, one: Predictions) -> str | None:
    """For one member, at the first datum that has a prediction but no density."""
    if setup.likelihood is not None and one.densities is not None:
        is_wrong, shown = ~np.isfinite(one.densities), one.densities
        text = "The likelihood is not finite ({}) {}. Check that it allows that datum."
    else:
        with np.errstate(divide="ignore"):
            is_wrong, shown = ~((one.weights > 0) & (one.weights < np.inf)), 1 / one.weights
        text = (
            "sigma is {:g} {}, but it must be positive and finite: a variance of zero has no "
            "density. Add a constant part to it, or drop that datum."
        )
    is_wrong &= (one.members.counts > 0) & np.isfinite(one.predicted)
    if not is_wrong.any():
        return None
    at = tuple(np.argwhere(is_wrong)[0])
    datum = f"for the datum {one.members.values[at]:g} at t = {one.members.ts[at[0]]:g}"
    return text.format(shown[at], f"{datum}, where the model predicts {one.predicted[at]:g}")


def of_derivative(names: list[str], one: Predictions) -> str:
    """For one member whose values are all finite."""
    is_nan, when = ~np.isfinite(one.slopes), ""
    if is_nan.any():
        when = f", from the datum at t = {one.members.ts[is_nan.any(axis=(1, 2))].min():g} on"
    elif is_nan.size:
        return _NO_NOISE_DERIVATIVE
    first = np.argmax(is_nan.any(axis=(0, 1)) if is_nan.size else ~np.isfinite(one.gradient))
    return (
        f"The model is finite at {names[first]} = {one.members.x[first]:g}, but its derivative is "
        f"NaN{when}. A power, root or norm has none at zero. Guard it twice, as in "
        "jnp.where(x > 0, jnp.where(x > 0, x, 1) ** p, 0)."
    )


def require_densities(study: Study, at_guess: Predictions) -> None:
    for i in np.flatnonzero(at_guess.failures):
        if fault := of_noise(study.setups[i], at_guess.of(i)):
            raise ValueError(f"In experiment {i}, at the guess: {fault}")
