"""Which devices a sweep uses, and how its chunks are shared among them."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, P, lax
from jax.sharding import Mesh, NamedSharding

from .. import _trees as trees
from .._inputs import checks
from .._trees import Tree

_AXIS = "jhbvm_members"


def check_devices(devices: Any, batch: Tree) -> frozenset[Any] | None:
    """Return the devices that a sweep is to use, or None for wherever the caller is running."""
    if devices is None:
        if not jax.sharding.get_abstract_mesh().empty or jax.device_count() == 1:
            return None
        usual = jax.devices() if jax.default_device.value is None else ()
        chosen = _homes(batch) or frozenset(usual)
        return chosen if len(chosen) > 1 else None
    if isinstance(devices, jax.Device):
        return frozenset([devices])
    if not hasattr(devices, "__len__"):
        return frozenset(jax.devices()[: checks.integer(devices, "devices", 1, jax.device_count())])
    if len(devices) == 0 or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"devices must be some of jax.devices(), but is {devices!r}.")
    return frozenset(devices)


def home_of(devices: frozenset[Any] | None, batch: Tree) -> Any:
    """Return one of the devices that will run a batch, or None if that is up to a `jit` around the
    call."""
    if devices:
        return min(devices, key=lambda device: device.id)
    if not checks.runs_at_once(batch):
        return None
    usual = jax.default_device.value
    usual = usual if isinstance(usual, jax.Device) else jax.devices(usual)[0]
    return next(iter(_homes(batch)), usual)


def _homes(batch: Tree) -> frozenset[Any]:
    """Return the devices that a batch is known to be committed to. An eager `grad` does not hide
    them."""
    leaves = (lax.stop_gradient(x) if trees.is_traced(x) else x for x in jax.tree.leaves(batch))
    arrays = [x for x in leaves if isinstance(x, Array) and not trees.is_traced(x)]
    return frozenset(device for x in arrays if x.committed for device in x.sharding.device_set)


def moved_to(devices: frozenset[Any] | None, batch: Tree) -> Tree:
    """Return the batch on these devices. Compiled code cannot use one that is committed to
    others."""
    return jax.device_put(batch, _everywhere(devices)) if devices and _homes(batch) else batch


def _everywhere(devices: frozenset[Any]) -> NamedSharding:
    return NamedSharding(Mesh(sorted(devices, key=lambda device: device.id), (_AXIS,)), P())


def spread(run: Callable[..., Tree], devices: frozenset[Any]) -> Callable[..., Tree]:
    """Return `run`, with the chunks in its first argument shared among the devices."""
    whole, split = _everywhere(devices), P(_AXIS)
    sharded = jax.shard_map(
        run, mesh=whole.mesh, in_specs=(split, P(), P()), out_specs=split, check_vma=False
    )
    return lambda *args: lax.with_sharding_constraint(sharded(*args), whole)


def split_of(batch: Tree) -> NamedSharding | None:
    """Return how the members of a batch are split over explicit axes, or None if they are not."""
    layouts = (jax.typeof(x).sharding for x in jax.tree.leaves(batch) if isinstance(x, Array))
    return next((NamedSharding(x.mesh, P(x.spec[0])) for x in layouts if x.spec[0]), None)


def on_own_parts(run: Callable[[Tree], Tree], split: NamedSharding) -> Callable[[Tree], Tree]:
    """Return `run`, with each device taking the part of the batch that it already has."""

    def sharded(batch: Tree) -> Tree:
        each = jax.shard_map(run, mesh=split.mesh, out_specs=split.spec, check_vma=False)
        return each(jax.reshard(batch, split))

    return sharded
