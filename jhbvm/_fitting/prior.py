"""The user's prior, as terms to add to a deviance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.cache import specialise
from .._trees import Tree
from .experiment import with_covariates
from .noise import Terms
from .parameters import unflatten


class Prior(NamedTuple):
    log_density: Callable[[Tree], Any]
    example: Tree
    covariates: dict[str, Any]  # Those of the only experiment, if there is only one.

    def terms(self, x: np.ndarray, free: np.ndarray, reverse: bool = False) -> Terms:
        with jax.debug_nans(False), jax.debug_infs(False):
            half, gradient, hessian = map(np.asarray, specialise(_expand, self, reverse)(x))
        hessian = hessian if reverse else np.where(free[:, None] & free, hessian, 0.0)
        return Terms(2 * half.astype(float), np.where(free, gradient, 0.0), hessian)


def _expand(prior: Prior, reverse: bool, x: Array) -> tuple[Array, Array, Array]:
    def penalty(x: Array) -> Array:
        params = with_covariates(unflatten(prior.example, x), prior.covariates)
        densities = jax.tree.leaves(prior.log_density(params))
        return -sum((jnp.sum(part).astype(float) for part in densities), jnp.zeros(()))

    hessian = jnp.zeros((0, 0)) if reverse else jax.hessian(penalty)(x)
    return *jax.value_and_grad(penalty)(x), hessian
