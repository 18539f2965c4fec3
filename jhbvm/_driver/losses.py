"""What samples and jumps make of the components that have lost their accuracy. See `regrowth`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import only_if
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.regrowth import Lost, across_jump, doubled, made_of
from .._memory.base import Held, replaced
from .._memory.clock import Tick
from .._memory.sampled import Sampled
from .._status import Status
from .._trees import Tree
from .jumps import jumped
from .problem import Carry, Problem, Solver, failing


def nothing_lost(problem: Problem, solver: Solver, y: Array, held: tuple[Held, ...]) -> Lost | None:
    """None if there is no need to look."""
    if not isinstance(solver.mesh, AdaptiveMesh) or solver.mesh.tolerance.atol is not None:
        return None
    entries = (
        jax.tree.map(lambda z: jnp.zeros(z.shape, bool), own.z) if _reads_y(part) else None
        for part, own in zip(problem.memory.parts, held, strict=True)
    )
    return Lost(jnp.zeros_like(y), jnp.zeros((), y.dtype), tuple(entries))


def _reads_y(part: Tree) -> bool:
    return isinstance(part, Sampled) and (part.values is None or part.update is not None)


def with_losses_jumped(carry: Carry, part: Tree, tick: Tick, after: Array) -> Carry:
    """For a `carry` that has yet to jump."""
    if (lost := carry.control.lost) is None or part.jump is None:
        return carry
    part, tick, before, after = lax.stop_gradient((part, tick, carry.point.y, after))
    were_lost = lost.among(before)

    def follow(_: Tree) -> tuple[Lost, Array]:
        other = jumped(part, tick, doubled(were_lost, before))[0]
        return across_jump(lost, before, after, made_of(after, other))

    lost, has_surfaced = only_if(tick.due & were_lost.any(), follow, (lost, jnp.asarray(False)))
    carry = carry._replace(control=carry.control._replace(lost=lost))
    return failing(carry, has_surfaced, Status.REGROWN)


def with_losses_sampled(carry: Carry, index: int, part: Tree, inputs: Tree, new: Held) -> Carry:
    """For a `carry` that has yet to take the sample. `inputs` are those of `Memory.sample`."""
    if (lost := carry.control.lost) is None or lost.held[index] is None:
        return carry
    part, (old, tick, y, others), new = lax.stop_gradient((part, inputs, new))
    which = lost.among(y)

    def follow(entries: Tree) -> Tree:
        past = None if old.past is None else doubled(which, old.past)
        seen = tuple(
            z if z is None else doubled(x, z) for x, z in zip(lost.held, others, strict=True)
        )
        held = old._replace(z=doubled(entries, old.z), past=past, doubt=None)
        other = part.sample(held, tick, doubled(which, y), seen)
        return made_of(*((x.coming or x).z for x in (new, other)))

    entries = only_if(tick.due & which.any(), follow, lost.held[index])
    entries = jax.tree.map(lambda x: x & which.any(), entries)
    lost = lost._replace(held=replaced(lost.held, index, entries))
    return carry._replace(control=carry.control._replace(lost=lost))
