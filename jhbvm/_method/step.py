"""Solve a step's equation: by fixed-point iteration while that contracts fast, else by Newton's."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._inspect.closure import Closure
from .._status import Status, first_failure, work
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
    preconditioner: Preconditioner
    tuning: Tuning
    has_newton: bool = True  # If not, a step fails where fixed-point iteration is slow.
    patient: bool = False  # For a step that is known to have a solution, and cannot be shortened.

    @property
    def rule(self) -> Coefficients:
        return coefficients(self.scheme)

    @property
    def tries_fixed_point(self) -> bool:
        return self.iteration in ("auto", "fixed_point")

    def divergence_test(self, usual: DivergenceTest) -> DivergenceTest:
        return DivergenceTest(usual.rate**0.5, 100 * usual.headroom) if self.patient else usual

    def nothing_to_reuse(self, s: int, y: Array, rows: int = 1) -> Reuse:
        blank = self.preconditioner.blank(s, y) if self.has_newton else None
        factors = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), blank)
        return Reuse(factors, stiff=jnp.zeros(rows, bool))


class Solved(NamedTuple):
    gamma: Array
    correction: Array  # How much the last iteration still moved y.
    used_newton: Array
    status: Array
    work: Array


def solve_step(
    method: Method, step: Step, accuracy: Accuracy, guess: Array, reuse: Reuse, wanted: Array
) -> tuple[Solved, Reuse]:
    """Find γ, with no derivative."""
    equation = equation_of(method.rule, step)
    root = by_fixed_point(method, equation, guess, accuracy.negligible, wanted & ~reuse.stiff[0])
    search = by_newton(
        method, lambda: equation, Jacobian(step), accuracy, guess, root, reuse, 0, wanted
    )
    return outcome(step, search, search.root.iterations * method.scheme.k), search.reuse


def outcome(step: Step, search: Search, evaluations: Array) -> Solved:
    root = search.root
    overflowed = ~jnp.all(jnp.isfinite(step.y + increment(step, root.gamma)))
    return Solved(
        gamma=root.gamma,
        correction=jnp.abs(step.h).astype(step.y.dtype) * root.correction,
        used_newton=search.starts > 0,
        status=first_failure(
            (~root.defined | (root.converged & overflowed), Status.NON_FINITE),
            (~root.converged, Status.NOT_CONVERGED),
        ),
        work=work(
            iterations=root.iterations,
            evaluations=evaluations,
            factorisations=search.factorisations,
        ),
    )


def by_fixed_point(
    method: Method, equation: Equation, guess: Array, negligible: Array, wanted: Array
) -> Root:
    if not method.tries_fixed_point:
        no, unknown = jnp.asarray(False), jnp.full_like(negligible, jnp.inf)
        return Root(guess, unknown, converged=no, defined=~no, iterations=jnp.zeros((), int))
    if equation.forcing is not None:  # It is added, and so rounded, in every iteration.
        negligible += eps_of(guess) * size_of(equation.forcing)
    iteration = method.tuning.fixed_point(method.tuning.prepare(equation), guess)
    test = _WORTH_NO_JACOBIAN if method.has_newton else method.divergence_test(_WORTH_NO_JACOBIAN)
    return iterate(iteration, negligible, test, wanted)


def by_newton(
    method: Method,
    equation: Callable[[], Equation],
    J: Jacobian,
    accuracy: Accuracy,
    guess: Array,
    root: Root,
    reuse: Reuse,
    row: Array | int,
    wanted: Array,
) -> Search:
    """Go on from the `root` that fixed-point iteration has left, if that has not converged."""
    zero, stalled = jnp.zeros((), int), has_stalled(root, accuracy)
    search = Search(root, reuse, factorisations=zero, starts=zero, resume=stalled)
    if method.has_newton:
        preconditioner = method.preconditioner
        test = method.divergence_test(preconditioner.divergence_test(len(guess)))

        def prepared() -> Equation:
            return method.tuning.prepare(equation())

        return newton(prepared, J, preconditioner, test, accuracy, guess, search, row, wanted)
    # A patient iteration has converged before, so a stall is round-off.
    return search._replace(
        root=root._replace(converged=root.converged | (stalled & method.patient))
    )


def accuracy_for(step: Step, negligible: Array | float, tolerable: Array | float) -> Accuracy:
    """From errors in y."""
    size = jnp.abs(step.y)
    duration = jnp.maximum(jnp.abs(step.h).astype(size.dtype), tiny_of(size))
    # The compensated sum keeps what falls below the last bit of y, so go some way past that.
    negligible = negligible + eps_of(size) / 16 * size + below_all_components(size)
    return Accuracy(size / duration, negligible / duration + tiny_of(size), tolerable / duration)


def below_all_components(size: Array) -> Array:
    """An error that leaves full precision to components as small as ε² of the largest."""
    return eps_of(size) ** 3 * jnp.max(size)
