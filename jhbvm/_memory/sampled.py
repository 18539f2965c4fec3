"""`Floor`, `Samples` and `Event`: a reading is queued, the lags pick from the queue, `update` makes
z of them, and after any latency that z takes effect."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._autodiff.nan import call_guarded
from .._inspect.closure import Closure
from .._inspect.dependence import entries_read, reads_time
from .._inspect.tables import Taint, reads_tables, taint_of
from .._integrate.regrowth import doubled, made_of
from .._layout import describe
from .._method.method import Method
from .._status import Failure
from .._trees import Tree, any_leaf, static, zeros
from .clock import Instant, Interval
from .protocol import Held, Memories, Memory, Reading, Stop, flat_history, replaced


class _Row(NamedTuple):
    """What the tables of `Samples` give for one sample."""

    value: Tree
    impulse: Array | None


class _Coming(NamedTuple):
    """A z that is waiting for its latency to run out."""

    z: Tree
    stop: Stop


class Readings(Held):
    """z, and what it takes to make the next one."""

    past: Array | None = None  # Earlier readings, newest first.
    coming: _Coming | None = None
    taint: Taint | None = None  # The entries of z that `update` read past the end of a table.


class Sampled(Memory[Readings]):
    """A value that is held from one sample until the next."""

    lags: int | tuple[int, ...] = static(default=0)
    update: Any = None  # Once flat: (n, t, the readings, the z of the others, its own) -> its own
    init: Tree = None
    latency: Array | None = None
    values: Tree = None
    impulses: Tree = None

    @property
    def reading_types(self) -> Tree:
        if self.values is not None:
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape[1:], self._dtype_for(x)), self.values
            )
        rows = () if isinstance(self.lags, int) else (len(self.lags),)
        return jax.tree.map(lambda x: x.update(shape=(*rows, *x.shape)), self.layout.types)

    def start(self, method: Method, first: Interval, y0: Array) -> tuple[Self, Readings]:
        """Return this memory and its first readings. `update` is left for `start_together`, since
        it sees the z of every memory."""
        depth = max(jax.tree.leaves(self.lags))
        ages = jnp.arange(1, depth + 1 + self.has_stops, dtype=float)
        times = first.start + (first.at - ages) * first.length
        history = jax.vmap(flat_history(self.history, self.layout), (0, None))(times, y0)
        past = history[:depth] if depth else None
        values = jax.tree.map(lambda x: jnp.asarray(x, self._dtype_for(x)), self.values)
        new = self._replace(history=None, values=values, init=None)
        if self.impulses is not None:
            flat = jax.vmap(lambda row: self.layout.flatten(row, "Each row of impulses"))
            new = new._replace(impulses=flat(self.impulses))
        if self.values is not None:
            z = new.row(jnp.zeros((), int)).value
        elif self.has_stops and self.update is None:  # The sample before t0 is still in effect.
            z = self.lagged(history[1:], history[0])
        else:
            z = self.lagged(past, y0)
        z, not_yet = self._first_z(z), Stop(jnp.zeros(()), jnp.asarray(False))
        return new, Readings(z, past, _Coming(z, not_yet) if self.has_stops else None)

    def describe(self, method: Method) -> str:
        update = "no update" if self.update is None else "an update"
        if self.trigger is not None:
            return f"an Event and {update}"
        return f"samples, {'a latency, ' * self.has_stops}lags={self.lags} and {update}"

    def resumed(self, stored: Readings, fresh: Readings) -> Readings:
        return stored._replace(taint=stored.taint or fresh.taint)

    @property
    def has_stops(self) -> bool:
        return self.latency is not None

    def next_stop(self, held: Readings) -> Stop:
        assert held.coming is not None
        return held.coming.stop

    def unfit(self, held: Readings, only_reader: Closure | None) -> Failure | None:
        """Return the failure if f could read a value from past the end of a table. Such a value may
        rest in z unread."""
        if held.taint is None:
            return None
        used = held.taint.entries
        if only_reader is not None:
            used = jax.tree.map(jnp.logical_and, used, entries_read(only_reader, (0, 0), held.z))
        return held.taint.cause.only_if(any_leaf(lambda x: x, used)).failure

    def after_stop(self, held: Readings) -> Readings:
        if held.coming is None:
            return held
        z, stop = held.coming
        return held._replace(z=z, coming=_Coming(z, stop._replace(is_pending=jnp.asarray(False))))

    @property
    def moves_y(self) -> bool:
        return self.jump is not None or self.impulses is not None

    def row(self, n: Array) -> _Row:
        tables = _Row(self.values, self.impulses)
        return jax.tree.map(lambda table: jnp.take(table, n, axis=0, mode="clip"), tables)

    def with_impulse(self, instant: Instant, y: Array) -> Array:
        return y if self.impulses is None else jnp.where(instant.due, y + instant.row.impulse, y)

    def sample(self, held: Readings, reading: Reading) -> Readings:
        instant, y = reading.instant, reading.y
        z = seen = self.lagged(held.past, y) if self.values is None else instant.row.value
        args = instant.n, instant.t, seen, reading.others
        if self.update is not None:
            z = call_guarded(self.update, *args, held.z)
        held = held._replace(
            past=None if held.past is None else _queue(held.past, y)[:-1],
            taint=held.taint and taint_of(self.update, args, held.z, held.taint),
        )
        if self.latency is None:
            return held._replace(z=z)
        stop = Stop(instant.offset + self.latency, is_pending=jnp.asarray(True))
        return held._replace(coming=_Coming(z, stop))

    @property
    def sample_reads_time(self) -> bool:
        """Whether `update` reads t. One with side effects is not to be called at made-up times, so
        does not count."""
        return self.update is not None and not self.update.is_serial and reads_time(self.update, 1)

    def nothing_lost(self, held: Readings) -> Tree:
        if self.values is not None:
            return None
        return jax.tree.map(lambda z: jnp.zeros(z.shape, bool), held.z)

    def lost_after(
        self, old: Readings, new: Readings, reading: Reading, which: Array, masks: Tree
    ) -> Tree:
        """Take the sample again with all that is lost doubled, and see what changes."""
        pairs = zip(masks[1], reading.others, strict=True)
        others = tuple(None if z is None else doubled(mask, z) for mask, z in pairs)
        past = None if old.past is None else doubled(which, old.past)
        old = old._replace(z=doubled(masks[0], old.z), past=past, taint=None)
        other = self.sample(old, reading._replace(y=doubled(which, reading.y), others=others))
        return made_of(self.after_stop(new).z, self.after_stop(other).z)

    def lagged(self, past: Array | None, y: Array) -> Tree:
        """Return the readings that the lags pick, from the newest one and those before it."""
        queue, lags = _queue(past, y), self.lags
        picked = queue[lags] if isinstance(lags, int) else jnp.stack([queue[lag] for lag in lags])
        return self.layout.unflatten(picked)

    def _first_z(self, reading: Tree) -> Tree:
        """Return `init`, or else the first reading if z is shaped like that, or else zeros."""
        if self.update is None and self.init is None:
            return reading
        like = reading if self.update is None else self.update.result_types
        if self.init is not None:
            return conformed(self.init, like)
        return conformed(reading, like) if describe(like) == describe(reading) else zeros(like)

    def _dtype_for(self, table: Any) -> Any:
        is_real = jnp.issubdtype(table.dtype, jnp.floating)
        return self.layout.dtype if is_real else jnp.result_type(table)


def updating(memories: Memories) -> dict[int, Sampled]:
    """Return the memories that have an `update`, by their indices."""
    pairs = enumerate(memories.parts)
    return {i: part for i, part in pairs if isinstance(part, Sampled) and part.update is not None}


def start_together(
    memories: Memories, method: Method, first: Interval, y0: Array
) -> tuple[Memories, tuple[Held, ...]]:
    """Start every memory, and then put each `update` on flat states. Returns the memories, and what
    they hold before any sample."""

    def own_first(part: Memory[Any]) -> Interval:
        return first if part.spacing is None else first._replace(length=part.spacing)

    started = [part.start(method, own_first(part), y0) for part in memories.parts]
    parts, held = [pair[0] for pair in started], [pair[1] for pair in started]
    memories, n, t = memories._replace(parts=tuple(parts)), jnp.zeros((), int), jnp.zeros(())

    def update(i: int, fn: Any, n: Array, t: Array, seen: Tree, others: Tree, own: Tree) -> Tree:
        z = memories.structure.unflatten(replaced(others, i, own))
        return fn(n, t.astype(y0.dtype), seen, z)

    for i, part in updating(memories).items():
        inputs = n, t, part.lagged(held[i].past, y0), memories.others(held, i, t, y0), held[i].z
        traced = method.tuning.trace(functools.partial(update, i, part.update), *inputs)
        parts[i] = part._replace(update=traced)
        held[i] = held[i]._replace(taint=Taint.none(held[i].z) if reads_tables(traced) else None)
    return memories._replace(parts=tuple(parts)), tuple(held)


def conformed(z: Tree, like: Tree) -> Tree:
    """Return z with the shapes and types of another, or refuse it."""
    try:
        return jax.tree.map(
            lambda x, y: jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape), z, like
        )
    except (ValueError, TypeError):
        raise ValueError(
            f"update must return a z shaped like the one it is given: init is {describe(z)}"
            f", but update returns {describe(like)}. Change one to match the other."
        ) from None


def _queue(past: Array | None, y: Array) -> Array:
    return y[None] if past is None else jnp.concatenate([y[None], past])
