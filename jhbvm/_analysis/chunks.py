"""How many members of a sweep a device takes at a time."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax

from .._jax import ShapedArray, Var, body_of, jaxprs_in_params


class Room(NamedTuple):
    members: int
    bytes: int

    def chunk(self, bytes_for_each: int) -> int:
        return max(1, min(self.members, self.bytes // (bytes_for_each + 1)))


# A CPU wants a chunk that stays in its cache, and a GPU one that keeps all its cores busy.
CPU_ROOM = Room(members=256, bytes=2**28)
_GPU_MEMBERS, _USUAL_GPU_MEMORY = 2**20, 2**34
_PART_USED = 8  # XLA copies some values, and the user has others.


def room_on(device: Any) -> Room:
    return CPU_ROOM if device.platform == "cpu" else gpu_room(device)


def gpu_room(device: Any) -> Room:
    """A device that is not a GPU, or is not to hand, counts as a small one."""
    is_to_hand = device in jax.local_devices() and jax.process_count() == 1  # Hosts must agree.
    stats = is_to_hand and device.memory_stats()
    return Room(_GPU_MEMBERS, (stats or {}).get("bytes_limit", _USUAL_GPU_MEMORY) // _PART_USED)


def peak_bytes(traced: Any) -> int:
    """The most that its own values take up at one time, those inside its loops and calls too."""
    jaxpr, peak = body_of(traced), 0
    alive, arguments = _variables(jaxpr.outvars), set(jaxpr.invars)
    for equation in reversed(jaxpr.eqns):
        alive = (alive - set(equation.outvars)) | (_variables(equation.invars) - arguments)
        inside = max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, _bytes(alive) + max(inside, _bytes(equation.outvars)))
    return peak


def _variables(atoms: Iterable[Any]) -> set[Var]:
    return {atom for atom in atoms if isinstance(atom, Var)}


def _bytes(variables: Iterable[Var]) -> int:
    types = (v.aval for v in variables)
    return sum(x.size * x.dtype.itemsize for x in types if isinstance(x, ShapedArray))
