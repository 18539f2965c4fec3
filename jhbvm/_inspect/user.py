"""A user's function, traced into a form that the method can differentiate in either mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .. import _trees as trees
from .._autodiff.rules import linear, with_jvp
from .._jax import bind, checkify, jaxprs_in_params, uses
from .._trees import Tree
from .closure import Closure


def trace_users(fn: Callable[..., Tree], *examples: Tree) -> Closure:
    """Trace one of the user's functions, so that both modes of differentiation work on it."""
    closure = _with_calls_wrapped(fn, *examples)
    # Neither of these can be linearised and then transposed, as a step's derivative is.
    others = [e for e in closure.jaxpr.eqns if e.primitive.name != "with_rules"]
    inner = [x for e in others for x in jaxprs_in_params(e.params)]
    if not (any(uses(x, "custom_vjp_call") for x in inner) or uses(closure.jaxpr, "new_ref")):
        return closure
    return Closure.of(lambda *args: _with_forward_mode((closure, args)), *examples)


def _with_calls_wrapped(fn: Callable[..., Tree], *examples: Tree) -> Closure:
    """Trace fn with a forward mode given to each call of a `custom_vjp` alone, so as to hide no
    switch around it."""
    closure = Closure.of(fn, *examples)
    if not uses(closure.jaxpr, "custom_vjp_call"):
        return closure
    return closure.rewritten({"custom_vjp_call": call_with_forward_mode})


def call_with_forward_mode(equation: Any, *inputs: Array) -> Tree:
    """Apply an equation that calls a `custom_vjp`, and give it a forward mode."""
    return _with_forward_mode((Closure.of(lambda *x: bind(equation, x), *inputs), inputs))


def with_checks_apart(closure: Closure) -> Closure:
    """Return a function with its `checkify.check`s set apart, so that an iteration's trial points,
    which may lie anywhere, raise no false alarm."""
    if not uses(closure.jaxpr, "check"):
        return closure
    unchecked = Closure.of(lambda *x: checkify.checkify(closure)(*x)[1], *closure.types)
    return unchecked._replace(checks=lax.stop_gradient(closure))


def _with_forward_mode(call: Tree) -> Tree:
    """Return the result of a closure and its arguments, differentiated by its reverse mode alone.
    Newton's iteration and error control need the forward mode too, which is the transpose of
    that."""

    def jvp(call: Tree, moving: Tree) -> tuple[Tree, Tree]:
        pattern = trees.pattern_of(moving)

        def pullback(call: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
            part = trees.pick(pattern, call)

            def forward(part: Tree) -> Tree:
                return jax.vjp(lambda part: _inexact_result(trees.merge(part, call)), part)

            # Its forward pass often calls the function itself, which a second derivative meets.
            result, pull = _with_calls_wrapped(forward, part)(part)
            return result, lambda cotangent: pull(cotangent)[0]

        def push(call: Tree, moving: Tree) -> Tree:
            return linear(lambda call, x: _transposed(*pullback(call), x), pull, call, moving)

        def pull(call: Tree, cotangent: Tree) -> Tree:
            return linear(lambda call, x: pullback(call)[1](x), push, call, cotangent)

        return _with_forward_mode(call), push(call, moving)

    return with_jvp(_result, jvp, call)


def _result(call: Tree) -> Tree:
    closure, args = call
    return closure(*args)


def _inexact_result(call: Tree) -> Tree:
    return trees.inexact_part(_result(call))


def _transposed(like: Tree, pull: Callable[[Tree], Tree], tangent: Tree) -> Tree:
    """Apply the transpose of `pull`, whose argument is shaped `like` this, to a tangent."""

    def at_once(tangent: Tree) -> Tree:
        return jax.linear_transpose(pull, like)(tangent)[0]

    def entry(seed: Array) -> Any:
        products = jax.tree.map(jnp.vdot, pull(unravel(seed)), tangent)
        return sum(x.real.astype(seed.dtype) for x in jax.tree.leaves(products))

    try:
        return jax.jit(at_once)(tangent)
    except Exception:  # JAX cannot transpose a callback, say, and has many ways of saying so.
        zero, unravel = ravel_pytree(trees.zeros(like))
        return unravel(lax.map(entry, jnp.eye(zero.size, dtype=zero.dtype)))
