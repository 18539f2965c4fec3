"""Which values of a jaxpr move within a step, and what they are used for."""

import enum
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from .._jax import JaxprEqn
from .primitives import is_complex, is_real
from .walker import Walker

# A locked level stays as it is, as every whole number does.
_LEVELS = ("sign", "floor", "round", "ceil")
_KINKS = ("max", "min", "sort", "select_n")


class Moves(enum.Flag):
    """What a value moves with."""

    NOT = 0
    TIME = enum.auto()
    STATE = enum.auto()
    KINK = enum.auto()  # It has been through one, so it may rest at a value for a while.
    CARRY = enum.auto()  # It has been round a loop, as an iterate has.


def either(flags: Iterable[Any], none: Any = Moves.NOT) -> Any:
    return functools.reduce(operator.or_, flags, none)


class Variation(Walker):
    """What each variable of a jaxpr moves with, given what its last inputs do."""

    def __init__(self, jaxpr: Any, inputs: Sequence[Moves]) -> None:
        super().__init__()
        still = [Moves.NOT] * (len(jaxpr.invars) - len(inputs))
        self._flags = self.values_in(jaxpr, [*still, *inputs])

    def of(self, variables: Iterable[Any]) -> list[Moves]:
        return [self.read(self._flags, v) for v in variables]

    def constant(self, array: Any) -> Moves:
        return Moves.NOT

    def apply(self, equation: JaxprEqn, inputs: list[Moves]) -> list[Moves]:
        name, flags = equation.primitive.name, either(inputs)
        if flags and name in _LEVELS and not is_complex(equation.invars[0]):
            flags = Moves.NOT
        flags |= Moves.KINK if flags and name in _KINKS else Moves.NOT
        return [flags if _can_move(v) else Moves.NOT for v in equation.outvars]


def _can_move(variable: Any) -> bool:
    return is_real(variable) or is_complex(variable)


class Use(enum.Flag):
    """How a value reaches the result."""

    NOT = 0
    VALUE = enum.auto()
    SLOPE = enum.auto()  # By some way with no `stop_gradient`.
    STEERING = enum.auto()  # Through a switch or a steep function.
    TIE = enum.auto()  # As it is, into a test of equality.
