"""The paper's mesh: the same number of equal steps in every period, as a scan over them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._method.linalg import eps_of_time
from .._trees import Tree, module_for, read_row, static, write_row, zeros
from .attempt import Attempt
from .mesh import Fate, Mesh, Plan
from .segment import March, Segment

# A derivative solves each step again, unless all the γ of a period have no more rows than this.
# They then take about as much memory as what reverse mode keeps of the period anyway.
_MOST_ROWS_KEPT = 8


class _Roots(NamedTuple):
    """The record of a short march, with a row for each step."""

    gamma: Array
    stiff: Array


class UniformMesh(Mesh):
    """Its `capacity` is the length of the scan, which is at least the number of steps."""

    steps: Array  # In each period. It is a traced float, so one program can serve several counts.
    is_cut: bool = static(default=False)  # Whether a segment may end between two mesh points.

    @property
    def equal_parts(self) -> Array:
        return self.steps

    def controller(self, march: March) -> Array | None:
        """Return the row of the record to write first. All members of a batch share that count."""
        return jnp.zeros((), int) if self.is_recorded else None

    def repeat(self, take_step: Callable[[Tree], Tree], state: Tree) -> Tree:
        """Scan over the steps. A march that ends early, or that fails, idles through the rest."""
        if self.is_cut:  # Their number is then not known.
            return super().repeat(take_step, state)
        return lax.scan(lambda state, _: (take_step(state), None), state, length=self.capacity)[0]

    def recorded(self, record: Tree, plan: Plan, tried: Attempt) -> Tree:
        gamma = jnp.where(tried.is_good & plan.march.running, tried.solved.gamma, 0)
        return write_row(record, plan.controller, _Roots(gamma, tried.reuse.stiff[0]))

    def adapt(
        self, segment: Segment, plan: Plan, tried: Attempt, fate: Fate, after: March
    ) -> Array | None:
        return plan.controller + 1 if self.is_recorded else None

    def for_derivatives(self, s: int, checkpoint: bool) -> Self:
        is_short = self.capacity * s <= _MOST_ROWS_KEPT
        return self._replace(is_recorded=is_short and not (checkpoint or self.is_cut))

    def blank_record(self, s: int, y: Array) -> _Roots:
        return _Roots(zeros(y, self.capacity, s), jnp.zeros(self.capacity, bool))

    def point_after(self, segment: Segment, fraction: Array, i: Array, record: Tree) -> Array:
        """Return the next mesh point, or the end of the segment if that is sooner."""
        before = (
            self.steps_before(fraction) if self.is_cut else self.steps_before(segment.begin) + i
        )
        point = (before + 1).astype(float) / self.steps
        return jnp.where(_rounded_up(point) >= segment.end, segment.end, point)

    def root_in(self, record: Tree, i: Array) -> tuple[Array, Array] | None:
        return None if record is None else read_row(record, i)

    def steps_before(self, fraction: Array) -> Array:
        """Return how many whole steps of a period lie before this fraction of it."""
        return module_for(self, fraction).floor(_rounded_up(fraction * self.steps)).astype(int)

    def steps_between(self, begin: Any, end: Any) -> Array:
        """Return the steps between two places, each a period's number and a fraction of it."""
        xp = module_for(self, end)
        in_last = xp.ceil(end.fraction * self.steps / _rounded_up(1.0)).astype(int)
        whole = (end.n - begin.n) * self.steps.astype(int)
        return whole + in_last - self.steps_before(begin.fraction)


def _rounded_up(x: Any) -> Any:
    return x * (1 + 4 * eps_of_time())
