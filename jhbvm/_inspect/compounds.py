"""Equations that hold whole functions: branches, loops, and functions with their own rules."""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.rules import as_if
from .._jax import bind, has_lasting_effects, operation_name, parts_of_scan, parts_of_while, uses
from .._trees import Tree, inexact_part, irregular, jvp_along, merge
from .closure import Closure
from .features import BITS, FREE_KINK, PHASE, RESULT, STEEP, THRESHOLD
from .primitives import Moves, Use, Variation, either, expansion, has_own_rules
from .sites import SWITCH, Kinds, Look, Seen, Site, as_they_are, joined, opaque_site, plain_site
from .user import call_with_forward_mode
from .walker import Walker

_TRIPS = 16  # Of a `while_loop`, that have their own rows. Later ones share them in turn.
_OTHER_SLOPE = 1e-3  # A rule that is this far from the true slope is so on purpose.


def compound_site(survey: Any, equation: Any, moves: list[Moves], use: Use) -> Site | None:
    """Return the site of an equation that holds whole functions, or None if it is no such
    equation."""
    make = _own_rules if has_own_rules(equation) else _COMPOUNDS.get(operation_name(equation))
    return make and make(survey, equation, moves, use)


def _branches(survey: Any, equation: Any, moves: list[Moves], use: Use) -> Site:
    """Return the site of a `cond`, which has the switches and features of all its branches."""
    branches = [survey(Closure.around(x), moves[1:], use) for x in equation.params["branches"]]
    edges = np.cumsum([0, *(branch.kinds.size for branch in branches)])

    def run(inputs: list[Array], look: Look, rows: Array) -> Tree:
        def take(i: int, *operands: Array) -> Tree:
            results, seen = branches[i].run(operands, look, rows[edges[i] : edges[i + 1]])
            return results, joined(seen if x is branches[i] else x.blank(look) for x in branches)

        each = [functools.partial(take, i) for i in range(len(branches))]
        return lax.switch(inputs[0], each, *inputs[1:])

    features = sum((branch.features for branch in branches), collections.Counter[str]())
    return Site(run, Kinds.joined(branch.kinds for branch in branches), features)


def _scan(survey: Any, equation: Any, moves: list[Moves], use: Use) -> Site:
    """Return the site of a `scan`, which has those of its body for each trip."""
    traced, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    fixed, carried, _ = map(len, parts_of_scan(equation, moves))
    fn, whole, before = Closure.around(traced), fixed + carried, None
    while moves != before:  # What moves spreads through the carry, from one trip to the next.
        before, ends = moves, Variation(fn.jaxpr, moves).of(fn.jaxpr.outvars[:carried])
        pairs = zip(moves[fixed:whole], ends, strict=True)
        moves = [*moves[:fixed], *(x | y and x | y | Moves.CARRY for x, y in pairs), *moves[whole:]]
    body = survey(fn, moves, use | Use.STEERING if carried else use)

    def run(inputs: list[Array], look: Look, rows: Array) -> Tree:
        def advance(carry: list[Array], row: Tree) -> Tree:
            results, seen = body.run((inputs[:fixed], carry, row[0]), look, row[1])
            return results[:carried], (results[carried:], seen)

        scanned = inputs[whole:], rows.reshape(length, body.kinds.size, *rows.shape[1:])
        end, (stacked, seen) = lax.scan(advance, inputs[fixed:whole], scanned, length, reverse)
        return [*end, *stacked], {kind: x.reshape(-1, 2) for kind, x in seen.items()}

    features = +collections.Counter({kind: length * n for kind, n in body.features.items()})
    return Site(run, Kinds.joined([body.kinds] * length), features)


def _while(survey: Any, equation: Any, moves: list[Moves], use: Use) -> Site:
    """Return the site of a `while_loop`. Its number of trips is not known, so there is no place to
    keep levels, and it has only features."""
    test, body = (Closure.around(equation.params[x]) for x in ("cond_jaxpr", "body_jaxpr"))
    first, second, _ = map(len, parts_of_while(equation, moves))
    fixed = first + second

    def some_trips(*inputs: Array) -> Tree:
        def advance(carry: list[Array], _: None) -> Tree:
            (goes_on,) = test(inputs[:first], carry)

            held = functools.partial(Walker().chosen, goes_on)
            return [*map(held, body(inputs[first:fixed], carry), carry)], goes_on

        return lax.scan(advance, list(inputs[fixed:]), length=_TRIPS)

    stand_in = Closure.of(some_trips, *(v.aval for v in equation.invars))
    block = _features_within(survey, stand_in, moves, use)

    def run(inputs: list[Array], look: Look, rows: Array) -> Tree:
        def advance(state: Tree) -> Tree:
            (carry, goes_on), seen = block.run([*inputs[:fixed], *state[1]], look, rows)
            return goes_on[-1].any(), carry, {x: _merged(x, state[2][x], seen[x]) for x in seen}

        start = jnp.asarray(True), list(inputs[fixed:]), block.blank(look)
        return lax.while_loop(lambda state: state[0], advance, start)[1:]

    return _seen_through(opaque_site(equation), Site(run, features=block.features))


def _merged(kind: str, old: Array, new: Array) -> Array:
    """Return one row of a feature that stands for two. Its argument is the one nearer to zero, with
    a sign that changes whenever either's does. Phases add up instead, so that each turn of either
    counts."""
    a, b = old[:, 0], new[:, 0]
    nearer = jnp.sign(a) * jnp.sign(b) * jnp.minimum(abs(a), abs(b))
    both = jnp.stack([abs(a) + abs(b) if kind == PHASE else nearer, old[:, 1] + new[:, 1]], axis=1)
    is_news = (a != b) & ~jnp.isnan(b)
    return jnp.where(jnp.isnan(a)[:, None], new, jnp.where(is_news[:, None], both, old))


