"""How a solve ended, and what it cost."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The values of `Solution.status`. `Solution.message` gives each in words, with its remedy.

    >>> sol = jhbvm.solve(lambda t, y, z, args: y**2, 1.0, 2.0, memory=None, throw=False)
    >>> jhbvm.Status(int(sol.status)).name
    'STEP_TOO_SMALL'
    """

    OK = 0
    NON_FINITE = 1
    NOT_CONVERGED = 2
    STEP_TOO_SMALL = 3
    MAX_STEPS = 4
    MAX_PERIODS = 5
    NO_HELD_VALUE = 6
    INVALID_INPUT = 7
    TOLERANCE_TOO_SMALL = 8
    DELAY_FULL = 9
    RECORD_FULL = 10
    OUT_OF_BOUNDS = 11
    TIME_UNRESOLVED = 12
    SLIDING = 13
    EVENTS_ACCUMULATE = 14
    MAX_EVENTS = 15
    SAVE_FULL = 16
    INCONSISTENT = 17
    HIGH_INDEX = 18
    NO_CONSISTENT_STATE = 19
    ROUGH_WINDOW = 20
    INACCURATE = 21
    REGROWN = 22


class Stats(NamedTuple):
    """The work of a solve. Jacobians and derivatives are not counted among the evaluations of f."""

    steps: Array
    rejected: Array
    iterations: Array
    evaluations: Array
    factorisations: Array


def work(**counts: Array | int) -> Array:
    """Return the fields of `Stats` as one array, which a loop carries more cheaply. Each is 0 by
    default."""
    return jnp.stack([jnp.asarray(counts.get(name, 0), int) for name in Stats._fields])


def succeeded(status: Array) -> Array:
    """Return whether a status is OK."""
    return status == int(Status.OK)


def first_failure(*checks: tuple[Array | bool, Status | Array]) -> Array:
    """Return the status of the first (failed, status) pair that applies, or OK."""
    result = jnp.zeros((), int)
    for failed, status in reversed(checks):
        result = jnp.where(failed, int(status) if isinstance(status, Status) else status, result)
    return result


class Failure(NamedTuple):
    """A status that applies if something has `happened`."""

    happened: Array
    status: Status | Array
    figures: tuple[Array, Array] | None = None  # The numbers that its message quotes.
