"""The derivatives of a solve that keeps the polynomials of its steps: for a delay, or for `dense`.

Its values at given times get theirs from meshes that are refined until they agree. Its polynomials
belong to one mesh, so they come from a solve whose mesh suits a general tangent.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import _trees as trees
from .._autodiff.convergence import Alike, Trial, converged_tangents, sufficient_level
from .._autodiff.nan import nan_derivatives_where
from .._autodiff.rules import with_jvp
from .._driver.records import Solver
from .._inputs.cache import Skeleton, taken_apart
from .._inputs.mesh import flat_tolerances
from .._inputs.output import Output
from .._inputs.problem import Statement
from .._inputs.set_up import set_up
from .._inputs.state import State
from .._inspect.features import FREE_KINK
from .._integrate.adaptive import AdaptiveMesh, Refinement
from .._integrate.tolerance import Tolerance, for_derivatives
from .._memory.delay import Delayed, StoredSteps
from .._method.linalg import eps_of
from .._trees import Tree
from .assemble import Result, solve_from
from .solution import Solution

# From one level to the next, the longest step and the tolerance shrink by these factors. From the
# second on, so does the first step after each boundary, where a stiff derivative has its layer.
_OF_STEP, _OF_TOLERANCE, _OF_FIRST_STEP = 0.6, 1 / 32, 1 / 16
_LEAST_RTOL = 8  # No mesh is refined to a tolerance below this many ε.
_LEAST_STEPS = 256  # In a period, however few the value was allowed.
# Reverse mode keeps what each segment reads of its delays: this many steps in all, but at least so
# many for each.
_STEPS_KEPT, _LEAST_READ = 3 * 2**18, 32


class _Arguments(NamedTuple):
    """The arrays of `solve_from`, as two lists with None in each other's places."""

    others: list[Array | None]
    times: Alike
    steps: Array | None = None  # How many steps the solve took without its derivatives.

    @classmethod
    def of(cls, arrays: list[Any], are_times: list[bool]) -> "_Arguments":
        pairs = list(zip(arrays, are_times, strict=True))
        others, times = ([x if it == kind else None for x, it in pairs] for kind in (False, True))
        return cls(others, Alike(times))


def keeps_polynomials(problem: Statement, solver: Solver, output: Output) -> bool:
    """Return whether a solve keeps its polynomials in a way that matters to a derivative."""
    if isinstance(solver.mesh, AdaptiveMesh):
        return output.keeps_pieces or solver.mesh.bounds_inside
    return any(_view_of(part, problem, solver) for part in problem.memory.parts)


def solve_keeping_polynomials(*args: Tree) -> Result:
    """Do as `solve_from`, with the derivatives that this module describes."""
    skeleton, arrays = taken_apart(args)
    return _with_rule(skeleton, arrays)


def _with_rule(skeleton: Skeleton, arrays: list[Array]) -> Result:
    rule = functools.partial(_jvp, skeleton)
    return with_jvp(lambda arrays: solve_from(*skeleton.filled(arrays)), rule, arrays)


def _jvp(skeleton: Skeleton, arrays: list[Array], moving: Tree) -> tuple[Result, Result]:
    """Return the result and its tangents, for a partial tree of the tangents of the arrays."""
    problem, solver, output, y0 = skeleton.filled(arrays)
    if not isinstance(solver.mesh, AdaptiveMesh):
        return trees.jvp_along(
            lambda x: solve_from(*_narrowed(*skeleton.filled(x))), arrays, moving
        )
    plain = _with_rule(skeleton, arrays)
    rtol = flat_tolerances(solver.mesh, problem.layout).tolerance.rtol
    rtol = for_derivatives(rtol)
    # The cotangent of a time that only moves the mesh is no more than the error of a step.
    are_times = [any(x is y for y in jax.tree.leaves(problem.span)) for x in arrays]
    args = _Arguments.of(arrays, are_times)._replace(steps=plain.solution.stats.steps)
    moving = _Arguments.of(moving, are_times)
    solve = jax.jit(functools.partial(_on_level, skeleton))

    def at_times(trial: Trial, args: Tree) -> Tree:
        return _at_times(solve(trial, args).solution, output)

    # A change in one stored polynomial is a jump, on which no meshes would agree.
    stored = len(taken_apart(y0)[1]) if _stored_steps(y0) else 0
    others = [x if i < len(arrays) - stored else None for i, x in enumerate(moving.others)]
    general = _Arguments(others, jax.tree.map(lambda _: None, moving.times))
    # The polynomials are less accurate than the ends of their steps.
    level, suffices = sufficient_level(at_times, rtol**0.75 / 32, args, general)

    def on_one_mesh(args: Tree) -> Result:
        whole = solve(Trial(jnp.where(suffices, level, 0), 0 * rtol), args)
        return nan_derivatives_where(~suffices, whole, args)

    whole, changes = trees.jvp_along(on_one_mesh, args, moving)
    settings = plain.solution._settings
    own = {name: getattr(whole.solution, name) for name in ("state", "_dense")}
    if output.save == "steps":
        plain = whole._replace(solution=whole.solution._replace(_settings=settings))

    tangents = {}
    if len(jax.tree.leaves(others)) == len(jax.tree.leaves(moving.others)):
        thorough = jax.jit(functools.partial(_on_level, skeleton, lands_on_more=True))
        thorough = thorough if _passes_kinks(problem, solver, y0) else solve
        tangents = converged_tangents(
            lambda trial, x: _at_times(thorough(trial, x).solution, output), rtol, args, moving
        )
    changes = changes._replace(solution=changes.solution._replace(_settings=settings, **tangents))
    return plain._replace(solution=plain.solution._replace(**own)), changes


