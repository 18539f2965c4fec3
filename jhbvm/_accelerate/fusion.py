"""Have XLA's CPU backend compile a computation, loops and all, to one native function.

By default it dispatches each operation of a loop separately, at about 50 ns apiece, which is the
cost of a whole iteration on a small system. It has an attribute that compiles a call in one piece,
but compiling fails if the call needs a library routine. So the test here is a list of what is safe.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .. import _trees as trees
from .._autodiff.rules import Flat
from .._inspect.dependence import ELEMENTWISE
from .._jax import equations_in, set_xla_metadata

# XLA hands a reduction of 4096 elements or more to a library.
MAX_REDUCED = 2048
# Before this, XLA fuses across a barrier on a CPU, but not across a branch that it hides.
_OLDEST_KEEPING_BARRIERS = (0, 12)
# Before this, XLA aborts if a fused call ignores one of its arguments.
_OLDEST_IGNORING_ARGUMENTS = (0, 12, 1)

_REDUCTIONS = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split()
)
_STRUCTURAL = frozenset(
    """
    bitcast_convert_type broadcast_in_dim closed_call concatenate cond custom_jvp_call
    custom_linear_solve custom_vmap_call dynamic_slice dynamic_update_slice empty empty2 gather iota
    jit name native optimization_barrier pad reshape reshard rev scan slice split squeeze stack tile
    transpose unstack while with_rules
    """.split()
)


def can_fuse(traced: Any) -> bool:
    """Return whether every operation in a jaxpr is known to be safe in a fused call."""

    def is_safe(equation: Any) -> bool:
        name = equation.primitive.name
        if name in _REDUCTIONS:
            return equation.invars[0].aval.size <= MAX_REDUCED
        return name in ELEMENTWISE or name in _STRUCTURAL

    return all(map(is_safe, equations_in(traced)))


def can_be_argument(aval: Any) -> bool:
    """Return whether a fused call can take a value of this type. It cannot take a random key."""
    return not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def fused(fn: Flat, updated: set[int], devices: int) -> Flat:
    """Return fn as one fused call, in a program for this many devices. It must be one that
    `can_fuse`. `updated` has the arguments that it changes in place, which XLA would copy whole if
    they were read once more."""

    def replicated(values: Sequence[Array]) -> Sequence[Array]:
        """Return the values, kept whole on each device. A fused call cannot talk to the others."""
        mesh = jax.sharding.get_abstract_mesh()
        mesh = AbstractMesh((devices,), ("devices",)) if mesh.empty else mesh
        place = jax.reshard if mesh.explicit_axes else lax.with_sharding_constraint
        return values if devices == 1 else place(values, NamedSharding(mesh, PartitionSpec()))

    def call(*given: Array) -> Sequence[Array]:
        def jhbvm_fused(*args: Array | None) -> tuple[Sequence[Array], Array]:
            unsure = [x for i, x in enumerate(args) if i not in updated and x is not None]
            may_be_ignored = jax.__version_info__ >= _OLDEST_IGNORING_ARGUMENTS
            whole = (
                trees.zeros(like) if x is None else x for x, like in zip(args, given, strict=True)
            )
            return fn(*whole), _read_all(unsure[:1] if may_be_ignored else unsure)

        args: Any = [x if x.size else None for x in given]  # An empty one cannot be read.
        # Without the barrier XLA folds a constant into the call, which then ignores that argument.
        results, flag = jax.jit(jhbvm_fused)(*lax.optimization_barrier(replicated(args)))
        # The attribute goes on the operation that made the value, which is the call.
        flag = set_xla_metadata(flag, inlineable="false", xla_cpu_small_call="true")
        return replicated(results)

    return call


def _read_all(args: Sequence[Array]) -> Array:
    """Return a flag that depends on every argument, so that none is ignored. It also gives XLA's
    attribute a value to go on."""
    firsts = (lax.slice(x, (0,) * x.ndim, (1,) * x.ndim).reshape(()) for x in args)
    return functools.reduce(lax.bitwise_xor, (lax.ne(x, lax.full_like(x, 0)) for x in firsts))


def stored(fn: Callable[..., Array], *args: Array) -> Array:
    """Return `fn(*args)`, kept in memory. XLA would otherwise compute it again for each use."""
    if jax.__version_info__ >= _OLDEST_KEEPING_BARRIERS:
        return lax.optimization_barrier(fn(*args))
    once = jax.jit(fn)
    shape = once.eval_shape(*args)
    return lax.cond(lax.optimization_barrier(True), once, lambda *_: jnp.zeros_like(shape), *args)
