"""Progress bars, fed from compiled code. These are the only host callbacks in the library."""

import atexit
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from ._autodiff.control import only_if

_bars: list[tqdm] = []  # Compiled code outlives any one bar, so it finds the open one here.


def open_bar(label: str, wanted: Array | bool = True) -> Array:
    """Open a bar, and return the percentage shown, which is 0. Whatever uses that runs after the
    bar has opened."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise ValueError(
            "progress=True calls the host, for which JAX needs its CPU platform too. "
            "Set JAX_PLATFORMS=cuda,cpu, or leave progress off."
        ) from None

    def start(wanted: np.ndarray) -> np.ndarray:
        if wanted:
            close_all()
            _bars.append(tqdm(total=100, desc=label, unit="%"))
        return np.zeros((), np.int32)

    shape = jax.ShapeDtypeStruct((), np.int32)
    return jax.pure_callback(start, shape, wanted, vmap_method="sequential").astype(int)


def advance_bar(shown: Array, done: Array) -> Array:
    """Show the fraction `done`, calling the host only when the percentage changes."""
    percent = jnp.clip(100 * jax.lax.stop_gradient(done), 0, 100).astype(np.int32)

    def show(shown: Array) -> Array:
        shape = jax.ShapeDtypeStruct((), np.int32)
        return jax.pure_callback(_show, shape, percent, vmap_method="broadcast_all").astype(int)

    return only_if(percent.astype(int) > shown, show, shown)


def close_bar(shown: Array, wanted: Array | bool = True) -> None:
    """Close the bar, once the percentage `shown` has been computed."""
    jax.debug.callback(lambda _, wanted: close_all() if wanted else None, shown, wanted)


def show_time(span: Any, shown: Array, offset: Array) -> Array:
    """Move the bar on to this offset within the span, and return the percentage that it shows."""
    done = jnp.abs(offset) + span.clock.slack(offset) - jnp.abs(span.offset0)
    whole = jnp.abs(span.offset1 - span.offset0)
    return advance_bar(shown, done / jnp.where(whole == 0, 1, whole))


def show_step(span: Any, shown: Array, spare: int, segment: Any, end: Array, h: Array) -> Any:
    """Move the bar on to the end of a step. It is a rule for saving steps that saves none, and
    whose cursor is the percentage shown."""
    return show_time(span, shown, segment.offset + end * segment.length), None


def _show(percent: np.ndarray) -> np.ndarray:
    """Move the open bar on to the least percentage of a batch. This runs on the host."""
    for bar in _bars:
        bar.update(max(0, int(np.min(percent)) - bar.n))
    return np.asarray(percent)


@atexit.register  # An interrupted bar is otherwise closed too late, which can crash Python.
def close_all() -> None:
    """Close every bar that is still open."""
    while _bars:
        _bars.pop().close()
