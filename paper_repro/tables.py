"""Tables 1–4."""

from typing import NamedTuple

import numpy as np

from jhbvm import HBVM

from . import printed
from .claims import Claim, near
from .problems import PROBLEM_1, PROBLEM_2, PROBLEM_3, Problem


class Convergence(NamedTuple):
    problem: Problem
    printed: dict[tuple[int, int], list[float]]
    steps: int  # In a period, on the coarsest mesh.
    total_steps: int
    rounding: float


TABLES = {
    1: Convergence(PROBLEM_1, printed.TABLE_1, 20, 40, 2e-14),
    2: Convergence(PROBLEM_2, printed.TABLE_2, 2, 4, 2e-14),
    3: Convergence(PROBLEM_3, printed.TABLE_3, 31, 35, 2e-12),  # It starts beside a saddle.
}


def differences(table: Convergence, k: int, s: int) -> np.ndarray:
    """‖u(h/2) − u(h)‖∞ at the final time, as h is halved."""
    t1 = table.problem.period * table.total_steps / table.steps
    meshes = table.steps * 2 ** np.arange(len(table.printed[k, s]) + 1)
    ends = [table.problem.solve(t1, HBVM(k, s), steps, save="end").y1 for steps in meshes]
    return np.abs(np.diff(ends, axis=0)).max(axis=1)


def convergence(number: int) -> list[Claim]:
    table, claims = TABLES[number], []
    for (k, s), values in table.printed.items():
        ours = differences(table, k, s)
        for i, value in enumerate(values):
            h = table.problem.period / table.steps / 2**i
            order = f", order {np.log2(ours[i - 1] / ours[i]):.2f}" if i else ""
            last_digit = 10 ** (np.floor(np.log10(value)) - 4)
            subject = f"Table {number}: HBVM({k},{s}), h = {h:.6f}{order}"
            claims.append(near(subject, ours[i], value, last_digit + table.rounding, ".4e"))
    return claims


def locked_orbit() -> list[Claim]:
    """Where the orbit locks depends on rounding, so this restarts just before the first row."""
    claims = []
    for k, rows in printed.TABLE_4.items():
        problem = PROBLEM_3._replace(y0=printed.TABLE_4_RESTART[k])
        times = problem.period * (np.arange(len(rows)) + 1 / 31)
        ours = np.asarray(problem.solve(times[-1], HBVM(k, 2), 31, save=times).ys)
        for i, pair in enumerate(zip(ours, rows, strict=True)):
            holds = np.abs(pair[0] - pair[1]).max() <= (1e-9 if i < 2 else 3e-8)
            texts = (f"({q:.13f}, {p:.13f})" for q, p in pair)
            claims.append(Claim(f"Table 4: HBVM({k},2), row {i + 1}", *texts, bool(holds)))
    return claims
