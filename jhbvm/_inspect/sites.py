"""An equation in which something happens: it holds switches, or features, or both."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import ShapedArray, bind
from .features import BITS, FREE_KINK, RESULT, Argument
from .operations import Operation
from .primitives import Moves

FREE = 0.5  # In place of a level: the switch is not locked.
SWITCH = "switch"

# For `SWITCH`, a row of (argument, level) for each. For a kind of feature, of (argument, result).
Seen = dict[str, Array]
# (a row of data for each switch, their arguments, their own levels) -> the levels to use
Choice = Callable[[Array, Array, Array], Array]


class Look(NamedTuple):
    """How a function is evaluated, and which kinds of rows are wanted of it."""

    choice: Choice
    wanted: frozenset[str]


def as_they_are(rows: Array, arguments: Array, own: Array) -> Array:
    """Return the switches' own levels. It is the `Choice` that locks nothing."""
    return own


class Kinds(NamedTuple):
    """What kind each of several switches is."""

    is_staircase: np.ndarray
    is_kink: np.ndarray
    is_equality: np.ndarray
    may_rest: np.ndarray  # Its argument may stay at zero for a while, as that of `max(x, 0) > 0`.

    @classmethod
    def of(cls, count: int, *flags: bool) -> "Kinds":
        return cls(*(np.full(count, flag) for flag in (*flags, *[False] * 4)[:4]))

    @classmethod
    def joined(cls, each: Iterable["Kinds"]) -> "Kinds":
        return cls(*map(np.concatenate, zip(cls.of(0), *each, strict=True)))

    @property
    def size(self) -> int:
        return len(self.is_kink)


@dataclasses.dataclass(frozen=True, eq=False)
class Site:
    """An equation, or a whole function, with the switches and the features that it holds."""

    # (its inputs, the look, a row of data for each switch) -> (its results, what was seen)
    run: Callable[[list[Array], Look, Array], tuple[Any, Seen]]
    kinds: Kinds = dataclasses.field(default_factory=lambda: Kinds.of(0))
    features: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def blank(self, look: Look) -> Seen:
        """Return what is seen of this site in a branch that is not taken."""
        counts = {SWITCH: self.kinds.size, **self.features}
        idle = {kind: [0.0, FREE] if kind == SWITCH else [np.nan, np.nan] for kind in counts}
        wanted = (kind for kind, count in counts.items() if count and kind in look.wanted)
        return {kind: jnp.tile(jnp.array(idle[kind]), (counts[kind], 1)) for kind in wanted}


def joined(each: Iterable[Seen]) -> Seen:
    """Return what was seen at several sites, with the rows of each kind in order."""
    rows = collections.defaultdict(list)
    for seen in each:
        for kind, part in seen.items():
            rows[kind].append(part)
    return {kind: jnp.concatenate(parts) for kind, parts in rows.items()}


def _rows(first: Array, second: Array) -> Array:
    pair = jnp.broadcast_arrays(first.astype(float), jnp.real(second).astype(float))
    return jnp.stack([x.ravel() for x in pair], axis=1)


def switch_site(equation: Any, operation: Operation, moves: Moves, has_slope: bool) -> Site:
    """Return the site of a switch. Without `has_slope`, its moving has no part in a derivative, as
    the user has asked."""
    types = [v.aval for v in equation.invars]
    shape = jax.eval_shape(
        lambda *x: jnp.broadcast_arrays(*operation.switch(equation, *x)[:2])[0], *types
    ).shape

    def run(inputs: list[Array], look: Look, rows: Array) -> tuple[Sequence[Array], Seen]:
        switch = operation.switch(equation, *inputs)
        argument, own = (jnp.broadcast_to(x, shape).astype(float).ravel() for x in switch[:2])
        level = lax.stop_gradient(look.choice(rows, argument, own))
        pairs = zip(
            jax.tree.leaves(switch.result(level.reshape(shape))), equation.outvars, strict=True
        )
        results = [x.astype(v.aval.dtype) for x, v in pairs]
        if SWITCH not in look.wanted:
            return results, {}
        argument = argument if has_slope else lax.stop_gradient(argument)
        return results, {SWITCH: _rows(argument, jnp.where(jnp.isnan(level), FREE, level))}

    is_plain = operation.is_kink or operation.is_staircase or operation.is_equality
    may_rest = Moves.KINK in moves and not is_plain
    return Site(run, Kinds.of(int(np.prod(shape)), *operation[1:], may_rest))


def plain_site(equation: Any) -> Site:
    """Return the site of an equation in which nothing happens."""
    return Site(lambda inputs, look, rows: (bind(equation, inputs), {}))


def free_kink_site(equation: Any, kink: Site) -> Site:
    """Return the site of a `kink` that is never locked. Each of its rows has an argument and a
    level."""

    def run(inputs: list[Array], look: Look, rows: Array) -> tuple[Sequence[Array], Seen]:
        if FREE_KINK not in look.wanted:
            return bind(equation, inputs), {}
        seen = kink.run(inputs, Look(as_they_are, frozenset({SWITCH})), rows)[1][SWITCH]
        return bind(equation, inputs), {FREE_KINK: seen}

    return Site(run, features=+collections.Counter({FREE_KINK: kink.kinds.size}))


def with_features(site: Site, equation: Any, features: Mapping[str, Argument]) -> Site:
    """Return a site with these features added. Each has a row for each entry of the equation's
    result."""

    def run(inputs: list[Array], look: Look, rows: Array) -> tuple[Sequence[Array], Seen]:
        results, seen = site.run(inputs, look, rows)
        wanted = (kind for kind in features if kind in look.wanted)
        return results, seen | {x: _rows(features[x](*inputs), results[0]) for x in wanted}

    size = equation.outvars[0].aval.size
    return Site(run, site.kinds, site.features + collections.Counter(dict.fromkeys(features, size)))


def opaque_site(equation: Any) -> Site:
    """Return the site of an equation of which nothing is known. Its results may jump, and may move
    with any of its inputs."""
    kind = BITS if equation.primitive.name == "bitcast_convert_type" else RESULT
    numeric = [i for i, v in enumerate(equation.outvars) if _is_numeric(v)]

    def run(inputs: list[Array], look: Look, rows: Array) -> tuple[Sequence[Array], Seen]:
        results = bind(equation, inputs)
        if kind not in look.wanted or not numeric:
            return results, {}
        cause = sum(
            (_mixed(x) for x in inputs if jnp.issubdtype(x.dtype, jnp.inexact)), jnp.zeros(())
        )
        values = [_rows(cause, _as_real(lax.stop_gradient(results[i]))) for i in numeric]
        return results, {kind: jnp.concatenate(values)}

    count = sum(equation.outvars[i].aval.size for i in numeric)
    return Site(run, features=+collections.Counter({kind: count}))


def _is_numeric(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return isinstance(variable.aval, ShapedArray) and isinstance(dtype, np.dtype)


def _as_real(x: Array) -> Array:
    return x.real + 2**0.5 * x.imag if jnp.iscomplexobj(x) else x.astype(float)


def _mixed(x: Array) -> Array:
    """Return one number made from an array, in which no two changes cancel."""
    return jnp.sum(
        _as_real(x).astype(float).ravel() * jnp.sqrt(jnp.arange(x.size, dtype=float) + 2)
    )
