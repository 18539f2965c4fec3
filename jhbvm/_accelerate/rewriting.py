"""Changes to the jaxpr of f that XLA does not make by itself."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inspect.closure import Closure
from .._inspect.dependence import AS_PADS, ELEMENTWISE
from .._inspect.walker import Walker
from .._jax import Literal, bind, uses
from .fusion import MAX_REDUCED

_TYPICAL_NODES = 16


def _tiny_product(equation: Any, left: Array, right: Array) -> Array | None:
    """Return a tiny matrix product as a sum, or None for a larger one. XLA's own is a library call,
    which is many times slower at this size."""
    axes, (batched, _) = equation.params["dimension_numbers"]
    result, count = equation.outvars[0].aval, len(axes[0])
    length = math.prod(np.shape(left)[axis] for axis in axes[0])
    if batched or _TYPICAL_NODES * length * result.size > MAX_REDUCED:
        return None
    left = jnp.moveaxis(jnp.asarray(left, result.dtype), axes[0], range(count))
    right = jnp.moveaxis(jnp.asarray(right, result.dtype), axes[1], range(count))
    rank = left.ndim + right.ndim - count
    products = jnp.expand_dims(left, range(left.ndim, rank))
    products *= jnp.expand_dims(right, range(count, left.ndim))
    return jnp.sum(products, tuple(range(count)), result.dtype)


def for_fusion(fn: Closure) -> Closure:
    """Return fn with common operations that cannot be fused written in terms of those that can. If
    one product is too large for that, the library may as well do them all."""
    rewritten = fn.rewritten({**AS_PADS, "dot_general": _tiny_product})
    return fn.rewritten(AS_PADS) if uses(rewritten.jaxpr, "dot_general") else rewritten


def is_costly(fn: Callable[[Array], Array], example: Array) -> bool:
    """Return whether fn has a large matrix product, as a neural network does."""
    return uses(Closure.of(fn, example).jaxpr, "dot_general")


def as_matrices(fn: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """Return a linear fn, which maps each row on its own, as a product with a matrix for each
    row."""
    seeds = jnp.eye(example.shape[1], dtype=example.dtype)
    columns = jax.vmap(lambda seed: fn(jnp.broadcast_to(seed, example.shape)))(seeds)
    return lambda rows: jnp.sum(columns * rows.T[:, :, None], axis=0)


def hoisted(fn: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """Return fn, having evaluated now all of it that ignores its argument, such as the terms of f
    in z alone."""
    closure = Closure.of(fn, example)
    *captured, argument = closure.jaxpr.invars
    varying, fixed, repeated = {argument}, [], []
    for equation in closure.jaxpr.eqns:
        inputs = {v for v in equation.invars if not isinstance(v, Literal)}
        if equation.effects or inputs & varying:
            varying.update(equation.outvars)
            repeated.append(equation)
        else:
            fixed.append(equation)
    walker = Walker()
    known = walker.run(fixed, dict(zip(captured, closure.captured, strict=True)))
    # A broadcast is free where it is used, and memory traffic when it is stored.
    broadcasts = [e for e in fixed if e.primitive.name == "broadcast_in_dim"]
    (result,) = closure.jaxpr.outvars
    return lambda x: walker.read(walker.run(broadcasts + repeated, {**known, argument: x}), result)


def some_columns(fn: Callable[[Array], Array], x: Array, columns: slice) -> Array:
    """Return `fn(x)[:, columns]`, with the slice taken early enough for XLA to skip the other
    columns."""
    closure = Closure.of(fn, x)
    jaxpr, walker = closure.jaxpr, Walker()
    values = walker.values_in(jaxpr, [*closure.captured, x])
    elementwise = {e.outvars[0]: e for e in jaxpr.eqns if e.primitive.name in ELEMENTWISE}

    def narrow(variable: Any) -> Array:
        if variable.aval.shape[1:] in ((), (1,)):
            return walker.read(values, variable)
        if (equation := elementwise.pop(variable, None)) is None:
            return lax.slice_in_dim(values[variable], columns.start, columns.stop, axis=1)
        return bind(equation, [narrow(v) for v in equation.invars])[0]

    return narrow(jaxpr.outvars[0])
