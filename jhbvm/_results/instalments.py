"""An eager solve pauses at a sample every so often, so that Ctrl-C can stop it.

Where it pauses changes no bit of the result.
"""

import time

import jax
import numpy as np

from .. import _interrupt
from .._driver.problem import Pause
from .._inputs.cache import Program
from .._trees import is_traced
from .assemble import Progress, Result

# About a second. A solve that goes on past it compiles once more, to start from where it paused.
_FIRST_EFFORT = 2.0**31
# Each instalment idles through the segments of the others, and copies what they have saved. These
# are the seconds that it must last, for each segment and each value, to make little of that.
_FOR_A_SEGMENT, _FOR_A_VALUE = 5e-7, 1e-7


def in_instalments(
    solve: Program, segments: int, earlier: Progress | None
) -> tuple[Result, Progress | None]:
    """The result, and where its last instalment began."""
    if is_traced((solve.arrays, earlier)):
        return solve(earlier, _pause(segments, np.inf)), earlier
    effort = _FIRST_EFFORT
    while True:
        began = time.monotonic()
        result = _interrupt.finished(solve, earlier, _pause(segments, effort))
        if result.is_finished:
            return result, earlier
        values = sum(x.size for x in jax.tree.leaves(result))
        seconds = max(_interrupt.INSTALMENT, _FOR_A_SEGMENT * segments, _FOR_A_VALUE * values)
        effort = _interrupt.next_budget(effort, began, seconds)
        if earlier is None:
            solve.prepare(result.progress, _pause(segments, effort))
        earlier = result.progress


def up_to(solve: Program, segments: int, earlier: Progress | None) -> Progress:
    """The progress once this many segments are complete."""
    return solve(earlier, _pause(segments, np.inf)).progress


def _pause(segments: int, effort: float) -> Pause:
    return Pause(np.asarray(segments), np.asarray(effort))
