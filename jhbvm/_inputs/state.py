"""What a solve starts from: an initial value, or the state in which an earlier one stopped."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._integrate.regrowth import Lost
from .._layout import Layout, as_arrays
from .._memory.protocol import Held
from .._switching.watch import Sides
from .._trees import Record, Tree, is_traced, static
from .times import Bookmark, first_bookmark


class State(Record):
    """Pass this as `y0` to continue a solve. Its fields are private."""

    y: Tree
    hidden: Array  # The rest of the flat state.
    remainder: Array
    held: tuple[Held, ...]
    instants: tuple[tuple[Array, Array], ...]  # Whether each latest sample is due, and its number.
    sides: Sides | None
    step_size: Array
    peak: Array
    lost: Lost | None
    has_newton: Array  # Whether its last period was taken by a program with Newton's iteration.
    bookmark: Bookmark | None
    switches: bytes = static()  # The kinds that `sides` belongs to.
    memory: str = static()  # The kind that `held` belongs to.


def check_state(y: Any, name: str) -> tuple[Tree, Layout]:
    """The user's state as arrays of floats, and its layout."""
    y = jax.tree.map(lambda x: float(x) if isinstance(x, int) else x, as_arrays(y, name))
    layout = Layout.of(y)
    if layout.size == 0:
        raise ValueError(f"{name} is empty: {y!r}. It must hold at least one number.")
    # A traced state fails at its first step instead.
    if not is_traced(y) and not all(np.all(np.isfinite(x)) for x in jax.tree.leaves(y)):
        raise ValueError(f"{name} must be finite, but is {y!r}. Check how it was computed.")
    return y, layout


def start_of(y0: Any, t0: Any) -> Bookmark:
    """A state knows its own time."""
    return y0.bookmark if isinstance(y0, State) and y0.bookmark else first_bookmark(t0)
