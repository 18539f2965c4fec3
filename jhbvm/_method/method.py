"""How a step is to be solved."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from .._inspect.closure import Closure
from .._inspect.user import trace_users
from .._trees import Record, Tree, static
from .basis import Basis
from .equation import Equation
from .iteration import Iteration, fixed_point
from .newton import Newton


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The places where an accelerator may put something faster, with the same results."""

    def trace(self, fn: Callable[..., Tree], *examples: Tree) -> Closure:
        """Return one of the user's functions, traced for arguments like these."""
        return trace_users(fn, *examples)

    def native(self, fn: Callable[..., Tree], is_good: Callable | None = None) -> Callable:
        """Return a function with loops, in the form that is to be compiled. It must close over no
        tracer and no `Method`. If `is_good` can tell from the result that it has not failed, a
        method without Newton's iteration may be tried first."""
        return fn

    def prepare(self, equation: Equation) -> Equation:
        """Return an equation in the form that is to be iterated on."""
        return equation

    def fixed_point(self, equation: Equation, guess: Array) -> Iteration:
        """Return the fixed-point iteration on an equation, from this guess."""
        return fixed_point(equation, guess)


class Method(Record):
    """HBVM(k,s), with its choice of iteration made."""

    basis: Basis
    iteration: str = static()  # The name that the user gave, such as "auto".
    newton: Newton = static()
    tuning: Tuning = static()
    has_constraints: bool = static(default=False)  # Whether the mass matrix may be singular.

    @property
    def tries_fixed_point(self) -> bool:
        return self.iteration in ("auto", "fixed_point") and not self.has_constraints

    def with_newton(self, **changes: Any) -> "Method":
        """Return the same method, with these fields of its `newton` changed."""
        return self._replace(newton=dataclasses.replace(self.newton, **changes))
