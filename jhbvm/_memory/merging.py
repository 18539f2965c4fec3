"""Several clocks as one, whose samples are those of any of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from .._trees import module_for
from .clock import slack


def merged(own: Sequence[Any], origin: Any, eps: float) -> tuple[Any, Any]:
    """`own` has the times of each clock: its latest sample, and then those to come.

    The results have a row for each clock, and a column for each sample of the merged one: which of
    its own times is the latest there, and whether that time is there. Columns of padding follow.
    """
    xp = module_for(own, origin)
    running_max = np.maximum.accumulate if xp is np else lax.cummax
    offsets = [times - origin for times in own]
    ordered = xp.sort(xp.concatenate([x[1:] for x in offsets]))
    slots, total = [], len(ordered)
    for x in offsets:
        # Times that are the same but for rounding share a slot. Those of one clock take turns.
        first, turn = xp.searchsorted(ordered, _earliest(x[1:], origin, eps)), xp.arange(len(x) - 1)
        slot = running_max(first.astype(int) - turn) + turn
        slots.append(xp.where(x[1:] < np.inf, slot, total))
    is_used = xp.any(xp.stack([_count(xp, x, xp.arange(total))[1] for x in slots]), axis=0)
    used = xp.argsort(~is_used, stable=True)
    index, due = map(xp.stack, zip(*(_count(xp, x, used) for x in slots), strict=True))
    latest = xp.stack([x[:1] for x in offsets])
    is_latest = latest >= _earliest(latest.max(), origin, eps)
    return xp.pad(index, ((0, 0), (1, 0))), xp.concatenate([is_latest, due], axis=1)


def _earliest(offsets: Any, origin: Any, eps: float) -> Any:
    xp = module_for(offsets, origin)
    return offsets - slack(origin, eps, xp.where(offsets < np.inf, offsets, 0))


def _count(xp: Any, slots: Any, at: Any) -> tuple[Any, Any]:
    """How many of the slots are no later than each of `at`, and whether one is there."""
    count = xp.searchsorted(slots, at, side="right").astype(int)
    return count, count > xp.searchsorted(slots, at).astype(int)
