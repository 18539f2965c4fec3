"""The survey of a function, which finds all that may happen in it as t and y move.

Each entry of each of the `operations` is a switch. They are numbered in the order in which they are
evaluated, and the argument of one may depend on the levels of those before it, as that of the
comparison in `t % 1 < duty` does. Smooth operations may have `features`. Any other is opaque.
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from .._jax import JaxprEqn, Literal, bind
from .._trees import Tree
from .closure import Closure
from .compounds import compound_site
from .dependence import REARRANGEMENTS
from .features import EXPONENT, PHASE, features_of
from .operations import COMPARISONS, is_continuous_across, operation_of
from .primitives import (
    Moves,
    Use,
    Variation,
    deciding_inputs,
    either,
    is_continuous,
    jax_function_of,
)
from .sites import (
    Kinds,
    Look,
    Seen,
    Site,
    free_kink_site,
    joined,
    opaque_site,
    plain_site,
    switch_site,
    with_features,
)
from .spellings import spelled_out
from .walker import EachEquation, typed_inputs

# These pass on some entry of an input exactly as it is.
_PICKING = {*REARRANGEMENTS, "max", "min", "sort", "select_n", "stop_gradient", "gather", "copy"}
_PICKING |= {"convert_element_type", "dynamic_slice", "abs", "neg"}


@dataclasses.dataclass(frozen=True)
class Survey:
    """What is looked for."""

    # (what its argument moves with, how many entries it has) -> whether a kink counts as a switch
    takes_kink: Callable[[Moves, int], bool]
    # A loop that converges drives residuals to zero, so the switches and poles of its iterates
    # would chatter at every step. Where they cannot be locked, only exponents are watched.
    may_converge: bool = False

    def __call__(self, fn: Closure, moves: Sequence[Moves], use: Use) -> Site:
        """Return all of fn as one site. `moves` has an entry for each leaf of its arguments, and
        `use` says how its result is used."""
        fn = spelled_out(fn, moves)
        jaxpr, sites = fn.jaxpr, dict[int, Site]()
        variation = Variation(jaxpr, moves)
        uses = collections.defaultdict(lambda: Use.NOT, dict.fromkeys(_named(jaxpr.outvars), use))
        readers = collections.defaultdict[Any, list[Any]](list)
        for place, equation in reversed(list(enumerate(jaxpr.eqns))):
            own = either((uses[v] for v in equation.outvars), Use.NOT)
            flags = variation.of(equation.invars)
            if own and any(flags):
                site = self._site(equation, jaxpr, flags, own, readers[equation.outvars[0]])
                sites |= {place: site} if site.kinds.size or site.features else {}
            for v in _named(deciding_inputs(equation)):
                uses[v] |= _use_of_inputs(equation, own, sites.get(place))
                readers[v].append(equation)
        return _whole(fn, dict(sorted(sites.items())))

    def _site(self, equation: Any, jaxpr: Any, flags: list[Moves], use: Use, readers: Any) -> Site:
        name, moves = equation.primitive.name, either(flags)
        features = features_of(equation, flags)
        if Use.STEERING not in use:  # Error control then sees each turn for itself.
            features = {kind: x for kind, x in features.items() if kind != PHASE}
        if self.may_converge and Moves.CARRY in moves:
            features = {kind: x for kind, x in features.items() if kind == EXPONENT}
            site = compound_site(self, equation, flags, use) or plain_site(equation)
        elif (operation := operation_of(equation, readers)) is not None:
            is_seamless = name in COMPARISONS and is_continuous_across(equation, jaxpr)
            # The slope of `max` is written with a test of equality, which jumps at its kink.
            is_kink = (operation.is_kink or is_seamless) and Use.EQUALITY not in use
            site = switch_site(
                equation, operation._replace(is_kink=is_kink), moves, Use.SLOPE in use
            )
            if is_kink and not (Use.SLOPE in use and self.takes_kink(moves, site.kinds.size)):
                site = free_kink_site(equation, site)
        elif is_continuous(equation) or jax_function_of(equation):
            site = plain_site(equation)
        else:
            return compound_site(self, equation, flags, use) or opaque_site(equation)
        return with_features(site, equation, features) if features else site


def _named(variables: Sequence[Any]) -> list[Any]:
    return [v for v in variables if not isinstance(v, Literal)]


def _use_of_inputs(equation: Any, use: Use, site: Site | None) -> Use:
    """Return how the inputs of an equation are used, given how its results are."""
    name = equation.primitive.name
    use &= ~Use.SLOPE if name == "stop_gradient" else use
    use &= use if name in _PICKING else ~Use.EQUALITY
    if site is None:
        return use
    return use | Use.STEERING | (Use.EQUALITY if name in ("eq", "ne") else Use.NOT)


def _whole(fn: Closure, sites: dict[int, Site]) -> Site:
    """Return a function as one site, given the site at each of some places in its jaxpr."""
    edges = itertools.accumulate((site.kinds.size for site in sites.values()), initial=0)
    firsts = dict(zip(sites, edges, strict=False))

    def run(inputs: list[Array], look: Look, rows: Array) -> tuple[Tree, Seen]:
        seen = []

        def visit(place: int, equation: JaxprEqn, given: list[Array]) -> Sequence[Array]:
            if (site := sites.get(place)) is None:
                return bind(equation, given)
            own = rows[firsts[place] : firsts[place] + site.kinds.size]
            results, found = site.run(typed_inputs(equation, given), look, own)
            seen.append(found)
            return results

        results = EachEquation(visit)(fn.jaxpr, fn.captured + jax.tree.leaves(inputs))
        return fn.result.unflatten(results), joined(seen)

    features = sum((site.features for site in sites.values()), collections.Counter[str]())
    return Site(run, Kinds.joined(site.kinds for site in sites.values()), features)
