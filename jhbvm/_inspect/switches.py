"""The switches of a function: each entry of each of the `operations` that depends on t or y.

They are numbered in the order in which they are evaluated. The argument of one may depend on the
levels of those before it, as that of the comparison in `t % 1 < duty` does.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from .._autodiff.jaxprs import count_whole, equations_in
from .._trees import Tree
from .closure import Closure, bind, evaluate, read
from .kinks import is_continuous_across
from .operations import COMPARISONS, Operation, is_real, operation_of, spelled_out

FREE = 0.5  # In place of a level: the switch is not locked.

# (a row of data for each switch, their arguments, their own levels) -> the levels to use
Choice = Callable[[Array, Array, Array], Array]


class Kinds(NamedTuple):
    """Of each of several switches."""

    is_staircase: np.ndarray
    is_kink: np.ndarray
    is_hidden: np.ndarray  # It stands for those in a `while_loop` or a sort, and is never locked.

    @classmethod
    def of(cls, count: int, *flags: bool) -> "Kinds":
        return cls(*(np.full(count, flag) for flag in (*flags, False, False, False)[:3]))

    @classmethod
    def joined(cls, each: Sequence["Kinds"]) -> "Kinds":
        return cls(*map(np.concatenate, zip(cls.of(0), *each, strict=True)))

    @property
    def size(self) -> int:
        return len(self.is_kink)


class _Site(NamedTuple):
    """An equation that holds switches."""

    # (its inputs, choice, rows) -> (its results, the argument and the level of each switch)
    run: Callable[..., tuple[Sequence[Array], Array]]
    kinds: Kinds


@dataclasses.dataclass(frozen=True, eq=False)
class Switching:
    fn: Closure
    sites: dict[int, _Site]  # By the place of the equation.

    @property
    def kinds(self) -> Kinds:
        return Kinds.joined([site.kinds for site in self.sites.values()])

    def __call__(self, args: Tree, choice: Choice, rows: Array) -> tuple[Tree, Array]:
        """The function's result, and a row of (argument, level) for each switch."""
        jaxpr, seen, first = self.fn.jaxpr, [jnp.zeros((0, 2))], 0
        values = dict(zip(jaxpr.invars, self.fn.captured + jax.tree.leaves(args), strict=True))
        for place, equation in enumerate(jaxpr.eqns):
            inputs = [read(values, v) for v in equation.invars]
            if (site := self.sites.get(place)) is None:
                results = bind(equation, inputs)
            else:
                typed = map(jnp.asarray, inputs, (v.aval.dtype for v in equation.invars))
                results, found = site.run([*typed], choice, rows[first : first + site.kinds.size])
                seen, first = [*seen, found], first + site.kinds.size
            values.update(zip(equation.outvars, results, strict=True))
        outputs = [jnp.asarray(read(values, v), v.aval.dtype) for v in jaxpr.outvars]
        return self.fn.result.unflatten(outputs), jnp.concatenate(seen)


def may_switch(traced: Any) -> bool:
    hiding = {*spelled_out(), "sort", "top_k"} - {"eq", "lt", "select_n"}
    return any(operation_of(e) or e.primitive.name in hiding for e in equations_in(traced))


def switching(fn: Closure, varies: Sequence[bool], with_kinks: bool) -> Switching:
    """`varies` says which leaves of its arguments move within a step."""
    fn = fn.rewritten(spelled_out())
    jaxpr, sites = fn.jaxpr, {}
    varying = {v for v, flag in zip(jaxpr.invars[len(fn.captured) :], varies, strict=True) if flag}
    for place, equation in enumerate(jaxpr.eqns):
        flags = [not isinstance(v, Literal) and v in varying for v in equation.invars]
        if not any(flags):
            continue
        site = _site(equation, jaxpr, flags, with_kinks)
        if site is not None and site.kinds.size:
            sites[place] = site
        # What is locked to a level stays as it is, and so does every whole number.
        if equation.primitive.name not in ("sign", "floor", "round", "ceil"):
            varying.update(v for v in equation.outvars if is_real(v) or _is_complex(v))
    return Switching(fn, sites)


def _is_complex(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.complexfloating)


def _site(equation: Any, jaxpr: Any, varies: list[bool], with_kinks: bool) -> _Site | None:
    name = equation.primitive.name
    if name in _COMPOUNDS:
        return _COMPOUNDS[name](equation, varies, with_kinks)
    operation = operation_of(equation)
    if operation is None or equation.outvars[0].aval.size < equation.invars[0].aval.size:
        return None
    is_kink = operation.is_kink or (name in COMPARISONS and is_continuous_across(equation, jaxpr))
    count = equation.outvars[0].aval.size * (with_kinks or not is_kink)
    kinds = Kinds.of(count, operation.is_staircase, is_kink)
    return _Site(functools.partial(_switch, operation, equation), kinds)


