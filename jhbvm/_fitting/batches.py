"""Any number of solves, through one compiled batch of a fixed size."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from .. import _interrupt
from .._analysis.devices import check_devices, home_of
from .._analysis.sweep import sweep
from .._inputs.cache import Keyed, specialise
from .._layout import Layout
from .._results.eager import power_of_two
from .._trees import Tree
from .cohorts import Cohort, Setup, member_of
from .simulation import Member, Simulated, Simulation, simulate

# For each device. A CPU gains little from more than this, and would take far longer to compile it.
_LEAST_ON_CPU, _MOST_ON_CPU = 4, 32
# A GPU has room for all the starts of every experiment, up to a point.
_STARTS_AT_ONCE, _MOST_ELSEWHERE = 16, 2**14
_MOST_SLOPES = 2**25  # In one batch.

Simulate = Callable[[Simulation, Setup, Layout, Member], Simulated]


class Batches:
    """Those of one cohort."""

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
        """Returns the size. That is 1 if `vmap` refuses the model, as it does some callbacks."""
        first = jax.tree.map(lambda x: x[0], batch)
        keyed = Keyed.of((self.simulation, self.cohort.shared), self._plainly, first)
        self.program = specialise(_solve_batch, self.fn, keyed, self.row, unchecked=False)
        size = _size(len(self.cohort.indices), batch[1].values[0].size * batch[1].x.shape[1])
        if size > 1:
            with contextlib.suppress(NotImplementedError, ValueError):
                self.program.prepare(_part(batch, 0, size))
                return size
        self.program.prepare(_part(batch, 0, 1))
        return 1

    def _plainly(self, model: tuple[Simulation, Setup], pair: tuple[Setup, Member]) -> Tree:
        """All that the user's functions decide, without the derivatives that follow from it."""
        setup = member_of(model[1], pair[0])
        return simulate(model[0], setup, self.row, pair[1]), setup.likelihood is None


def _size(experiments: int, slopes: int) -> int:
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
    """Places that are left over repeat the last member, but only up to its first time."""
    last, index = len(batch[1].x) - 1, np.arange(start, start + size)
    own, members = jax.tree.map(lambda x: x[np.minimum(index, last)], batch)
    members.ts[index > last] = members.ts[-1].min()
    return own, members


def _solve_batch(fn: Simulate, model: Keyed, row: Layout, batch: tuple[Setup, Member]) -> Simulated:
    simulation, shared = model.tree

    def run(pair: Tree) -> Simulated:
        return fn(simulation, member_of(shared, pair[0]), row, pair[1])

    if len(batch[1].x) > 1:
        return sweep(run, batch)
    return jax.tree.map(lambda x: x[None], run(jax.tree.map(lambda x: x[0], batch)))
