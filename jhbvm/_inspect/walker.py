"""The one walker of jaxprs, which evaluates them an equation at a time.

A subclass says what a value is, and has a table of rules for the operations that it treats in its
own way. Calls, branches and loops are followed here, once for all of them.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._jax import (
    JaxprEqn,
    Literal,
    Var,
    bind,
    body_of,
    callee,
    inputs_of,
    parts_of_scan,
    parts_of_while,
)
from .._trees import Tree

Value = Any  # Whatever a walker puts in the place of an array.
# (the walker, an equation, its inputs) -> its results, or None to leave it to `Walker.otherwise`
Rule = Callable[[Any, JaxprEqn, list[Value]], Sequence[Value] | None]


class Walker:
    """This one works on plain arrays, and opens up only calls of `jit`."""

    def __init__(self, rules: Mapping[str, Rule] | None = None) -> None:
        self.rules = rules or {}  # By the name of a primitive.
        self.place = 0  # That of the equation in hand, within its own jaxpr.
        self.notes: Tree = None  # Arrays that the rules gather. They pass through loops unharmed.

    def __call__(self, traced: Any, inputs: Sequence[Value]) -> list[Value]:
        """Return the results of a jaxpr."""
        values = self.values_in(traced, inputs)
        return [self.result(self.read(values, v), v) for v in body_of(traced).outvars]

    def values_in(self, traced: Any, inputs: Sequence[Value]) -> dict[Var, Value]:
        """Return the value of every variable of a jaxpr."""
        given = [*map(self.constant, getattr(traced, "consts", ())), *inputs]
        return self.run(body_of(traced).eqns, dict(zip(inputs_of(traced), given, strict=True)))

    def run(self, equations: Iterable[JaxprEqn], values: dict[Var, Value]) -> dict[Var, Value]:
        """Add the results of some equations to `values`, and return that."""
        for self.place, equation in enumerate(equations):
            results = self.apply(equation, [self.read(values, v) for v in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return values

    def read(self, values: dict[Var, Value], variable: Any) -> Value:
        return self.literal(variable) if isinstance(variable, Literal) else values[variable]

    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        """Return the results of one equation."""
        if self.opens(equation) and (call := callee(equation, inputs)):
            return self(*call)
        rule = self.rules.get(equation.primitive.name)
        results = None if rule is None else rule(self, equation, inputs)
        return self.otherwise(equation, inputs) if results is None else results

    # A subclass overrides the methods from here down to the rules.

    def opens(self, equation: JaxprEqn) -> bool:
        """Return whether to walk inside an equation, if it is a call."""
        return equation.primitive.name == "jit"

    def otherwise(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        """Return the results of an equation that has no rule."""
        return bind(equation, inputs)

    def constant(self, array: Any) -> Value:
        return array

    def literal(self, variable: Literal) -> Value:
        """Return the value of a number in the jaxpr. It stays on the host, for rules to read."""
        return self.constant(variable.val)

    def result(self, value: Value, variable: Any) -> Value:
        """Return a value as it leaves a jaxpr."""
        return jnp.asarray(value, variable.aval.dtype)

    def array(self, value: Value) -> Array:
        """Return a value as the array that decides a branch or a loop."""
        return value

    def packed(self, values: Sequence[Value], body: Any) -> Tree:
        """Return the first results of a branch or a loop's `body`, as a pytree of arrays."""
        return list(values)

    def unpacked(self, tree: Tree, body: Any) -> list[Value]:
        return list(tree)

    def rows(self, value: Value, to_scan: bool) -> Tree:
        """Convert a value that a scan runs along: to the form that a scan takes, or back."""
        return value

    def row(self, value: Value) -> Tree:
        """Return what a scan stacks, for a value that its body returns."""
        return value

    def chosen(self, test: Array, new: Array, old: Array) -> Array:
        """Return `new` for the members of a batch that pass their `test`, and else `old`."""
        return lax.select(lax.broadcast_in_dim(test, new.shape, range(test.ndim)), new, old)

    # The rules for control flow.

    def branches(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        each = equation.params["branches"]

        def take(branch: Any, notes: Tree) -> Tree:
            self.notes = notes
            return self.packed(self(branch, inputs[1:]), each[0]), self.notes

        takers = [functools.partial(take, branch) for branch in each]
        results, self.notes = lax.switch(self.array(inputs[0]), takers, self.notes)
        return self.unpacked(results, each[0])

    def scan(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        body, (fixed, start, scanned) = equation.params["jaxpr"], parts_of_scan(equation, inputs)

        def advance(state: Tree, rows: list[Tree]) -> Tree:
            carry, self.notes = state
            results = self(body, [*fixed, *self.unpacked(carry, body), *rows])
            carry = self.packed(results[: len(start)], body)
            return (carry, self.notes), [*map(self.row, results[len(start) :])]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        first, rows = (self.packed(start, body), self.notes), [self.rows(x, True) for x in scanned]
        (end, self.notes), stacked = lax.scan(advance, first, rows, **options)
        return [*self.unpacked(end, body), *(self.rows(x, False) for x in stacked)]

    def while_loop(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        for_test, for_body, start = parts_of_while(equation, inputs)

        def is_going(state: Tree) -> Array:
            self.notes = state[1]
            return self.array(self.tester(test, [*for_test, *self.unpacked(state[0], body)])[0])

        def advance(state: Tree) -> Tree:
            old, self.notes = self.unpacked(state[0], body), state[1]
            new, notes = self(body, [*for_body, *old]), self.notes
            if test.out_avals[0].ndim:  # It is under `vmap`, and each member has its own test.
                choose = functools.partial(self.chosen, is_going(state))
                new = [*map(choose, map(self.array, new), map(self.array, old))]
            return self.packed(new, body), notes

        first = self.packed(start, body), self.notes
        end, self.notes = lax.while_loop(lambda state: jnp.any(is_going(state)), advance, first)
        return self.unpacked(end, body)

    @property
    def tester(self) -> "Walker":
        """The walker for the test of a `while_loop`."""
        return self


CONTROL_FLOW: dict[str, Rule] = {
    "cond": Walker.branches,
    "scan": Walker.scan,
    "while": Walker.while_loop,
}


class EachEquation(Walker):
    """A walker that is just a function of each equation and its inputs, and opens no calls."""

    def __init__(self, fn: Callable[..., Sequence[Value]]) -> None:
        super().__init__()
        self.fn = fn

    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        return self.fn(self.place, equation, inputs)


def typed_inputs(equation: Any, inputs: Sequence[Any]) -> list[Array]:
    """Return the inputs of an equation as arrays, with the types that its jaxpr gives them."""
    pairs = zip(inputs, equation.invars, strict=True)
    return [x if isinstance(x, Array) else jnp.asarray(x, v.aval.dtype) for x, v in pairs]
