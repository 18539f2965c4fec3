"""Kernels, bytes and waits on an H100, counted with no GPU: `make gpu-counts`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import contests
from .census import Counts, count
from .workloads import QUARTIC

MEMBERS = 4096
_UNIFORM_TARGET = Counts(kernels=600, bytes=60e3, waits=36)


def for_a_period(member: Callable[[Any], Any]) -> Counts:
    kernels, moved, waits = count(jax.vmap(member), np.linspace(0.009, 0.011, MEMBERS))
    return Counts(*np.array([kernels, moved / MEMBERS, waits]) / QUARTIC.periods)


def show(title: str, counts: Counts, note: str = "") -> None:
    numbers = f"{counts.kernels:>9,.0f}{counts.bytes / 1e3:>18,.1f}{counts.waits:>9,.1f}"
    print(f"{title:<30}{numbers}   {note}".rstrip(), flush=True)


if __name__ == "__main__":
    print(f"JAX {jax.__version__}. One period of quartic, with {MEMBERS} members.")
    print(f"{'':<30}{'kernels':>9}{'kB for a member':>18}{'waits':>9}")
    for name, contest in contests.on_quartic(QUARTIC).items():
        ours, theirs = map(for_a_period, contest)
        fifth = Counts(theirs.kernels / 5, theirs.bytes / 5, np.inf)
        is_met = np.less_equal(ours, _UNIFORM_TARGET if name == "Uniform" else fifth).all()
        show(name, ours, "target met" if is_met else "target MISSED")
        show("    diffrax Dopri8", theirs)
