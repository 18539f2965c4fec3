"""Periodic orbits: fixed points of the map from one sample to a later one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _accelerate as accelerate
from .. import _trees as trees
from .._autodiff.nan import nan_derivatives_where, nan_where
from .._autodiff.rules import with_tangent
from .._driver.problem import Carry, Problem, Solver, accuracy_of
from .._driver.roots import with_jacobian
from .._inputs import checks
from .._inputs.cache import compile_once
from .._inputs.memory import Floor, Samples, spacing_of
from .._inputs.mesh import Adaptive, Uniform
from .._inputs.method import HBVM
from .._inputs.problem import check_problem, set_up, state_of
from .._inputs.state import State, check_state
from .._inputs.times import first_bookmark, schedule
from .._inspect.closure import Closure
from .._inspect.dependence import entries_read
from .._layout import Layout
from .._memory.sampled import Sampled
from .._status import succeeded
from .._trees import Record, Tree
from .nearest_root import nearest_root


class Orbit(Record):
    """What `periodic_orbit` returns, as a pytree. If no orbit was found, its numbers are NaN.

    Attributes:
        y0: The state at t0.
        ok: Whether an orbit was found. If not, try a closer guess.
        stable: Whether every multiplier lies inside the unit circle.
        multipliers: Complex, largest modulus first. There is one for each real component of y,
            of the lagged samples, and of the part of z that `update` reads.
        state: Pass it to `solve` as `y0` to follow the orbit, lags and controller included.

    >>> orbit = jhbvm.periodic_orbit(lambda t, y, z, args: 1 - z / 2, 0.0)
    >>> print(orbit.y0.round(6), orbit.multipliers.round(6))
    2.0 [0.5+0.j]
    """

    y0: Tree
    ok: Array
    stable: Array
    multipliers: Array
    state: State = dataclasses.field(repr=False)


def periodic_orbit(
    f: Callable[[Any, Any, Any, Any], Any],
    guess: Any,
    args: Any = None,
    *,
    periods: int = 1,
    t0: Any = 0.0,
    memory: Floor | Samples = Floor(),
    method: HBVM | None = None,
    mesh: Uniform | Adaptive = Adaptive(),
) -> Orbit:
    """Find, by a damped Newton's method from `guess`, a state that returns after `periods` periods.

    The other arguments are those of `solve`. `history` and `init` serve as guesses too. The result
    is differentiable, and works under `jit` and `vmap`. Where orbits form a family, as when the
    equation conserves something, it finds one near the guess. That one has a multiplier 1, does
    not count as stable, and has NaN derivatives.

    >>> orbit = jhbvm.periodic_orbit(lambda t, n, z, r: r * n * (1 - z), 0.9, 2.5)
    >>> print(orbit.y0.round(6), orbit.multipliers.real.round(6), orbit.stable)
    1.0 [-1.5] False
    """
    checks.instance(memory, "For a periodic orbit, memory", Floor, Samples)
    periods = checks.integer(periods, "periods", 1)
    y, layout = check_state(guess, "guess")
    remedy = "Find a stable orbit of so large a system by solving for a long time."
    size = layout.size * (1 + max(jax.tree.leaves(memory.lags)))
    checks.dense_size(size, "periodic_orbit", remedy)
    start, spacing = first_bookmark(t0), spacing_of(memory)
    if isinstance(memory, Floor):
        with jax.numpy_dtype_promotion("standard"):
            t1 = start.t + periods * spacing
        memory = dataclasses.replace(memory, max_periods=periods)
    elif periods < len(spacing):
        t1 = spacing[periods]
    else:
        raise ValueError(f"periods={periods} needs {periods + 1} times, not {len(spacing)}.")
    times = schedule(memory, start, t1, 1)
    problem, solver = check_problem(f, args, layout, memory, method, mesh, times)
    # The ends are samples, and stay so however the times move.
    problem = problem._replace(span=times.span._replace(movable=False))
    solver = solver._replace(periods=periods, sample_at_end=False)
    orbit = _find_orbit(problem, solver, y)
    return orbit._replace(state=orbit.state._replace(bookmark=start))


@compile_once
def _find_orbit(problem: Problem, solver: Solver, y: Tree) -> Orbit:
    problem, solver, start = set_up(problem, solver, y)
    unknowns = _Unknowns.of(problem, start)

    def advance(x: Array) -> tuple[Array, tuple[Array, Array]]:
        end, _ = accelerate.integrate(problem, solver, unknowns.put(start, x))
        is_good = succeeded(end.control.status) & unknowns.counters_return(start, end)
        return unknowns.take(end), (is_good, end.control.work)

    guess = unknowns.take(start)
    root = nearest_root(advance, guess, accuracy_of(solver.mesh, guess))
    multipliers = _eigenvalues(_jacobian(root.map, root.x, root.jacobian), root.found)
    x, multipliers = nan_where(~root.found, (root.x, multipliers), problem)
    x, multipliers = nan_derivatives_where(~root.isolated, (x, multipliers), problem)
    is_stable = root.isolated & jnp.all(jnp.abs(multipliers) < 1)
    state = state_of(problem, solver, unknowns.put(start, x))
    return Orbit(state.y, root.found, is_stable, multipliers, state)


class _Unknowns(NamedTuple):
    """The independent state just before a sample is taken, as one real vector."""

    floats: Layout | None  # Of the inexact leaves of z, if `update` reads any.
    read: np.ndarray  # Their entries that it reads.
    counters: list[int]  # The other leaves that it reads.

    @classmethod
    def of(cls, problem: Problem, start: Carry) -> "_Unknowns":
        memory = problem.memory
        assert isinstance(memory, Sampled)
        z = jax.tree.leaves(start.held.z)
        if memory.update is None:
            return cls(None, np.zeros(0, int), [])
        seen = memory.lagged(start.held, start.point.y)
        masks = [mask.ravel() for mask in entries_read(memory.update, (0, 0, seen), z)]
        pairs = list(zip(z, masks, strict=True))
        counters = [i for i, (x, m) in enumerate(pairs) if m.any() and not trees.is_inexact(x)]
        parts = [np.tile(m, 1 + jnp.iscomplexobj(x)) for x, m in pairs if trees.is_inexact(x)]
        read = np.flatnonzero(np.concatenate([[], *parts]))
        floats = Layout.of(trees.inexact_part(start.held.z)) if read.size else None
        return cls(floats, read, counters)

    def take(self, carry: Carry) -> Array:
        parts = [carry.point.y, *map(jnp.ravel, jax.tree.leaves(carry.held.past))]
        if self.floats is not None:
            parts.append(self._flat_z(carry)[self.read].astype(carry.point.y.dtype))
        return jnp.concatenate(parts)

    def put(self, carry: Carry, x: Array) -> Carry:
        y, past, own = jnp.split(x, [carry.point.y.size, x.size - self.read.size])
        held = carry.held
        held = held._replace(past=jax.tree.map(lambda p: past.reshape(p.shape), held.past))
        if self.floats is not None:
            flat = self._flat_z(carry).at[self.read].set(own.astype(self.floats.dtype))
            z = trees.merge(self.floats.unflatten(flat), held.z)
            held = held._replace(z=jax.tree.map(lambda new, old: new.astype(old.dtype), z, held.z))
        return carry._replace(point=carry.point._replace(y=y), y1=y, held=held)

    def counters_return(self, start: Carry, end: Carry) -> Array:
        before, after = (jax.tree.leaves(carry.held.z) for carry in (start, end))
        return ~trees.any_leaf(lambda x: x, [before[i] != after[i] for i in self.counters])

    def _flat_z(self, carry: Carry) -> Array:
        assert self.floats is not None
        return self.floats.flatten(trees.inexact_part(carry.held.z), "z")


def _jacobian(fn: Closure, x: Array, value: Array) -> Array:
    """The search has found the `value`, so only its derivatives need compiling."""

    def tangent(_: Array, args: Tree, moving: Tree) -> Array:
        return trees.jvp_along(lambda at: with_jacobian(*at)[0], args, moving)[1]

    return with_tangent(value, tangent, (fn, x))


def _eigenvalues(jacobian: Array, found: Array) -> Array:
    distinct = jnp.diag(jnp.arange(len(jacobian), dtype=jacobian.dtype))
    values = jnp.linalg.eigvals(jnp.where(found, jacobian, distinct))
    return values[jnp.argsort(-jnp.abs(lax.stop_gradient(values)))]
