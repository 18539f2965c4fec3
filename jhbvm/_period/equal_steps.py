"""The paper's mesh: the same number of equal steps in every period."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._status import succeeded
from .._step.equation import Solver, Step, solve_step
from .._step.iteration import Memo
from .._step.polynomial import EXTRAPOLATED, rebase
from .march import Attempt, Course, Period

# A decayed component may still be computed from terms of its old size, with their rounding.
_ROUNDING_OF_PEAK = 16


class _Scratch(NamedTuple):
    taken: Array
    guess: Array
    memo: Memo


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EqualSteps:
    steps: Array  # Traced, so that a convergence study compiles once.
    max_steps: int = dataclasses.field(metadata={"static": True})
    has_choices: ClassVar[bool] = False

    def steps_before(self, fraction: Array) -> Array:
        return jnp.floor(_rounded_up(fraction * self.steps)).astype(int)

    def steps_to(self, fraction: Array) -> Array:
        return jnp.ceil(fraction * self.steps / _rounded_up(jnp.ones(()))).astype(int)

    def tolerable(self, y: Array, course: Course) -> Array:
        return _ROUNDING_OF_PEAK * jnp.finfo(y.dtype).eps * course.peak

    def start(self, solver: Solver, period: Period, y: Array) -> _Scratch:
        # y′ jumps at a sample, so the step before it is no guide.
        guess = jnp.zeros((solver.scheme.s, y.size), y.dtype)
        return _Scratch(self.steps_before(period.begin), guess, solver.blank_memo(y))

    def next_point(self, scratch: _Scratch, course: Course, period: Period, at: Array) -> Array:
        point = (scratch.taken + 1).astype(float) / self.steps
        return jnp.where(_rounded_up(point) >= period.end, period.end, point)

    def attempt(
        self,
        solver: Solver,
        scratch: _Scratch,
        course: Course,
        period: Period,
        step: Step,
        hint: Array,
        wanted: Array,
    ) -> tuple[_Scratch, Attempt]:
        tolerable = self.tolerable(step.y, course)
        outcome, memo = solve_step(
            solver, step, scratch.guess, scratch.memo, tolerable=tolerable, wanted=wanted
        )
        extrapolated = rebase(solver.rule, outcome.gamma[:EXTRAPOLATED], 1.0, 1.0)
        following = _Scratch(scratch.taken + 1, jnp.where(memo.stiff, 0, extrapolated), memo)
        return following, Attempt(outcome, succeeded(outcome.status), memo.stiff, course.pace, hint)


def _rounded_up(x: Array) -> Array:
    return x * (1 + 4 * jnp.finfo(x.dtype).eps)
