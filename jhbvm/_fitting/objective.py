"""The model's misfit to the data, compiled once for every window, start and data set.

A window is the first part of each experiment. Its end is traced, and the times outside it are
replaced by t0, so that no shape depends on it. Experiments that differ only in their numbers
share their compiled code.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _interrupt
from .._inputs.cache import specialise
from .._inputs.memory import with_max_periods
from .._inputs.mesh import Adaptive
from .._inputs.state import State, check_state, start_of
from .._inputs.times import schedule
from .._layout import Layout
from .._results.eager import power_of_two
from .._results.solution import Solution
from .._solve import solve
from .._trees import Tree
from .experiment import Experiment, Table, given, observed
from .parameters import Parameters, flatten

# A period that is being fitted may become this many times shorter than its guess.
_ROOM_FOR_SHORTER_PERIODS = 8
_LEAST_ROWS = 32


class Simulation(NamedTuple):
    f: Callable[..., Tree]
    y0: Any
    observe: Callable[..., Tree] | None
    args: Callable[[Tree], Any] | None
    t0: float
    memory: Any
    max_periods: int
    method: Any
    mesh: Any
    row: Layout


def _predict(simulation: Simulation, params: Tree, ts: Array) -> tuple[Array, Solution]:
    memory = given(simulation.memory, params)
    memory = with_max_periods(memory, lambda part: part.max_periods or simulation.max_periods)
    sol = solve(
        simulation.f,
        given(simulation.y0, params),
        jnp.max(ts),
        params if simulation.args is None else simulation.args(params),
        t0=simulation.t0,
        memory=memory,
        method=simulation.method,
        mesh=simulation.mesh,
        save=ts,
    )

    def row(y: Tree) -> Array:
        return simulation.row.flatten(observed(simulation.observe, y, params), "An observation")

    return jax.vmap(row)(sol.ys).astype(float), sol


def _with_jacobian(simulation: Simulation, params: Tree, ts: Array) -> Tree:
    def rows(params: Tree) -> tuple[Array, Tree]:
        prediction = _predict(simulation, params, ts)
        return prediction[0], prediction

    blocks, prediction = jax.jacfwd(rows, has_aux=True)(params)
    blocks = [x.reshape(*x.shape[:2], -1).astype(float) for x in jax.tree.leaves(blocks)]
    return jnp.concatenate(blocks, axis=2), prediction


def _with_gradient(
    simulation: Simulation, params: Tree, ts: Array, values: Array, weights: Array
) -> Tree:
    def squares(params: Tree) -> tuple[Array, Tree]:
        prediction = _predict(simulation, params, ts)
        residuals = weights * jnp.where(weights > 0, prediction[0] - values, 0)
        return jnp.sum(residuals**2), prediction

    return jax.grad(squares, has_aux=True)(params)


class Misfit(NamedTuple):
    """Residuals are (model − data)/σ, for the data in the window, experiment by experiment."""

    x: np.ndarray
    residuals: np.ndarray
    derivative: np.ndarray  # Their Jacobian, or the gradient of their sum of squares.
    failure: str | None

    @property
    def has_jacobian(self) -> bool:
        return self.derivative.ndim == 2

    @property
    def mean_square(self) -> float:
        return math.inf if self.failure else float(np.mean(self.residuals**2))


class Found(NamedTuple):
    """The end of a search."""

    misfit: Misfit  # On all the data.
    evaluations: int
    exhausted: bool


class SpentError(Exception):
    """A search has used up `max_evaluations`."""


class Objective:
    def __init__(
        self,
        f: Callable[..., Tree],
        experiments: list[Experiment],
        tables: list[Table],
        parameters: Parameters,
        method: Any,
        mesh: Any,
    ) -> None:
        self.tables, self.parameters = tables, parameters
        pairs = list(zip(experiments, tables, strict=True))
        periods = power_of_two(max(_periods(*pair, parameters.example) for pair in pairs))
        simulations = [
            Simulation(
                f, _start(e.y0), e.observe, e.args, t.t0, e.memory, periods, method, mesh, t.row
            )
            for e, t in pairs
        ]
        self._forward = [specialise(_with_jacobian, s) for s in simulations]
        self._reverse = [specialise(_with_gradient, s) for s in simulations]
        self.lack_of_derivative: str | None = None  # The latest, to explain a search that stalls.
        self._prepared: set[Any] = set()
        self._length = max(_LEAST_ROWS, *(len(table.ts) for table in tables))
        typed = [*(table.row for table in tables), *jax.tree.leaves(parameters.example)]
        self.eps = max(float(np.finfo(x.dtype).eps) for x in typed)
        data = np.concatenate([(t.values * t.weights)[t.weights > 0] for t in tables])
        self.data_size = float(np.sqrt(np.mean(data**2))) or 1.0
        # Residuals smaller than this are the solver's own error.
        rtol = float(mesh.rtol or 0) if isinstance(mesh, Adaptive) else 0.0
        self.resolution = max(self.eps**0.5, rtol) * self.data_size

    def selection(self, window: float) -> list[np.ndarray]:
        """Which entries of each table lie in this fraction of the longest experiment."""
        reach = window * max(np.max(table.ts - table.t0) for table in self.tables)
        return [(t.weights > 0) & (t.ts - t.t0 <= reach)[:, None] for t in self.tables]

    def misfit(self, x: np.ndarray, window: float = 1.0, reverse: bool = False) -> Misfit:
        residuals, derivatives, failure = [], [], None
        for i, (table, chosen) in enumerate(zip(self.tables, self.selection(window), strict=True)):
            ts = np.where(chosen.any(axis=1), table.ts, table.t0)
            derivative, (rows, sol) = self._run(i, x, ts, reverse, chosen * table.weights)
            weights, count = table.weights[chosen], len(ts)
            residuals.append(weights * (np.asarray(rows)[:count] - table.values)[chosen])
            if not reverse:
                derivative = weights[:, None] * np.asarray(derivative)[:count][chosen]
            derivatives.append(flatten(derivative) if reverse else derivative)
            failure = failure or (None if sol.ok else sol.message)
            is_nan = ~np.isfinite(derivatives[-1][..., self.parameters.free])
            if not failure and is_nan.any() and np.isfinite(residuals[-1]).all():
                times = None if reverse else table.ts[np.nonzero(chosen)[0]]
                failure = self.lack_of_derivative = self._no_derivative(x, is_nan, times)
        residual = np.concatenate(residuals)
        total = np.sum(derivatives, axis=0) if reverse else np.concatenate(derivatives)
        with np.errstate(over="ignore"):
            squares = np.sum(residual**2) + np.sum(total[..., self.parameters.free] ** 2)
        if not (failure or np.isfinite(squares)):
            failure = "The model or its derivative is not finite. Check f, y0 and observe."
        return Misfit(x, residual, total, failure)

    def _no_derivative(self, x: np.ndarray, is_nan: np.ndarray, times: np.ndarray | None) -> str:
        """`is_nan` has a column for each free parameter, and a row for each of any `times`."""
        first = np.flatnonzero(self.parameters.free)[np.atleast_2d(is_nan).any(axis=0)][0]
        when = "" if times is None else f", from the datum at t = {times[is_nan.any(1)].min():g} on"
        return (
            f"The model is finite at {self.parameters.names[first]} = {x[first]:g}, but its "
            f"derivative is NaN{when}. A power, root or norm has none at zero. Guard it twice, as "
            "in jnp.where(x > 0, jnp.where(x > 0, x, 1) ** p, 0)."
        )

    def model(self, index: int, x: np.ndarray, ts: np.ndarray, reverse: bool) -> np.ndarray:
        """One experiment's rows at any times, by whichever code is already compiled."""
        nothing = np.zeros_like(self.tables[index].weights)
        parts = np.split(ts, range(self._length, len(ts), self._length))
        rows = [self._run(index, x, part, reverse, nothing)[1][0] for part in parts]
        return np.concatenate(rows)[: len(ts)]

    def _run(
        self, i: int, x: np.ndarray, ts: np.ndarray, reverse: bool, weights: np.ndarray
    ) -> Tree:
        params, table = self.parameters.tree(x), self.tables[i]
        ts = np.concatenate([ts, np.full(self._length - len(ts), table.t0)]).astype(
            table.time_dtype
        )
        padding = ((0, self._length - len(weights)), (0, 0))
        data = (np.pad(table.values, padding), np.pad(weights, padding)) if reverse else ()
        program = (self._reverse if reverse else self._forward)[i]
        with jax.debug_nans(False), jax.debug_infs(False):  # A search expects some solves to fail.
            if program.compiled not in self._prepared:
                program.prepare(params, ts, *data)
                self._prepared.add(program.compiled)
            return _interrupt.finished(program, params, ts, *data)


def _start(y0: Any) -> Any:
    """Python integers would be compiled in, one compilation for each."""
    return y0 if callable(y0) or isinstance(y0, State) else check_state(y0, "y0")[0]


def _periods(experiment: Experiment, table: Table, params: Tree) -> int:
    """A bound on their number. Counting them also checks the times, while they are known."""
    memory, y0 = given(experiment.memory, params), given(experiment.y0, params)
    count = schedule(
        memory, start_of(y0, table.t0), table.ts.max().astype(table.time_dtype), 1
    ).periods
    return (count + 1) * (_ROOM_FOR_SHORTER_PERIODS if callable(experiment.memory) else 1)
