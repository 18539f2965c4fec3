"""What is compiled: one experiment's predictions and their noise, with derivatives."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.cache import Keyed
from .._inputs.memory import at_of, is_advanced, latency_of, parts_of, spacing_of, with_max_periods
from .._inputs.mesh import Adaptive, Uniform
from .._inputs.method import HBVM
from .._inputs.state import State, check_state
from .._layout import Layout, as_arrays, describe
from .._results.messages import Outcome, Settings
from .._solve import solve
from .._trees import Record, Tree, shapes_of, static
from .experiment import Experiment, dtype_of, given, with_covariates
from .parameters import flatten, unflatten

_COMPILED_IN = ("lags", "direction", "terminal", "max_events", "max_periods", "derivative", "modes")


class Blueprint(Record):
    """One memory as a pytree, so that its numbers can be traced."""

    kind: type = static()
    options: tuple[tuple[str, Any], ...] = static()
    fields: dict[str, Any]
    tables: dict[str, Any]  # The fields that have a row for each sample.

    @classmethod
    def of(cls, part: Any) -> "Blueprint":
        fields = {x.name: getattr(part, x.name) for x in dataclasses.fields(part)}
        options = tuple((name, fields.pop(name)) for name in _COMPILED_IN if name in fields)
        for name in fields.keys() & {"period", "tau", "times"}:
            fields[name] = 1.0 * spacing_of(part)
        # These are left out if they are zero, since a traced zero costs as much as any number.
        fields |= {"at": at_of(part) if is_advanced(part) else None, "latency": latency_of(part)}
        fields = {
            k: x if callable(x) else as_arrays(x, k) for k, x in fields.items() if x is not None
        }
        are_tables = {"times", "values", "impulses", "at" if np.ndim(fields.get("at", 0)) else ""}
        tables = {name: fields.pop(name) for name in fields.keys() & are_tables}
        return cls(type(part), options, fields, tables)

    @property
    def samples(self) -> int:
        return len(self.tables.get("times", ()))

    def resized(self, samples: int) -> "Blueprint":
        """Return the memory with tables of so many rows. A sample at infinity is never taken, so
        its rows do not matter."""

        def resize(x: Any) -> np.ndarray:
            return x[np.minimum(np.arange(samples), len(x) - 1)]

        tables = jax.tree.map(resize, self.tables)
        if tables:
            tables["times"][self.samples :] = np.inf
        return self._replace(tables=tables)

    def built(self) -> Any:
        return self.kind(**dict(self.options), **self.fields, **self.tables)


def is_blueprint(node: Any) -> bool:
    return isinstance(node, Blueprint)


class Setup(Record):
    """What an experiment asks of the solver, and how its data are scattered."""

    y0: Tree  # An initial value, a `State`, or a function of the parameters.
    t0: float
    blueprints: Tree  # The memory as blueprints, or else as a function of the parameters.
    covariates: dict[str, Any]
    args: Callable[..., Tree] | None
    observe: Callable[..., Tree] | None
    output: Callable[..., Tree] | None
    sigma: Callable[..., Tree] | None
    likelihood: Callable[..., Tree] | None
    side: str = static()
    time_dtype: np.dtype = static()

    @classmethod
    def of(cls, x: Experiment, covariates: dict[str, Any], t0: float) -> "Setup":
        y0 = x.y0 if callable(x.y0) or isinstance(x.y0, State) else check_state(x.y0, "y0")[0]
        memory = x.memory
        if not callable(memory):
            parts, structure = parts_of(memory)
            memory = structure.unflatten(map(Blueprint.of, parts))
        sigma = x.sigma if callable(x.sigma) else None
        functions = x.args, x.observe, x.output, sigma, x.likelihood
        setup = cls(y0, t0, memory, covariates, *functions, x.side, dtype_of(x.ts))
        return jax.tree.map(_on_host, setup)

    def memory(self, params: Tree) -> Any:
        if callable(self.blueprints):
            return self.blueprints(params)
        return jax.tree.map(Blueprint.built, self.blueprints, is_leaf=is_blueprint)


def _on_host(leaf: Any) -> Any:
    """Return a leaf in NumPy, since an array may be committed to one device while a batch needs it
    on all. Random keys stay as they are."""
    if not isinstance(leaf, jax.Array) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended):
        return leaf
    return leaf.item() if leaf.weak_type and leaf.ndim == 0 else np.asarray(leaf)


class Simulation(NamedTuple):
    """What all experiments have in common."""

    f: Callable[..., Tree]
    example: Tree  # Parameters of the right structure and types.
    max_periods: int
    method: HBVM | None
    mesh: Uniform | Adaptive
    mass: Any


class Member(NamedTuple):
    """One solve of a batch. Each table has a row for each time, and a column for each number."""

    x: Any
    ts: Any
    values: Any
    counts: Any  # How often each datum counts: 0 if it is missing, or outside the window.
    weights: Any  # 1/σ, if that is a known number.


class SolveReport(Record):
    """How a solve went."""

    outcome: Outcome
    steps: Array
    rejected: Array
    settings: Settings = static()


class Simulated(NamedTuple):
    """What one solve of an experiment gives."""

    predicted: Any
    noise: Any  # For each datum, what the user's `sigma` or `likelihood` gives.
    report: SolveReport
    slopes: Any = None  # The Jacobian of `predicted` in x.
    noise_slopes: Any = None  # The Jacobian of `noise` in x.
    hessian: Any = None  # The Hessian of minus the `likelihood`, for the linearised model.
    gradient: Any = None  # The gradient of half the deviance, by reverse mode.


def with_slopes(simulation: Simulation, setup: Setup, row: Layout, member: Member) -> Simulated:
    """Do as `simulate`, and add the Jacobians by forward mode."""

    def tables(x: Array) -> tuple[Tree, Simulated]:
        simulated = simulate(simulation, setup, row, member._replace(x=x))
        return simulated[:2], simulated

    (slopes, noise_slopes), simulated = jax.jacfwd(tables, has_aux=True)(member.x)
    simulated = simulated._replace(slopes=slopes, noise_slopes=noise_slopes)
    if setup.likelihood is None:
        return simulated
    is_counted = member.counts > 0

    def linearised(move: Array) -> Array:
        predicted = simulated.predicted + jnp.where(jnp.isfinite(slopes), slopes, 0) @ move
        densities = _noise(simulation, setup, row, member._replace(x=member.x + move), predicted)
        return -jnp.sum(jnp.where(is_counted, member.counts * densities, 0))

    return simulated._replace(hessian=jax.jacfwd(jax.jacfwd(linearised))(jnp.zeros_like(member.x)))


def with_gradient(simulation: Simulation, setup: Setup, row: Layout, member: Member) -> Simulated:
    """Do as `simulate`, and add the gradient of half the deviance by reverse mode."""

    def half_deviance(x: Array) -> tuple[Array, Simulated]:
        simulated = simulate(simulation, setup, row, member._replace(x=x))
        errors = jnp.where(member.counts > 0, simulated.predicted - member.values, 0)
        each = half_deviances(setup, errors, member.weights, simulated.noise)
        return jnp.sum(jnp.where(member.counts > 0, member.counts * each, 0)), simulated

    gradient, simulated = jax.grad(half_deviance, has_aux=True)(member.x)
    return simulated._replace(gradient=gradient)


def row_of(simulation: Simulation, setup: Setup) -> Tree:
    """Return the shapes of what is observed at one time."""
    params = with_covariates(simulation.example, setup.covariates)
    if setup.output is not None:  # Only a solve knows z. This one is the quickest to trace.
        simulation = simulation._replace(method=HBVM(1, 1), mesh=Uniform(1), mass=None)
        rows = jax.eval_shape(lambda: _observe(simulation, setup, params, jnp.full(1, setup.t0))[0])
        return jax.tree.map(lambda x: x.update(shape=x.shape[1:]), rows)
    y0 = given(setup.y0, params)
    _, layout = check_state(y0.y if isinstance(y0, State) else y0, "y0")
    flat = shapes_of(jnp.zeros(layout.size, layout.dtype))
    return jax.eval_shape(lambda y: _observed(setup, layout.unflatten(y), params), flat)


def simulate(simulation: Simulation, setup: Setup, row: Layout, member: Member) -> Simulated:
    """Solve one experiment, and return its predictions and their noise."""
    params = _params(simulation, setup, member.x)
    rows, report = _observe(simulation, setup, params, member.ts)
    predicted = jax.vmap(lambda x: row.flatten(x, "An observation"))(rows).astype(float)
    return Simulated(predicted, _noise(simulation, setup, row, member, predicted), report)


def _params(simulation: Simulation, setup: Setup, x: Array) -> Tree:
    return with_covariates(unflatten(simulation.example, x), setup.covariates)


def _noise(
    simulation: Simulation, setup: Setup, row: Layout, member: Member, predicted: Array
) -> Array | None:
    """Return the user's `sigma` or `likelihood` for each of a member's predictions."""
    params = _params(simulation, setup, member.x)
    return _noise_of(setup, row, params, predicted, member.values, member.counts > 0)


def _observe(
    simulation: Simulation, setup: Setup, params: Tree, ts: Array
) -> tuple[Tree, SolveReport]:
    """Solve the model, and return what is observed at each time, and how the solve went."""

    def output(t: Array, y: Tree, z: Tree, _: Any) -> Tree:
        return as_row(given_output(t, y, z, params), "The result of output")

    given_output: Any = setup.output
    most = simulation.max_periods
    sol = solve(
        simulation.f,
        given(setup.y0, params),
        jnp.max(ts),
        params if setup.args is None else setup.args(params),
        t0=setup.t0,
        memory=with_max_periods(setup.memory(params), lambda part: part.max_periods or most),
        method=simulation.method,
        mesh=simulation.mesh,
        save=ts,
        output=given_output and output,
        side=setup.side,
        mass=given(simulation.mass, params),
    )
    report = SolveReport(sol._outcome, sol.stats.steps, sol.stats.rejected, sol._settings)
    if given_output is not None:
        return sol.outputs, report
    return jax.vmap(lambda y: _observed(setup, y, params))(sol.ys), report


def _observed(setup: Setup, y: Tree, params: Tree) -> Tree:
    row = y if setup.observe is None else setup.observe(y, params)
    return as_row(row, "The result of observe")


def half_deviances(setup: Setup, errors: Array, weights: Array, noise: Any) -> Array:
    """Return half the deviance of each datum, but for a constant. `noise` is from `_noise_of`."""
    if setup.likelihood is not None:
        return -noise
    if setup.sigma is not None:
        return (errors / noise) ** 2 / 2 + jnp.log(noise)
    return (weights * errors) ** 2 / 2


def _noise_of(
    setup: Setup, row: Layout, params: Tree, predicted: Array, values: Array, is_counted: Array
) -> Array | None:
    """Return the user's `sigma` or `likelihood` for each entry of a table, or None if there is
    neither."""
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
    """Return what one of the user's functions gave as arrays. A tuple of numbers is one array."""
    return as_arrays(list(row) if type(row) is tuple else row, name)


