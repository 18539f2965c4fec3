"""Time against error as the tolerance falls: `python -m benchmarks.work_precision [picture]`."""

import functools
import sys

import numpy as np
from matplotlib import pyplot

from . import solvers
from .measure import Entry, compiled, error_of, race
from .workloads import QUARTIC, Workload

TOLERANCES = 10.0 ** -np.arange(4, 14)


def curve(work: Workload, family: solvers.Family) -> list[tuple[float, float]]:
    points = []
    for tolerance in TOLERANCES:
        solve = functools.partial(family.solve, tolerance)  # Known, since it sets our order.
        run = functools.partial(solve, work.parameter)
        run = compiled(family.name, solve, work.parameter).run if family.is_jax else run
        (entry,) = race([Entry(family.name, error_of(work, family, tolerance), run)], seconds=0.3)
        points.append((entry.error, 1e3 * entry.seconds))
    return points


if __name__ == "__main__":
    families = {
        "jhbvm, default method": solvers.adaptive(QUARTIC),
        "diffrax Dopri8": solvers.diffrax_adaptive(QUARTIC, "Dopri8"),
        "diffrax Tsit5": solvers.diffrax_adaptive(QUARTIC, "Tsit5"),
        "SciPy DOP853": solvers.scipy(QUARTIC, "DOP853"),
    }
    figure, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    for label, family in families.items():
        ax.loglog(*zip(*curve(QUARTIC, family), strict=True), "o-", label=label, markersize=4)
    ax.set(
        xlabel="error at t = 100", ylabel="time (ms)", title="Problem 1, tolerances 1e-4 to 1e-13"
    )
    ax.legend()
    figure.savefig(sys.argv[1] if sys.argv[1:] else "work_precision.png", dpi=110)
