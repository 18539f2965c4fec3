"""One step of HBVM(k,s), and its derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._coefficients import Coefficients, Scheme, coefficients
from ._iteration import Equation, Memo, Root, find_root
from ._linalg import product
from ._noise import size_of
from ._polynomial import value_at
from ._preconditioners import Midpoint, Unpreconditioned
from ._status import Stats, Status, first_failure, no_work, succeeded
from ._sweeps import Image, leading_half
from ._tracing import trees
from ._tracing.closure import Closure, hoist
from ._tracing.kernel import with_derivative
from ._tracing.trees import Tree


class Field(NamedTuple):
    """y′ = f(t, y, z) between two samples, on flat states, with t counted from the first."""

    f: Closure
    linear_solve: Closure | None
    start: Array
    held: Callable[[Array], Tree]  # t -> z

    def __call__(self, t: Array, y: Array) -> Array:
        return self.f(self.start + t, y, self.held(t))


class Step(NamedTuple):
    field: Field
    t: Array
    y: Array
    h: Array


class Solver(NamedTuple):
    """A method, with its choice of iteration made."""

    scheme: Scheme
    preconditioner: type[Unpreconditioned]
    sweeps_first: bool

    @property
    def rule(self) -> Coefficients:
        return coefficients(self.scheme)

    def blank_memo(self, y: Array, stiff: Array | bool = False) -> Memo:
        return Memo(self.preconditioner.blank(self.scheme.s, y), jnp.asarray(stiff))


def step_equation(rule: Coefficients, step: Step) -> Image:
    """The discrete problem of the paper's §5, as the map G whose fixed point is wanted:

    γ = 𝒫ᵀΩ f(t + c h, y + h ℐ γ, z),    and then    y_next = y + h γ₀.
    """
    times, y, h = _node_times(rule, step), step.y[None], step.h.astype(step.y.dtype)
    return Image(
        stages=lambda gamma, columns: y[:, columns] + h * product(rule.integrals, gamma),
        f=hoist(lambda stages: jax.vmap(step.field)(times, stages), y.repeat(len(times), axis=0)),
        project=lambda slopes, columns: product(rule.projection, slopes),
        leader=leading_half(step.field.f, y.size),
    )


def increment(step: Step, gamma: Array) -> Array:
    return step.h.astype(gamma.dtype) * gamma[0]


def _node_times(rule: Coefficients, step: Step) -> Array:
    """A node at the end of a step is moved a rounding error inwards, since f may jump there."""
    times = step.t + step.h * jnp.asarray(rule.nodes, step.h.dtype)
    inwards = (rule.nodes < 1e-30) * 1.0 - (rule.nodes == 1)
    if not inwards.any():
        return times
    clock = jnp.abs(step.field.start) + jnp.abs(step.t) + jnp.abs(step.h)
    margin = jnp.minimum(2 * _eps(step.y) * clock, jnp.abs(step.h) / 1024) * jnp.sign(step.h)
    return times + lax.stop_gradient(margin) * jnp.asarray(inwards, times.dtype)


class Outcome(NamedTuple):
    gamma: Array
    blur: Array  # How much the last sweep still moved y.
    status: Array
    work: Stats


def solve_step(
    solver: Solver,
    step: Step,
    guess: Array,
    memo: Memo,
    *,
    aim: Array | float = 0.0,
    tolerable: Array | float = 0.0,
    wanted: Array | bool = True,
) -> tuple[Outcome, Memo]:
    """Find γ, with no derivative. Errors in y below `aim` are not worth another sweep."""
    size = jnp.abs(step.y)
    duration = jnp.maximum(jnp.abs(step.h).astype(size.dtype), _tiny(size))
    # The compensated sum keeps what falls below the last bit of y, so go some way past that.
    aim = aim + _eps(size) / 16 * size + _negligible(size)
    equation = _equation(solver, step, step_equation(solver.rule, step))(
        background=size / duration, aim=aim / duration + _tiny(size), tolerable=tolerable / duration
    )
    root, memo = find_root(equation, guess, memo, jnp.asarray(wanted))
    return _outcome(solver, step, root), memo


def lone_step(
    solver: Solver,
    step: Step,
    guess: Array,
    tolerable: Array | float = 0.0,
    wanted: Array | bool = True,
) -> tuple[Array, Outcome]:
    """A differentiable step that is not part of a march. If it fails, the state stays as it was."""
    frozen, guess, tolerable = lax.stop_gradient((step, guess, tolerable))
    memo = solver.blank_memo(guess[0])
    outcome, memo = solve_step(solver, frozen, guess, memo, tolerable=tolerable, wanted=wanted)
    y = lax.cond(
        succeeded(outcome.status),
        lambda: step.y + increment(step, differentiable(solver, step, outcome.gamma, memo.stiff)),
        lambda: step.y,
    )
    return y, outcome


def _outcome(solver: Solver, step: Step, root: Root) -> Outcome:
    overflowed = ~jnp.all(jnp.isfinite(step.y + increment(step, root.gamma)))
    status = first_failure(
        (~root.defined | (root.converged & overflowed), Status.NON_FINITE),
        (~root.converged, Status.NOT_CONVERGED),
    )
    work = no_work()._replace(
        iterations=root.sweeps,
        evaluations=root.sweeps * solver.scheme.k,
        factorisations=root.factorisations,
    )
    return Outcome(root.gamma, jnp.abs(step.h).astype(step.y.dtype) * root.change, status, work)


def _equation(
    solver: Solver,
    step: Step,
    image: Image,
    solved: Array | None = None,
    transposed: bool = False,
) -> Callable[..., Equation]:
    """An `Equation` still to be given its scales. J is taken on the `solved` step, if there is one."""
    field, t, h = step.field, step.t + step.h / 2, step.h.astype(step.y.dtype)

    def shifted_solve(y: Array, rho: float, v: Array) -> Array:
        assert field.linear_solve is not None
        return field.linear_solve(field.start + t, y, field.held(t), rho * h, v)

    midpoint = Midpoint(
        state=lambda gamma: value_at(step.y, h, gamma if solved is None else solved, 0.5),
        slope=lambda y: h * field(t, y),
        shifted_solve=shifted_solve,
    )
    # ‖G′‖ is about h‖J‖/2, and plain sweeps contract by h‖J‖ times the radius.
    stiff_gain = 0.5 / solver.rule.radius if solver.sweeps_first else None
    preconditioner = solver.preconditioner(solver.rule, midpoint, transposed)
    return functools.partial(Equation, image, preconditioner, stiff_gain)


def differentiable(solver: Solver, step: Step, gamma: Array, stiff: Array) -> Array:
    """The solved γ, as a function of `step` by the implicit function theorem."""
    args = (step, lax.stop_gradient(gamma), stiff)
    return with_derivative(lambda args: args[1], functools.partial(_tangent, solver), args)


def _tangent(solver: Solver, gamma: Array, args: Tree, tangents: Tree) -> Array:
    """Solve (I − ∂G/∂γ) dγ = dG, by the iteration that solved the step."""
    (step, _, stiff), moving = args, tangents[0]
    forcing = trees.jvp_along(lambda at: step_equation(solver.rule, at)(gamma), step, moving)[1]
    rule, h = solver.rule, step.h.astype(gamma.dtype)
    image = step_equation(rule, step)
    stages = image.stages(gamma, slice(None))
    jacobian = jax.linearize(image.f, stages)[1]
    frozen_step, solved = lax.stop_gradient((step, gamma))

    def linearised(rhs: Array, transposed: bool) -> Image:
        """v -> rhs + ∂G/∂γ v. JAX could transpose it, but not into products as fast as these."""
        inner, f, outer = rule.integrals, jacobian, rule.projection
        if transposed:
            inner, f, outer = outer.T, lambda v: jax.linear_transpose(jacobian, stages)(v)[0], inner.T
        return Image(
            stages=lambda v, columns: h * product(inner, v),
            f=f,
            project=lambda slopes, columns: rhs[:, columns] + product(outer, slopes),
            leader=image.leader,
        )

    def solve(_: Callable[[Array], Array], rhs: Array, transposed: bool) -> Array:
        nothing, size = jnp.zeros_like(step.y), size_of(rhs)
        equation = _equation(solver, frozen_step, linearised(rhs, transposed), solved, transposed)(
            background=nothing, aim=nothing + _negligible(size) + _tiny(size), tolerable=nothing
        )
        guess, memo = jnp.where(stiff, 0, rhs), solver.blank_memo(step.y, stiff)
        root, _ = find_root(equation, guess, memo, jnp.asarray(True))
        return jnp.where(root.converged, root.gamma, jnp.nan)

    return lax.custom_linear_solve(
        lambda v: v - product(rule.projection, jacobian(h * product(rule.integrals, v))),
        forcing,
        solve=functools.partial(solve, transposed=False),
        transpose_solve=functools.partial(solve, transposed=True),
    )


def _negligible(size: Array) -> Array:
    """Components down to ε² of the largest get their own full precision."""
    return _eps(size) ** 3 * jnp.max(size)


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def _tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)
