"""The batches that a GPU is measured on: one member of each, ours and diffrax's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax

from jhbvm import HBVM

from . import solvers
from .workloads import Workload


class Contest(NamedTuple):
    ours: Callable[[Any], Any]
    theirs: Callable[[Any], Any]


def on_quartic(work: Workload) -> dict[str, Contest]:
    """With the cheapest settings that `make bench` finds for an error of 1e-9 at t = 100."""

    def fixed(alpha: Any) -> Any:
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=107)
        return solvers.restarted(work, "Dopri8", alpha, dt0=1 / 106, max_steps=107, adjoint=adjoint)

    def final_q(solve: Callable[..., Any], *setting: Any) -> Callable[[Any], Any]:
        return lambda alpha: solve(*setting, alpha)[0, 0]

    values = {
        "Uniform": Contest(final_q(solvers.uniform(work, HBVM(8, 8)).solve, 12), final_q(fixed)),
        "Adaptive": Contest(
            final_q(solvers.adaptive(work).solve, 1e-11),
            final_q(solvers.diffrax_adaptive(work, "Dopri8").solve, 1e-13),
        ),
    }
    return values | {f"{name}, gradient": Contest(*map(jax.grad, x)) for name, x in values.items()}