def _switch(
    operation: Operation, equation: Any, inputs: list[Array], choice: Choice, rows: Array
) -> tuple[Sequence[Array], Array]:
    switch, result = operation.switch(equation, *inputs), equation.outvars[0].aval
    argument, own = (jnp.broadcast_to(x, result.shape).astype(float).ravel() for x in switch[:2])
    level = lax.stop_gradient(choice(rows, argument, own))
    value = switch.result(level.reshape(result.shape)).astype(result.dtype)
    return [value], jnp.stack([argument, jnp.where(jnp.isnan(level), FREE, level)], axis=1)


def _inside(traced: Any, varies: Sequence[bool], with_kinks: bool) -> Switching:
    body = Closure.of(lambda *x: evaluate(traced, [*traced.consts, *x], {}), *traced.in_avals)
    return switching(body, varies, with_kinks)


def _branches(equation: Any, varies: list[bool], with_kinks: bool) -> _Site | None:
    if not any(map(may_switch, equation.params["branches"])):
        return None
    branches = [_inside(branch, varies[1:], with_kinks) for branch in equation.params["branches"]]
    edges = np.cumsum([0, *(branch.kinds.size for branch in branches)])

    def run(inputs: list[Array], choice: Choice, rows: Array) -> Tree:
        def take(i: int, *operands: Array) -> Tree:
            results, seen = branches[i](operands, choice, rows[edges[i] : edges[i + 1]])
            idle = jnp.tile(jnp.array([0, FREE]), (edges[-1], 1))
            return results, jnp.concatenate([idle[: edges[i]], seen, idle[edges[i + 1] :]])

        each = [functools.partial(take, i) for i in range(len(branches))]
        return lax.switch(inputs[0], each, *inputs[1:])

    return _Site(run, Kinds.joined([branch.kinds for branch in branches]))


def _loop(equation: Any, varies: list[bool], with_kinks: bool) -> _Site | None:
    traced, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    if not may_switch(traced):
        return None
    whole = count_whole(equation.invars, traced.in_avals)
    carried = count_whole(equation.outvars, traced.out_avals)
    fixed = whole - carried
    body = _inside(traced, [x or fixed <= i < whole for i, x in enumerate(varies)], with_kinks)

    def run(inputs: list[Array], choice: Choice, rows: Array) -> Tree:
        def advance(carry: list[Array], row: Tree) -> Tree:
            results, seen = body((inputs[:fixed], carry, row[0]), choice, row[1])
            return results[:carried], (results[carried:], seen)

        scanned = inputs[whole:], rows.reshape(length, -1, *rows.shape[1:])
        end, (stacked, seen) = lax.scan(advance, inputs[fixed:whole], scanned, length, reverse)
        return [*end, *stacked], seen.reshape(-1, 2)

    return _Site(run, Kinds.joined([body.kinds] * length))


def _while(equation: Any, varies: list[bool], with_kinks: bool) -> _Site | None:
    test, traced = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    first, fixed = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    if not may_switch(traced) or test.out_avals[0].ndim:
        return None
    body = _inside(traced, [x or i >= fixed for i, x in enumerate(varies[first:])], False)

    def levels_of(inputs: list[Array]) -> Array:
        def advance(state: Tree) -> Tree:
            rows = jnp.zeros(body.kinds.size)
            carry, seen = body((inputs[first : first + fixed], state[0]), lambda *x: x[2], rows)
            return carry, state[1] / 2 + _mixed(seen[:, 1])

        def is_going(state: Tree) -> Array:
            return evaluate(test, [*test.consts, *inputs[:first], *state[0]], {})[0]

        return lax.while_loop(is_going, advance, (inputs[first + fixed :], jnp.zeros(())))[1]

    return _hidden(equation, levels_of) if body.kinds.size else None


def _sorting(equation: Any, varies: list[bool], with_kinks: bool) -> _Site | None:
    """Sorted values only have kinks, but what is sorted along with them jumps."""
    if len(equation.outvars) == 1:
        return None
    return _hidden(equation, lambda inputs: _mixed(bind(equation, inputs)[-1]))


def _hidden(equation: Any, level_of: Callable[[list[Array]], Array]) -> _Site:
    """One switch whose level changes with any of those inside, and which moves with any input."""

    def run(inputs: list[Array], choice: Choice, rows: Array) -> Tree:
        argument = sum(_mixed(x) for x in inputs if jnp.issubdtype(x.dtype, jnp.floating))
        level = level_of(lax.stop_gradient(inputs))
        return bind(equation, inputs), jnp.stack([argument, level])[None]

    return _Site(run, Kinds.of(1, False, False, True))


def _mixed(x: Array) -> Array:
    return jnp.sum(x.astype(float).ravel() * np.sqrt(np.arange(x.size) + 2.0))


_COMPOUNDS = {
    "cond": _branches,
    "scan": _loop,
    "while": _while,
    "sort": _sorting,
    "top_k": _sorting,
}
