"""What is compiled: one experiment's predictions and their noise, with derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._inputs.memory import with_max_periods
from .._inputs.mesh import Uniform
from .._inputs.method import HBVM
from .._inputs.state import State, check_state
from .._layout import Layout
from .._results.messages import Outcome, Settings
from .._solve import solve
from .._trees import Record, Tree, shapes_of, static
from . import noise
from .cohorts import Setup
from .experiment import given, with_covariates
from .parameters import unflatten


class Simulation(NamedTuple):
    """What all experiments have in common."""

    f: Callable[..., Tree]
    example: Tree  # Of the parameters.
    max_periods: int
    method: Any
    mesh: Any
    mass: Any


class Member(NamedTuple):
    """One solve of a batch. Each table has a row for each time, and a column for each number."""

    x: Any
    ts: Any
    values: Any
    counts: Any  # How often each datum counts: 0 if it is missing, or outside the window.
    weights: Any  # 1/σ, if that is a known number.


class Report(Record):
    """How a solve went."""

    outcome: Outcome
    steps: Array
    rejected: Array
    settings: Settings = static()


class Simulated(NamedTuple):
    predicted: Any
    noise: Any  # For each datum, what the user's `sigma` or `likelihood` gives.
    report: Report
    # Derivatives in x:
    slopes: Any = None  # Of `predicted`,
    noise_slopes: Any = None  # of `noise`,
    hessian: Any = None  # of minus the `likelihood`, for the linearised model,
    gradient: Any = None  # and of half the deviance, by reverse mode.


def with_slopes(simulation: Simulation, setup: Setup, row: Layout, member: Member) -> Simulated:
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
    def half_deviance(x: Array) -> tuple[Array, Simulated]:
        simulated = simulate(simulation, setup, row, member._replace(x=x))
        errors = jnp.where(member.counts > 0, simulated.predicted - member.values, 0)
        each = noise.half_deviances(setup, errors, member.weights, simulated.noise)
        return jnp.sum(jnp.where(member.counts > 0, member.counts * each, 0)), simulated

    gradient, simulated = jax.grad(half_deviance, has_aux=True)(member.x)
    return simulated._replace(gradient=gradient)


def row_of(simulation: Simulation, setup: Setup) -> Tree:
    """The shapes of what is observed at one time."""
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
    params = _params(simulation, setup, member.x)
    rows, report = _observe(simulation, setup, params, member.ts)
    predicted = jax.vmap(lambda x: row.flatten(x, "An observation"))(rows).astype(float)
    return Simulated(predicted, _noise(simulation, setup, row, member, predicted), report)


def _params(simulation: Simulation, setup: Setup, x: Array) -> Tree:
    return with_covariates(unflatten(simulation.example, x), setup.covariates)


def _noise(
    simulation: Simulation, setup: Setup, row: Layout, member: Member, predicted: Array
) -> Array | None:
    params = _params(simulation, setup, member.x)
    return noise.evaluate(setup, row, params, predicted, member.values, member.counts > 0)


def _observe(simulation: Simulation, setup: Setup, params: Tree, ts: Array) -> tuple[Tree, Report]:
    def output(t: Array, y: Tree, z: Tree, _: Any) -> Tree:
        return noise.as_row(given_output(t, y, z, params), "The result of output")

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
    report = Report(sol._outcome, sol.stats.steps, sol.stats.rejected, sol._settings)
    if given_output is not None:
        return sol.outputs, report
    return jax.vmap(lambda y: _observed(setup, y, params))(sol.ys), report


def _observed(setup: Setup, y: Tree, params: Tree) -> Tree:
    row = y if setup.observe is None else setup.observe(y, params)
    return noise.as_row(row, "The result of observe")