def _features_within(survey: Any, fn: Closure, moves: list[Moves], use: Use) -> Site:
    """Return fn as a site with no switches. Each of those becomes a feature instead."""
    if has_lasting_effects(fn.jaxpr):  # Looking into it would run it a second time.
        return Site(lambda inputs, look, rows: (fn(*inputs), {}))
    inner = dataclasses.replace(survey, takes_kink=_only_in_time, may_converge=True)(fn, moves, use)
    kinds = inner.kinds
    stairs, signs = kinds.is_staircase, ~kinds.is_staircase & ~kinds.is_equality
    features = collections.Counter({x: inner.features[x] for x in (*sorted(STEEP), FREE_KINK)})
    features += collections.Counter({THRESHOLD: (~kinds.is_equality).sum(), PHASE: stairs.sum()})

    def run(inputs: list[Array], look: Look, rows: Array) -> Tree:
        wanted = look.wanted & set(features)
        free = Look(as_they_are, wanted | {SWITCH})
        results, found = inner.run(inputs, free, jnp.zeros(kinds.size))
        switches = found.pop(SWITCH, jnp.zeros((0, 2)))
        turns = np.pi * switches[stairs]
        more = {THRESHOLD: jnp.concatenate([switches[signs], jnp.sin(turns)]), PHASE: turns}
        return results, joined([found, {x: more[x] for x in wanted & set(more)}])

    return Site(run, features=features)


def _seen_through(opaque: Site, stand_in: Site) -> Site:
    """Return the `opaque` site, with the features of another site that computes the same."""

    def run(inputs: list[Array], look: Look, rows: Array) -> Tree:
        results, seen = opaque.run(inputs, look, rows)
        if not look.wanted & set(stand_in.features):
            return results, seen
        found = stand_in.run(lax.stop_gradient(inputs), look, rows)[1]
        return results, joined([seen, lax.stop_gradient(found)])

    return Site(run, features=opaque.features + stand_in.features)


def _only_in_time(moves: Moves, count: int) -> bool:
    return Moves.STATE not in moves


def _own_rules(survey: Any, equation: Any, moves: list[Moves], use: Use) -> Site:
    """Return the site of a function with derivative rules of its own. Its switches are locked, but
    its slope between them is still that of its rule."""
    if (fn := _function_of(equation)) is None:
        return plain_site(equation)
    inner = dataclasses.replace(
        survey, takes_kink=lambda *x: _only_in_time(*x) & survey.takes_kink(*x)
    )
    is_plain = not any(uses(fn.jaxpr, x) for x in ("scan", "while", "custom_vjp_call", "new_ref"))
    body = inner(fn, moves, use) if is_plain and not fn.jaxpr.effects else None
    if body is None or body.features[RESULT] or body.features[BITS]:
        return _seen_through(opaque_site(equation), _features_within(survey, fn, moves, use))

    def by_rule(inputs: list[Array]) -> Tree:
        is_reverse = has_own_rules(equation) == "vjp"
        results = (
            call_with_forward_mode(equation, *inputs) if is_reverse else bind(equation, inputs)
        )
        return inexact_part(list(results))

    def run(inputs: list[Array], look: Look, rows: Array) -> tuple[Sequence[Array], Seen]:
        results, seen = body.run(inputs, look, rows)
        if not body.kinds.size:
            return bind(equation, inputs), seen
        results = merge(as_if(by_rule, inputs, inexact_part(results)), results)
        if SWITCH in seen:
            is_overruled = _is_overruled(by_rule, fn, inputs, moves)
            seen[SWITCH] = jnp.where(is_overruled, lax.stop_gradient(seen[SWITCH]), seen[SWITCH])
        return results, seen

    return Site(run, body.kinds, body.features)


def _function_of(equation: Any) -> Closure | None:
    """Return such a function without its rule, or None if it is one of this library's, which are
    smooth. One with a rule for reverse mode alone has been wrapped in a rule of this library's."""
    if operation_name(equation) != "with_rules":
        return expansion(equation)
    fn = Closure.around(equation.params["jaxpr"])
    if not (uses(fn.jaxpr, "custom_vjp_call") or uses(fn.jaxpr, "new_ref")):
        return None
    return fn.rewritten({"custom_vjp_call": lambda call, *inputs: expansion(call)(*inputs)})


def _is_overruled(by_rule: Any, fn: Closure, inputs: list[Array], moves: list[Moves]) -> Array:
    """Return whether a rule is not the true slope, as a straight-through one is not. It then stands
    for the jumps too. The two are compared a little way off, since the inputs may be right on a
    switch."""

    def direction(i: int, x: Array) -> Array | None:
        return irregular(x.shape, x.dtype, i) if moves[i] else None

    inputs = lax.stop_gradient(inputs)
    changes = [direction(*pair) for pair in enumerate(inputs)]
    near = [
        x if d is None else x + jnp.finfo(x.dtype).eps ** (1 / 3) * (jnp.abs(x) + 1) * d
        for x, d in zip(inputs, changes, strict=True)
    ]
    both = by_rule, lambda inputs: inexact_part(fn(*inputs))
    ruled, true = (jax.tree.leaves(jvp_along(g, near, changes)[1]) for g in both)
    pairs = zip(ruled, true, strict=True)
    differs = (jnp.any(abs(a - b) > _OTHER_SLOPE * (abs(a) + abs(b))) for a, b in pairs)
    return either(differs, jnp.asarray(False))


_COMPOUNDS = {"cond": _branches, "scan": _scan, "while": _while, "with_rules": _own_rules}
