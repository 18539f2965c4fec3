"""Speed, applied to the numerics from outside. Every result is the same without it.

It leans on how XLA compiles, so it is on only for releases of JAX that have been tested. Setting
the environment variable JHBVM_ACCELERATORS=0 turns it off.
"""

import os

import jax

from .._driver import driver
from .._driver.records import Carry, Log, Problem, Solver
from .._inspect.closure import Closure
from .._inspect.dependence import independent_half
from .._memory.protocol import Memories
from .._method.method import Method, Tuning
from .._method.preconditioners import Preconditioner
from .._status import succeeded
from .._trees import Tree
from .deferral import seldom_needs_newton
from .fusion import can_fuse
from .tunings import Accelerated

_NEWEST_TESTED_JAX = (0, 12)
# A larger system fills a CPU's vector instructions on its own.
_MOST_BATCHED_SIZE, _MOST_BATCHED_K = 8, 12
_VECTOR = 4  # The doubles that one instruction of a CPU works on.


def is_on() -> bool:
    """Return whether the accelerators are on: this JAX is tested, and the user allows them."""
    is_tested = jax.__version_info__[:2] <= _NEWEST_TESTED_JAX
    return is_tested and os.environ.get("JHBVM_ACCELERATORS") != "0"


def tuning() -> Tuning:
    """Return the hooks for the numerics: the accelerators, unless they are to be off."""
    return Accelerated() if is_on() else Tuning()


def tuned_to(method: Method, f: Closure, size: int, unless_fused: Preconditioner | None) -> Method:
    """Return the method with its accelerators suited to f and to a state of this size.
    `unless_fused` is a preconditioner that is faster wherever loops are not fused."""
    # Going by halves calls f on states that are half made up, which its effects would show.
    if not isinstance(method.tuning, Accelerated) or f.is_serial:
        return method
    is_small = size <= _MOST_BATCHED_SIZE and method.basis.k <= _MOST_BATCHED_K
    suits_batches = is_small and seldom_needs_newton(method)
    half = independent_half(f, size)
    if is_small and can_fuse(f.jaxpr) and _nearly_fills_vectors(method.basis.k):
        method = method._replace(basis=method.basis.with_nodes_in_multiples_of(_VECTOR))
    return method._replace(tuning=Accelerated(size, half, suits_batches, unless_fused))


def _nearly_fills_vectors(k: int) -> bool:
    """Return whether it is worth adding up to a third more nodes to fill a CPU's vectors. A small
    system is vectorised over its nodes, and a part of a vector costs up to three whole ones."""
    return k >= _VECTOR and -k % _VECTOR <= k // 3


def integrate(problem: Problem, solver: Solver, start: Carry) -> tuple[Carry, Log]:
    """Run the driver's `integrate` as one native function, and return what that does."""

    def is_good(result: Tree) -> jax.Array:
        return succeeded(result[0].control.status)

    # The search for an advanced argument goes on after a march has failed.
    call = solver.method.tuning.native(
        driver.integrate, None if problem.memory.reads_ahead else is_good
    )
    return call(problem, solver, start)


def defers_newton(memory: Memories, solver: Solver) -> bool:
    """Return whether an eager call should begin without Newton's iteration."""
    return is_on() and seldom_needs_newton(solver.method) and not memory.reads_ahead
