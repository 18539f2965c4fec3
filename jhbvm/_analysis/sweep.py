"""`vmap` in chunks, spread over devices and machines."""

import functools
import math
import operator
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _interrupt
from .. import _progress as bars
from .. import _trees as trees
from .._inputs import checks
from .._inputs.cache import Keyed, Program, specialise
from .._inputs.sharding import as_gathered, plain_types
from .._jax import ShapedArray, Var, body_of, jaxprs_in_params
from .._layout import as_arrays, describe
from .._trees import Tree
from .devices import check_devices, home_of, moved_to, on_own_parts, split_of, spread

_GPU_MEMBERS, _USUAL_GPU_MEMORY = 2**20, 2**34
_PART_USED = 8  # XLA copies some values, and the user has others.


class Room(NamedTuple):
    """The most that one device takes at a time."""

    members: int
    bytes: int

    def chunk(self, bytes_for_each: int) -> int:
        return max(1, min(self.members, self.bytes // (bytes_for_each + 1)))


# A CPU wants a chunk that stays in its cache, and a GPU one that keeps all its cores busy.
CPU_ROOM = Room(members=256, bytes=2**28)


def room_on(device: Any) -> Room:
    """Return the room that a sweep may use on a device."""
    return CPU_ROOM if device.platform == "cpu" else gpu_room(device)


def gpu_room(device: Any) -> Room:
    """Return the room on a GPU. A device that is not one, or is not to hand, counts as a small
    GPU."""
    is_to_hand = device in jax.local_devices() and jax.process_count() == 1  # Hosts must agree.
    stats = is_to_hand and device.memory_stats()
    return Room(_GPU_MEMBERS, (stats or {}).get("bytes_limit", _USUAL_GPU_MEMORY) // _PART_USED)


def peak_bytes(traced: Any) -> int:
    """Return the most memory that a jaxpr's own values take at one time, with those inside its
    loops."""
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


def sweep(
    fn: Callable[[Any], Any],
    batch: Any,
    *,
    chunk: int | None = None,
    devices: Sequence[Any] | int | None = None,
    progress: bool = False,
) -> Any:
    """Return `jax.vmap(fn)(batch)`, computed in chunks and on every device.

    It is differentiable, and compiles again only if a shape, or what `fn` computes, has changed.
    Under `jax.distributed`, every process passes the whole batch and
    gets the whole result.

    Args:
        fn: A function of one member. It may return any pytree, a `Solution` too.
        batch: A pytree whose leaves have the members on their first axis.
        chunk: The most members that one device works on at a time. By default, what suits it.
        devices: A list of devices, or how many to use. By default, those that the batch is
            committed to, or else that of `jax.default_device`, or else all. A batch that is split
            over explicit axes stays as it is split.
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
    if devices is None and (split := split_of(batch)):
        on_one = functools.partial(sweep, fn, chunk=chunk, progress=progress)
        return on_own_parts(on_one, split)(batch)
    chosen = check_devices(devices, batch)
    home = home_of(chosen, batch)
    rooms = (room_on(home),) * 2 if home else (CPU_ROOM, gpu_room(jax.devices()[0]))
    options = chunk, rooms, chosen, bool(progress)
    with as_gathered(batch):
        keyed = Keyed.of(fn, operator.call, _member_of(batch))
    program = specialise(_sweep, keyed, moved_to(chosen, batch), *options, unchecked=False)
    # Hosts must all make the same calls, so they cannot each go by their own clock.
    if not trees.is_traced(batch) and checks.runs_at_once(()) and jax.process_count() == 1:
        return _in_instalments(program)
    return program(None).results


def _member_of(batch: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), plain_types(batch))


class _Swept(NamedTuple):
    """The results of a sweep, or of some of its rounds."""

    results: Tree
    # Only for some of the rounds:
    is_done: Array | None = None  # Whether each member has been run.
    rounds: Array | None = None  # How many rounds there are in all.
    filler: Array | None = None


def _in_instalments(program: Program) -> Tree:
    """Run a sweep a few rounds at a time, so that Ctrl-C can stop it. Returns its results."""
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
    keyed: Keyed,
    batch: Tree,
    chunk: int | None,
    rooms: tuple[Room, Room],
    devices: frozenset[Any] | None,
    progress: bool,
    between: Array | None,
) -> _Swept:
    """Run the rounds of a sweep `between` two numbers, or all of them. `rooms` are for a CPU and
    for any other platform, since which it is may be known only later."""
    fn, size = keyed.tree, jax.tree.leaves(batch)[0].shape[0]
    if jax.export.is_symbolic_dim(size):
        return _Swept(jax.vmap(fn)(batch))
    member = _member_of(batch)
    once = jax.jit(lambda member: fn(member))  # Traced for its size, and not again.
    if size == 0:
        return _Swept(trees.zeros(jax.eval_shape(once, member), 0), rounds=jnp.asarray(0))
    need, shards = peak_bytes(jax.make_jaxpr(once)(member)), len(devices) if devices else 1
    on_cpu, elsewhere = (-(-size // (shards * (chunk or room.chunk(need)))) for room in rooms)
    run: Callable[[Tree], Tree] = jax.vmap(once)
    # Reverse mode computes each chunk again, so as to keep the intermediate values of only one.
    run = jax.checkpoint(run, prevent_cse=False) if max(on_cpu, elsewhere) > 1 else run

    def in_rounds(rounds: int) -> Callable[[], _Swept]:
        return functools.partial(_in_rounds, run, batch, rounds, devices, progress, between)

    if on_cpu == elsewhere:
        return in_rounds(on_cpu)()
    return lax.platform_dependent(cpu=in_rounds(on_cpu), default=in_rounds(elsewhere))


def _in_rounds(
    fn: Callable[[Tree], Tree],
    batch: Tree,
    rounds: int,
    devices: frozenset[Any] | None,
    progress: bool,
    between: Array | None,
) -> _Swept:
    """Map fn over a batch in rounds, in each of which every device takes a chunk. If two numbers
    are given, only the rounds `between` them are run."""
    size, shards = len(jax.tree.leaves(batch)[0]), len(devices) if devices else 1
    width, numbers = -(-size // (shards * rounds)), jnp.arange(rounds)
    is_due = None if between is None else (between[0] <= numbers) & (numbers < between[1])
    run = functools.partial(_map_chunks, fn)
    shown = bars.open_bar("sweep", is_due is None or is_due[0])[None] if progress else None
    chunks = trees.in_chunks(batch, shards * rounds, width)
    results, shown = (run if devices is None else spread(run, devices))(chunks, shown, is_due)
    if progress:
        bars.close_bar(shown, is_due is None or is_due[-1])
    results = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)
    if between is None or is_due is None:
        return _Swept(results)
    is_done = jnp.tile(jnp.repeat(is_due, width), shards)[:size]
    return _Swept(results, is_done, jnp.asarray(rounds), _interrupt.filler(between[0]))


def _map_chunks(
    fn: Callable[[Tree], Tree], chunks: Tree, shown: Array | None, is_due: Array | None
) -> tuple[Tree, Tree]:
    """Scan fn over the chunks that are due. Returns its results, and the progress that has been
    shown."""
    count = len(jax.tree.leaves(chunks)[0])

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
