"""What is held: the ways to say what z is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._layout import as_arrays, describe
from .._memory.clock import slack
from .._trees import is_traced, module_for
from . import checks


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Sampling:
    """The options that `Floor` and `Samples` share."""

    lags: int | tuple[int, ...] = 0
    history: Any = None
    at: Any = 0.0
    update: Callable[..., Any] | None = None
    init: Any = None
    jump: Callable[..., Any] | None = None
    latency: Any = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", _checked_lags(self.lags))
        is_late = latency_of(self) is not None
        _check_update(self, needs_no_update=is_late or getattr(self, "values", None) is not None)
        if is_late and self.init is None and self.update is not None:
            raise ValueError("With a latency and update, z is init at first. Pass init.")
        if self.history is not None and self.lags in (0, (0,)) and not is_late:
            raise ValueError("history has no use without lags. Pass lags too, or drop history.")
        if is_late and is_advanced(self):
            raise ValueError("latency cannot be combined with at. Drop one of them.")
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
        latency: The new z takes effect this long after its sample, and at most a period after.
            Until the first does, z is `init`, or else the history.
        max_periods: A bound on the number of periods, needed when the times are traced.

    >>> print(jhbvm.solve(lambda t, y, z, args: -z, 1.0, 0.3, memory=jhbvm.Floor(0.1)).ys)
    [1.    0.9   0.81  0.729]
    """

    period: Any = 1.0
    max_periods: int | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True)
class Samples(_Sampling):
    """Hold z = y(times[n]) until the next of `times`, which are sorted and start at t0.

    Times past t1 still bound their interval; if there is none, the last interval ends at t1. Equal
    times are samples in turn, and inf is padding. The options of `Floor` apply: `at` may give one
    number for each interval, and `history` is read at the spacing of the first.

    Args:
        values: A recorded input, with a row for each time. z is row n.
        impulses: Doses, with a row like y for each time. Row n is added to y, from n = 0.

    >>> memory = jhbvm.Samples([0.0, 0.3], values=[1.0, 2.0], impulses=[5.0, 10.0])
    >>> print(f"{jhbvm.solve(lambda t, y, z, args: z, 0.0, 1.0, memory=memory).y1:.6f}")
    16.700000
    """

    times: Any
    _: dataclasses.KW_ONLY
    values: Any = None
    impulses: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        count = len(spacing_of(self))
        for name in ("values", "impulses"):
            table = as_arrays(getattr(self, name), name)
            if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(table)):
                raise ValueError(
                    f"{name} needs one row for each of the {count} times, but is {describe(table)}."
                )
        if self.values is None:
            return
        if self.update is not None or self.lags != 0 or is_advanced(self):
            raise ValueError("values gives z, so it excludes update, lags and at. Drop those.")
        if latency_of(self) is not None and self.init is None:
            raise ValueError("With a latency and values, z is init at first. Pass init.")


@dataclasses.dataclass(frozen=True)
class Delay:
    """The continuous delay z = y(t − tau). Its samples are the multiples of tau after t0.

    `history` gives y before t0, as a value or a function of t, and is y0 by default.
    With `derivative=True`, z is y′(t − tau), for a neutral equation, and `history` is still that
    of y. `jump` and `max_periods` are as for `Floor`.

    >>> sol = jhbvm.solve(lambda t, y, z, args: -z, 1.0, 2.5, memory=jhbvm.Delay(1.0))
    >>> print(f"{48 * sol.y1:.6f}")
    -19.000000
    """

    tau: Any
    history: Any = None
    _: dataclasses.KW_ONLY
    jump: Callable[..., Any] | None = None
    max_periods: int | None = None
    derivative: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "derivative", checks.flag(self.derivative, "derivative"))
        _check_common(self)


