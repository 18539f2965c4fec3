"""How a step is to be solved."""

import dataclasses
from collections.abc import Callable

from jax import Array

from .._inspect.closure import Closure
from .._inspect.user import trace_users
from .._trees import Record, Tree, static
from .coefficients import Coefficients, Scheme, coefficients
from .equation import Equation
from .iteration import DivergenceTest, Iteration, fixed_point
from .preconditioners import Preconditioner


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The places where an accelerator may put something faster, with the same results."""

    def trace(self, fn: Callable[..., Tree], *examples: Tree) -> Closure:
        return trace_users(fn, *examples)

    def native(self, fn: Callable[..., Tree], is_good: Callable | None = None) -> Callable:
        """For a function with loops, which closes over no tracer and no `Method`. If `is_good` can
        tell from the result that it has not failed, a provisional method may be tried first."""
        return fn

    def prepare(self, equation: Equation) -> Equation:
        """For an equation that is about to be iterated on."""
        return equation

    def fixed_point(self, equation: Equation, guess: Array) -> Iteration:
        return fixed_point(equation, guess)

    def holds_up_batch(self, steps: Array) -> Array | bool:
        """Whether a provisional march should fail now, rather than keep the others waiting."""
        return False


class Method(Record):
    """HBVM(k,s), with its choice of iteration made."""

    scheme: Scheme = static()
    iteration: str = static()  # As it was asked for.
    preconditioner: Preconditioner = static()
    tuning: Tuning = static()
    has_newton: bool = static(default=True)  # If not, it fails where a step is stiff.
    provisional: bool = static(default=False)  # If it fails, the caller tries again with Newton.
    shortens: bool = static(default=False)  # Without Newton, it tries a shorter step, not failing.
    patient: bool = static(default=False)  # For a step that is known to have a solution.
    has_constraints: bool = static(default=False)  # Whether the mass matrix may be singular.

    @property
    def rule(self) -> Coefficients:
        return coefficients(self.scheme)

    @property
    def tries_fixed_point(self) -> bool:
        return self.iteration in ("auto", "fixed_point") and not self.has_constraints

    def divergence_test(self, usual: DivergenceTest) -> DivergenceTest:
        return DivergenceTest(usual.rate**0.5, 100 * usual.headroom) if self.patient else usual
