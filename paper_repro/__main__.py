"""Print our values beside the paper's, save the figures, and exit with 1 on any mismatch."""

import argparse
import pathlib
import sys
from collections.abc import Callable, Iterator

import jax
from tqdm import tqdm

from jhbvm import Solution

from . import experiments, tables
from .claims import Claim
from .experiments import SPECTRAL, Runs


def _run(experiment: Callable[[int, int], Solution], *orders: int) -> Runs:
    methods = [*((k, 2) for k in orders), SPECTRAL]
    return {m: experiment(*m) for m in tqdm(methods, experiment.__name__, leave=False)}


def table_claims() -> Iterator[Claim]:
    for number in tqdm(tables.TABLES, "tables", leave=False):
        yield from tables.convergence(number)
    yield from tables.locked_orbit()


def figure_claims(folder: pathlib.Path) -> Iterator[Claim]:
    from . import figures  # Only they need matplotlib.

    folder.mkdir(parents=True, exist_ok=True)
    runs = _run(experiments.quartic, 2, 10)
    figures.figure_1(runs).savefig(folder / "figure_1.png", dpi=90)
    yield from experiments.quartic_claims(runs)
    held, delayed = _run(experiments.pendulum, 2, 10), _run(experiments.delayed_pendulum, 2, 10)
    figures.figure_2(held, delayed).savefig(folder / "figure_2.png", dpi=90)
    figures.figure_3(held).savefig(folder / "figure_3.png", dpi=90)
    yield from experiments.pendulum_claims(held, delayed)
    runs = _run(experiments.cassini, 2, 4, 10)
    figures.figure_4(runs).savefig(folder / "figure_4.png", dpi=90)
    yield from experiments.cassini_claims(runs)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m paper_repro", description=__doc__)
    parser.add_argument("--tables", action="store_true", help="skip the figures")
    parser.add_argument("--out", type=pathlib.Path, default=pathlib.Path("output"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{'':<52} {'ours':>38} {'the paper':>38}")
    verdicts = []
    for claims in [table_claims(), *([] if options.tables else [figure_claims(options.out)])]:
        for claim in claims:
            tqdm.write(str(claim))
            verdicts.append(claim.holds)
    print(f"{sum(verdicts)} of {len(verdicts)} agree.")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
