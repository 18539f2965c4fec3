"""The misfit with random effects η ~ N(0, V): the sum of each subject's marginal deviance.

That is found by first-order conditional estimation ("FOCE with interaction"). If a subject's own
deviance D has the information A, its marginal deviance is

    D(θ + η) + ηᵀV⁻¹η + log det(I + V·A),    at the mode η, which minimises the first two terms.

V is diagonal, with entries v. With η = √v·u, the mode minimises D + |u|², so nothing here divides
by a v, which may be 0. The unknowns are θ, then log σ if the noise is a constant to be estimated,
and then v. The model's derivatives are exact, and its second derivatives are differences.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .model import Predictions, Terms
from .objective import Misfit, Objective, Request
from .parameters import Effects, flatten

_MOST_ITERATIONS = 60
# A step that should gain less than the first is the last, and is as good as exact. One that should
# gain less than the second is taken on trust, since the solver's error may hide its gain.
_LAST_GAIN, _SMALL_GAIN = 1e-7, 1e-3
_LONGEST_STEP = 2.0  # In standard deviations, unless the subject is already further out.

_NO_MODE = "In experiment {}: no most likely value of its random effects was found."


class Expansion(NamedTuple):
    """The deviances of some subjects, with derivatives of their terms along some parameters."""

    found: Predictions
    terms: Terms
    hessian: np.ndarray  # The derivative of the gradient, along the last axis.
    information_slopes: np.ndarray  # The derivative of the information, along the last axis.


def find_modes(
    expand: Callable[[np.ndarray, np.ndarray], Expansion],
    index: np.ndarray,
    spreads: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Find each subject's mode by Newton's method. Returns u, and the subjects that have not
    converged. `expand(which, η)` is along the random parameters, which have this `index` among them
    all."""
    u, step = np.zeros_like(start), start.copy()
    level, gain = np.full((2, len(start)), np.inf)
    active = np.arange(len(start))
    for iteration in range(_MOST_ITERATIONS):
        trial = u[active] + step[active]
        local = expand(active, spreads[active] * trial)
        value = local.terms.deviance + np.sum(trial**2, axis=1)
        is_good = np.isfinite(value) & ((value < level[active]) | (gain[active] < _SMALL_GAIN))
        good, bad = active[is_good], active[~is_good]
        u[good], level[good] = trial[is_good], value[is_good]
        gradient = local.terms.gradient[is_good][:, index]
        matrices = (
            local.hessian[is_good][:, index],
            local.terms.information[is_good][:, index][..., index],
        )
        step[good], gain[good] = _newton_step(gradient, *matrices, spreads[good], u[good])
        # One that fails where it starts tries η = 0, and then gives up.
        gain[bad] = np.where(step[bad].any(axis=1), gain[bad] / 16, 0)
        step[bad] *= np.where(np.isfinite(level[bad]), 0.25, 0)[:, None]
        active = active[gain[active] > min(_LAST_GAIN * 2**iteration, _SMALL_GAIN)]
        if not active.size:
            break
    return u + step, active


