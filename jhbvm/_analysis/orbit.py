"""Periodic orbits: fixed points of the map from one sample to a later one."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _accelerate as accelerate
from .. import _trees as trees
from .._accelerate.deferral import without_newton
from .._autodiff.columns import pull_back_by_columns
from .._autodiff.nan import nan_derivatives_where, nan_where
from .._autodiff.rules import as_if
from .._driver.departure import take_samples
from .._driver.records import Carry, Keep, Log, Problem, Solver, is_stopped
from .._inputs import checks
from .._inputs.cache import compile_once
from .._inputs.functions import with_traces
from .._inputs.memory import (
    AnyMemory,
    Delay,
    Floor,
    Window,
    clocks_of,
    spacing_of,
    with_max_periods,
)
from .._inputs.mesh import Adaptive, Uniform
from .._inputs.method import HBVM
from .._inputs.problem import Statement, check_problem
from .._inputs.set_up import set_up
from .._inputs.state import State, check_state, state_of
from .._inputs.times import Schedule, first_bookmark, schedule
from .._inspect.closure import Closure
from .._inspect.dependence import entries_read
from .._layout import Layout
from .._memory.sampled import updating
from .._method.linalg import eps_of
from .._method.roots import (
    BY_SHIFTING,
    RootFound,
    find_root,
    implicit_root,
    is_well_posed,
    less_image,
    with_jacobian,
)
from .._results.messages import Outcome, Settings, explain, settings_of
from .._status import succeeded
from .._trees import Numbers, Record, Tree, static

_SEGMENTS = 64  # An eager call scans a multiple of this many. Those past the end are idle.


class Unknowns(NamedTuple):
    """The independent part of the state just before a sample, as one vector."""

    # The layout of the inexact leaves of z, if any is read before it is replaced.
    floats: Layout | None
    read: np.ndarray  # Which entries of those leaves are read.
    counters: list[int]  # The indices of the other leaves that are read.

    @classmethod
    def of(cls, problem: Problem, start: Carry) -> "Unknowns":
        z = _z(start.held)
        pairs = list(
            zip(jax.tree.leaves(z), jax.tree.leaves(_still_read(problem, start)), strict=True)
        )
        counters = [i for i, (x, m) in enumerate(pairs) if m.any() and not trees.is_inexact(x)]
        parts = [
            np.tile(m.ravel(), 1 + jnp.iscomplexobj(x)) for x, m in pairs if trees.is_inexact(x)
        ]
        read = np.flatnonzero(np.concatenate([[], *parts]))
        return cls(Layout.of(trees.inexact_part(z)) if read.size else None, read, counters)

    def take(self, y: Array, held: Sequence[Any]) -> Array:
        parts = [y, *(x.past.ravel() for x in held if x.past is not None)]
        if self.floats is not None:
            parts.append(self._flat_z(held)[self.read].astype(y.dtype))
        return jnp.concatenate(parts)

    def put(self, carry: Carry, x: Array) -> Carry:
        before: Sequence[Any] = carry.held
        sizes = [carry.point.y.size, *(0 if x.past is None else x.past.size for x in before)]
        (y, *pasts, own), z = jnp.split(x, np.cumsum(sizes)), _z(carry.held)
        if self.floats is not None:
            flat = self._flat_z(carry.held).at[self.read].set(own.astype(self.floats.dtype))
            new = trees.merge(self.floats.unflatten(flat), z)
            z = jax.tree.map(lambda new, old: new.astype(old.dtype), new, z)
        held = tuple(
            old._replace(z=new, past=None if old.past is None else past.reshape(old.past.shape))
            for old, new, past in zip(before, z, pasts, strict=True)
        )
        return carry._replace(point=carry.point._replace(y=y), held=held)

    def counters_agree(self, first: Sequence[Any], second: Sequence[Any]) -> Array:
        before, after = jax.tree.leaves(_z(first)), jax.tree.leaves(_z(second))
        return ~trees.any_leaf(lambda x: x, [before[i] != after[i] for i in self.counters])

    def _flat_z(self, held: Sequence[Any]) -> Array:
        assert self.floats is not None
        return self.floats.flatten(trees.inexact_part(_z(held)), "z")


class _Trial(NamedTuple):
    """How the solve from one point of the search went."""

    outcome: Outcome
    was_stopped: Array
    counters_return: Array
    least_period: Array  # It means something only on an orbit.


class Orbit(Record):
    """What `periodic_orbit` returns, as a pytree. If no orbit was found, its numbers are NaN.

    Attributes:
        y0: The state at t0, before any of the `impulses` there.
        ok: Whether an orbit was found. If not, `message` says why.
        stable: Whether every multiplier lies inside the unit circle.
        multipliers: Complex, largest modulus first. There is one for each real component of y,
            of the lagged samples, and of the part of z that is read before it is replaced.
        least_period: The fewest periods after which it returns, or 0 if none was found.
        state: Pass it to `solve` as `y0` to follow the orbit, lags and controller included.

    >>> orbit = jhbvm.periodic_orbit(lambda t, y, z, args: 1 - z / 2, 0.0)
    >>> print(orbit.y0.round(6), orbit.multipliers.round(6))
    2.0 [0.5+0.j]
    """

    y0: Tree
    ok: Array
    stable: Array
    multipliers: Array
    least_period: Array
    state: State = dataclasses.field(repr=False)
    _trial: _Trial = dataclasses.field(repr=False)
    _settings: Settings = static(repr=False)

    @property
    def message(self) -> str:
        """The reason why no orbit was found, and the remedy. For a batch, it is that of the first
        failure."""
        if (ok := checks.known(self.ok)) is None:
            raise TypeError("message needs values: use it outside jit and vmap.")
        if ok.all():
            return "An orbit was found."
        first = tuple(int(i) for i in np.argwhere(~ok)[0])
        trial = jax.tree.map(lambda x: np.asarray(checks.known(x))[first], self._trial)
        where = f" for {np.sum(~ok)} of {ok.size} members, the first at index {list(first)}"
        return f"No orbit was found{where if first else ''}. {_reason(trial, self._settings)}"


def _reason(trial: _Trial, settings: Settings) -> str:
    """Return in words why a search found no orbit."""
    if not succeeded(trial.outcome.status):
        return f"It cannot start from the guess. {explain(trial.outcome, settings)}"
    if trial.was_stopped:
        return "A terminal Event ends the solve from the guess. Try another guess."
    if not trial.counters_return:
        return "The integers in z do not return to their values. Change init or periods."
    return (
        "Newton's method did not converge, so there may be none near the guess. Try another guess, "
        "such as the end of a long solve, or another number of periods."
    )


def periodic_orbit(
    f: Callable[[Any, Any, Any, Any], Any],
    guess: Any,
    args: Any = None,
    *,
    periods: int = 1,
    t0: Any = 0.0,
    memory: AnyMemory = Floor(),
    method: HBVM | None = None,
    mesh: Uniform | Adaptive = Adaptive(),
    mass: Any = None,
) -> Orbit:
    """Find, by a damped Newton's method from `guess`, a state that returns after `periods` periods.

    The other arguments are those of `solve`. `history` and `init` serve as guesses too. The result
    is differentiable, and works under `jit` and `vmap`. Where orbits form a family, as when the
    equation conserves something, it finds one near the guess. That one has a multiplier 1, does
    not count as stable, and has NaN derivatives. With several memories, a period is that of the
    first `Floor` or `Samples`, and the others must have a sample at the end of the orbit too.

    >>> orbit = jhbvm.periodic_orbit(lambda t, n, z, r: r * n * (1 - z), 0.9, 2.5)
    >>> print(orbit.y0.round(6), orbit.multipliers.real.round(6), orbit.stable)
    1.0 [-1.5] False
    """
    clocks = clocks_of(memory)
    if not clocks or any(isinstance(clock, Delay | Window) for clock in clocks):
        raise TypeError(
            "For a periodic orbit, memory must be Floor(…) or Samples(…), which gives the period, "
            f"or a tuple or dict with one of those and no Delay or Window, but is {memory!r}."
        )
    periods = checks.integer(periods, "periods", 1)
    y, layout = check_state(guess, "guess")
    remedy = "Find a stable orbit of so large a system by solving for a long time."
    size = layout.size * (1 + sum(max(jax.tree.leaves(clock.lags)) for clock in clocks))
    checks.dense_size(size, "periodic_orbit", remedy)
    start, spacing = first_bookmark(t0), spacing_of(clocks[0])
    if isinstance(clocks[0], Floor):
        with jax.numpy_dtype_promotion("standard"):
            t1 = start.t + periods * spacing
        memory = with_max_periods(memory, lambda x: periods if x is clocks[0] else x.max_periods)
    elif periods < len(spacing):
        t1 = spacing[periods]
    else:
        raise ValueError(f"periods={periods} needs {periods + 1} times, not {len(spacing)}.")
    times = schedule(memory, start, t1, 1)
    problem, solver = check_problem(f, layout, memory, method, mesh, times, mass)
    if len(clocks) > 1:
        problem = problem._replace(valid=problem.valid & _end_together(times))
    else:  # The ends are samples, and stay so however the times move.
        problem = problem._replace(span=times.span._replace(movable=False))
    problem, _ = with_traces(problem, args)
    orbit = _run(problem, solver._replace(sample_at_end=False), y, np.asarray(periods))
    return orbit._replace(state=orbit.state._replace(bookmark=start))


def _run(problem: Statement, solver: Solver, y: Tree, periods: Numbers) -> Orbit:
    """Find the orbit. Outside `jit`, one program serves many counts of periods, and it goes without
    Newton's iteration for the steps unless one of its solves fails."""
    if not checks.runs_at_once(args := (problem, solver, y)):
        return _find_orbit(problem, solver, y, periods)[0]
    is_differentiated = trees.is_traced(args)
    # A derivative gets no idle segments, since with only one it needs no scan and compiles sooner.
    if not is_differentiated:
        solver = solver._replace(segments=-(-solver.segments // _SEGMENTS) * _SEGMENTS)
    if accelerate.defers_newton(problem.memory, solver):
        # A failure in a derivative of the orbit itself would come too late to be seen here.
        short = without_newton(solver.method, in_derivatives=not is_differentiated)
        orbit, all_were_good = _find_orbit(problem, solver._replace(method=short), y, periods)
        if checks.known(all_were_good):
            return orbit
    return _find_orbit(problem, solver, y, periods)[0]


def _end_together(times: Schedule) -> Array | bool:
    """Check that every clock has a sample at the end of the orbit. See `checks.holds`."""
    message = (
        "An orbit must end at a sample of every clock. Raise periods, or put the slowest first."
    )
    due = [instant.due for instant in times.span.clock.instants]
    return checks.holds(
        lambda n, *due: sum(x[n + 1] * 1 for x in due) == len(due), message, times.span.end.n, *due
    )


@compile_once
def _find_orbit(stated: Statement, solver: Solver, y: Tree, periods: Array) -> tuple[Orbit, Array]:
    """Search for a fixed point of the map over so many periods. Returns it as an `Orbit`, and
    whether every solve on the way succeeded."""
    problem, solver, start = set_up(stated, solver, y)
    problem = problem._replace(initial_check=None)  # A guess need not be consistent.
    doses = start.point.y - start.report.y
    start = _with_events_sampled(problem, solver, start)
    unknowns = Unknowns.of(problem, start)
    guess = unknowns.take(start.point.y, start.held)
    with_log = solver._replace(keep=Keep(("start",)))

    def advance(x: Array) -> tuple[Array, Array, _Trial]:
        first = unknowns.put(start, x)
        end, log = accelerate.integrate(problem, with_log, first)
        fixed = lax.stop_gradient((problem, solver, first, log, guess))
        t = lax.stop_gradient(problem.span.clock.origin + end.position.offset)
        outcome = Outcome(end.control.status, t, end.control.stiff, end.figures)
        counters_return = unknowns.counters_agree(start.held, end.held)
        least = _least_period(*fixed, unknowns, periods)
        trial = _Trial(outcome, is_stopped(problem, end), counters_return, least)
        is_good = end.is_ok & ~trial.was_stopped & counters_return
        return unknowns.take(end.point.y, end.held), is_good, trial

    shortfall, accuracy = Closure.of(less_image(advance), guess), solver.mesh.roughness(guess)
    root = find_root(*lax.stop_gradient((shortfall, guess, accuracy)), True, BY_SHIFTING)
    is_isolated = root.found & is_well_posed(root, accuracy)
    x, jacobian = _differentiable(shortfall, root, is_isolated)
    monodromy = jnp.eye(x.size, dtype=x.dtype) - jacobian
    x, multipliers = nan_where(~root.found, (x, _eigenvalues(monodromy, root.found)), problem)
    x, multipliers = nan_derivatives_where(~is_isolated, (x, multipliers), problem)
    on_orbit = unknowns.put(start, x)
    y0 = on_orbit.point.y - doses if problem.memory.jumping else on_orbit.point.y
    orbit = Orbit(
        y0=problem.layout.unflatten(y0),
        ok=root.found,
        stable=is_isolated & jnp.all(jnp.abs(multipliers) < 1),
        multipliers=multipliers,
        least_period=jnp.where(root.found, root.report.least_period, 0),
        state=state_of(problem, solver, on_orbit),
        _trial=root.report,
        _settings=settings_of(solver, None),
    )
    return orbit, root.all_were_good


def _with_events_sampled(problem: Problem, solver: Solver, start: Carry) -> Carry:
    """Return the first carry with the samples of its events already taken. An orbit has no event at
    t0, but what one would hold there serves as the guess."""
    if not problem.events:
        return start
    instants = [x._replace(due=x.due & (i in problem.events)) for i, x in enumerate(start.instants)]
    alone = start._replace(instants=tuple(instants)).at(shift=None)
    interval = problem.span.interval(start.position.n)
    held = take_samples(problem, solver, alone, interval, jnp.asarray(True)).held
    instants = [
        x._replace(due=x.due & (i not in problem.events)) for i, x in enumerate(start.instants)
    ]
    return start._replace(held=held, instants=tuple(instants))


def _least_period(
    problem: Problem,
    solver: Solver,
    start: Carry,
    log: Log,
    guess: Array,
    unknowns: Unknowns,
    periods: Array,
) -> Array:
    """Return the fewest periods after which the solve from `start`, with this log, is back."""
    ys, held, instants = log.start
    clocks = [instant for i, instant in enumerate(instants) if i not in problem.events]
    x, n = unknowns.take(start.point.y, start.held), clocks[0].n
    scale = jnp.abs(x) + jnp.abs(guess)
    small = (
        10 * jnp.maximum(eps_of(x) ** 0.5, solver.mesh.roughness(x)) * (scale + 1e-3 * scale.max())
    )

    def is_back(y: Array, held: Tree) -> Array:
        is_near = jnp.all(jnp.abs(unknowns.take(y, held) - x) <= small)
        return is_near & unknowns.counters_agree(start.held, held)

    divides = (
        (n > 0)
        & (periods % jnp.maximum(n, 1) == 0)
        & jnp.stack([x.due for x in clocks]).all(axis=0)
    )
    return jnp.min(jnp.where(divides & jax.vmap(is_back)(ys, held), n, periods))


def _differentiable(fn: Closure, root: RootFound, is_isolated: Array) -> tuple[Array, Array]:
    """Return the root of fn and the Jacobian there, with their derivatives. The search has found
    their values, so nothing is compiled for those."""

    def known(what: Callable[..., Tree], x: Array, value: Array) -> Array:
        once = jax.jit(lambda args: what(*args)[0])  # Both modes then share one trace.
        return as_if(once, (fn, x), value, pull_back=pull_back_by_columns)

    near_root = Closure.of(lambda x: (known(operator.call, x, jnp.zeros_like(x)),), root.x)
    x = implicit_root(near_root, root.x, jnp.where(is_isolated, root.inverse, 0))
    return x, known(with_jacobian, x, root.jacobian)


def _eigenvalues(jacobian: Array, found: Array) -> Array:
    """Return the multipliers, largest first. If no orbit was found, a harmless matrix stands in."""
    distinct = jnp.diag(jnp.arange(len(jacobian), dtype=jacobian.dtype))
    values = jnp.linalg.eigvals(jnp.where(found, jacobian, distinct))
    return values[jnp.argsort(-jnp.abs(lax.stop_gradient(values)))]


def _z(held: Sequence[Any]) -> tuple[Tree, ...]:
    return tuple(x.z for x in held)


def _still_read(problem: Problem, start: Carry) -> list[Tree]:
    """Return a mask of the entries of each z that are read before they are replaced.

    A clock replaces its z at once, so only the updates up to its own can read the old one. The z of
    an event or a latency lasts for a while, and anything can read it.
    """
    held: Sequence[Any] = start.held
    memory, z = problem.memory, _z(held)
    lasting = [*problem.events, *memory.stopping]
    masks = [jax.tree.map(lambda x: np.zeros(x.shape, bool), part) for part in z]

    def note(readings: list[Tree], among: list[int]) -> None:
        for i in among:
            masks[i] = jax.tree.map(np.logical_or, masks[i], readings[i])

    for fn in [problem.rhs.f, *(x.condition for x in memory.triggers.values())] if lasting else ():
        note(entries_read(fn, (0, 0), z), lasting)
    for i, part in updating(memory).items():
        seen = part.lagged(held[i].past, start.point.y)
        *others, own = entries_read(part.update, (0, 0, seen), [*z[:i], *z[i + 1 :], z[i]])
        later = [] if i in problem.events else [*range(i, len(z))]
        note([*others[:i], own, *others[i:]], lasting + later)
    return masks
