"""`vmap` in chunks, spread over devices and machines."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, P, lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding

from .. import _progress as bars
from .. import _trees as trees
from .._inputs import checks
from .._inputs.cache import compile_once
from .._inspect.closure import body_of
from .._layout import as_arrays, describe
from .._trees import Tree

# A CPU wants a chunk that stays in its cache, and a GPU one that keeps all its cores busy.
_CPU_CHUNK, _GPU_CHUNK = 256, 2**16
_CPU_BYTES, _GPU_BYTES = 2**28, 2**32
_COPIES = 16  # About how many values as large as the largest are alive at once.
_AXIS = "jhbvm_members"


def sweep(
    fn: Callable[[Any], Any],
    batch: Any,
    *,
    chunk: int | None = None,
    devices: Sequence[Any] | int | None = None,
    progress: bool = False,
) -> Any:
    """The result of `jax.vmap(fn)(batch)`, computed in chunks and on every device.

    It is differentiable, and compiles once for each function and set of shapes. Values that `fn`
    closes over are frozen then. Under `jax.distributed`, every process passes the whole batch and
    gets the whole result.

    Args:
        fn: A function of one member. It may return any pytree, a `Solution` too.
        batch: A pytree whose leaves have the members on their first axis.
        chunk: The most members that one device works on at a time. By default, what suits it.
        devices: A list of devices, or how many to use. By default, all.
        progress: Show a progress bar.

    >>> def final(gain):
    ...     return jhbvm.solve(lambda t, y, z, gain: -gain * z, 1.0, 2.0, gain).y1
    >>> print(jhbvm.sweep(final, jnp.array([0.5, 1.5, 3.0])))
    [0.25 0.25 4.  ]
    """
    checks.function(fn, "fn", "member")
    batch = as_arrays(batch, "batch")
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(sizes) != 1 or sizes == {()}:
        raise ValueError(
            f"batch must hold arrays whose first axes match, but is {describe(batch)}. "
            "Let fn close over what all members share."
        )
    chunk = None if chunk is None else checks.integer(chunk, "chunk", 1)
    return _sweep(fn, batch, chunk, _check_devices(devices), bool(progress))


def _check_devices(devices: Any) -> frozenset[Any] | None:
    """None means: wherever the caller is running."""
    if devices is None:
        is_inside_shard_map = bool(jax.sharding.get_abstract_mesh().manual_axes)
        return None if is_inside_shard_map or jax.device_count() == 1 else frozenset(jax.devices())
    if isinstance(devices, jax.Device):
        return frozenset([devices])
    if not hasattr(devices, "__len__"):
        return frozenset(jax.devices()[: checks.integer(devices, "devices", 1, jax.device_count())])
    if len(devices) == 0 or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"devices must be some of jax.devices(), but is {devices!r}.")
    return frozenset(devices)


@compile_once
def _sweep(
    fn: Callable[[Tree], Tree],
    batch: Tree,
    chunk: int | None,
    devices: frozenset[Any] | None,
    progress: bool,
) -> Tree:
    size = len(jax.tree.leaves(batch)[0])
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
    once = jax.jit(lambda member: fn(member))  # Traced for its size, and not again.
    if size == 0:
        return trees.zeros(jax.eval_shape(once, member), 0)
    chunk = chunk or _suitable_chunk(jax.make_jaxpr(once)(member), devices)
    shards = len(devices) if devices else 1
    count = -(-size // (shards * chunk))
    chunks = trees.in_chunks(batch, shards * count, -(-size // (shards * count)))
    run = functools.partial(_map_chunks, jax.vmap(once))
    shown = bars.open_bar("sweep")[None] if progress else None
    results, shown = (run if devices is None else _spread(run, devices))(chunks, shown)
    if progress:
        bars.close_bar(shown)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)


def _suitable_chunk(jaxpr: Any, devices: frozenset[Any] | None) -> int:
    is_cpu = next(iter(devices or jax.devices())).platform == "cpu"
    most, memory = (_CPU_CHUNK, _CPU_BYTES) if is_cpu else (_GPU_CHUNK, _GPU_BYTES)
    return int(np.clip(memory // (_COPIES * _largest_value(jaxpr) + 1), 1, most))


def _largest_value(traced: Any) -> int:
    """In bytes, looking into loops and calls."""
    sizes = [0]
    for equation in body_of(traced).eqns:
        arrays = [v.aval for v in equation.outvars if isinstance(v.aval, jax.core.ShapedArray)]
        sizes += [a.size * a.dtype.itemsize for a in arrays]
        sizes += map(_largest_value, jaxprs_in_params(equation.params))
    return max(sizes)


def _map_chunks(fn: Callable[[Tree], Tree], chunks: Tree, shown: Array | None) -> tuple[Tree, Tree]:
    count = len(jax.tree.leaves(chunks)[0])
    # Reverse mode computes each chunk again, so as to keep the intermediate values of only one.
    fn = jax.checkpoint(fn, prevent_cse=False) if count > 1 else fn

    def visit(shown: Array | None, entry: Tree) -> tuple[Array | None, Tree]:
        done, chunk = entry
        return None if shown is None else bars.advance_bar(shown[0], done)[None], fn(chunk)

    shown, results = lax.scan(visit, shown, (np.arange(1, count + 1) / count, chunks))
    return results, shown


def _spread(run: Callable[..., Tree], devices: frozenset[Any]) -> Callable[..., Tree]:
    mesh = Mesh(sorted(devices, key=lambda device: device.id), (_AXIS,))
    split, whole = P(_AXIS), NamedSharding(mesh, P())
    sharded = jax.shard_map(run, mesh=mesh, in_specs=(split, P()), out_specs=split, check_vma=False)
    return lambda *args: lax.with_sharding_constraint(sharded(*args), whole)
