"""The paper's mesh: the same number of equal steps in every period, as a scan over them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._method.equation import Step
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.newton import Accuracy
from .._method.step import accuracy_for
from .._status import succeeded
from .._trees import Tree, static
from .period import March, Period, Point, WarmStart, advance, solve_next

# A decayed component may still be computed from terms of its old size, with their rounding.
_ROUNDING_OF_PEAK = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UniformMesh:
    steps: Any  # A float, and traced, so that one program can serve several counts.
    longest_replay: int = static()  # The length of the scan, which is at least that.

    def cross(self, method: Method, period: Period, start: March) -> March:
        """A march that covers only part of the period, or that fails, idles through the rest."""

        def take_step(carry: tuple[March, WarmStart], _: None) -> Tree:
            march, warm = carry
            upper = self.point_after(period, march.fraction, march.steps, march.record)
            step = period.step(march.point.y, march.fraction, upper)
            accuracy = self.accuracy(step, march.point)
            solved, warm = solve_next(method, step, accuracy, warm, march.running)
            return (
                advance(period, march, upper, step, solved, succeeded(solved.status)),
                warm,
            ), None

        carry = start, WarmStart.at_sample(method, start.point.y)
        return lax.scan(take_step, carry, length=self.longest_replay)[0][0]

    def point_after(self, period: Period, fraction: Array, i: Array, record: Any) -> Array:
        """The end of the i-th step of a march. Only the last is cut short."""
        point = (self.steps_before(period.begin) + i + 1).astype(float) / self.steps
        return jnp.where(_rounded_up(point) >= period.end, period.end, point)

    def steps_before(self, fraction: Array) -> Array:
        return jnp.floor(_rounded_up(fraction * self.steps)).astype(int)

    def steps_to(self, fraction: Array) -> Array:
        return jnp.ceil(fraction * self.steps / _rounded_up(jnp.ones(()))).astype(int)

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        return accuracy_for(step, 0.0, _ROUNDING_OF_PEAK * eps_of(point.y) * point.peak)

    def blank_record(self) -> None:
        """Its points are known without one."""

    def for_derivatives(self, moving: Any) -> "UniformMesh":
        return self


def _rounded_up(x: Array) -> Array:
    return x * (1 + 4 * eps_of(x))
