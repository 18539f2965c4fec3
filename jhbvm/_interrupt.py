"""Letting Ctrl-C through.

Compiled code cannot be stopped, so a long eager call runs in instalments. Python only waits for
each, and an interrupt abandons the one that is running.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import _progress

INSTALMENT = 0.5  # The seconds that a solve aims to run for between two pauses.
# What is to come may cost more than what has been timed.
_MOST_GROWTH = 64
# XLA runs a program on Python's own thread if it counts fewer operations than this in it, and it
# counts the body of a loop only once.
_LEAST_OPERATIONS = 1000


def finished(program: Callable[..., Any], *args: Any) -> Any:
    """Return `program(*args)` once it has run. Unlike reading an array, this wait can be
    interrupted."""
    arrays: list[Array] = []
    try:
        result = program(*args)
        arrays = jax.tree.leaves(result)[-1:]
        jax.block_until_ready(arrays)
        return result
    except KeyboardInterrupt:
        # While the result is in use, JAX does not wait for it when Python exits.
        threading.Thread(target=_hold, args=arrays, daemon=True).start()
        raise
    except jax.errors.JaxRuntimeError as error:
        if "KeyboardInterrupt" not in str(error):
            raise
        _progress.close_all()
        raise KeyboardInterrupt from None  # It arrived during a callback.


def _hold(*arrays: Any) -> None:
    while not all(x.is_ready() for x in arrays):
        time.sleep(0.1)


def filler(x: Array) -> Array:
    """Return one more result for a small program, which makes XLA run it on a thread of its own."""
    return jnp.sum(jnp.arange(_LEAST_OPERATIONS, dtype=x.dtype) ^ x)


def next_budget(budget: float, since: float, seconds: float = INSTALMENT) -> float:
    """Return the work that should take this many `seconds`, if `budget` was begun at the time
    `since`."""
    return max(1.0, budget * min(_MOST_GROWTH, seconds / (time.monotonic() - since + 1e-6)))


def aside(task: Callable[[], Any]) -> None:
    """Run `task` on another thread, and wait for it. If that is interrupted, Python still lets it
    finish before it exits, which XLA's compiler needs."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(task)
    pool.shutdown(wait=False)
    future.result()
