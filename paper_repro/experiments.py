"""The long runs behind Figures 1–4, and what the paper says of them."""

import numpy as np

from jhbvm import HBVM, Delay, Solution

from .claims import Claim, near, within
from .problems import PROBLEM_1, PROBLEM_2, PROBLEM_3

SPECTRAL = (22, 20)
Runs = dict[tuple[int, int], Solution]


def quartic(k: int, s: int) -> Solution:
    return PROBLEM_1.solve(1e5, HBVM(k, s), 50, save="steps")


def pendulum(k: int, s: int) -> Solution:
    return PROBLEM_2.solve(500, HBVM(k, s), 2, save="steps")


def delayed_pendulum(k: int, s: int) -> Solution:
    return PROBLEM_2.solve(500, HBVM(k, s), 2, save="steps", memory=Delay(1.0))


def cassini(k: int, s: int) -> Solution:
    return PROBLEM_3.solve(2e5 * PROBLEM_3.period / 31, HBVM(k, s), 31, save="steps")


def quartic_claims(runs: Runs) -> list[Claim]:
    claims = []
    for (k, s), sol in runs.items():
        name, H = f"Figure 1: HBVM({k},{s}),", PROBLEM_1.energy(sol)
        changes = np.abs(np.diff(H))
        claims += [
            near(f"{name} least H", H.min(), 1, 5e-3, ".4f"),
            near(f"{name} largest H", H.max(), 14.29, 0.01, ".4f"),
            within(f"{name} least |ΔH|, about 2.6e-8", changes.min(), 1e-8, 5e-8),
            near(f"{name} largest |ΔH|", changes.max(), 8.0e-2, 1e-3, ".3g"),
        ]
        if last := {(2, 2): 13.22082, (10, 2): 13.22085}.get((k, s)):
            claims.append(near(f"{name} last H", H[-1], last, 1e-5, ".5f"))
    return claims


def rotations(sol: Solution) -> int:
    """How often the pendulum goes over the top."""
    return int(np.abs(np.diff(np.round(np.asarray(sol.ys[:, 0]) / (2 * np.pi)))).sum())


def pendulum_claims(held: Runs, delayed: Runs) -> list[Claim]:
    gauss, conserving = (PROBLEM_2.energy(held[k, 2]) for k in (2, 10))
    errors = [relative_error(held, k).max() for k in (2, 10)]
    return [
        near("Figure 2: HBVM(2,2), rotations", rotations(held[2, 2]), 3, 0),
        near("Figure 2: HBVM(2,2), largest H", gauss.max(), 1.000267162, 1e-9),
        near("Figure 2: HBVM(10,2), rotations", rotations(held[10, 2]), 0, 0),
        within("Figure 2: HBVM(10,2), largest H", conserving.max(), 0, 1),
        near("Figure 2: HBVM(2,2), rotations with the delay", rotations(delayed[2, 2]), 2, 0),
        near("Figure 2: HBVM(10,2), rotations with the delay", rotations(delayed[10, 2]), 0, 0),
        within("Figure 3: error in H of (10,2) over that of (2,2)", errors[1] / errors[0], 0, 0.1),
    ]


def relative_error(held: Runs, k: int) -> np.ndarray:
    return np.abs(PROBLEM_2.energy(held[k, 2]) / PROBLEM_2.energy(held[SPECTRAL]) - 1)


def cassini_claims(runs: Runs) -> list[Claim]:
    claims = []
    for (k, s), sol in runs.items():
        name, ys = f"Figure 4: HBVM({k},{s}),", np.asarray(sol.ys)
        gaps = np.abs(ys[31:] - ys[:-31]).max(axis=1)
        if k == 2:
            least = gaps[: len(gaps) // 31 * 31].reshape(-1, 31).max(axis=1).min()
            claims.append(within(f"{name} least change in 31 steps", least, 1e-5, np.inf))
            continue
        claims.append(within(f"{name} last change in 31 steps", gaps[-620:].max(), 0, 1e-7))
        if (k, s) == SPECTRAL:  # The paper gives no range for its reference.
            continue
        H = np.abs(PROBLEM_3.energy(sol)[-620:])
        claims += [
            within(f"{name} least |H| when locked", H.min(), 0.0225, 0.027),
            within(f"{name} largest |H| when locked", H.max(), 0.0225, 0.027),
        ]
    return claims
