"""Which entries of its arguments each entry of a function's result can depend on."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .closure import ELEMENTWISE, Closure
from .trees import Tree


def _broadcast(xs: Sequence[np.ndarray], p: Any) -> list[np.ndarray]:
    added = set(range(len(p["shape"]))) - set(p["broadcast_dimensions"])
    return [np.expand_dims(xs[0], tuple(added))]


def _slice(xs: Sequence[np.ndarray], p: Any) -> list[np.ndarray]:
    strides = p["strides"] or [1] * xs[0].ndim
    return [xs[0][tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]]


_REARRANGEMENTS: dict[str, Callable[[Sequence[np.ndarray], Any], Sequence[Any]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda xs, p: [np.concatenate(xs, p["dimension"])],
    "reshape": lambda xs, p: [
        xs[0].transpose(p["dimensions"] or range(xs[0].ndim)).reshape(p["new_sizes"])
    ],
    "slice": _slice,
    "split": lambda xs, p: np.split(xs[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda xs, p: [xs[0].squeeze(p["dimensions"])],
    "stack": lambda xs, p: [np.stack(xs, p["axis"])],
    "unstack": lambda xs, p: list(np.moveaxis(xs[0], p["axis"], 0)),
}


def dependence(fn: Closure, *labels: Tree) -> list[np.ndarray]:
    """`labels` are bit masks for the entries of the first arguments. Each entry of the result gets
    the union of those that reach it. An operation not known here mixes all of its inputs."""
    leaves = jax.tree.leaves(labels)
    unlabelled = len(fn.jaxpr.invars) - len(fn.captured) - len(leaves)
    return _propagate(fn.jaxpr, fn.jaxpr.invars, [0] * len(fn.captured) + leaves + [0] * unlabelled)


def union(masks: Sequence[Any]) -> int:
    each = (int(np.bitwise_or.reduce(np.ravel(mask), initial=0)) for mask in masks)
    return functools.reduce(operator.or_, each, 0)


def _propagate(jaxpr: Any, names: Sequence[Any], inputs: Sequence[Any]) -> list[np.ndarray]:
    masks = dict(zip(names, inputs, strict=True))

    def read(v: Any) -> np.ndarray:
        return np.broadcast_to(0 if isinstance(v, Literal) else masks.get(v, 0), v.aval.shape)

    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        arguments = [read(v) for v in equation.invars]
        outputs: Sequence[Any]
        if name == "jit":
            inner = params["jaxpr"].jaxpr
            outputs = _propagate(inner, inner.invars, arguments)
        elif name in _REARRANGEMENTS:
            outputs = _REARRANGEMENTS[name](arguments, params)
        elif name in ELEMENTWISE:
            outputs = [functools.reduce(operator.or_, arguments)]
        else:
            outputs = [union(arguments)] * len(equation.outvars)
        masks.update(zip(equation.outvars, outputs, strict=True))
    return [read(v) for v in jaxpr.outvars]
