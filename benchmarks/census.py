"""What an H100 would do for one call of a function, counted on a machine that has none.

XLA compiles for the H100, which gives the cost of one trip of each loop. The CPU runs the same
jaxpr, which gives the number of trips. The bytes are an upper bound: an operation that touches a
slice is charged for the whole array.
"""

import collections
import functools
import itertools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

from jhbvm._accelerate.native import on_gpu
from jhbvm._inspect.walker import EachEquation, typed_inputs
from jhbvm._jax import bind, callee

# NVIDIA's figures for the H100 SXM, under XLA's names for them.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 85_049_802_752,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}
_NO_KERNEL = "after-all bitcast constant get-tuple-element opt-barrier parameter tuple".split()


class Counts(NamedTuple):
    kernels: float  # With copies, and calls of libraries.
    bytes: float
    waits: float  # By the host, for a flag that decides a loop or a branch.


def count(fn: Callable[..., Any], *args: Any) -> Counts:
    traced, trips = jax.make_jaxpr(fn)(*args), collections.Counter[str]()

    def tally(block: str) -> None:
        jax.debug.callback(functools.partial(trips.update, [block]))

    jax.block_until_ready(jax.jit(_labelled(traced, tally))(*args))
    jax.effects_barrier()
    return _add_up(_for_h100(_labelled(traced, lambda block: None), args), trips)


def _labelled(traced: Any, on_entry: Callable[[str], None]) -> Callable[..., Any]:
    """The jaxpr as a GPU gets it, with a name for each body of a loop and each branch."""
    numbers = itertools.count()

    def block(inner: Any, name: str) -> Any:
        def enter(*args: Any) -> Any:
            on_entry(name)
            return evaluate(inner, args)

        return jax.make_jaxpr(enter)(*inner.in_avals)

    def apply(equation: Any, xs: list[Any]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name == "native":
            lowered = on_gpu(params["jaxpr"], params["source"], params["vmaps"])
            return evaluate(jax.make_jaxpr(lowered)(*xs), xs)
        if call := callee(equation, xs):
            return evaluate(*call)
        if (key := {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}.get(name)) is None:
            return bind(equation, xs)
        label, inner = f"block{next(numbers)}", params[key] if name == "cond" else [params[key]]
        blocks = tuple(block(x, f"{label}.{i}") for i, x in enumerate(inner))
        with jax.named_scope(label):
            return bind(equation, xs, **{key: blocks if name == "cond" else blocks[0]})

    def evaluate(traced: Any, args: Any) -> list[Any]:
        return EachEquation(lambda _, e, xs: apply(e, typed_inputs(e, xs)))(traced, args)

    return lambda *args: evaluate(traced, args)


def _for_h100(fn: Callable[..., Any], args: Any) -> str:
    device = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{device}}}'
    (h100,) = get_topology_desc("", "cuda", topology="1x1x1", target_config=target).devices
    there = jax.sharding.SingleDeviceSharding(h100)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) for x in args]
    return jax.jit(fn).lower(*shapes).compile({"xla_gpu_autotune_level": 0}).as_text()


def _add_up(hlo: str, trips: collections.Counter[str]) -> Counts:
    hlo = re.sub(r"/\*.*?\*/", "", hlo)
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S))

    def cost(name: str, times: float) -> np.ndarray:
        total, sizes = np.zeros(3), {}
        for result, types, operation, operands, rest in re.findall(
            r"%(\S+) = (.+?) ([a-z-]+)\((.*?)\)(.*)", bodies[name]
        ):
            sizes[result] = _bytes_of(types)
            if inner := _inner_blocks(operation, rest, times, trips):
                total += sum(cost(*entry) for entry in inner[0]) + np.array([0, 0, inner[1]])
            elif operation not in _NO_KERNEL and not operation.endswith("-done"):
                moved = sum(sizes[x] for x in {result, *re.findall(r"%([^\s,]+)", operands)})
                total += [times, times * moved, 0]
        return total

    return Counts(*cost(re.findall(r"^ENTRY %(\S+)", hlo, re.M)[0], 1))


def _inner_blocks(operation: str, rest: str, times: float, trips: Any) -> Any:
    """For an operation that is run `times`: each of its blocks with its runs, and the waits."""
    names = re.findall(r"%([\w.-]+)", re.split("control-predecessors|metadata", rest)[0])
    labels = re.findall(r"block\d+", rest)
    if operation == "call":
        return [(names[0], times)], 0
    if operation == "conditional":
        branches = names[::-1] if "true_computation" in rest else names
        return [(x, trips[f"{labels[-1]}.{i}"]) for i, x in enumerate(branches)], times
    if operation != "while":
        return None
    test, body = names[:2]
    if known := re.search(r"known_trip_count\W+n\W+(\d+)", rest):
        return [(body, times * int(known[1]))], 0
    taken = trips[f"{labels[-1]}.0"]
    return [(body, taken), (test, taken + times)], taken + times


def _bytes_of(types: str) -> int:
    arrays = re.findall(r"[a-z]+(\d*)\w*\[([\d,]*)\]", types)
    counts = ((int(bits or 8), map(int, re.findall(r"\d+", shape))) for bits, shape in arrays)
    return sum(bits * math.prod(shape) // 8 for bits, shape in counts)
