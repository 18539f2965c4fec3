"""The paper's mesh: the same number of equal steps in every period, as a scan over them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import any_member
from .._method.equation import Step
from .._method.linalg import eps_of_time
from .._method.method import Method
from .._method.newton import Accuracy
from .._method.step import to_round_off
from .._status import succeeded
from .._trees import Record, Tree, module_for, static
from .aiming import Ends
from .landing import Landing
from .period import March, Period, Point, WarmStart, advance, solve_next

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
    is_cut: bool = static(default=False)  # Whether a march may end at an event or a latency.
    is_recorded: bool = static(default=False)  # Its points are known without a record.
    is_adaptive, divides, nudge = False, False, None

    def cross(self, method: Method, period: Period, start: March) -> March:
        """A march that covers only part of the period, or that fails, idles through the rest."""
        if self.is_cut:
            return self._cross_in_part(method, period, start)

        def take_step(carry: tuple[March, WarmStart], _: None) -> Tree:
            march, warm = carry
            upper = self.point_after(period, march.fraction, march.steps, march.record)
            step = period.step(march.point.y, march.fraction, upper)
            accuracy = self.accuracy(step, march.point)
            solved, warm = solve_next(method, step, accuracy, warm, march.running)
            march = advance(method, period, march, upper, step, solved, succeeded(solved.status))
            gamma = jnp.where(march.steps > carry[0].steps, solved.gamma, 0)
            return (march, warm), Roots(gamma, warm.reuse.stiff[0]) if self.is_recorded else None

        carry = start, WarmStart.at_sample(method, start.point.y)
        (end, _), record = lax.scan(take_step, carry, length=self.capacity)
        return end._replace(record=record)

    def _cross_in_part(self, method: Method, period: Period, start: March) -> March:
        """The same steps, when their number is not known."""

        def attempt(carry: tuple[March, WarmStart, Landing | None]) -> Tree:
            march, warm, landing = carry
            upper = planned = self.point_after(period, march.fraction, march.steps, None)
            if landing is not None:
                landing, march, _, upper = landing.begin(period, march, planned, False)
            step = period.step(march.point.y, march.fraction, upper)
            accuracy = self.accuracy(step, march.point)
            solved, warm = solve_next(method, step, accuracy, warm, march.running)
            if landing is None:
                is_good = succeeded(solved.status)
                return advance(method, period, march, upper, step, solved, is_good), warm, None
            ends = Ends(march.fraction, upper, planned)
            found, solved = landing.search(period, march, ends, solved, march.running)
            found, is_good = found._replace(is_exact=jnp.asarray(False)), succeeded(solved.status)
            landing, march = landing.advance(method, period, march, ends, solved, found, is_good)
            # The next step starts where this one did if it aims, so this one is no guide to it.
            return march, warm._replace(gamma=jnp.where(landing.tries > 0, 0, warm.gamma)), landing

        y = start.point.y
        carry = start, WarmStart.at_sample(method, y), Landing.at_sample(method, period, y)
        return lax.while_loop(lambda carry: any_member(carry[0].running), attempt, carry)[0]

    def blank_record(self, s: int, y: Array) -> Roots:
        return Roots(jnp.zeros((self.capacity, s, y.size), y.dtype), jnp.zeros(self.capacity, bool))

    def point_after(self, period: Period, fraction: Array, i: Array, record: Any) -> Array:
        """The end of the i-th step of a march. Only the last is cut short."""
        before = self.steps_before(fraction) if self.is_cut else self.steps_before(period.begin) + i
        point = (before + 1).astype(float) / self.steps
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
        return to_round_off(step, point.peak)

    def for_derivatives(self, s: int, checkpoint: bool) -> "UniformMesh":
        is_short = self.capacity * s <= _MOST_ROWS_KEPT
        return self._replace(is_recorded=is_short and not (checkpoint or self.is_cut))


def _rounded_up(x: Any) -> Any:
    return x * (1 + 4 * eps_of_time())
