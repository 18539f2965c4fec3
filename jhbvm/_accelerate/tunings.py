"""What fills the hooks of the numerics, on a CPU and on a GPU, alone and in a batch."""

import dataclasses
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inspect.closure import Closure
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.mesh import Mesh
from .._method.basis import Basis
from .._method.equation import Equation
from .._method.iteration import Iteration
from .._method.linalg import product, unrolled_product
from .._method.method import Method, Tuning
from .._method.preconditioners import Preconditioner
from .._trees import Tree
from . import rewriting
from .batches import lags
from .deferral import without_newton
from .fixed_point import by_halves
from .fusion import stored
from .native import Variant, native

# A product that is written out is slow to compile. With this many nodes, as in the default method,
# it runs faster only where members lie side by side.
_BEST_AS_SUMS = (8,) if jax.__version_info__ >= (0, 12) else ()
# A batch keeps a band, whose memory is small, if its dense matrices would have more entries.
_MOST_DENSE_ENTRIES = 2**27
# A Jacobian costs an iteration for each column, and a linear equation takes about eight.
_MOST_SEEDS = 4
# Moving the record about is a quarter of a batch's gradient. A member that fills this is retried.
_PROVISIONAL_RECORD = 1023
# A batch makes this many updates before the first test of convergence, and then this many between
# two tests. Each test costs a CPU half an update, and makes a GPU wait for the host.
_ON_CPU, _ON_GPU = (4, 2), (8, 4)


@dataclasses.dataclass(frozen=True)
class Accelerated(Tuning):
    """Every call is traced with this, which suits a CPU."""

    size: int = 0  # The size of the state, or 0 if f cannot be put under `vmap`.
    # Which half of the state to update first, if each half drives only the other.
    first_half: int | None = None
    suits_batches: bool = False  # Whether a batch should first try without Newton's iteration.
    unless_fused: Preconditioner | None = None  # What beats a band whose loops are not fused.

    def trace(self, fn: Callable[..., Tree], *examples: Tree) -> Closure:
        return rewriting.for_fusion(super().trace(fn, *examples))

    def native(self, fn: Callable[..., Tree], is_good: Callable | None = None) -> Callable:
        return native(fn, _retuned, is_good if self.suits_batches else None)

    def prepare(self, equation: Equation) -> Equation:
        stages = jnp.broadcast_to(equation.y, (len(equation.tables.nodes), equation.y.shape[1]))
        f = rewriting.hoisted(equation.f, stages)
        is_linear = equation.forcing is not None
        if is_linear and 0 < self.size <= _MOST_SEEDS and rewriting.is_costly(f, stages):
            f = rewriting.as_matrices(f, stages)
        return equation._replace(f=f)

    def fixed_point(self, equation: Equation, guess: Array) -> Iteration:
        times = product if len(equation.tables.nodes) in _BEST_AS_SUMS else unrolled_product
        return by_halves(equation, guess, self.first_half, times, stored)


@dataclasses.dataclass(frozen=True)
class _Inside(Accelerated):
    """For a call that is traced again as it is lowered. What it calls is then a part of it."""

    variant: Variant = dataclasses.field(kw_only=True)

    def native(self, fn: Callable[..., Tree], is_good: Callable | None = None) -> Callable:
        return fn

    def fixed_point(self, equation: Equation, guess: Array) -> Iteration:
        keep = stored if self.variant.on_cpu else operator.call
        iteration = by_halves(equation, guess, self.first_half, unrolled_product, keep)
        if not self.variant.provisional:
            return iteration
        # Only an error estimate has a node at the end of the step, and it needs few updates.
        if equation.tables.nodes[-1] != 1:
            iteration = _with_few_tests(iteration, *(_ON_CPU if self.variant.on_cpu else _ON_GPU))
        return iteration if self.variant.on_cpu else _unless_it_lags(iteration)


def _with_few_tests(iteration: Iteration, untested: int, block: int) -> Iteration:
    """Return an iteration that makes some updates `untested`, and then a `block` of them between
    tests."""

    def update(_: Array, blocks: list[Array]) -> list[Array]:
        return iteration.update(blocks)

    start = lax.fori_loop(0, untested, update, iteration.start, unroll=2)
    return iteration._replace(start=start, head_start=untested, block=block)


def _unless_it_lags(iteration: Iteration) -> Iteration:
    """Return the iteration, made to stop if it keeps the rest of its batch waiting."""

    def must_stop(iterations: Array) -> Array:
        return iteration.must_stop(iterations) | lags(iterations, iterations > iteration.block)

    return iteration._replace(must_stop=must_stop)


def _retuned(args: Tree, variant: Variant) -> Tree:
    """Return the arguments of a call, with each method, basis and mesh among them changed to suit a
    variant."""

    def retune(node: Tree) -> Tree:
        if isinstance(node, AdaptiveMesh) and variant.provisional:
            return node._replace(capacity=min(node.capacity, _PROVISIONAL_RECORD))
        if isinstance(node, Basis):
            return node.with_nodes_in_multiples_of(1)
        return _retuned_method(node, variant) if isinstance(node, Method) else node

    return jax.tree.map(retune, args, is_leaf=lambda node: isinstance(node, Method | Basis | Mesh))


def _retuned_method(method: Method, variant: Variant) -> Method:
    """Return a method for the inside of a call that is being traced again."""
    old = method.tuning
    assert isinstance(old, Accelerated)
    tuning = _Inside(old.size, old.first_half, variant=variant)
    method = method._replace(tuning=tuning, basis=method.basis.with_nodes_in_multiples_of(1))
    if variant.provisional:
        return without_newton(method, in_derivatives=True, in_batch=True, is_patient=False)
    if old.unless_fused and variant.members * old.size**2 <= _MOST_DENSE_ENTRIES:
        return method.with_newton(preconditioner=old.unless_fused)
    return method
