"""The paper's mesh: the same number of equal steps in every period, as a scan over them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._method.equation import Step
from .._method.linalg import eps_of, eps_of_time
from .._method.method import Method
from .._method.newton import Accuracy
from .._method.step import accuracy_for
from .._status import succeeded
from .._trees import Record, Tree, module_for, static
from .period import March, Period, Point, WarmStart, advance, solve_next

# A decayed component may still be computed from terms of its old size, with their rounding.
_ROUNDING_OF_PEAK = 16
# A derivative solves each step again, unless all the γ of a period have no more rows than this.
# They then take about as much memory as what reverse mode keeps of the period anyway.
_MOST_ROWS_KEPT = 8


class Roots(NamedTuple):
    """The record of a short march, with a row for each step."""

    gamma: Array
    stiff: Array


class UniformMesh(Record):
    steps: Any  # A float, and traced, so that one program can serve several counts.
    capacity: int = static()  # The length of the scan, which is at least that.
    is_recorded: bool = static(default=False)  # Its points are known without a record.

    def cross(self, method: Method, period: Period, start: March) -> March:
        """A march that covers only part of the period, or that fails, idles through the rest."""

        def take_step(carry: tuple[March, WarmStart], _: None) -> Tree:
            march, warm = carry
            upper = self.point_after(period, march.fraction, march.steps, march.record)
            step = period.step(march.point.y, march.fraction, upper)
            accuracy = self.accuracy(step, march.point)
            solved, warm = solve_next(method, step, accuracy, warm, march.running)
            march = advance(period, march, upper, step, solved, succeeded(solved.status))
            gamma = jnp.where(march.steps > carry[0].steps, solved.gamma, 0)
            return (march, warm), Roots(gamma, warm.reuse.stiff[0]) if self.is_recorded else None

        carry = start, WarmStart.at_sample(method, start.point.y)
        (end, _), record = lax.scan(take_step, carry, length=self.capacity)
        return end._replace(record=record)

    def blank_record(self, s: int, y: Array) -> Roots:
        return Roots(jnp.zeros((self.capacity, s, y.size), y.dtype), jnp.zeros(self.capacity, bool))

    def point_after(self, period: Period, fraction: Array, i: Array, record: Any) -> Array:
        """The end of the i-th step of a march. Only the last is cut short."""
        point = (self.steps_before(period.begin) + i + 1).astype(float) / self.steps
        return jnp.where(_rounded_up(point) >= period.end, period.end, point)

    def steps_before(self, fraction: Array) -> Array:
        return module_for(self, fraction).floor(_rounded_up(fraction * self.steps)).astype(int)

    def steps_between(self, begin: Any, end: Any) -> Array:
        """Each is the number of a period, and a fraction of that."""
        xp = module_for(self, end)
        in_last = xp.ceil(end.fraction * self.steps / _rounded_up(1.0)).astype(int)
        whole = (end.n - begin.n) * self.steps.astype(int)
        return whole + in_last - self.steps_before(begin.fraction)

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        return accuracy_for(step, 0.0, _ROUNDING_OF_PEAK * eps_of(point.y) * point.peak)

    def for_derivatives(self, moving: Any, s: int, checkpoint: bool) -> "UniformMesh":
        return self._replace(is_recorded=self.capacity * s <= _MOST_ROWS_KEPT and not checkpoint)


def _rounded_up(x: Any) -> Any:
    return x * (1 + 4 * eps_of_time())
