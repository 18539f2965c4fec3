"""The paper's mesh: the same number of equal steps in every period, as a scan over them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._method.equation import Step
from .._method.linalg import eps_of
from .._method.newton import Accuracy
from .._method.step import Method, accuracy_for, solve_step
from .._status import succeeded
from .._trees import Tree
from .period import March, Period, Point, Predictor, advance

# A decayed component may still be computed from terms of its old size, with their rounding.
_ROUNDING_OF_PEAK = 16


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class UniformMesh:
    steps: int

    def cross(self, method: Method, period: Period, start: March) -> March:
        """A march that covers only part of the period, or that fails, idles through the rest."""
        s, y = method.scheme.s, start.point.y

        def take_step(carry: Tree, _: None) -> tuple[Tree, None]:
            march, predictor, reuse = carry
            upper = self.point_after(period, march.fraction, march.steps, march.record)
            step = period.step(march.point.y, march.fraction, upper)
            accuracy, guess = self.accuracy(step, march.point), predictor.guess(step.h, s)
            solved, reuse = solve_step(method, step, accuracy, guess, reuse, march.running)
            march = advance(period, march, upper, step, solved, succeeded(solved.status))
            return (march, Predictor.after(step, solved, reuse, s), reuse), None

        carry = (start, Predictor.at_sample(method, y), method.nothing_to_reuse(s, y))
        return lax.scan(take_step, carry, length=self.steps)[0][0]

    def point_after(self, period: Period, fraction: Array, i: Array, record: None) -> Array:
        """The end of the i-th step of a march. Only the last is cut short."""
        point = (self.steps_before(period.begin) + i + 1).astype(float) / self.steps
        return jnp.where(_rounded_up(point) >= period.end, period.end, point)

    def steps_before(self, fraction: Array) -> Array:
        return jnp.floor(_rounded_up(fraction * self.steps)).astype(int)

    def steps_to(self, fraction: Array) -> Array:
        return jnp.ceil(fraction * self.steps / _rounded_up(jnp.ones(()))).astype(int)

    def tolerable(self, point: Point) -> Array:
        """How far from converged a step may be, if its iteration can do no better."""
        return _ROUNDING_OF_PEAK * eps_of(point.y) * point.peak

    def accuracy(self, step: Step, point: Point) -> Accuracy:
        return accuracy_for(step, 0.0, self.tolerable(point))

    def blank_record(self) -> None:
        """Its points are known without one."""

    def for_derivatives(self, moving: Any) -> "UniformMesh":
        return self

    @property
    def longest_replay(self) -> int:
        return self.steps


def _rounded_up(x: Array) -> Array:
    return x * (1 + 4 * eps_of(x))
