"""The times to which several delays carry the kink that y has at t0.

They are the sums Σ nᵢτᵢ. Each delay in such a sum makes y one order smoother there, unless it is
neutral. The multiples of one τ are samples, and are left out.
"""

import itertools
import math
from typing import Any

import numpy as np

from .._memory.clock import Breaks, slack
from .._trees import is_traced, module_for
from . import checks
from .clocks import GivenTimes, periods_within
from .memory import Delay, Window

_MOST_SMOOTHED = 256  # With many delays, the breaks of the highest orders are left to the mesh.
_MOST_BREAKS = 2**16


def breaks_of(
    clocks: list[Any], given: GivenTimes, fixed: GivenTimes, live: GivenTimes, eps: float, s: int
) -> tuple[Breaks | None, int, Any]:
    """Return the breaks, how many may lie in the span, and whether that is all of them. `fixed` has
    the values of the times, on the host if they are known, and `live` has their derivatives."""
    lags = _distinct(clocks, given.spacings)
    if len(lags) < 2 or _are_multiples([given.spacings[i] for i in lags], eps):
        return None, 0, True
    neutral = [i for i, is_neutral in lags.items() if is_neutral]
    order = [i for i in lags if i not in neutral] + neutral
    counts, smoothings, is_complete = _counts(clocks, given, fixed, order, len(neutral), s)

    def sums(times: GivenTimes) -> Any:
        return _sums(counts, [times.spacings[i] for i in order])

    is_sum = (counts > 0).sum(axis=1) > 1
    breaks = Breaks(module_for(live, counts).where(is_sum, sums(live), -1), smoothings)
    if is_traced(fixed):
        return breaks, len(counts) if neutral else int(is_sum.sum()), is_complete
    t = fixed.origin + sums(fixed)
    # With one to spare, so that a solve in parts is cut in the same way as the whole.
    return breaks, 1 + int(np.sum(is_sum & (t > fixed.t0) & (t < fixed.t1))), is_complete


def _sums(counts: Any, taus: list[Any]) -> Any:
    xp = module_for(counts, taus)
    return (xp.asarray(counts, float) * xp.stack(taus)[None]).sum(axis=1)


def _distinct(clocks: list[Any], taus: tuple[Any, ...]) -> dict[int, bool]:
    """Return, for the first clock with each τ, whether any delay with that τ is neutral."""

    def are_same(a: Any, b: Any) -> bool:
        return a is b or (not is_traced((a, b)) and a == b)

    lags: dict[int, bool] = {}
    for i, clock in enumerate(clocks):
        if isinstance(clock, Delay | Window):
            first = next((j for j in lags if are_same(taus[i], taus[j])), i)
            lags[first] = lags.get(first, False) or getattr(clock, "derivative", False)
    return lags


def _are_multiples(taus: list[Any], eps: float) -> bool:
    """Return whether all the delays are multiples of the shortest, whose samples are then all the
    breaks."""
    if is_traced(taus):
        return False
    return all(abs(x - min(taus) * np.round(x / min(taus))) <= slack(0, eps, x) / 4 for x in taus)


def _counts(
    clocks: list[Any], given: GivenTimes, fixed: GivenTimes, order: list[int], neutral: int, s: int
) -> tuple[Any, np.ndarray, Any]:
    """Return a row of the nᵢ for each break, with the neutral delays last. Then return how many
    orders smoother y is at each, and whether none is missing."""
    xp, retarded = module_for(fixed), len(order) - neutral
    counts, taus = _smoothed(retarded, s), [fixed.spacings[i] for i in order]
    smoothings, is_complete = counts.sum(axis=1), True
    offset0, offset1 = fixed.t0 - fixed.origin, fixed.t1 - fixed.origin
    for column in range(retarded, len(order)):
        tau, first = taus[column], xp.zeros(len(counts), int)
        if column == len(order) - 1:  # Its multiples from before t0 can be skipped.
            so_far = _sums(counts, taus[:column])
            first, reach = xp.maximum((offset0 - so_far) // tau, 0).astype(int), offset1 - offset0
        else:
            reach = offset1
        length = 2 + (int(reach / tau) if xp is np else _most_periods(clocks, given, order[column]))
        is_complete &= (offset0 == 0) | (reach <= length * tau)
        if len(counts) * length > _MOST_BREAKS:
            raise ValueError(
                f"These neutral delays make over {_MOST_BREAKS:,} breaks, which is the limit. "
                "Shorten the span, or make the delays multiples of the shortest."
            )
        own = (first[:, None] + xp.arange(length)[None]).reshape(-1, 1)
        counts, smoothings = xp.hstack([counts.repeat(length, 0), own]), smoothings.repeat(length)
    return counts, smoothings, is_complete


def _most_periods(clocks: list[Any], given: GivenTimes, index: int) -> int:
    """Return a bound on the periods of one delay when some times are traced. Its own may still be
    known."""
    own = [checks.known(x) for x in (given.origin, given.t1, given.spacings[index])]
    origin, t1, tau = (math.nan if x is None else float(x) for x in own)
    count = (t1 - origin) / tau
    return periods_within(clocks[index], None if math.isnan(count) else int(count) + 1)


def _smoothed(delays: int, s: int) -> np.ndarray:
    """Return the rows of nᵢ that the method can feel. Its order is 2s, but a stored polynomial is
    good only to s + 1."""
    depth = min(2 * s, s + 2)
    while depth > 2 and math.comb(delays + depth, depth) > _MOST_SMOOTHED:
        depth -= 1
    choices = (
        choice
        for total in range(depth + 1)
        for choice in itertools.combinations_with_replacement(range(delays), total)
    )
    return np.array([[choice.count(i) for i in range(delays)] for choice in choices], int)
