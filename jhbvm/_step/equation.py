"""One step of HBVM(k,s): its equation, and the solution of that."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._status import Stats, Status, first_failure, no_work
from .._tracing.closure import Closure, hoist
from .._tracing.trees import Tree
from .coefficients import Coefficients, Scheme, coefficients
from .image import Image, leading_half
from .iteration import Equation, Memo, Root, find_root
from .polynomial import value_at
from .preconditioners import Midpoint, Unpreconditioned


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
    preconditioner: Unpreconditioned | None  # None: give up where plain sweeps are slow.
    iteration: str  # As it was asked for.

    @property
    def rule(self) -> Coefficients:
        return coefficients(self.scheme)

    @property
    def sweeps_first(self) -> bool:
        return self.iteration in ("auto", "fixed_point")

    def blank_memo(self, y: Array, stiff: Array | bool = False) -> Memo:
        factors = self.preconditioner and self.preconditioner.blank(self.scheme.s, y)
        return Memo(factors, jnp.asarray(stiff))


def step_equation(rule: Coefficients, step: Step) -> Image:
    """The discrete problem of the paper's §5, as the map G whose fixed point is wanted:

    γ = 𝒫ᵀΩ f(t + c h, y + h ℐ γ, z),    and then    y_next = y + h γ₀.
    """
    times, y = _node_times(rule, step), step.y[None]
    return Image(
        projection=rule.projection,  # 𝒫ᵀΩ
        f=hoist(
            lambda stages: jax.vmap(step.field.__call__)(times, stages),
            y.repeat(len(times), axis=0),
        ),
        y=y,
        h=step.h.astype(y.dtype),
        integrals=rule.integrals,  # ℐ
        butcher=rule.butcher,
        forcing=jnp.zeros_like(y),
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
    rescued: Array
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
    aim = aim + _eps(size) / 16 * size + negligible(size)
    equation = equation_for(solver, step, step_equation(solver.rule, step))(
        background=size / duration, aim=aim / duration + _tiny(size), tolerable=tolerable / duration
    )
    root, memo = find_root(equation, guess, memo, jnp.asarray(wanted))
    return _outcome(solver, step, root), memo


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
    blur = jnp.abs(step.h).astype(step.y.dtype) * root.change
    return Outcome(root.gamma, blur, root.rescued, status, work)


def equation_for(
    solver: Solver,
    step: Step,
    image: Image,
    solved: Array | None = None,
    transposed: bool = False,
) -> Callable[..., Equation]:
    """An `Equation` still to be given its scales. J is taken at `solved`, if it is given."""
    field, t, h = step.field, step.t + step.h / 2, step.h.astype(step.y.dtype)

    def shifted_solve(y: Array, rho: float, v: Array) -> Array:
        assert field.linear_solve is not None
        return field.linear_solve(field.start + t, y, field.held(t), rho * h, v)

    middle = Midpoint(
        rule=solver.rule,
        state=lambda gamma: value_at(step.y, h, gamma if solved is None else solved, 0.5),
        slope=lambda y: h * field(t, y),
        shifted_solve=shifted_solve,
        transposed=transposed,
    )
    # ‖G′‖ is about h‖J‖/2, and plain sweeps contract by h‖J‖ times the radius.
    stiff_gain = 0.5 / solver.rule.radius if solver.sweeps_first else None
    preconditioner = solver.preconditioner.at(middle) if solver.preconditioner else None
    return functools.partial(Equation, image, preconditioner, stiff_gain)


def negligible(size: Array) -> Array:
    """Components down to ε² of the largest get their own full precision."""
    return _eps(size) ** 3 * jnp.max(size)


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def _tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)
