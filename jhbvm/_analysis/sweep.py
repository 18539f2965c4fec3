"""`vmap` in chunks, spread over devices and machines."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _interrupt
from .. import _progress as bars
from .. import _trees as trees
from .._autodiff.jaxprs import equations_in
from .._inputs import checks
from .._inputs.cache import Program, specialise
from .._layout import as_arrays, describe
from .._trees import Tree
from .devices import check_devices, moved_to, spread

# A CPU wants a chunk that stays in its cache, and a GPU one that keeps all its cores busy.
_CPU_CHUNK, _GPU_CHUNK = 256, 2**16
_CPU_BYTES, _GPU_BYTES = 2**28, 2**32
_COPIES = 16  # About how many values as large as the largest are alive at once.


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
        devices: A list of devices, or how many to use. By default, those that the batch is
            committed to, or else that of `jax.default_device`, or else all.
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
    chosen = check_devices(devices, batch)
    program = specialise(_sweep, fn, moved_to(chosen, batch), chunk, chosen, bool(progress))
    # Hosts must all make the same calls, so they cannot each go by their own clock.
    if not trees.is_traced(batch) and checks.runs_at_once(()) and jax.process_count() == 1:
        return _in_instalments(program)
    return program(None).results


class _Swept(NamedTuple):
    results: Tree
    # Only for some of the rounds:
    is_done: Array | None = None  # For each member.
    rounds: Array | None = None  # How many there are in all.
    ballast: Array | None = None


def _in_instalments(program: Program) -> Tree:
    """So that Ctrl-C can stop it."""
    results, begin, budget = None, 0, 1.0
    while True:
        end, began = begin + math.ceil(budget), time.monotonic()
        swept = _interrupt.finished(program, np.array([begin, end]))
        budget = _interrupt.next_budget(end - begin, began)
        results = _merged(swept.is_done, swept.results, results) if begin else swept.results
        if end >= int(swept.rounds):
            return results
        begin = end


_merged = jax.jit(jax.vmap(trees.choose))


def _sweep(
    fn: Callable[[Tree], Tree],
    batch: Tree,
    chunk: int | None,
    devices: frozenset[Any] | None,
    progress: bool,
    between: Array | None,
) -> _Swept:
    """In each round, every device takes a chunk. If given, only those `between` two are run."""
    size = jax.tree.leaves(batch)[0].shape[0]
    if jax.export.is_symbolic_dim(size):
        return _Swept(jax.vmap(fn)(batch))
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
    once = jax.jit(lambda member: fn(member))  # Traced for its size, and not again.
    if size == 0:
        return _Swept(trees.zeros(jax.eval_shape(once, member), 0), rounds=jnp.asarray(0))
    chunk = chunk or _suitable_chunk(jax.make_jaxpr(once)(member), devices)
    shards = len(devices) if devices else 1
    rounds = -(-size // (shards * chunk))
    width, numbers = -(-size // (shards * rounds)), jnp.arange(rounds)
    is_due = None if between is None else (between[0] <= numbers) & (numbers < between[1])
    run = functools.partial(_map_chunks, jax.vmap(once))
    shown = bars.open_bar("sweep", is_due is None or is_due[0])[None] if progress else None
    chunks = trees.in_chunks(batch, shards * rounds, width)
    results, shown = (run if devices is None else spread(run, devices))(chunks, shown, is_due)
    if progress:
        bars.close_bar(shown, is_due is None or is_due[-1])
    results = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)
    if between is None or is_due is None:
        return _Swept(results)
    is_done = jnp.tile(jnp.repeat(is_due, width), shards)[:size]
    return _Swept(results, is_done, jnp.asarray(rounds), _interrupt.ballast(between[0]))


def _suitable_chunk(jaxpr: Any, devices: frozenset[Any] | None) -> int:
    is_cpu = next(iter(devices or jax.devices())).platform == "cpu"
    most, memory = (_CPU_CHUNK, _CPU_BYTES) if is_cpu else (_GPU_CHUNK, _GPU_BYTES)
    return int(np.clip(memory // (_COPIES * _largest_value(jaxpr) + 1), 1, most))


def _largest_value(traced: Any) -> int:
    """In bytes, looking into loops and calls."""
    types = (v.aval for equation in equations_in(traced) for v in equation.outvars)
    arrays = (x for x in types if isinstance(x, jax.core.ShapedArray))
    return max((x.size * x.dtype.itemsize for x in arrays), default=0)


def _map_chunks(
    fn: Callable[[Tree], Tree], chunks: Tree, shown: Array | None, is_due: Array | None
) -> tuple[Tree, Tree]:
    count = len(jax.tree.leaves(chunks)[0])
    # Reverse mode computes each chunk again, so as to keep the intermediate values of only one.
    fn = jax.checkpoint(fn, prevent_cse=False) if count > 1 else fn

    def visit(shown: Array | None, done: Array, chunk: Tree) -> tuple[Array | None, Tree]:
        return None if shown is None else bars.advance_bar(shown[0], done)[None], fn(chunk)

    def skip(shown: Array | None, done: Array, chunk: Tree) -> tuple[Array | None, Tree]:
        return shown, trees.zeros(jax.eval_shape(fn, chunk))

    def visit_if_due(shown: Array | None, entry: Tree) -> tuple[Array | None, Tree]:
        is_due, *rest = entry
        if is_due is None or count == 1:
            return visit(shown, *rest)
        return lax.cond(is_due, visit, skip, shown, *rest)

    entries = is_due, np.arange(1, count + 1) / count, chunks
    shown, results = lax.scan(visit_if_due, shown, entries)
    return results, shown
