"""What the driver asks of a memory, and the several memories of a solve as one.

A memory answers four questions: when it next stops the march, what z is, what happens at a stop,
and what it keeps of each step. The defaults here are those of one that holds a value and does
nothing else. A new kind of memory is a subclass, in a file of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.nan import call_guarded
from .._inspect.closure import Closure
from .._inspect.tables import Taint, reads_tables, taint_of
from .._integrate.buffers import Buffer
from .._layout import Layout
from .._method.field import Constant
from .._method.method import Method
from .._status import Failure
from .._trees import Record, Structure, Tree, static
from .clock import Clock, Instant, Interval

THROUGHOUT = np.float64(0), np.float64(np.inf)

# (a function of the user's, its name, its parameters before `args`) -> that function, traced
Trace = Callable[[Any, str, str], Any]


class Held(Record):
    """What a memory carries from one segment to the next. Each kind adds fields of its own."""

    z: Tree


H = TypeVar("H", bound=Held)


class Trigger(Record):
    """A stop at each root of a condition."""

    condition: Any  # Once traced, a `Closure` of (t, y, z).
    direction: int = static()
    terminal: bool = static()
    max_events: int = static()


class Stop(NamedTuple):
    """A stop at a known time, which is not one of the clock's."""

    offset: Array  # Its time, counted from the origin of the clock.
    is_pending: Array


class Reading(NamedTuple):
    """What a memory is given at one of its samples."""

    instant: Instant
    y: Array
    others: tuple[Tree, ...]  # The z of each memory, with None for this one.
    lag: Array  # 0, with the derivatives of how much later another memory acts at this time.


class Keeping(NamedTuple):
    """A buffer that a memory wants filled as the steps are taken."""

    buffer: Buffer
    rule: Callable[..., Tree]  # Picks the row for each step. See `_integrate/buffers.py`.
    lead: Array | None  # How long before the start of the period its times count from.


