"""How data scatter about their predictions. The deviance is −2 log-likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._layout import Layout, as_arrays, describe
from .._trees import Tree
from .cohorts import Setup

LOG_2_PI = np.log(2 * np.pi)


class Terms(NamedTuple):
    """A deviance to second order: deviance + 2·gradient·d + d·information·d."""

    deviance: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


def normal_terms(
    errors: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    log_slopes: np.ndarray | None,
    counts: np.ndarray,
) -> Terms:
    """Fisher's, for each of a batch of tables. `weights` are 1/σ, or 0 for a datum that is left
    out, and `log_slopes` are the derivatives of log σ."""
    residuals, counts = weights * errors, counts * (weights != 0)
    logs = np.log(np.where(weights != 0, weights, 1))
    deviance = np.sum(counts * (residuals**2 - 2 * logs + LOG_2_PI), axis=(1, 2))
    rows, parts = [weights[..., None] * slopes], [residuals]
    if log_slopes is not None:
        rows, parts = [*rows, 2**0.5 * log_slopes], [*parts, (1 - residuals**2) / 2**0.5]
    roots = np.sqrt(counts)
    r = np.hstack([roots * x for x in parts]).reshape(len(errors), -1, 1)
    J = np.hstack([roots[..., None] * x for x in rows]).reshape(*r.shape[:2], slopes.shape[-1])
    return Terms(deviance, (J.mT @ r)[..., 0], J.mT @ J)


def deviance_at_best(count: int, variance: float) -> np.ndarray:
    """Of normal noise with a constant σ, where the most likely σ² is this variance."""
    return count * (LOG_2_PI + np.log(variance) + 1)


def half_deviances(setup: Setup, errors: Array, weights: Array, noise: Any) -> Array:
    """For each datum, but for a constant. `noise` is from `evaluate`."""
    if setup.likelihood is not None:
        return -noise
    if setup.sigma is not None:
        return (errors / noise) ** 2 / 2 + jnp.log(noise)
    return (weights * errors) ** 2 / 2


def evaluate(
    setup: Setup, row: Layout, params: Tree, predicted: Array, values: Array, is_counted: Array
) -> Array | None:
    """The user's `sigma` or `likelihood`, if there is one, for each entry of a table."""
    if setup.sigma is None and setup.likelihood is None:
        return None

    def at(predicted: Array, observed: Array) -> Array:
        pair = [row.unflatten(x.astype(row.dtype)) for x in (predicted, observed)]
        if setup.likelihood is not None:
            return _for_each_datum(row, setup.likelihood(*pair, params))
        sigma = as_row(setup.sigma(pair[0], params), "The result of sigma")  # type: ignore[misc]
        return row.flatten_scales(sigma, "The result of sigma")

    # A datum that counts stands in for each that does not, where they might give NaN.
    first = jnp.argmax(is_counted, axis=0, keepdims=True)
    tables = (
        jnp.where(is_counted, x, jnp.take_along_axis(x, first, 0)) for x in (predicted, values)
    )
    return jax.vmap(at)(*tables).astype(float)


def as_row(row: Tree, name: str) -> Tree:
    return as_arrays(list(row) if type(row) is tuple else row, name)


def _for_each_datum(row: Layout, densities: Tree) -> Array:
    densities = as_row(densities, "The result of likelihood")
    leaves, structure = jax.tree.flatten(densities)
    if (structure, tuple(map(jnp.shape, leaves))) != (row.structure, row.shapes):
        raise ValueError(
            "likelihood must give a log-density for each datum of a row, "
            f"{describe(row.unflatten(jnp.zeros(row.size)))}, but gives {describe(densities)}. Do "
            "not add them up, since some may be missing. Share a joint density equally among them."
        )
    return row.flatten(densities, "The result of likelihood")
