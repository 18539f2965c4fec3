"""One attempt at a step: solve its equation from a guess, and judge the result.

Every step goes through `attempt`: on either mesh, in the replay for a derivative, on the way to a
saved time, and in a fractional solve.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._method.basis import Basis
from .._method.equation import Step
from .._method.method import Method
from .._method.newton import Accuracy, Reuse
from .._method.polynomial import extrapolate
from .._method.step import Reference, Solved, solve_step
from .._status import succeeded
from .._trees import Tree, zeros

_FARTHEST_GUESS = 4.0  # Beyond this many of its own lengths, a step says nothing about the next.


class Attempt(NamedTuple):
    """A step that has been solved and judged."""

    step: Step
    solved: Solved
    reuse: Reuse
    is_good: Array  # Whether it may be accepted.
    error: Array  # In units of what is allowed. It is infinite if the step failed.
    is_exact: Array  # Whether its polynomial is as accurate inside the step as at its end.
    findings: Tree = None  # Whatever else the criterion has to tell its mesh.

    def with_status(self, status: Array) -> Self:
        """Return the attempt with another status. It is no longer good if that is a failure."""
        return self._replace(
            solved=self.solved._replace(status=status),
            is_good=self.is_good & succeeded(status),
            error=jnp.where(succeeded(status), self.error, jnp.inf),
        )


@dataclasses.dataclass(frozen=True)
class Criterion:
    """What is asked of a step. This one asks only that its iteration converge."""

    accuracy: Accuracy
    reference: Reference | None

    def judged(self, method: Method, tried: Attempt) -> Attempt:
        """Return the attempt with its error filled in, and no longer good if that is too large."""
        return tried


def attempt(
    method: Method, step: Step, criterion: Criterion, guess: Array, reuse: Reuse, wanted: Array
) -> Attempt:
    """Solve one step from a guess of γ, and return it as the criterion judges it."""
    solved, reuse = solve_step(
        method, step, criterion.accuracy, guess, reuse, wanted, criterion.reference
    )
    is_good = succeeded(solved.status)
    error, is_exact = jnp.where(is_good, 0.0, jnp.inf), jnp.asarray(False)
    return criterion.judged(method, Attempt(step, solved, reuse, is_good, error, is_exact))


class WarmStart(NamedTuple):
    """What one step passes on to the next, so that its iteration starts near the root."""

    gamma: Array  # The first few coefficients of the last step.
    h: Array
    reuse: Reuse

    @classmethod
    def cold(cls, method: Method, y: Array, equations: int = 1) -> "WarmStart":
        """Return the start of a segment, where y′ may jump and so the last step is no guide. With
        two `equations`, there is room for the factors of a reference too."""
        gamma = method.basis.guide(zeros(y, method.basis.s), jnp.asarray(False))
        reuse = method.newton.nothing_to_reuse(method.basis.s + equations - 1, y, equations)
        return cls(gamma, jnp.ones((), float), reuse)

    @classmethod
    def after(cls, basis: Basis, tried: Attempt) -> "WarmStart":
        """Return the start that follows an attempt."""
        gamma = basis.guide(tried.solved.gamma, tried.reuse.stiff.any())
        return cls(gamma, tried.step.h, tried.reuse)

    def guess(self, s: int, h: Array) -> Array:
        """Return the s coefficients that carry the last step's y′ on over a step of length h."""
        ratio = jnp.minimum(jnp.abs(h / jnp.where(self.h == 0, 1, self.h)), _FARTHEST_GUESS)
        return extrapolate(self.gamma, ratio, s)
