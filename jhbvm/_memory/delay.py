"""`Delay`: the period is τ, and a sample is the whole of the last period's polynomials.

When another memory acts or f jumps, y jumps or kinks, and one delay later so does z. These *echoes*
are looked up by comparisons, so they are switches of f, and steps land on them.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _trees as trees
from .._autodiff.loop import add_row
from .._autodiff.rules import with_jvp
from .._integrate.buffers import Buffer, EveryStep, StepsAfterJumps, empty_buffer
from .._method.linalg import eps_of, eps_of_time
from .._method.method import Method
from .._method.polynomial import Piece, slope_at, state_at
from .._status import Failure, Status
from .._trees import Tree, read_row, static, zeros
from .clock import Clock, Instant, Interval
from .protocol import THROUGHOUT, Held, Keeping, Memory, Reading, flat_history

_MOST_ECHOES = 2**12 - 2


class Echoes(NamedTuple):
    """The times at which y jumped or kinked, counted from a sample of the delay."""

    lag: Array  # 0, with the derivatives of how much later another memory acted at that sample.
    present: Buffer  # The times in this period.
    past: Array  # The times in the last two periods, as sorted rows that are padded with ±inf.

    @classmethod
    def none(cls) -> "Echoes":
        present = Buffer(jnp.zeros((), int), _only(jnp.zeros(_MOST_ECHOES + 1)))
        return cls(jnp.zeros(()), present, jnp.stack([_padded(present)] * 2))

    def noting(self, t: Array, wanted: Array) -> "Echoes":
        cursor, rows = self.present
        rows = add_row(rows, cursor, _only(t), wanted)
        return self._replace(present=Buffer(cursor + wanted.astype(int), rows))

    def meet(self, length: Array, near: Array, counts_start: Array) -> Array:
        """Return whether two echoes in this period are at one time, or one is at an end of the
        period."""
        times = _padded(self.present)[1:]
        times = jnp.where(counts_start | (times > near), times, jnp.nan)
        gaps = jnp.stack([jnp.diff(times, prepend=0.0), length - times])
        return jnp.any(jnp.abs(gaps) <= near)

    def at_sample(self) -> "Echoes":
        past = jnp.stack([_padded(self.present), self.past[0]])
        return self._replace(present=zeros(self.present), past=past)


def _only(t: Array) -> Piece:
    return Piece._make([None] * len(Piece._fields))._replace(t=t)


def _padded(buffer: Buffer) -> Array:
    times = jnp.where(jnp.arange(_MOST_ECHOES + 1) < buffer.cursor, buffer.rows.t, jnp.inf)
    return jnp.append(-jnp.inf, times)


def latest_echo(times: Array, t: Array) -> Array:
    """Return the index of the latest of the sorted `times` up to t. Their number is a power of
    two."""

    def halve(index: Array, stride: Array) -> tuple[Array, None]:
        return jnp.where(read_row(times, index + stride) <= t, index + stride, index), None

    strides = len(times) >> jnp.arange(1, len(times).bit_length())
    return lax.scan(halve, jnp.zeros((), int), strides)[0]


def echoes_around(times: Array, t: Array) -> tuple[Array, Array]:
    """Return the echoes before and after t, each moved inwards by more than its rounding."""
    index, inwards = latest_echo(times, t), eps_of_time() ** 0.7
    return read_row(times, index) * (1 + inwards), read_row(times, index + 1) * (1 - inwards)


class _View(NamedTuple):
    """The part of the last period that one segment reads. Reverse mode keeps only that."""

    steps: Buffer
    echoes: Array | None


class StoredSteps(Held):
    """The steps of two periods. Its `z` keeps y0, which is the default history."""

    past: Buffer
    present: Buffer
    n: Array  # The number of its latest sample.
    since: Array | None  # The offset of that sample, unless this is the only memory.
    echoes: Echoes | None = None  # It is None unless y may jump or kink between its samples.
    view: _View | None = None


class Delayed(Memory[StoredSteps]):
    """Once flat, its `history` takes the time since t0 and y0, and gives y one delay earlier."""

    capacity: int = static()  # The room for the steps of one period.
    is_alone: bool = static()
    derivative: bool = static(default=False)
    view: int | None = static(default=None)  # If given, a segment reads at most so many steps.

    reads_steps = True

    def start(self, method: Method, first: Interval, y0: Array) -> tuple[Self, StoredSteps]:
        at, start = flat_history(self.history, self.layout), first.start - first.length
        y0 = y0[: self.layout.shown]
        history = method.tuning.trace(lambda t, y0: at(start + t, y0)[: y0.size], first.start, y0)
        buffer, n = empty_buffer(self.capacity, y0, method.basis.s), jnp.zeros((), int)
        since = None if self.is_alone else jnp.zeros(())
        return self._replace(history=history), StoredSteps(y0, buffer, buffer, n, since)

    def describe(self, method: Method) -> str:
        return f"Delay and s={method.basis.s}"

    def stored(self, held: StoredSteps) -> StoredSteps:
        return held._replace(view=None)

    def resumed(self, stored: StoredSteps, fresh: StoredSteps) -> StoredSteps:
        """Return the stored steps, with echoes only if this solve needs them. Its f may have other
        switches."""
        return stored._replace(echoes=fresh.echoes and (stored.echoes or fresh.echoes))

    def source(self, held: StoredSteps, offset: Array, within: Tree = THROUGHOUT) -> Partial:
        lead = None if held.since is None else offset - held.since
        past = held.view or (held.past, held.echoes and held.echoes.past)
        pieces = *past, within if self.derivative else None
        return Partial(Delayed._value, self._replace(jump=None), held.z, held.n == 0, lead, *pieces)

    @property
    def is_neutral(self) -> bool:
        return self.derivative

    def starts_with_jump(self, held: StoredSteps) -> Array:
        gap = jnp.abs(self.history(self.spacing, held.z) - held.z)
        return jnp.any(gap > eps_of(gap) ** 0.75 * jnp.max(jnp.abs(held.z)))

    def time_of_sample(self, held: StoredSteps, instant: Instant) -> Array:
        return instant.offset if held.echoes is None else instant.offset + held.echoes.lag

    def hearing(self, held: StoredSteps, offset: Array, wanted: Array) -> StoredSteps:
        if held.echoes is None or held.since is None:
            return held
        return held._replace(echoes=held.echoes.noting(offset - held.since, wanted))

    def lacks_derivative(self, held: StoredSteps, instant: Instant, clock: Clock) -> Array | None:
        """Return whether y′ jumped twice at one time, for a neutral delay. That keeps nothing of
        what lay between, so its echo is a single jump, which cannot follow both if they move
        apart."""
        if held.echoes is None or not self.derivative:
            return None
        echoes, since, instant, clock = lax.stop_gradient((held.echoes, held.since, instant, clock))
        length = clock.period if since is None else instant.offset - since
        # Everything is sampled at t0, and stays together there.
        have_met = echoes.meet(length, 2 * clock.slack(instant.offset), instant.n > 1)
        return instant.due & have_met & (instant.n > 0)

    def sample(self, held: StoredSteps, reading: Reading) -> StoredSteps:
        """Turn the present period into the past one. What another memory does at this sample is
        echoed at the next."""
        echoes = None if held.echoes is None else held.echoes.at_sample()
        if echoes is not None and not self.derivative:
            echoes = echoes._replace(lag=reading.lag)
        since = None if self.is_alone else reading.instant.offset
        new = held._replace(
            past=held.present,
            present=zeros(held.present),
            n=reading.instant.n,
            since=since,
            echoes=echoes,
        )
        return new if held.view is None else self._looking_from(new, jnp.zeros(()))

    def opened(self, held: StoredSteps, offset: Array, now: Array) -> StoredSteps:
        return held if self.view is None else self._looking_from(held, _elapsed(held, offset, now))

    def keeping(self, held: StoredSteps, offset: Array) -> dict[str, Keeping]:
        lead = None if held.since is None else offset - held.since
        steps = {"steps": Keeping(held.present, EveryStep(), lead)}
        if held.echoes is None:
            return steps
        return steps | {"echoes": Keeping(held.echoes.present, StepsAfterJumps(), lead)}

    def closed(
        self, held: StoredSteps, buffers: dict[str, Buffer], offset: Array, now: Array
    ) -> tuple[StoredSteps, Failure]:
        is_full = jnp.stack([x.cursor > x.spare for x in buffers.values()]).any()
        if held.view is not None:  # The segment may have read on past the end of its view.
            seen, t = held.view.steps, _elapsed(held, offset, now)
            is_full |= (seen.cursor > seen.spare + 1) & (t >= seen.rows.t[-1])
        echoes = held.echoes and held.echoes._replace(present=buffers["echoes"])
        held = held._replace(present=buffers["steps"], echoes=echoes)
        return held, Failure(is_full, Status.DELAY_FULL)

    def _looking_from(self, held: StoredSteps, t: Array) -> StoredSteps:
        """Return `held` with a view of what it reads from t on, counted from its latest sample."""
        assert self.view is not None
        past, size, echoes = held.past, self.view, None

        def part(rows: Array, row: Array) -> Array:
            return lax.dynamic_slice_in_dim(rows, row, min(size, len(rows)))

        first = jnp.clip(_row_at(past.rows.t, past.cursor, t, []) - 1, 0, past.spare + 1 - size)
        steps = Buffer(past.cursor - first, jax.tree.map(lambda x: part(x, first), past.rows))
        if held.echoes is not None:
            echoes = jnp.stack(
                [part(x, jnp.maximum(latest_echo(x, t) - 1, 0)) for x in held.echoes.past]
            )
        return held._replace(view=_View(steps, echoes))

    def read(self, piece: Piece, t: Array) -> Array:
        return (slope_at if self.derivative else state_at)(piece, t)

    def _value(
        self,
        y0: Array,
        is_first: Array,
        lead: Array | None,
        past: Buffer,
        echoes: Array | None,
        within: Tree,
        t: Array,
    ) -> Tree:
        t = t if lead is None else t + lead
        # Where z jumps, a step must read its own side, even past a switch that is locked.
        bounds = [] if within is None else [[x if lead is None else x + lead for x in within]]
        bounds += [] if echoes is None else [[*echoes_around(times, t)] for times in echoes]
        count = jnp.minimum(past.cursor, past.spare + 1)
        piece = trees.read_row(past.rows, _row_at(past.rows.t, count, t, bounds))
        computed = self.read(piece, t)
        return self.layout.unflatten(jnp.where(is_first, self._before_t0(t, y0), computed))

    def _before_t0(self, t: Array, y0: Array) -> Array:
        if not self.derivative:
            return self.history(t, y0)
        return jax.jvp(lambda t: self.history(t, y0), (t,), (jnp.ones_like(t),))[1]


def _elapsed(held: StoredSteps, offset: Array, now: Array) -> Array:
    """Return the time since its latest sample. If it is alone, that was at `offset`."""
    return lax.stop_gradient(now - (offset if held.since is None else held.since))


def _row_at(starts: Array, count: Array, t: Array, bounds: list[Tree]) -> Array:
    """Return the row of the piece that holds t, once t is clipped to each of the `bounds` in
    turn."""

    def search(args: Tree) -> Array:
        starts, count, t, bounds = args
        for low, high in bounds:
            t = jnp.clip(t, low, high)

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) >> 1
            is_before = trees.read_row(starts, middle) <= t
            return trees.choose(is_before, (middle, ends[1]), (ends[0], middle))

        return lax.while_loop(lambda x: x[1] - x[0] > 1, halve, (jnp.zeros_like(count), count))[0]

    # Within a function that has its own rule, comparisons do not count as switches of f.
    args = starts, count, t, bounds
    return with_jvp(search, lambda args, _: (_row_at(*args), None), args)