def _for_each_datum(row: Layout, densities: Tree) -> Array:
    """Return the log-densities of a row as a vector, or refuse them if their shape is wrong."""
    densities = as_row(densities, "The result of likelihood")
    leaves, structure = jax.tree.flatten(densities)
    if (structure, tuple(map(jnp.shape, leaves))) != (row.structure, row.shapes):
        raise ValueError(
            "likelihood must give a log-density for each datum of a row, "
            f"{describe(row.unflatten(jnp.zeros(row.size)))}, but gives {describe(densities)}. Do "
            "not add them up, since some may be missing. Share a joint density equally among them."
        )
    return row.flatten(densities, "The result of likelihood")


def trace_of(simulation: Simulation, setup: Setup) -> Hashable:
    """Return a key that two setups share only if their functions compute the same, whatever their
    numbers are. It is None if those functions close over a tracer."""
    row = Layout.of(row_of(simulation, setup))
    table, ts = np.ones((1, row.size)), np.full(1, setup.t0, setup.time_dtype)
    member = Member(flatten(simulation.example), ts, table, table, table)

    def use(model: tuple[Simulation, Setup], member: Member) -> Tree:
        return simulate(*model, row, member)

    # How it is solved is no matter here, and this is the quickest to trace.
    quick = simulation._replace(method=HBVM(1, 1), mesh=Uniform(1), mass=None)
    return Keyed.of((quick, setup), use, member).skeleton.key
