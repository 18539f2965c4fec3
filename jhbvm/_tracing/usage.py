"""Which entries of its last arguments a function looks at."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .closure import Closure
from .trees import Tree

_REARRANGEMENTS = frozenset("reshape slice split squeeze transpose unstack".split())


def used_entries(fn: Closure, *args: Tree) -> np.ndarray:
    """A flag for each entry of the last argument, in order. When in doubt, an entry is used."""
    jaxpr = Closure.of(fn, *args).jaxpr  # Tracing again opens up nested calls.
    labels: dict[Any, np.ndarray] = {}
    count = 0
    for variable in jaxpr.invars[len(jaxpr.invars) - len(jax.tree.leaves(args[-1])) :]:
        labels[variable] = count + np.arange(variable.aval.size).reshape(variable.aval.shape)
        count += variable.aval.size

    def labelled(variables: Any) -> list[np.ndarray]:
        return [labels[v] for v in variables if not isinstance(v, Literal) and v in labels]

    consumed = []
    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, labelled(equation.invars)
        if inputs and primitive.name in _REARRANGEMENTS:
            with jax.ensure_compile_time_eval():
                outputs = jax.tree.leaves(primitive.bind(*inputs, **equation.params))
            labels.update(zip(equation.outvars, map(np.asarray, outputs), strict=True))
        else:
            consumed += inputs
    used = np.zeros(count, bool)
    for entries in consumed + labelled(jaxpr.outvars):
        used[entries] = True
    return used
