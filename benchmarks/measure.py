"""Find each solver's cheapest setting that is accurate enough, and time them in turns."""

import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from . import CORES
from .solvers import Family
from .workloads import Workload, reference

_LEAST_ROUNDS = 3


class Entry(NamedTuple):
    name: str
    error: float
    run: functools.partial
    compile_seconds: float = np.nan
    megabytes: float = np.nan  # The peak that XLA reserves for it.
    seconds: float = np.inf


def error_of(work: Workload, family: Family, setting: Any) -> float:
    rows = np.asarray(family.solve(setting, work.parameter))[..., -reference(work).shape[-2] :, :]
    return float(np.max(np.abs(rows - reference(work))))


def cheapest(work: Workload, family: Family) -> tuple[Any, float] | None:
    for setting in family.settings:
        if (error := error_of(work, family, setting)) <= work.error:
            return setting, error
    return None


def compiled(name: str, fn: Callable[..., Any], *args: Any, error: float = np.nan) -> Entry:
    jax.clear_caches()
    start = time.perf_counter()
    executable = jax.jit(fn).lower(*args).compile()
    seconds, memory = time.perf_counter() - start, executable.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes

    def run(*args: Any) -> Any:
        return jax.block_until_ready(executable(*args))

    return Entry(name, error, functools.partial(run, *jax.device_put(args)), seconds, size / 1e6)


def entries(
    work: Workload,
    families: Sequence[Family],
    transform: Callable[[Any], Any] = lambda solve: solve,
    argument: Any = None,
) -> list[Entry]:
    """`transform` turns a solve into what is timed, such as its gradient."""
    argument, found = work.parameter if argument is None else argument, []
    for family in families:
        if (choice := cheapest(work, family)) is None:
            continue
        name, fn = (
            f"{family.name} {choice[0]:.3g}",
            transform(functools.partial(family.solve, choice[0])),
        )
        if family.is_jax:
            found.append(compiled(name, fn, argument, error=choice[1]))
        else:
            found.append(Entry(name, choice[1], functools.partial(fn, argument)))
    return found


def race(*teams: Sequence[Entry], seconds: float = 3.0) -> list[Entry]:
    """The fastest of each team, by its best warm run. Taking turns shares out the noise."""
    runners = [entry for team in teams for entry in team]
    best = dict.fromkeys(runners, np.inf)
    start, rounds = time.perf_counter(), 0
    while rounds < _LEAST_ROUNDS or time.perf_counter() - start < seconds * len(teams):
        leaders = {entry: min(best[e] for e in team) for team in teams for entry in team}
        for entry in runners:
            if rounds < 2 or best[entry] < 2 * leaders[entry]:
                before = time.perf_counter()
                entry.run()
                best[entry] = min(best[entry], time.perf_counter() - before)
        rounds += 1
    fastest = [min(team, key=best.__getitem__) for team in teams]
    return [entry._replace(seconds=best[entry]) for entry in fastest]


def describe(entry: Entry) -> str:
    return (
        f"    {entry.name:<38} {entry.seconds * 1e3:>10.2f} ms   error {entry.error:<8.1e} "
        f"compile {entry.compile_seconds:>5.2f} s   memory {entry.megabytes:.3f} MB"
    )


def report(
    title: str, ratio: float, target: float | None, *shown: Entry, at_most: bool = False
) -> None:
    line = f"{title}: {ratio:.2f}×"
    if target is not None:
        verdict = "met" if (ratio <= target if at_most else ratio >= target) else "MISSED"
        line += f" (target {'≤' if at_most else '≥'} {target:g}×, {verdict})"
    print(line)
    print(*map(describe, shown), sep="\n", end="\n" * bool(shown), flush=True)


def in_fresh_process(module: str, *arguments: str, all_cores: bool = False) -> list[float]:
    """The numbers that another benchmark module prints."""
    environment = {**os.environ, **({"JHBVM_BENCH_ALL_CORES": "1"} if all_cores else {})}
    unpin = functools.partial(os.sched_setaffinity, 0, CORES) if CORES else None
    pinned = os.sched_getaffinity(0) if unpin else None
    if unpin:  # A child inherits the affinity of the thread that starts it.
        unpin()
    command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    if pinned:
        os.sched_setaffinity(0, pinned)
    return [float(word) for word in output.stdout.split()]
