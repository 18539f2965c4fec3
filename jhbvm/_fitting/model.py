"""The model, solved for any list of experiments at any parameters.

Newton's iteration is half of what there is to compile, and only a stiff model needs it. So an
adaptive mesh begins without it, and shortens its steps instead.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import _interrupt
from .._analysis.devices import check_devices, home_of
from .._analysis.sweep import sweep
from .._inputs.cache import Keyed, specialise
from .._inputs.mesh import Adaptive, WithoutNewton
from .._layout import Layout
from .._results.eager import power_of_two
from .._results.messages import explain
from .._status import Status
from .._trees import Tree
from .simulation import (
    Member,
    Setup,
    Simulated,
    Simulation,
    SolveReport,
    simulate,
    with_gradient,
    with_slopes,
)
from .study import Cohort, Study, member_of

LOG_2_PI = np.log(2 * np.pi)

# For each device. A CPU gains little from more than this, and would take far longer to compile it.
_LEAST_ON_CPU, _MOST_ON_CPU = 4, 32
# A GPU has room for all the starts of every experiment, up to a point.
_STARTS_AT_ONCE, _MOST_ELSEWHERE = 16, 2**14
_MOST_SLOPES = 2**25  # The most entries that the Jacobians of one batch may have.
NOT_FINITE = "The model or its derivative is not finite. Check f, y0 and observe."
_NO_NOISE_DERIVATIVE = (
    "sigma or likelihood is finite, but its derivative is not, as that of a Poisson density at a "
    "mean of 0. Keep the predictions off the edge of its domain, or drop those data."
)
# Stiffness shows as this share of rejected steps. This many take about as long as compiling does.
_STIFF_SHARE, _MOST_REJECTED = 0.15, 300_000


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
    """Return the deviance under normal noise, with Fisher's information, for each of a batch of
    tables. `weights` are 1/σ, or 0 for a datum that is left out, and `log_slopes` are the
    derivatives of log σ."""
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
    """Return the deviance under normal noise with a constant σ, where the most likely σ² is this
    variance."""
    return count * (LOG_2_PI + np.log(variance) + 1)


Simulate = Callable[[Simulation, Setup, Layout, Member], Simulated]


class Batches:
    """Runs any number of solves of one cohort, through one compiled batch of a fixed size."""

    def __init__(self, fn: Simulate, simulation: Simulation, cohort: Cohort, row: Layout) -> None:
        self.fn, self.simulation, self.cohort, self.row, self.size = fn, simulation, cohort, row, 0

    def __call__(self, experiments: np.ndarray, members: Member) -> Simulated:
        rows = self.cohort.indices.searchsorted(experiments)
        batch = jax.tree.map(lambda x: x[rows], self.cohort.own), members
        with jax.debug_nans(False), jax.debug_infs(False):  # A search expects some solves to fail.
            self.size = self.size or self._compile(batch)
            parts = (_part(batch, start, self.size) for start in range(0, len(rows), self.size))
            results = [_interrupt.finished(self.program, part) for part in parts]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(rows)], *results)

    def _compile(self, batch: tuple[Setup, Member]) -> int:
        """Compile the batch, and return its size. That is 1 if `vmap` refuses the model, as it does
        some callbacks."""
        first = jax.tree.map(lambda x: x[0], batch)
        keyed = Keyed.of((self.simulation, self.cohort.shared), self._plainly, first)
        self.program = specialise(_solve_batch, self.fn, keyed, self.row, unchecked=False)
        size = _batch_size(len(self.cohort.indices), batch[1].values[0].size * batch[1].x.shape[1])
        if size > 1:
            with contextlib.suppress(NotImplementedError, ValueError):
                self.program.prepare(_part(batch, 0, size))
                return size
        self.program.prepare(_part(batch, 0, 1))
        return 1

    def _plainly(self, model: tuple[Simulation, Setup], pair: tuple[Setup, Member]) -> Tree:
        """Return all that the user's functions decide, without the derivatives that follow from
        it."""
        setup = member_of(model[1], pair[0])
        return simulate(model[0], setup, self.row, pair[1]), setup.likelihood is None


def _batch_size(experiments: int, slopes: int) -> int:
    """Return how many solves to compile together, given the size of the Jacobian of each."""
    devices = check_devices(None, ())
    count, home = len(devices or [None]), home_of(devices, ())
    each = power_of_two(-(-experiments // count))
    if home.platform != "cpu":
        each = min(_STARTS_AT_ONCE * each, _MOST_ELSEWHERE)
    elif experiments == 1:  # Its starts would take turns in any case.
        return 1
    else:
        each = min(max(each, _LEAST_ON_CPU), _MOST_ON_CPU)
    return count * max(1, min(each, _MOST_SLOPES // (count * slopes)))


def _part(batch: tuple[Setup, Member], start: int, size: int) -> tuple[Setup, Member]:
    """Return one batch of members. Places that are left over repeat the last member, but only up to
    its first time."""
    last, index = len(batch[1].x) - 1, np.arange(start, start + size)
    own, members = jax.tree.map(lambda x: x[np.minimum(index, last)], batch)
    members.ts[index > last] = members.ts[-1].min()
    return own, members


def _solve_batch(fn: Simulate, model: Keyed, row: Layout, batch: tuple[Setup, Member]) -> Simulated:
    """Apply fn to each member of a batch."""
    simulation, shared = model.tree

    def run(pair: Tree) -> Simulated:
        return fn(simulation, member_of(shared, pair[0]), row, pair[1])

    if len(batch[1].x) > 1:
        return sweep(run, batch)
    return jax.tree.map(lambda x: x[None], run(jax.tree.map(lambda x: x[0], batch)))


class Predictions(NamedTuple):
    """What some solves predict. Each field has an entry for each member, and is 0 for a datum that
    does not count."""

    members: Member
    predicted: np.ndarray
    slopes: np.ndarray  # The Jacobian of `predicted`. In reverse mode it has no columns.
    weights: np.ndarray  # 1/σ, and 0 under a likelihood.
    log_slopes: np.ndarray | None  # The Jacobian of log σ, if any σ is a function.
    densities: np.ndarray | None  # The log-density of each datum, under a likelihood.
    # The gradient of minus the sum of those, or in reverse mode of half the whole deviance.
    gradient: np.ndarray
    hessian: np.ndarray | None  # The Hessian of minus that sum.
    failures: np.ndarray  # The message of each member that failed, and None for the others.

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
        """Return the deviance of each member, to second order. With `log_sigma`, the noise is
        constant, and that is one more parameter."""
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
    """Return the results with 0 for all that does not matter, which may have been NaN."""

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


def are_unusable(found: Predictions) -> np.ndarray:
    """Return which members have a value that is not finite, or a negative σ."""
    tables = jax.tree.leaves(found._replace(members=None, failures=None))  # type: ignore[arg-type]
    are_finite = [np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in tables]
    return ~np.all(are_finite, axis=0) | (found.weights < 0).any(axis=(1, 2))


def _fault_of_noise(setup: Setup, one: Predictions) -> str | None:
    """Return in words why one member has a prediction but no density, or None if it has none
    such."""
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


def _fault_of_derivative(names: list[str], one: Predictions) -> str:
    """Return in words which derivative is NaN, for a member whose values are all finite."""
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
    """Refuse a guess at which some datum has no density."""
    for i in np.flatnonzero(at_guess.failures):
        if fault := _fault_of_noise(study.setups[i], at_guess.of(i)):
            raise ValueError(f"In experiment {i}, at the guess: {fault}")


class Model:
    """Solves any list of experiments at any parameters."""

    def __init__(
        self, study: Study, simulation: Simulation, names: list[str], moving: np.ndarray
    ) -> None:
        """Set up the model. Its derivatives are 0 except in the parameters that are `moving`."""
        self.study, self.simulation, self.names, self.moving = study, simulation, names, moving
        self.lack_of_derivative: str | None = None  # The latest, to explain a search that stalls.
        self.has_newton = not _may_lack_newton(simulation)
        self.has_overlooked = False  # A failure, while `exploring`, that Newton might have spared.
        self._is_exploring, self._rejected = False, 0
        self._batches: dict[Any, Batches] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batches": {}}

    @contextlib.contextmanager
    def exploring(self) -> Iterator[None]:
        """Let solves fail without compiling Newton's iteration for them, since poor trials blow up
        anyway."""
        self._is_exploring = True
        try:
            yield
        finally:
            self._is_exploring = False

    def turn_to_newton(self) -> bool:
        """Turn to Newton's iteration if a failure has been overlooked. Returns whether that changes
        anything."""
        is_new = self.has_overlooked and not self.has_newton
        self.has_newton |= is_new
        return is_new

    def members(self, experiments: np.ndarray, x: np.ndarray, values: Any, counts: Any) -> Member:
        """Return the members of a batch. Each solve ends at its last datum that counts, since other
        times become t0."""
        study = self.study
        ts = np.where(counts.any(axis=2), study.ts[experiments], study.t0[experiments, None])
        return Member(x, ts, values, counts, study.weights[experiments])

    def solve(self, experiments: np.ndarray, members: Member, reverse: bool = False) -> Predictions:
        """Return the predictions of each member, which belongs to the experiment at its index."""
        found = Predictions.blank(self.study, members, reverse)
        is_wanted = members.counts.any(axis=(1, 2))
        for i, cohort in enumerate(self.study.cohorts):
            which = np.flatnonzero(is_wanted & np.isin(experiments, cohort.indices))
            if which.size:
                own = jax.tree.map(lambda x, which=which: x[which], members)
                simulated = self._simulate(i, experiments[which], own, reverse)
                with np.errstate(all="ignore"):
                    found.enter(which, cohort.shared, simulated)
                found.failures[which] = _messages(simulated.report)
        for i in np.flatnonzero(found.failures.astype(bool) | are_unusable(found)).tolist():
            where = f"In experiment {experiments[i]}: " * (len(self.study.tables) > 1)
            found.failures[i] = where + self._explain(experiments[i], found.of(i))
        return found

    def _simulate(self, i: int, experiments: Any, members: Member, reverse: bool) -> Simulated:
        """Solve members of the i-th cohort, and again with Newton's iteration if they need it."""
        cohort, row = self.study.cohorts[i], self.study.tables[experiments[0]].row
        simulation, has_newton = self.simulation, self.has_newton or reverse
        if (key := (i, reverse, has_newton, simulation.max_periods)) not in self._batches:
            if not has_newton:
                simulation = simulation._replace(mesh=WithoutNewton(**vars(simulation.mesh)))
            fn = with_gradient if reverse else with_slopes
            self._batches[key] = Batches(fn, simulation, cohort, row)
        ts = members.ts.astype(cohort.shared.time_dtype)
        if reverse:  # What is observed may have no derivative at t0, and 0·NaN would spread.
            ts = np.where(members.counts.any(axis=2), ts, ts.max(axis=1, keepdims=True))
        own = Member(members.x, ts, *(table[..., : row.size] for table in members[2:]))
        simulated = masked(self._batches[key](experiments, own), own.counts > 0, self.moving)
        if has_newton or not self._needs_newton(simulated):
            return simulated
        self.has_newton = True
        return self._simulate(i, experiments, members, reverse)

    def _needs_newton(self, simulated: Simulated) -> bool:
        """Note how some solves went, and return whether to turn to Newton's iteration."""
        steps, rejected = simulated.report.steps, simulated.report.rejected
        is_ok = simulated.report.outcome.status == Status.OK
        lacks_slope = np.isfinite(simulated.predicted)[..., None] & np.isnan(simulated.slopes)
        has_failed = not is_ok.all() or lacks_slope.any()
        self.has_overlooked |= has_failed and self._is_exploring
        self._rejected += int(rejected[is_ok & (rejected > _STIFF_SHARE * steps)].sum())
        return (has_failed and not self._is_exploring) or self._rejected > _MOST_REJECTED

    def _explain(self, experiment: int, one: Predictions) -> str:
        """Return in words why one member is unusable."""
        if one.failures or not np.isfinite(one.predicted).all():
            return str(one.failures or NOT_FINITE)
        if fault := _fault_of_noise(self.study.setups[experiment], one):
            return fault
        self.lack_of_derivative = _fault_of_derivative(self.names, one)
        return self.lack_of_derivative


def _messages(report: SolveReport) -> list[str | None]:
    """Return the message of each solve that failed, and None for the others."""

    def of(i: int) -> str:
        return explain(jax.tree.map(lambda x: x[i], report.outcome), report.settings)

    return [of(i) if status else None for i, status in enumerate(report.outcome.status)]


def _may_lack_newton(simulation: Simulation) -> bool:
    """Return whether a fit may start without Newton's iteration, as one with the usual method
    may."""
    method = simulation.method
    options = method and (method.iteration, method.quadrature, method.linear_solve)
    is_usual = simulation.mass is None and options in (None, ("auto", "gauss", None))
    return isinstance(simulation.mesh, Adaptive) and is_usual