class Memory(Record, Generic[H]):
    """One part of z. Its functions are first the user's, then traced, and then on flat states."""

    layout: Layout = static()
    jump: Any
    history: Any
    spacing: Array | None  # The time between its first two samples, if there are other clocks too.
    trigger: Trigger | None  # An event has this in place of a clock.

    reads_steps: ClassVar[bool] = False  # Whether z comes from the polynomials of earlier steps.

    # Setting up.

    def traced(self, trace: Trace) -> Self:
        """Return this memory with the user's functions traced."""
        history, trigger = self.history, self.trigger
        if callable(history):
            history = trace(lambda t, args: self.history(t), "history", "t")
        if trigger is not None:
            trigger = trigger._replace(condition=trace(trigger.condition, "condition", "t, y, z"))
        jump = trace(self.jump, "jump", "n, t, y")
        return self._replace(jump=jump, history=history, trigger=trigger)

    @property
    def reading_types(self) -> Tree:
        """The types of z as the user's functions get it, unless an `update` makes another."""
        return self.layout.types

    def start(self, method: Method, first: Interval, y0: Array) -> tuple[Self, H]:
        """Return this memory ready for flat states, and what it holds before any sample."""
        raise NotImplementedError

    def describe(self, method: Method) -> str:
        """Return what a state must have been made with, for this memory to resume from it."""
        raise NotImplementedError

    def stored(self, held: H) -> H:
        """Return what a `State` keeps of `held`."""
        return held

    def resumed(self, stored: H, fresh: H) -> H:
        """Return what to go on from, given that, and what a new solve would start with."""
        return stored

    # When it next stops, apart from the samples of its clock and the roots of its trigger.

    @property
    def has_stops(self) -> bool:
        """Whether it ever asks for a stop of its own."""
        return False

    def next_stop(self, held: H) -> Stop:
        """Return the next of its own stops. Only a memory that `has_stops` is asked."""
        raise NotImplementedError

    # What z is.

    def source(self, held: H, offset: Array, within: Tree = THROUGHOUT) -> Any:
        """Return z as a pytree that is called with the time since `offset`. If z jumps at either
        end of a segment, the side that counts is the one `within` two such times."""
        return Constant(held.z)

    def seen(self, z: Tree, y: Array) -> Tree:
        """Return what the user's functions get, from what `source` gives and the flat state."""
        return z

    def hidden_rates(self, z: Tree, y: Array) -> Array | None:
        """Return the slopes of the components that it hides in the state, if it has any."""
        return None

    @property
    def is_neutral(self) -> bool:
        """Whether z is made of y′, and so jumps wherever that once did."""
        return False

    def starts_with_jump(self, held: H) -> Array | bool:
        """Return whether z jumps because the history does not end at y0."""
        return False

    def unfit(self, held: H, only_reader: Closure | None) -> Failure | None:
        """Return any reason why z must not be read. f is passed if nothing else reads z."""
        return None

    # What happens at a stop, in this order.

    def after_stop(self, held: H) -> H:
        """Return what it holds once its `next_stop` has been reached."""
        return held

    @property
    def moves_y(self) -> bool:
        """Whether y may jump at its samples."""
        return self.jump is not None

    def row(self, n: Array) -> Tree:
        """Return what its tables give for the n-th sample. That becomes `Instant.row`."""
        return None

    def with_impulse(self, instant: Instant, y: Array) -> Array:
        """Return y with any dose added. Unlike a jump, a dose is given at t0 too."""
        return y

    def jumped(self, instant: Instant, y: Array) -> tuple[Array, Failure | None]:
        """Return y after its impulse and its jump, if the sample is due. If the jump rests on a
        value from past the end of a table, y is NaN and the failure says so."""
        y, args = self.with_impulse(instant, y), (instant.n, instant.t)
        if self.jump is None:
            return y, None
        after = lax.cond(instant.due, lambda: call_guarded(self.jump, *args, y), lambda: y)
        if not reads_tables(self.jump):
            return after, None
        overrun = taint_of(self.jump, args, y, Taint.none(y)).cause.only_if(instant.due)
        return jnp.where(overrun.happened, jnp.nan, after), overrun.failure

    def time_of_sample(self, held: H, instant: Instant) -> Array:
        """Return the offset at which it samples. That is the clock's in value, but may have other
        derivatives."""
        return instant.offset

    def hearing(self, held: H, offset: Array, wanted: Array) -> H:
        """Return what it holds once it knows that another memory made y jump or kink there."""
        return held

    def lacks_derivative(self, held: H, instant: Instant, clock: Clock) -> Array | None:
        """Return whether this sample leaves y with no derivative in the times of things."""
        return None

    def sample(self, held: H, reading: Reading) -> H:
        """Return what it holds after a sample."""
        raise NotImplementedError

    def restarted(self, y: Array) -> Array | None:
        """Return the state with its hidden components as they are after a sample, if it has any."""
        return None

    @property
    def sample_reads_time(self) -> bool:
        """Whether what it holds after a sample depends on the time of that."""
        return False

    def nothing_lost(self, held: H) -> Tree:
        """Return a mask of False for z, if z is sampled from y, or else None. See `regrowth.py`."""
        return None

    def lost_after(self, old: H, new: H, reading: Reading, which: Array, masks: Tree) -> Tree:
        """Return which entries of a new z are made of the components `which` have lost their
        accuracy. `masks` has the same for the old z, and then for the z of each memory."""
        raise NotImplementedError

    # What it keeps of each step.

    def opened(self, held: H, offset: Array, now: Array) -> H:
        """Return `held`, ready for a segment that starts `now`, in the period at this offset."""
        return held

    def keeping(self, held: H, offset: Array) -> dict[str, Keeping]:
        """Return the buffers that a march in the period at this offset is to fill, by name."""
        return {}

    def closed(
        self, held: H, buffers: dict[str, Buffer], offset: Array, now: Array
    ) -> tuple[H, Failure | None]:
        """Return what it holds with those buffers filled, up to `now`, and any failure to do so."""
        return held, None


