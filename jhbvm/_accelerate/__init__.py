"""Speed, applied to the numerics from outside. Every result is the same without it.

It leans on how XLA compiles, so it is on only for releases of JAX that have been tested. Setting
the environment variable JHBVM_ACCELERATORS=0 turns it off.
"""

import os

import jax

from .._driver import periods
from .._driver.problem import Carry, Problem, Segment, Solver
from .._inspect.closure import Closure
from .._inspect.dependence import independent_half
from .._method.method import Method, Tuning
from .._method.preconditioners import BlendedByUser, Preconditioner
from .._status import succeeded
from .._trees import Tree
from .fusion import can_fuse
from .tunings import Accelerated

_NEWEST_TESTED_JAX = (0, 12)
# A larger system fills a CPU's vector instructions on its own.
_MOST_BATCHED_SIZE, _MOST_BATCHED_K = 8, 12
_LANES = 4  # Of a vector of doubles.


def tuning() -> Tuning:
    is_tested = jax.__version_info__[:2] <= _NEWEST_TESTED_JAX
    return Accelerated() if is_tested and os.environ.get("JHBVM_ACCELERATORS") != "0" else Tuning()


def tuned_to(method: Method, f: Closure, size: int, unless_fused: Preconditioner | None) -> Method:
    # Going by halves calls f on states that are half made up, which its effects would show.
    if not isinstance(method.tuning, Accelerated) or f.is_serial:
        return method
    is_small = size <= _MOST_BATCHED_SIZE and method.scheme.k <= _MOST_BATCHED_K
    suits_batches = is_small and _seldom_needs_newton(method)
    half = independent_half(f, size)
    if is_small and can_fuse(f.jaxpr) and _nearly_fills_lanes(method.scheme.k):
        method = method._replace(scheme=method.scheme._replace(lanes=_LANES))
    return method._replace(tuning=Accelerated(size, half, suits_batches, unless_fused))


def _nearly_fills_lanes(k: int) -> bool:
    """A small system is vectorised over its nodes, and a part of a vector costs more than a whole
    one: three times as much, where XLA masks it. So it is worth a third more nodes to fill it."""
    return k >= _LANES and -k % _LANES <= k // 3


def integrate(problem: Problem, solver: Solver, start: Carry) -> tuple[Carry, Segment]:
    """The driver's `integrate`, as one native function."""

    def is_good(result: Tree) -> jax.Array:
        return succeeded(result[0].control.status)

    # The search for an advanced argument goes on after a march has failed.
    call = solver.method.tuning.native(periods.integrate, None if problem.advanced else is_good)
    return call(problem, solver, start)


def defers_newton(problem: Problem, solver: Solver) -> bool:
    """Whether an eager call should begin without Newton's iteration."""
    is_on = isinstance(solver.method.tuning, Accelerated)
    return is_on and _seldom_needs_newton(solver.method) and not problem.advanced


def _seldom_needs_newton(method: Method) -> bool:
    is_for_stiffness = method.scheme.nodes == "radau" or method.preconditioner == BlendedByUser()
    return method.tries_fixed_point and not is_for_stiffness
