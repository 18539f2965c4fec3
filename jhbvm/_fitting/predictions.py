"""The results of a batch of solves, in one form whatever their kind of noise."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .cohorts import Setup
from .noise import Terms, normal_terms
from .simulation import Member, Simulated
from .study import Study


class Predictions(NamedTuple):
    """Each has an entry for each member, and is 0 for a datum that does not count."""

    members: Member
    predicted: np.ndarray
    slopes: np.ndarray  # With no columns in reverse mode.
    weights: np.ndarray  # 1/σ, and 0 under a likelihood.
    log_slopes: np.ndarray | None  # Of σ, if any is a function.
    densities: np.ndarray | None  # From any likelihood, and the derivatives of minus their sum:
    gradient: np.ndarray  # In reverse mode, this is of half the whole deviance.
    hessian: np.ndarray | None
    failures: np.ndarray  # A message, or None.

    @classmethod
    def blank(cls, study: Study, members: Member, reverse: bool) -> "Predictions":
        (count, size), shape = members.x.shape, members.counts.shape
        has_sigma = any(cohort.shared.sigma is not None for cohort in study.cohorts)
        slopes = np.zeros((*shape, 0 if reverse else size))
        return cls(
            members=members,
            predicted=np.zeros(shape),
            slopes=slopes,
            weights=members.weights * (members.counts > 0),
            log_slopes=np.zeros_like(slopes) if has_sigma else None,
            densities=np.zeros(shape) if study.has_likelihood else None,
            gradient=np.zeros((count, size)),
            hessian=np.zeros((count, size, size)) if study.has_likelihood and not reverse else None,
            failures=np.full(count, None),
        )

    def enter(self, which: np.ndarray, setup: Setup, simulated: Simulated) -> None:
        """Fill in the members of one cohort."""
        at, found = (which, slice(None), slice(simulated.predicted.shape[2])), self._asdict()
        counts = self.members.counts[at]
        noise, noise_slopes = simulated.noise, simulated.noise_slopes
        tables = {"predicted": simulated.predicted, "slopes": simulated.slopes}
        totals = {"gradient": simulated.gradient, "hessian": simulated.hessian}
        if setup.sigma is not None:
            tables["weights"] = np.where(counts > 0, 1 / noise, 0)
            if noise_slopes is not None:
                tables["log_slopes"] = noise_slopes * tables["weights"][..., None]
        if setup.likelihood is not None:
            tables |= {"weights": 0.0, "densities": noise}
            if noise_slopes is not None:
                totals["gradient"] = -np.einsum("mrc,mrcp->mp", counts, noise_slopes)
        for index, entries in ((at, tables), (which, totals)):
            for name, value in entries.items():
                if value is not None:
                    found[name][index] = value

    def of(self, which: Any) -> "Predictions":
        return jax.tree.map(lambda x: x[which], self)

    def terms(self, log_sigma: np.ndarray | None = None) -> Terms:
        """With `log_sigma`, the noise is constant, and that is one more parameter."""
        slopes, weights, log_slopes = self.slopes, self.weights, self.log_slopes
        errors, counts = self.predicted - self.members.values, self.members.counts
        if log_sigma is not None:
            slopes = np.pad(slopes, [(0, 0)] * 3 + [(0, 1)])
            weights, log_slopes = weights / np.exp(log_sigma)[:, None, None], np.zeros_like(slopes)
            log_slopes[..., -1] = 1
        deviance, gradient, information = normal_terms(errors, slopes, weights, log_slopes, counts)
        if self.densities is not None:
            deviance = deviance - 2 * np.sum(counts * self.densities, axis=(1, 2))
        if self.hessian is not None:
            gradient, information = gradient + self.gradient, information + self.hessian
        return Terms(deviance, gradient if slopes.size else self.gradient, information)


def masked(simulated: Simulated, is_counted: np.ndarray, moving: np.ndarray) -> Simulated:
    """What does not matter may be NaN, and becomes 0."""

    def where(mask: np.ndarray, x: Any) -> Any:
        return None if x is None else np.where(mask, x, 0.0)

    return simulated._replace(
        predicted=where(is_counted, simulated.predicted),
        noise=where(is_counted, simulated.noise),
        slopes=where(moving, where(is_counted[..., None], simulated.slopes)),
        noise_slopes=where(moving, where(is_counted[..., None], simulated.noise_slopes)),
        hessian=where(moving, where(moving[:, None], simulated.hessian)),
        gradient=where(moving, simulated.gradient),
    )