def flat_history(history: Any, layout: Layout) -> Callable[[Array, Array], Array]:
    """Return the function from (t, y0) to a flat y, for a history that is a value, a function of t,
    or None for y0."""

    def at(t: Array, y0: Array) -> Array:
        value = history(t.astype(y0.dtype)) if callable(history) else history
        return y0 if value is None else layout.flatten(value, "history", broadcast=True)

    return at


def replaced(parts: Sequence[Tree], index: int, part: Tree) -> tuple[Tree, ...]:
    """Return a tuple of the parts, with one of them replaced."""
    return (*parts[:index], part, *parts[index + 1 :])


class Source(Record):
    """The whole z, as a function of time."""

    parts: tuple[Any, ...]
    structure: Structure = static()

    def __call__(self, t: Array) -> Tree:
        return self.structure.unflatten([part(t) for part in self.parts])


class Memories(Record):
    """All those of a solve, in the order in which they act. With none, it is a plain ODE."""

    parts: tuple[Memory[Any], ...]
    structure: Structure = static()  # The structure of the user's `memory`, and so of z.
    reads_ahead: bool = static()  # Whether y is read inside a period, and not at its start.

    @property
    def triggers(self) -> dict[int, Trigger]:
        """The triggers of the events, by their indices among the parts."""
        return {i: part.trigger for i, part in enumerate(self.parts) if part.trigger is not None}

    @property
    def may_end_solve(self) -> bool:
        return any(trigger.terminal for trigger in self.triggers.values())

    @property
    def stopping(self) -> list[int]:
        """The indices of the parts that have stops of their own."""
        return [i for i, part in enumerate(self.parts) if part.has_stops]

    @property
    def jumping(self) -> list[int]:
        """The indices of the parts that move y."""
        return [i for i, part in enumerate(self.parts) if part.moves_y]

    @property
    def is_lone(self) -> bool:
        """Whether all that happens at a stop happens at one time, derivatives included."""
        return len(self.parts) <= 1 and not self.stopping

    @property
    def is_neutral(self) -> bool:
        return any(part.is_neutral for part in self.parts)

    def each(self, own: Sequence[Any]) -> Iterator[tuple[Memory[Any], Any]]:
        """Pair each part with its own entry of a sequence, such as what it holds."""
        return zip(self.parts, own, strict=True)

    def source(self, held: Sequence[Held], offset: Array, within: Tree = THROUGHOUT) -> Source:
        parts = tuple(part.source(own, offset, within) for part, own in self.each(held))
        return Source(parts, self.structure)

    def seen(self, z: Tree, y: Array) -> Tree:
        pairs = self.each(self.structure.flatten_up_to(z))
        return self.structure.unflatten([part.seen(own, y) for part, own in pairs])

    def others(self, held: Sequence[Held], index: int, offset: Array, y: Array) -> tuple:
        """Return the z of each part at this offset, with None in the place of one."""
        pairs = enumerate(self.each(self.source(held, offset).parts))
        return tuple(None if i == index else x.seen(z(0 * offset), y) for i, (x, z) in pairs)

    def after_jumps(self, instants: Sequence[Instant], y: Array) -> Array:
        """Return y after every impulse and jump that is due."""
        for index in self.jumping:
            y, _ = self.parts[index].jumped(instants[index], y)
        return y

    def announced(
        self, held: Sequence[Held], actor: int, offset: Array, wanted: Array
    ) -> tuple[Held, ...]:
        """Return what each part holds once it has heard that the `actor` acted at this offset."""
        pairs = enumerate(self.each(held))
        return tuple(own if i == actor else x.hearing(own, offset, wanted) for i, (x, own) in pairs)

    def describe(self, method: Method) -> str:
        each = self.structure.unflatten([part.describe(method) for part in self.parts])
        return "memory=None" if each is None else str(each)
