"""The model, solved for any list of experiments at any parameters.

Newton's iteration is half of what there is to compile, and only a stiff model needs it. So an
adaptive mesh begins without it, and shortens its steps instead.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._inputs.mesh import Adaptive, WithoutNewton
from .._results.messages import explain
from .._status import Status
from . import failures
from .batches import Batches
from .predictions import Predictions, masked
from .simulation import Member, Report, Simulated, Simulation, with_gradient, with_slopes
from .study import Study

# Stiffness shows as this share of rejected steps. This many take about as long as compiling does.
_STIFF_SHARE, _MOST_REJECTED = 0.15, 300_000


class Model:
    def __init__(
        self, study: Study, simulation: Simulation, names: list[str], moving: np.ndarray
    ) -> None:
        """Derivatives are 0 except in the parameters that are `moving`."""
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
        """Meanwhile a failure is no reason to compile Newton's iteration: poor trials blow up."""
        self._is_exploring = True
        try:
            yield
        finally:
            self._is_exploring = False

    def turn_to_newton(self) -> bool:
        """Whether that changes anything."""
        is_new = self.has_overlooked and not self.has_newton
        self.has_newton |= is_new
        return is_new

    def members(self, experiments: np.ndarray, x: np.ndarray, values: Any, counts: Any) -> Member:
        """Their solves end at the last datum that counts, since other times become t0."""
        study = self.study
        ts = np.where(counts.any(axis=2), study.ts[experiments], study.t0[experiments, None])
        return Member(x, ts, values, counts, study.weights[experiments])

    def solve(self, experiments: np.ndarray, members: Member, reverse: bool = False) -> Predictions:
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
        for i in np.flatnonzero(
            found.failures.astype(bool) | failures.are_unusable(found)
        ).tolist():
            where = f"In experiment {experiments[i]}: " * (len(self.study.tables) > 1)
            found.failures[i] = where + self._explain(experiments[i], found.of(i))
        return found

    def _simulate(self, i: int, experiments: Any, members: Member, reverse: bool) -> Simulated:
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
        steps, rejected = simulated.report.steps, simulated.report.rejected
        is_ok = simulated.report.outcome.status == Status.OK
        lacks_slope = np.isfinite(simulated.predicted)[..., None] & np.isnan(simulated.slopes)
        has_failed = not is_ok.all() or lacks_slope.any()
        self.has_overlooked |= has_failed and self._is_exploring
        self._rejected += int(rejected[is_ok & (rejected > _STIFF_SHARE * steps)].sum())
        return (has_failed and not self._is_exploring) or self._rejected > _MOST_REJECTED

    def _explain(self, experiment: int, one: Predictions) -> str:
        if one.failures or not np.isfinite(one.predicted).all():
            return str(one.failures or failures.NOT_FINITE)
        if fault := failures.of_noise(self.study.setups[experiment], one):
            return fault
        self.lack_of_derivative = failures.of_derivative(self.names, one)
        return self.lack_of_derivative


def _messages(report: Report) -> list[str | None]:
    def of(i: int) -> str:
        return explain(jax.tree.map(lambda x: x[i], report.outcome), report.settings)

    return [of(i) if status else None for i, status in enumerate(report.outcome.status)]


def _may_lack_newton(simulation: Simulation) -> bool:
    method = simulation.method
    options = method and (method.iteration, method.quadrature, method.linear_solve)
    is_usual = simulation.mass is None and options in (None, ("auto", "gauss", None))
    return isinstance(simulation.mesh, Adaptive) and is_usual