@dataclasses.dataclass(frozen=True)
class Window:
    """The distributed delay z = ∫₀^tau kernel(u, args)·y(t − u) du.

    Its samples are the multiples of tau after t0. The kernel and the history must be smooth.

    Args:
        kernel: `kernel(u, args)` gives a real number, or one for each component. By default 1.
        history: y before t0, as a value or a function of t. By default y0.
        modes: How many waves stand for the kernel. If they are too few, the solve fails.
        max_periods: As for `Floor`.

    >>> sol = jhbvm.solve(lambda t, y, z, args: -2 * z, 1.0, 3.0, memory=jhbvm.Window(1.0))
    >>> print(f"{sol.y1:.8f}")
    0.08280703
    """

    tau: Any
    _: dataclasses.KW_ONLY
    kernel: Callable[..., Any] | None = None
    history: Any = None
    modes: int = 32
    max_periods: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "modes", checks.integer(self.modes, "modes", 2, 512))
        if self.kernel is not None:
            checks.function(self.kernel, "kernel", "u, args")
        _check_common(self)


@dataclasses.dataclass(frozen=True)
class Event:
    """Sample at t0, and then each time that the number `condition(t, y, z, args)` crosses zero.

    A crossing that a jump or an update causes does not count. Nor does a zero at t0 or just after
    an event. `update`, `init` and `jump` are as for `Floor`, so by default z is y at the event.

    Args:
        direction: 1 for upward crossings only, −1 for downward ones, and 0 for both.
        terminal: End the solve at the first crossing, after its jump and update.
        max_events: The most crossings in one solve. One more is a failure.

    >>> half = jhbvm.Event(lambda t, y, z, args: y - 0.5, terminal=True)
    >>> print(f"{jhbvm.solve(lambda t, y, z, args: -y, 1.0, 9.0, memory=half).t_end:.8f}")
    0.69314718
    """

    condition: Callable[..., Any]
    _: dataclasses.KW_ONLY
    direction: int = 0
    update: Callable[..., Any] | None = None
    init: Any = None
    jump: Callable[..., Any] | None = None
    terminal: bool = False
    max_events: int = 1024

    def __post_init__(self) -> None:
        checks.function(self.condition, "condition", "t, y, z, args")
        if is_traced(self.direction) or self.direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1, but is {self.direction!r}.")
        checks.flag(self.terminal, "terminal")
        object.__setattr__(self, "max_events", checks.integer(self.max_events, "max_events", 1))
        _check_update(self, needs_no_update=False)
        _check_jump(self)


AnyPart = Floor | Samples | Delay | Window | Event
AnyMemory = AnyPart | tuple[Any, ...] | list[Any] | dict[Any, Any] | None


def parts_of(memory: AnyMemory) -> tuple[list[Any], Any]:
    """Return each of the memories, in the order in which they act, and the structure that holds
    them."""
    parts, structure = jax.tree.flatten(memory)
    for part in parts:
        if not isinstance(part, AnyPart):
            raise TypeError(
                "memory must be Floor(…), Samples(…), Delay(…), Window(…), Event(…), a tuple or "
                f"dict of them, or None, but is {memory!r}."
            )
    if len(parts) > 1 and any(map(is_advanced, parts)):
        raise ValueError("at cannot be combined with several memories. Drop it, or keep only one.")
    return parts, structure


def clocks_of(memory: AnyMemory) -> list[Any]:
    """Return the memories whose samples are at fixed times."""
    return [part for part in parts_of(memory)[0] if not isinstance(part, Event)]


def with_max_periods(memory: AnyMemory, bound: Callable[[Any], int | None]) -> AnyMemory:
    """Return the memory with `bound(part)` for the `max_periods` of each part that has a period."""

    def bounded(part: Any) -> Any:
        is_periodic = isinstance(part, Floor | Delay | Window)
        return dataclasses.replace(part, max_periods=bound(part)) if is_periodic else part

    return jax.tree.map(bounded, memory)


def spacing_of(memory: Any) -> Any:
    """Return a memory's period, or its array of sample times."""
    if isinstance(memory, Samples):
        return checks.reals(memory.times, "times", 1)
    return checks.reals(getattr(memory, _name_of_period(memory)), _name_of_period(memory), 0)


def _name_of_period(memory: Any) -> str:
    return "period" if isinstance(memory, Floor) else "tau"


