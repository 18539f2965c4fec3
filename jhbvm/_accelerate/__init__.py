"""Speed, applied to the numerics from outside. Every result is the same without it.

It leans on how XLA compiles, so it is on only for releases of JAX that have been tested. Setting
the environment variable JHBVM_ACCELERATORS=0 turns it off.
"""

import dataclasses
import os
from collections.abc import Callable

import jax
from jax import Array

from .._driver import periods
from .._driver.problem import Carry, Problem, Solver
from .._inspect.closure import Closure
from .._inspect.dependence import independent_half
from .._integrate.uniform import UniformMesh
from .._method.equation import Equation
from .._method.iteration import Iteration
from .._method.linalg import product, unrolled_product
from .._method.method import Method, Tuning
from .._status import succeeded
from .._trees import Tree
from . import rewriting
from .fixed_point import by_halves
from .native import native

_NEWEST_TESTED_JAX = (0, 12)
# A larger system fills a CPU's vector instructions on its own.
_MOST_GROUPED_SIZE, _MOST_GROUPED_K = 8, 12
# A product that is written out is slow to compile. With this many nodes, as in the default method
# and its reference, it runs faster only where members lie side by side.
_BEST_AS_SUMS = (8, 9, 11) if jax.__version_info__ >= (0, 12) else ()


@dataclasses.dataclass(frozen=True)
class Accelerated(Tuning):
    first_half: int | None = None  # See `fixed_point`.
    side_by_side: bool = False

    def trace(self, fn: Callable[..., Tree], *examples: Tree) -> Closure:
        return super().trace(fn, *examples).rewritten(rewriting.FOR_FUSION)

    def native(self, fn: Callable[..., Tree]) -> Callable[..., Tree]:
        return native(fn)

    def prepare(self, equation: Equation) -> Equation:
        stages = equation.y.repeat(len(equation.rule.nodes), axis=0)
        return equation._replace(f=rewriting.hoisted(equation.f, stages))

    def fixed_point(self, equation: Equation, guess: Array) -> Iteration:
        as_sum = len(equation.rule.nodes) in _BEST_AS_SUMS and not self.side_by_side
        return by_halves(equation, guess, self.first_half, product if as_sum else unrolled_product)


def tuning() -> Tuning:
    is_tested = jax.__version_info__[:2] <= _NEWEST_TESTED_JAX
    return Accelerated() if is_tested and os.environ.get("JHBVM_ACCELERATORS") != "0" else Tuning()


def tuned_to(method: Method, f: Closure, size: int) -> Method:
    # Going by halves calls f on states that are half made up, which its effects would show.
    if not isinstance(method.tuning, Accelerated) or f.is_serial:
        return method
    return method._replace(tuning=Accelerated(independent_half(f, size)))


def integrate(problem: Problem, solver: Solver, start: Carry) -> tuple[Carry, dict[str, Tree]]:
    """The driver's `integrate`, as one native function."""
    if not isinstance(solver.method.tuning, Accelerated):
        return periods.integrate(problem, solver, start)
    shortcut = _side_by_side if _suits_groups(problem, solver) else None
    return native(periods.integrate, shortcut)(problem, solver, start)


def defers_newton(problem: Problem, solver: Solver) -> bool:
    """Whether an eager call should begin without Newton's iteration."""
    method = solver.method
    expects_stiffness = method.scheme.nodes == "radau" or problem.linear_solve is not None
    is_on = isinstance(method.tuning, Accelerated)
    return is_on and method.tries_fixed_point and not expects_stiffness and not problem.advanced


def _side_by_side(problem: Problem, solver: Solver, start: Carry) -> tuple[Tree, Array]:
    assert isinstance(solver.method.tuning, Accelerated)
    tuning = dataclasses.replace(solver.method.tuning, side_by_side=True)
    method = solver.method._replace(has_newton=False, tuning=tuning)
    end, kept = periods.integrate(problem, solver._replace(method=method), start)
    return (end, kept), succeeded(end.control.status)


def _suits_groups(problem: Problem, solver: Solver) -> bool:
    """Members of a batch can share vector instructions only if they take the same steps."""
    is_alike = isinstance(solver.mesh, UniformMesh) and not problem.advanced
    size, k = problem.layout.size, solver.method.scheme.k
    is_small = size <= _MOST_GROUPED_SIZE and k <= _MOST_GROUPED_K
    return is_alike and is_small and solver.method.tries_fixed_point
