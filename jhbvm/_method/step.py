"""Solve a step's equation: by fixed-point iteration while that contracts fast, else by Newton's."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._inspect.closure import Closure
from .._status import Stats, Status, first_failure, no_work
from .._trees import Tree
from .coefficients import Coefficients, Scheme, coefficients
from .equation import Equation, Step, equation_of, increment
from .iteration import DivergenceTest, Iteration, Root, fixed_point, iterate
from .linalg import eps_of, size_of, tiny_of
from .newton import Accuracy, Reuse, Search, has_stalled, newton
from .preconditioners import Jacobian, Preconditioner

# At a slower rate, fixed-point iteration costs more than a Jacobian does.
_WORTH_NO_JACOBIAN = DivergenceTest(rate=0.5, headroom=32.0)


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The places where an accelerator may put something faster, with the same results."""

    def trace(self, fn: Callable[..., Tree], *examples: Tree) -> Closure:
        return Closure.of(fn, *examples)

    def native(self, fn: Callable[..., Tree]) -> Callable[..., Tree]:
        """For a function with loops, which closes over no tracer."""
        return fn

    def prepare(self, equation: Equation) -> Equation:
        """For an equation that is about to be iterated on."""
        return equation

    def fixed_point(self, equation: Equation, guess: Array) -> Iteration:
        return fixed_point(equation, guess)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """HBVM(k,s), with its choice of iteration made."""

    scheme: Scheme
    iteration: str  # As it was asked for.
    preconditioner: Preconditioner | None  # None: fail where fixed-point iteration is slow.
    tuning: Tuning
    patient: bool = False  # For a step that is known to have a solution, and cannot be shortened.

    @property
    def rule(self) -> Coefficients:
        return coefficients(self.scheme)

    @property
    def tries_fixed_point(self) -> bool:
        return self.iteration in ("auto", "fixed_point")

    def nothing_to_reuse(self, s: int, y: Array, stiff: Array | bool = False) -> Reuse:
        return Reuse(self.preconditioner and self.preconditioner.blank(s, y), jnp.asarray(stiff))


class Solved(NamedTuple):
    gamma: Array
    correction: Array  # How much the last iteration still moved y.
    used_newton: Array
    status: Array
    work: Stats


def solve_step(
    method: Method,
    rule: Coefficients,
    step: Step,
    guess: Array,
    reuse: Reuse,
    *,
    negligible: Array | float = 0.0,
    tolerable: Array | float = 0.0,
    wanted: Array,
) -> tuple[Solved, Reuse]:
    """Find γ, with no derivative. `negligible` and `tolerable` are errors in y: see `Accuracy`."""
    size = jnp.abs(step.y)
    duration = jnp.maximum(jnp.abs(step.h).astype(size.dtype), tiny_of(size))
    # The compensated sum keeps what falls below the last bit of y, so go some way past that.
    negligible = negligible + eps_of(size) / 16 * size + below_all_components(size)
    accuracy = Accuracy(
        size / duration, negligible / duration + tiny_of(size), tolerable / duration
    )
    search = find_root(
        method, equation_of(rule, step), Jacobian(step), accuracy, guess, reuse, wanted
    )
    root = search.root
    overflowed = ~jnp.all(jnp.isfinite(step.y + increment(step, root.gamma)))
    status = first_failure(
        (~root.defined | (root.converged & overflowed), Status.NON_FINITE),
        (~root.converged, Status.NOT_CONVERGED),
    )
    work = no_work()._replace(
        iterations=root.iterations,
        evaluations=root.iterations * len(rule.nodes),
        factorisations=search.factorisations,
    )
    used_newton = (search.starts > 0) | search.reuse.stiff
    return Solved(root.gamma, duration * root.correction, used_newton, status, work), search.reuse


def find_root(
    method: Method,
    equation: Equation,
    J: Jacobian,
    accuracy: Accuracy,
    guess: Array,
    reuse: Reuse,
    wanted: Array,
) -> Search:
    equation, zero, no = method.tuning.prepare(equation), jnp.zeros((), int), jnp.asarray(False)
    if method.tries_fixed_point:
        iteration, negligible = method.tuning.fixed_point(equation, guess), accuracy.negligible
        if equation.forcing is not None:  # It is added, and so rounded, in every iteration.
            negligible += eps_of(guess) * size_of(equation.forcing)
        root = iterate(iteration, negligible, _WORTH_NO_JACOBIAN, wanted & ~reuse.stiff)
    else:
        root = Root(guess, jnp.full_like(guess[0], jnp.inf), no, defined=~no, iterations=zero)
    search = Search(
        root, reuse, factorisations=zero, starts=zero, resume=has_stalled(root, accuracy)
    )
    if method.preconditioner is None:
        return search
    test = method.preconditioner.divergence_test(len(guess))
    if method.patient:
        test = DivergenceTest(test.rate**0.5, 100 * test.headroom)
    return newton(equation, J, method.preconditioner, test, accuracy, guess, search, wanted)


def below_all_components(size: Array) -> Array:
    """An error that leaves full precision to components as small as ε² of the largest."""
    return eps_of(size) ** 3 * jnp.max(size)