def at_of(memory: Any) -> Any:
    """Return a memory's `at`, which is 0 for one that has none."""
    ranks = (0, 1) if isinstance(memory, Samples) else (0,)
    return checks.reals(getattr(memory, "at", 0.0), "at", *ranks)


def is_advanced(memory: Any) -> bool:
    """Return whether a memory may read y later than at its sample."""
    at = at_of(memory)
    return is_traced(at) or bool(at.any())


def latency_of(memory: Any) -> Any:
    """Return a memory's latency, or None if that is sure to be 0."""
    latency = checks.reals(getattr(memory, "latency", 0.0), "latency", 0)
    return latency if is_traced(latency) or latency != 0 else None


def is_valid(memory: Any) -> Array | bool:
    """Check the times of a memory. See `checks.holds`."""
    spacing, at, latency = spacing_of(memory), at_of(memory), latency_of(memory)
    message = "at must be from 0 to 1, but is {}."
    valid = checks.holds(lambda at: (at >= 0) & (at <= 1), message, at)
    if isinstance(memory, Samples):
        valid &= _times_are_valid(spacing, at)
    else:
        message = f"{_name_of_period(memory)} must be positive and finite, but is {{}}."
        valid &= checks.holds(lambda p: (p > 0) & checks.is_finite(p), message, spacing)
    message = "latency must be from 0 to the time between samples, but is {}. Add lags for more."
    return valid & (latency is None or checks.holds(_fits, message, latency, spacing))


def _fits(latency: Any, spacing: Any) -> Any:
    """Return whether a latency is valid, and runs out by the next sample."""
    xp, eps = module_for(latency, spacing), max(map(checks.precision_of, (latency, spacing)))
    first, second = (spacing[:-1], spacing[1:]) if spacing.ndim else (0, spacing)
    is_within = (second == np.inf) | (first + latency <= second + slack(0, eps, second))
    return (latency >= 0) & checks.is_finite(latency) & xp.all(is_within)


def _times_are_valid(times: Any, at: Any) -> Array | bool:
    """Check the times of `Samples`, and that `at` has the right length. See `checks.holds`."""
    if len(times) == 0:
        raise ValueError("times is empty. It must hold at least t0.")
    if at.ndim and len(at) not in (len(times), len(times) - 1 or 1):
        raise ValueError(
            f"at has {len(at)} entries for {len(times)} times. Give one for each interval."
        )
    message = "times must be sorted, and finite but for any inf at the end, but are {}. Sort them."
    valid = checks.holds(lambda t: checks.is_finite(t[0]), message, times)
    return valid & checks.holds(lambda t: t[1:] >= t[:-1], message, times)


def _check_update(memory: Any, needs_no_update: bool) -> None:
    """Refuse an `update` with the wrong signature, or an `init` that nothing would use."""
    if memory.update is not None:
        checks.function(memory.update, "update", "n, t, y, z, args")
    elif memory.init is not None and not needs_no_update:
        raise ValueError("init is the z that update first sees. Pass update too, or drop init.")


def _check_jump(memory: Any) -> None:
    if getattr(memory, "jump", None) is not None:
        checks.function(memory.jump, "jump", "n, t, y, args")


def _check_common(memory: Any) -> None:
    """Check the options that every memory with a clock has."""
    is_valid(memory)
    _check_jump(memory)
    if callable(memory.history):
        checks.function(memory.history, "history", "t")
    if getattr(memory, "max_periods", None) is not None:
        count = checks.integer(memory.max_periods, "max_periods", 1)
        object.__setattr__(memory, "max_periods", count)


def _checked_lags(lags: Any) -> int | tuple[int, ...]:
    """Return the lags as a number or a tuple of them."""
    most = 100_000  # Every sample moves all the older ones.
    if not hasattr(lags, "__len__") or getattr(lags, "ndim", 1) == 0:
        return checks.integer(lags, "lags", 0, most)
    if len(lags) == 0:
        raise ValueError("lags is empty. Give at least one lag, or use memory=None.")
    return tuple(checks.integer(lag, "Each of lags", 0, most) for lag in lags)
