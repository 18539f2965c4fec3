"""Moving the views that delays have of their stored steps. See `Delayed.view`."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from .._memory.base import Held, replaced
from .._status import Status
from .._trees import Tree
from .problem import Carry, Problem, failing


def viewed(problem: Problem, held: tuple[Held, ...]) -> tuple[Held, ...]:
    """From the start of their periods."""
    for i in problem.memory.having("view"):
        held = replaced(held, i, problem.memory.parts[i].looking_from(held[i], jnp.zeros(())))
    return held


def with_views(problem: Problem, carry: Carry, offset: Array) -> Carry:
    """From where the state is, in the period that starts at this `offset`."""
    for i, delay, t in _viewers(problem, carry, offset):
        carry = carry._replace(held=replaced(carry.held, i, delay.looking_from(carry.held[i], t)))
    return carry


def unless_out_of_view(problem: Problem, carry: Carry, offset: Array, wanted: Array) -> Carry:
    for i, delay, t in _viewers(problem, carry, offset):
        carry = failing(carry, wanted & delay.has_left_view(carry.held[i], t), Status.DELAY_FULL)
    return carry


def _viewers(problem: Problem, carry: Carry, offset: Array) -> Iterator[tuple[int, Tree, Array]]:
    """Each with its index, and the time since its latest sample."""
    for i in problem.memory.having("view"):
        since = carry.held[i].since
        since = offset if since is None else since
        yield i, problem.memory.parts[i], lax.stop_gradient(carry.offset - since)
