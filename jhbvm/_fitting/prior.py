"""The user's prior, as terms to add to a deviance."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.cache import Keyed, specialise
from .._trees import Tree
from .experiment import with_covariates
from .noise import Terms
from .parameters import unflatten


@dataclasses.dataclass(frozen=True)
class Prior:
    log_density: Callable[[Tree], Any]
    example: Tree
    covariates: dict[str, Any]  # Those of the only experiment, if there is only one.

    def terms(self, x: np.ndarray, free: np.ndarray, reverse: bool = False) -> Terms:
        with jax.debug_nans(False), jax.debug_infs(False):
            half, gradient, hessian = map(np.asarray, specialise(_expand, self._keyed, reverse)(x))
        hessian = hessian if reverse else np.where(free[:, None] & free, hessian, 0.0)
        return Terms(2 * half.astype(float), np.where(free, gradient, 0.0), hessian)

    def __reduce__(self) -> tuple[type, Tree]:
        return Prior, (self.log_density, self.example, self.covariates)  # A trace does not pickle.

    @functools.cached_property
    def _keyed(self) -> Keyed:
        size = sum(np.size(x) for x in jax.tree.leaves(self.example))
        return Keyed.of((self.log_density, self.example, self.covariates), _penalty, np.zeros(size))


def _penalty(prior: Tree, x: Array) -> Array:
    log_density, example, covariates = prior
    densities = jax.tree.leaves(log_density(with_covariates(unflatten(example, x), covariates)))
    return -sum((jnp.sum(part).astype(float) for part in densities), jnp.zeros(()))


def _expand(prior: Keyed, reverse: bool, x: Array) -> tuple[Array, Array, Array]:
    penalty = functools.partial(_penalty, prior.tree)
    hessian = jnp.zeros((0, 0)) if reverse else jax.hessian(penalty)(x)
    return *jax.value_and_grad(penalty)(x), hessian
