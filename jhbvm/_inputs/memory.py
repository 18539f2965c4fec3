"""What is held: the ways to say what z is."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from . import checks


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Sampling:
    lags: int | tuple[int, ...] = 0
    history: Any = None
    at: Any = 0.0
    update: Callable[..., Any] | None = None
    init: Any = None
    jump: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", _checked_lags(self.lags))
        if self.update is not None:
            checks.function(self.update, "update", "n, t, y, z, args")
        elif self.init is not None:
            raise ValueError("init is the z that update first sees. Pass update too, or drop init.")
        if self.history is not None and self.lags in (0, (0,)):
            raise ValueError("history has no use without lags. Pass lags too, or drop history.")
        _check_common(self)


@dataclasses.dataclass(frozen=True)
class Floor(_Sampling):
    """Hold z = y(t_n) from each sample time t_n = t0 + n·period until the next.

    The options act in this order: y jumps, it is read, the reading is lagged, and `update` sees it.

    Args:
        period: The time between samples.
        lags: Hold y(t_{n−lags}) instead. A tuple stacks several on a leading axis.
        history: The samples before t0, as a value or a function of t. By default y0.
        at: Read y at t_n + at·period, with 0 ≤ at ≤ 1. The value is found implicitly.
        update: `update(n, t, y, z, args)` gives the new z, any pytree, at each sample from n = 0.
        init: The z that `update` first sees.
        jump: `jump(n, t, y, args)` replaces y at each sample from n = 1.
        max_periods: A bound on the number of periods, needed when the times are traced.

    >>> print(jhbvm.solve(lambda t, y, z, args: -z, 1.0, 0.3, memory=jhbvm.Floor(0.1)).ys)
    [1.    0.9   0.81  0.729]
    """

    period: Any = 1.0
    max_periods: int | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True)
class Samples(_Sampling):
    """Hold z = y(times[n]) until the next of `times`, which increase from t0.

    Times past t1 still bound their interval; if there is none, the last interval ends at t1.
    The options are those of `Floor`. `at` may give one number for each interval, and `history`
    is read at the spacing of the first.

    >>> memory = jhbvm.Samples([0.0, 0.3])
    >>> print(f"{jhbvm.solve(lambda t, y, z, args: -z, 1.0, 1.0, memory=memory).y1:.6f}")
    0.210000
    """

    times: Any


@dataclasses.dataclass(frozen=True)
class Delay:
    """The continuous delay z = y(t − tau). Its samples are the multiples of tau after t0.

    `history` gives y before t0, as a value or a function of t, and is y0 by default.
    `jump` and `max_periods` are as for `Floor`.

    >>> sol = jhbvm.solve(lambda t, y, z, args: -z, 1.0, 2.5, memory=jhbvm.Delay(1.0))
    >>> print(f"{48 * sol.y1:.6f}")
    -19.000000
    """

    tau: Any
    history: Any = None
    _: dataclasses.KW_ONLY
    jump: Callable[..., Any] | None = None
    max_periods: int | None = None

    def __post_init__(self) -> None:
        _check_common(self)


Memory = Floor | Samples | Delay | None


def spacing_of(memory: Any) -> Any:
    """The period, or the array of sample times."""
    if isinstance(memory, Samples):
        return checks.reals(memory.times, "times", 1)
    name = "tau" if isinstance(memory, Delay) else "period"
    return checks.reals(getattr(memory, name), name, 0)


def at_of(memory: Any) -> Any:
    ranks = (0, 1) if isinstance(memory, Samples) else (0,)
    return checks.reals(getattr(memory, "at", 0.0), "at", *ranks)


def is_valid(memory: Any) -> Array | bool:
    """Raises for a wrong value that is known now."""
    spacing, at = spacing_of(memory), at_of(memory)
    message = "at must be from 0 to 1, but is {}."
    valid = checks.holds(lambda at: (at >= 0) & (at <= 1), message, at)
    if not isinstance(memory, Samples):
        name = "tau" if isinstance(memory, Delay) else "period"
        message = f"{name} must be positive and finite, but is {{}}."
        return valid & checks.holds(lambda p: (p > 0) & checks.is_finite(p), message, spacing)
    if len(spacing) == 0:
        raise ValueError("times is empty. It must hold at least t0.")
    if at.ndim and len(at) not in (len(spacing), len(spacing) - 1 or 1):
        raise ValueError(
            f"at has {len(at)} entries for {len(spacing)} times. Give one for each interval."
        )
    message = (
        "times must be finite and strictly increasing, but are {}. Sort them and drop repeats."
    )
    valid &= checks.holds(checks.is_finite, message, spacing)
    return valid & checks.holds(lambda t: t[1:] > t[:-1], message, spacing)


def _check_common(memory: Any) -> None:
    is_valid(memory)
    if memory.jump is not None:
        checks.function(memory.jump, "jump", "n, t, y, args")
    if callable(memory.history):
        checks.function(memory.history, "history", "t")
    if getattr(memory, "max_periods", None) is not None:
        count = checks.integer(memory.max_periods, "max_periods", 1)
        object.__setattr__(memory, "max_periods", count)


def _checked_lags(lags: Any) -> int | tuple[int, ...]:
    most = 100_000  # Every sample moves all the older ones.
    if not hasattr(lags, "__len__") or getattr(lags, "ndim", 1) == 0:
        return checks.integer(lags, "lags", 0, most)
    if len(lags) == 0:
        raise ValueError("lags is empty. Give at least one lag, or use memory=None.")
    return tuple(checks.integer(lag, "Each of lags", 0, most) for lag in lags)
