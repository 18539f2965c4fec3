"""Speed and memory, beside other solvers. By default each runs in float64, on one core."""

import os

import jax

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if CORES and "JHBVM_BENCH_ALL_CORES" not in os.environ:
    os.sched_setaffinity(0, CORES[:1])
jax.config.update("jax_enable_x64", True)
