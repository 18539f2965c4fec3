"""Which values of a jaxpr move within a step, and what they are used for."""

import enum
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from jax.extend.core import Literal

from .primitives import is_complex, is_real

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


class Variation:
    """Of each variable of a jaxpr, given that of its last inputs."""

    def __init__(self, jaxpr: Any, inputs: Sequence[Moves]) -> None:
        self._flags = dict(zip(reversed(jaxpr.invars), reversed(inputs), strict=False))
        for equation in jaxpr.eqns:
            name, flags = equation.primitive.name, either(self.of(equation.invars))
            if flags and (name not in _LEVELS or is_complex(equation.invars[0])):
                flags |= Moves.KINK if name in _KINKS else Moves.NOT
                self._flags |= {v: flags for v in equation.outvars if _can_move(v)}

    def of(self, variables: Iterable[Any]) -> list[Moves]:
        return [
            Moves.NOT if isinstance(v, Literal) else self._flags.get(v, Moves.NOT)
            for v in variables
        ]


def _can_move(variable: Any) -> bool:
    return is_real(variable) or is_complex(variable)


class Use(enum.Flag):
    """How a value reaches the result."""

    NOT = 0
    VALUE = enum.auto()
    SLOPE = enum.auto()  # By some way with no `stop_gradient`.
    STEERING = enum.auto()  # Through a switch or a steep function.
    TIE = enum.auto()  # As it is, into a test of equality.
