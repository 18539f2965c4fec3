"""What a sample does to y: its impulse, and then its jump."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.nan import call_guarded
from .._inspect.tables import Doubt, Overrun, doubt_about, reads_tables
from .._memory.clock import Tick
from .._trees import Tree
from .problem import Problem


def jumped(part: Tree, tick: Tick, y: Array) -> tuple[Array, Overrun | None]:
    """It is NaN if it rests on a value from past the end of a table. That read comes second."""
    if getattr(part, "impulses", None) is not None:
        y = jnp.where(tick.due, y + tick.row.impulse, y)
    if part.jump is None:
        return y, None
    after = lax.cond(tick.due, lambda: call_guarded(part.jump, tick.n, tick.t, y), lambda: y)
    if not reads_tables(part.jump):
        return after, None
    overrun = doubt_about(part.jump, (tick.n, tick.t), y, Doubt.none(y)).cause.only_if(tick.due)
    return jnp.where(overrun.happened, jnp.nan, after), overrun


def after_jumps(problem: Problem, ticks: Sequence[Tick], y: Array) -> Array:
    for index in problem.jumping:
        y, _ = jumped(problem.memory.parts[index], ticks[index], y)
    return y
