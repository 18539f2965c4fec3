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
from .._method.method import Method, Tuning
from .._status import succeeded
from .._trees import Tree
from . import fixed_point, rewriting
from .native import native

_NEWEST_TESTED_JAX = (0, 12)
# A larger system fills a CPU's vector instructions on its own.
_MOST_GROUPED_SIZE, _MOST_GROUPED_K = 8, 12


@dataclasses.dataclass(frozen=True)
class Accelerated(Tuning):
    first_half: int | None = None  # See `fixed_point`.

    def trace(self, fn: Callable[..., Tree], *examples: Tree) -> Closure:
        return Closure.of(fn, *examples).rewritten(rewriting.FOR_FUSION)

    def native(self, fn: Callable[..., Tree]) -> Callable[..., Tree]:
        return native(fn)

    def prepare(self, equation: Equation) -> Equation:
        stages = equation.y.repeat(len(equation.rule.nodes), axis=0)
        return equation._replace(f=rewriting.hoisted(equation.f, stages))

    def fixed_point(self, equation: Equation, guess: Array) -> Iteration:
        return fixed_point.by_halves(equation, guess, self.first_half)


def tuning() -> Tuning:
    is_tested = jax.__version_info__[:2] <= _NEWEST_TESTED_JAX
    return Accelerated() if is_tested and os.environ.get("JHBVM_ACCELERATORS") != "0" else Tuning()


def tuned_to(method: Method, f: Closure, size: int) -> Method:
    if not isinstance(method.tuning, Accelerated):
        return method
    return dataclasses.replace(method, tuning=Accelerated(independent_half(f, size)))


def integrate(problem: Problem, solver: Solver, start: Carry) -> tuple[Carry, dict[str, Tree]]:
    """The driver's `integrate`, as one native function."""
    if not isinstance(solver.method.tuning, Accelerated):
        return periods.integrate(problem, solver, start)
    shortcut = _by_fixed_point if _suits_groups(problem, solver) else None
    return native(periods.integrate, shortcut)(problem, solver, start)


def without_newton(solver: Solver) -> Solver:
    """It fails at the first step for which fixed-point iteration is not enough."""
    method = dataclasses.replace(solver.method, has_newton=False)
    return dataclasses.replace(solver, method=method)


def defers_newton(problem: Problem, solver: Solver) -> bool:
    """Whether an eager call should begin `without_newton`."""
    method = solver.method
    expects_stiffness = method.scheme.nodes == "radau" or problem.linear_solve is not None
    is_on = isinstance(method.tuning, Accelerated)
    return is_on and method.tries_fixed_point and not expects_stiffness and not problem.advanced


def _by_fixed_point(problem: Problem, solver: Solver, start: Carry) -> tuple[Tree, Array]:
    end, kept = periods.integrate(problem, without_newton(solver), start)
    return (end, kept), succeeded(end.control.status)


def _suits_groups(problem: Problem, solver: Solver) -> bool:
    """Members of a batch can share vector instructions only if they take the same steps."""
    is_alike = isinstance(solver.mesh, UniformMesh) and not problem.advanced
    size, k = problem.layout.size, solver.method.scheme.k
    is_small = size <= _MOST_GROUPED_SIZE and k <= _MOST_GROUPED_K
    return is_alike and is_small and solver.method.tries_fixed_point
