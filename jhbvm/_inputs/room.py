"""The room in the record that a derivative keeps of the steps, if the user gave no `max_steps`.

Its shape is fixed before any step is taken. A solve with few segments may be one long run, so it
gets more for each, unless a batch would multiply that.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._driver.records import Solver
from .._integrate.adaptive import AdaptiveMesh
from .._trees import Tree, is_traced

# In steps. A scan copies the record of each segment, so several get less in all than one does.
_FOR_ONE_SEGMENT, _FOR_SEVERAL, _FOR_A_BATCH = 2**18, 2**16, 2**21


def with_room_for_a_long_run(solver: Solver, arguments: Tree) -> Solver:
    mesh = solver.mesh
    if not isinstance(mesh, AdaptiveMesh) or mesh.budget.is_asked or not is_traced(arguments):
        return solver
    whole = _FOR_ONE_SEGMENT if solver.segments == 1 else _FOR_SEVERAL
    if (room := whole >> (solver.segments - 1).bit_length()) > mesh.capacity:
        room = min(room, _FOR_A_BATCH >> (_members(arguments) - 1).bit_length())
    return solver._replace(mesh=mesh._replace(capacity=max(mesh.capacity, room)))


def _members(arguments: Tree) -> int:
    """Of the `vmap`s around this call. One with a `jit` inside it cannot be seen."""
    members = 1

    @jax.custom_batching.custom_vmap
    def look(*_: Array) -> Array:
        return jnp.zeros(())

    @look.def_vmap
    def count(size: int, is_batched: Tree, *leaves: Array) -> tuple[Array, bool]:
        nonlocal members
        members *= _FOR_A_BATCH if jax.export.is_symbolic_dim(size) else size
        return look(*leaves), False

    look(*lax.stop_gradient([x for x in jax.tree.leaves(arguments) if is_traced(x)]))
    return members