def _passes_kinks(problem: Statement, solver: Solver, y0: Tree) -> bool:
    """Return whether f has kinks that steps do not land on. A derivative converges only slowly
    across those."""
    switches = jax.eval_shape(lambda: set_up(problem, solver, y0)[0].rhs.switches)
    return switches.features[FREE_KINK] > 0


def _stored_steps(y0: Tree) -> list[Array]:
    """Return the lengths of the steps that each delay is to read first, if a solve is being
    continued."""
    held = y0.held if isinstance(y0, State) else ()
    return [x.past.rows.h for x in held if isinstance(x, StoredSteps)]


def _at_times(solution: Solution, output: Output) -> dict[str, Tree]:
    """Return the fields of a solution that do not depend on where the steps fall."""
    rows = () if output.save == "steps" else ("ts", "ys", "outputs")
    names = "y1", "t_end", "event_times", "integral", *rows
    return trees.inexact_part({name: getattr(solution, name) for name in names})


def _on_level(skeleton: Skeleton, trial: Trial, args: Tree, lands_on_more: bool = False) -> Result:
    """Solve on the mesh of a trial, whose steps and tolerance shrink with its level."""
    arrays = [y if x is None else x for x, y in zip(args.others, args.times.arrays, strict=True)]
    problem, solver, output, y0 = _narrowed(*skeleton.filled(arrays))
    mesh, level, dtype = solver.mesh, trial.level.astype(float), problem.layout.dtype
    assert isinstance(mesh, AdaptiveMesh)
    span = jnp.abs(problem.span.offset1 - problem.span.offset0)
    longest = jnp.where(
        level * span > 0, span / jnp.maximum(args.steps, 1).astype(float) * _OF_STEP**level, jnp.inf
    )
    for lengths in _stored_steps(y0):  # Their derivatives may have needed steps so short.
        longest = jnp.where(lengths.any(), jnp.minimum(longest, 1.01 * lengths.max()), longest)
    rtol, atol = flat_tolerances(mesh, problem.layout).tolerance
    factor = (_OF_TOLERANCE**level).astype(dtype)
    rtol = jnp.maximum(
        rtol * factor, jnp.where(level > 0, _LEAST_RTOL * eps_of(rtol), 0).astype(dtype)
    )
    atol = None if atol is None else problem.layout.unflatten(atol * factor)
    views = [2 * x.view for x in problem.memory.parts if isinstance(x, Delayed) and x.view]
    capacity = min([max(mesh.capacity, _LEAST_STEPS), *views])
    first_step = jnp.maximum(_OF_FIRST_STEP ** (level - 1), 1024 * eps_of(level))
    mesh = mesh._replace(
        tolerance=Tolerance(rtol, atol),
        longest=longest if mesh.longest is None else jnp.minimum(longest, mesh.longest),
        capacity=capacity,
        budget=mesh.budget._replace(max_steps=max(4 * mesh.budget.max_steps, _LEAST_STEPS)),
        refinement=Refinement(trial.nudge, first_step, lands_on_more),
    )
    return solve_from(problem, solver._replace(mesh=mesh), output._replace(progress=False), y0)


def _narrowed(problem: Statement, solver: Solver, *rest: Tree) -> Tree:
    """Return the arguments with each delay reading through a view of its steps, if it has room for
    many more."""
    views = [_view_of(part, problem, solver) for part in problem.memory.parts]
    pairs = zip(problem.memory.parts, views, strict=True)
    parts = tuple(part._replace(view=view) if view else part for part, view in pairs)
    return problem._replace(memory=problem.memory._replace(parts=parts)), solver, *rest


def _view_of(part: Tree, problem: Statement, solver: Solver) -> int | None:
    """Return how many steps a segment may read of a delay, or None if it may as well have them
    all."""
    if not isinstance(part, Delayed):
        return None
    mesh, delays = solver.mesh, sum(isinstance(x, Delayed) for x in problem.memory.parts)
    asked = (
        mesh.budget.is_asked * mesh.budget.max_steps
        if isinstance(mesh, AdaptiveMesh)
        else 4 * mesh.capacity
    )
    view = max(_STEPS_KEPT // (delays * solver.segments), _LEAST_READ, 2 * asked)
    view = 1 << (view.bit_length() - 1)
    return view if 2 * view < part.capacity else None