def _newton_step(
    gradient: np.ndarray,
    hessian: np.ndarray,
    information: np.ndarray,
    spreads: np.ndarray,
    u: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return Newton's step in u, and what it should gain. Where the Hessian is no guide, this is
    Fisher's scoring."""
    scale, identity = spreads[:, None] * spreads[..., None], np.eye(u.shape[1])
    exact, expected = (identity + scale * (x + x.mT) / 2 for x in (hessian, information))
    is_convex = np.linalg.eigvalsh(exact)[:, 0] > 0.1
    values, vectors = np.linalg.eigh(np.where(is_convex[:, None, None], exact, expected))
    slope = spreads * gradient + u
    parts = np.einsum("mij,mi->mj", vectors, slope) / np.maximum(np.abs(values), 0.1)
    step = -np.einsum("mij,mj->mi", vectors, parts)
    longest = np.maximum(_LONGEST_STEP, np.abs(u).max(axis=1))
    step *= (longest / np.maximum(np.abs(step).max(axis=1), longest))[:, None]
    return step, -np.sum(slope * step, axis=1)


class Modes(NamedTuple):
    """The most likely random effects, with a row for each subject."""

    eta: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray  # The covariance of η, given the subject's data and θ.
    information: np.ndarray  # The block of the information matrix that couples η and θ.


def marginal(
    local: Expansion, along: np.ndarray, index: np.ndarray, v: np.ndarray, u: np.ndarray
) -> tuple[Terms, Modes]:
    """Return each subject's marginal deviance, to second order in θ and then v, and its mode.
    `local` is at the mode η = √v·u, `along` every entry of θ that moves. η belongs to the entries
    with this `index`."""
    deviance, g, A = local.terms
    count, size = g.shape
    random, identity = np.ix_(np.arange(count), index, index), np.eye(len(index))
    shrinking = identity + v[..., None] * A[random]
    sign, log_det = np.linalg.slogdet(shrinking)
    deviance = np.where(sign > 0, deviance + np.sum(u**2, axis=1) + log_det, np.inf)
    P = np.linalg.pinv(shrinking) * v[:, None]  # (V⁻¹ + A)⁻¹
    M = A - A[:, index].mT @ P @ A[:, index]  # What is left of A, once η has taken its share.

    # The first two terms are stationary in η, but the determinant is not. With its gradient c, and
    # the derivative K of g, the mode's motion adds −wᵀ(dV·g + V·K·dθ), where (I + KᵀV)w = c.
    c, K = np.zeros((count, size)), np.zeros((count, len(index), size))
    c[:, along] = np.einsum("mij,mjik->mk", P, local.information_slopes[random])
    K[..., along] = local.hessian[:, index]
    w = np.einsum(
        "mij,mj->mi", np.linalg.pinv(identity + K[..., index].mT * v[:, None]), c[:, index]
    )
    in_theta = g + (c - np.einsum("mi,mik->mk", v * w, K)) / 2
    in_v = (np.einsum("mii->mi", M[random]) - g[:, index] * (g[:, index] + w)) / 2

    # This is the information that a linear model would have.
    information = np.zeros((count, size + len(index), size + len(index)))
    information[:, :size, :size], information[:, size:, size:] = M, M[random] ** 2 / 2
    terms = Terms(deviance, np.hstack([in_theta, in_v]), information)
    return terms, Modes(np.sqrt(v) * u, v, P, A[:, index])


class _Subjects(NamedTuple):
    """The subjects of several requests, one after another."""

    experiments: np.ndarray
    centres: np.ndarray  # The unknowns but the variances.
    values: np.ndarray
    counts: np.ndarray


class Population(Objective):
    """An objective whose experiments have random effects."""

    def __init__(
        self, pooled: Objective, effects: Effects, start: Misfit, size: np.ndarray
    ) -> None:
        """Set up the objective from `start`, a fit without random effects, at which the parameters
        have this `size`."""
        parameters, self.effects, self.index = pooled.parameters, effects, effects.places
        self.shared = len(parameters.guess)
        if not pooled.study.has_noise:
            variance = np.mean(start.errors**2) + pooled.resolution**2
            log_sigma = np.log(variance if np.isfinite(variance) else pooled.data_size**2) / 2
            lowest = np.log(pooled.resolution)
            parameters = parameters.followed_by(["sigma"], [log_sigma], lowest)
        self.steps = pooled.eps ** (1 / 3) * np.append(size, 1)[: len(parameters.guess)]
        self.steps[self.index] += pooled.eps ** (1 / 3) * flatten(effects.example)
        self.moving = np.flatnonzero(np.append(pooled.model.moving, True)[: len(self.steps)])
        names = [f"random.{parameters.names[i]}" for i in self.index]
        parameters = parameters.followed_by(names, flatten(effects.example) ** 2, 0.0)
        super().__init__(pooled.model, parameters, pooled.prior)
        self.is_least_squares = False
        self.at_once = max(1, self.at_once // 4)  # Each takes several solves at a time.

    def individuals(self, misfit: Misfit) -> np.ndarray:
        x = np.tile(misfit.x[: self.shared], (len(self.study.tables), 1))
        x[:, self.index] += misfit.modes.eta
        return x

    def as_reported(self, index: int, values: Any) -> Any:
        if index < self.shared:
            return values
        return np.exp(values) if index < len(self.steps) else np.sqrt(values)

    def _misfits(self, requests: list[Request], reverse: bool = False) -> list[Misfit]:
        count, size = len(self.study.tables), len(self.steps)
        x = np.repeat([request.x for request in requests], count, axis=0)
        subjects = _Subjects(
            np.tile(np.arange(count), len(requests)),
            x[:, :size],
            np.concatenate([r.data.values for r in requests]),
            np.concatenate([r.data.counts * (r.data.repeats > 0)[:, None, None] for r in requests]),
        )
        variances, spreads = x[:, size:], np.sqrt(x[:, size:])
        start = np.concatenate([self._first_u(request) for request in requests])
        expand = functools.partial(self._expand, subjects, self.index)
        u, unsettled = find_modes(expand, self.index, spreads, start)
        local = self._expand(subjects, self.moving, np.arange(len(x)), spreads * u)
        for i in unsettled:
            local.found.failures[i] = _NO_MODE.format(subjects.experiments[i])
        terms, modes = marginal(local, self.moving, self.index, variances, u)
        misfits = []
        for i, request in enumerate(requests):
            own = np.arange(count) + i * count
            misfit = self._of_data(request.x, local.found.of(own))
            misfit = misfit._replace(modes=Modes(*(part[own] for part in modes)))
            total = Terms(*(np.tensordot(request.data.repeats, part[own], 1) for part in terms))
            misfits.append(misfit if misfit.failure else self._with_prior(misfit, total))
        return misfits

    def _first_u(self, request: Request) -> np.ndarray:
        """Return where the search for the modes starts. Each subject keeps its η, unless the spread
        has shrunk."""
        if request.near is None or request.near.failure:
            return np.zeros((len(self.study.tables), len(self.index)))
        modes = request.near.modes
        variances = np.maximum(modes.variances, request.x[len(self.steps) :])
        return modes.eta / np.sqrt(np.where(variances > 0, variances, 1))

    def _expand(
        self, subjects: _Subjects, along: np.ndarray, which: np.ndarray, eta: np.ndarray
    ) -> Expansion:
        """Solve some subjects at η, and at a step from there `along` each of some unknowns. Returns
        their expansion."""
        experiments, centres, values, counts = (x[which] for x in subjects)
        centres[:, self.index] += eta
        is_at_top = centres[:, along] + self.steps[along] > self.parameters.upper[along]
        steps = np.where(is_at_top, -1, 1) * self.steps[along]
        points = np.stack([centres] * (1 + len(along)))
        points[1 + np.arange(len(along)), :, along] += steps.T
        x, each = np.concatenate(points), np.tile(np.arange(len(which)), len(points))
        members = self.model.members(
            experiments[each], x[:, : self.shared], values[each], counts[each]
        )
        found = self.model.solve(experiments[each], members)
        return _differences(found, found.terms(None if self.study.has_noise else x[:, -1]), steps)


def _differences(found: Predictions, terms: Terms, steps: np.ndarray) -> Expansion:
    """Return the expansion from a centre and its steps. A subject that fails at any point gets an
    infinite deviance, and zeros for the rest."""
    subjects = np.arange(len(steps))
    failures, deviance, gradient, information = (
        x.reshape(-1, len(steps), *x.shape[1:]) for x in (found.failures, *terms)
    )
    centre = found.of(subjects)._replace(
        failures=failures[failures.astype(bool).argmax(0), subjects]
    )
    is_good = np.isfinite(gradient).all(axis=(0, 2)) & np.isfinite(information).all(axis=(0, 2, 3))
    is_good &= ~centre.failures.astype(bool)
    deviance[:, ~is_good], gradient[:, ~is_good], information[:, ~is_good] = np.inf, 0, 0
    return Expansion(
        centre,
        Terms(deviance[0], gradient[0], information[0]),
        np.moveaxis(gradient[1:] - gradient[0], 0, -1) / steps[:, None],
        np.moveaxis(information[1:] - information[0], 0, -1) / steps[:, None, None],
    )
