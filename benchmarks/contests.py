"""The batches that a GPU is measured on: one member of each, ours and diffrax's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jhbvm import HBVM

from . import solvers
from .workloads import Workload


class Contest(NamedTuple):
    ours: Callable[[Any], Any]
    theirs: Callable[[Any], Any]


def on_quartic(work: Workload) -> dict[str, Contest]:
    """With the cheapest settings that `make bench` finds for an error of 1e-9 at t = 100."""

    def final_q(family: solvers.Family, setting: float) -> Callable[[Any], Any]:
        return lambda alpha: family.solve(setting, alpha)[0, 0]

    values = {
        "Uniform": Contest(
            final_q(solvers.uniform(work, HBVM(8, 8)), 12),
            final_q(solvers.diffrax_fixed(work, "Dopri8"), 106),
        ),
        "Adaptive": Contest(
            final_q(solvers.adaptive(work), 1e-11),
            final_q(solvers.diffrax_adaptive(work, "Dopri8"), 1e-13),
        ),
    }
    return values | {f"{name}, gradient": Contest(*map(jax.grad, x)) for name, x in values.items()}
