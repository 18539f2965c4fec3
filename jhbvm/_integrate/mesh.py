"""What a mesh does: it proposes the next step, and judges it.

`uniform.py`, `adaptive.py` and the fractional solver each subclass `Mesh`. The defaults here are
those of a mesh whose points are known in advance, and which accepts any step that converges.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import any_member
from .._method.basis import Basis
from .._method.equation import Step
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.newton import Accuracy
from .._method.step import to_round_off
from .._switching.unlocked import Jumps, jumps_within, rounding_of_time
from .._trees import Record, Tree, static
from .attempt import Attempt, Criterion
from .segment import March, Point, Segment
from .tolerance import Tolerance, for_derivatives


class Ends(NamedTuple):
    """The ends of a step, as fractions of the period."""

    lower: Array
    upper: Array
    planned: Array  # Where the mesh would end it. `upper` is sooner if it aims at a crossing.


@dataclasses.dataclass(frozen=True)
class Plan:
    """The step that a mesh proposes."""

    end: Array  # Where the step ends, as a fraction of the period.
    march: March  # The march as it is before the step.
    controller: Tree  # What the mesh carries from one attempt to the next.
    near: Array | None = None  # A change in y that is too small to matter to a switch.
    is_spent: Array | bool = False  # Whether the mesh can no longer afford to land on kinks.


class Fate(NamedTuple):
    """What became of an attempt."""

    accepted: Array
    is_cut: Array | bool = False  # Whether the march is now elsewhere than at the planned end.
    ends_at_event: Array | bool = False
    is_aiming: Array | bool = False  # Whether the step is to be taken again, up to a crossing.


class Mesh(Record):
    """Where the steps of a segment fall."""

    capacity: int = static()  # The most steps of one segment that a derivative can replay.
    is_recorded: bool = static(default=False, kw_only=True)  # Whether a march keeps a record.

    equations: ClassVar[int] = 1  # How many are solved in each attempt.
    controls_error: ClassVar[bool] = False
    has_saltation: ClassVar[bool] = True  # Whether a derivative can follow a jump in f that moves.

    @property
    def equal_parts(self) -> Array | int:
        """How many equal parts of a period are sure to end at points of the mesh."""
        return 1

    def roughness(self, y: Array) -> Array:
        """Return how far the end of a march may be from a smooth function of its start."""
        return for_derivatives(jnp.zeros((), y.dtype))

    # The march forwards calls these, in this order.

    def controller(self, march: March) -> Tree:
        """Return what the mesh carries from one attempt to the next, at the start of a segment."""
        return None

    def repeat(self, take_step: Callable[[Tree], Tree], state: Tree) -> Tree:
        """Take steps until `state.march` has stopped, and return the last state."""
        return lax.while_loop(lambda state: any_member(state.march.running), take_step, state)

    def plan(self, segment: Segment, march: March, controller: Tree) -> Plan:
        """Propose the next step."""
        return Plan(self.point_after(segment, march.fraction, march.steps, None), march, controller)

    def step(
        self, basis: Basis, segment: Segment, point: Point, lower: Array, upper: Array
    ) -> Step:
        """Return the step from a point, between two fractions of the period."""
        return segment.step(point.y, lower, upper)

    def criterion(self, segment: Segment, step: Step, ends: Ends, plan: Any) -> Criterion:
        """Return what is asked of that step."""
        return Criterion(self.accuracy(step, plan.march.point), reference=None)

    def decide(
        self, method: Method, segment: Segment, ends: Ends, tried: Attempt, plan: Any
    ) -> tuple[Attempt, Plan]:
        """Return the attempt with a failing status only if the solve must end there, and the plan
        as the attempt has revised it."""
        return tried, plan

    def recorded(self, record: Tree, plan: Any, tried: Attempt) -> Tree:
        """Return the record of a march with this attempt written into it."""
        return record

    def adapt(self, segment: Segment, plan: Any, tried: Attempt, fate: Fate, after: March) -> Tree:
        """Return the controller for the next attempt."""
        return plan.controller

    def finish(self, march: March, controller: Tree) -> March:
        """Return the march with whatever the next segment should know in its `control`."""
        return march

    # A derivative calls these, to take the same steps again.

    def for_derivatives(self, s: int, checkpoint: bool) -> Self:
        """Return the mesh set to record its steps, if a replay needs that."""
        return self

    def blank_record(self, s: int, y: Array) -> Tree:
        raise NotImplementedError

    def point_after(self, segment: Segment, fraction: Array, i: Array, record: Tree) -> Array:
        """Return the end of the i-th step of a march, which starts at this `fraction`."""
        raise NotImplementedError

    def root_in(self, record: Tree, i: Array) -> tuple[Array, Array] | None:
        """Return the i-th step's γ and whether it was stiff, if the record has them."""
        return None

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        """Return what the iteration must reach in a step whose error is not being estimated."""
        return to_round_off(step, point.peak)

    def jumps_passed(
        self, segment: Segment, step: Step, polynomial: Array, ends: Ends, wanted: Array
    ) -> Jumps:
        """Return the jumps in f that a step has passed over. One at a stop is no fault of the step,
        and belongs to the segment that begins there."""
        margin, overlap = rounding_of_time(step), eps_of(step.y) ** 0.5
        # Before the origin there is nothing to have come from.
        is_first, is_later = ends.lower == segment.begin, segment.offset + step.t != 0
        first = jnp.where(is_first, margin, 0)
        # Steps overlap, or a jump could hide in the rounding between two.
        last = jnp.where(ends.upper == segment.end, 1 - margin, 1 + margin + overlap)
        begin = jnp.where(is_first & is_later, -margin - overlap, first)
        return jumps_within(step, polynomial, segment.length, (begin, first, last), wanted)

    @property
    def demand(self) -> Tolerance | None:
        """The tolerance for which a derivative divides single steps, or None if it does not."""
        return None

    @property
    def nudge(self) -> Array | None:
        """The relative change in the data of each step, if a derivative compares whole meshes."""
        return None
