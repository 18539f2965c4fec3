"""A call that JAX does not look into: we choose how to differentiate, batch and compile it.

`jax.custom_jvp` will not do. Linearising a scan drops its rule, which silently spoils second
derivatives, and `vmap` may batch the rule differently from the function.
The functions given here must close over no tracer.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import jaxpr_as_fun

from . import trees
from .groups import Flat
from .primitive import Automatic, Routine, Rule, Written, bind
from .trees import Tree


def kernel(
    fn: Callable[[Tree], Tree], args: Tree, result: Tree, *, jvp: Rule, buffers: int = 0
) -> Tree:
    """`fn(args)`, as one native function where that is possible. `result` has its shapes, so `fn`
    is not traced until it is compiled. The last `buffers` leaves are updated in place."""
    return _with_rule(fn, Written(_rule_on_leaves(jvp, args)), args, result, buffers=buffers)


def with_stand_in(
    fn: Callable[[Tree], Tree],
    stand_in: Callable[[Tree, Tree], Tree],
    args: Tree,
    shortcut: Callable[[Tree], tuple[Tree, Array]] | None,
) -> Tree:
    """`kernel`, for which JAX differentiates `stand_in(pattern of the moving leaves, args)`.
    A batch may first try `shortcut(args)`, which gives a result and whether that is `fn(args)`."""
    structure, example = jax.tree.structure(args), trees.pattern_of(args)

    def on_leaves(pattern: Tree) -> Flat:
        return _on_leaves(
            functools.partial(stand_in, jax.tree.unflatten(structure, pattern)), example
        )

    flat_shortcut = shortcut and _on_leaves(shortcut, example)
    return _with_rule(fn, Automatic(on_leaves), args, None, shortcut=flat_shortcut)


def with_derivative(
    fn: Callable[[Tree], Array], tangent: Callable[..., Array], args: Tree
) -> Array:
    """A trivial `fn(args)`, whose tangent is `tangent(value, args, their tangents)`."""

    def jvp(args: Tree, moving: Tree) -> tuple[Array, Array]:
        value = with_derivative(fn, tangent, args)  # Not fn(args): that has no second derivative.
        operand = trees.shapes_of(moving)

        def push(fixed: Tree, moving: Tree) -> Array:
            return tangent(*fixed, moving)

        def pull(fixed: Tree, cotangent: Array) -> Tree:
            return jax.linear_transpose(functools.partial(push, fixed), operand)(cotangent)[0]

        shape = trees.shapes_of(value)
        return value, linear_kernel(push, pull, (value, args), moving, shape, is_inline=True)

    return _with_rule(fn, Written(_rule_on_leaves(jvp, args)), args, None, is_inline=True)


def linear_kernel(
    fn: Callable[[Tree, Tree], Tree],
    transpose: Callable[[Tree, Tree], Tree],
    fixed: Tree,
    operand: Tree,
    result: Tree,
    is_inline: bool = False,
    buffers: int = 0,
) -> Tree:
    """`fn(fixed, operand)`, linear in `operand`, with `transpose(fixed, cotangents)` given."""
    forward = _on_leaves(lambda args: fn(*args), (fixed, operand))
    routine = Routine(
        vectorised=forward,
        serial=forward,
        jvp=Automatic(lambda _: forward),
        transpose=_on_leaves(lambda args: transpose(*args), (fixed, result)),
        fixed_count=len(jax.tree.leaves(fixed)),
        results=_avals(result),
        is_inline=is_inline,
        buffers=buffers,
    )
    return bind(routine, (fixed, operand), result)


def fused(
    fn: Callable[[Tree], tuple[Tree, Tree]],
    args: Tree,
    result: Tree,
    pull_back: Callable[[Tree, Tree, Tree], Tree] | None = None,
) -> tuple[Tree, Tree]:
    """`kernel` for `fn(args) = (value, aux)`, with the derivatives of `value` as kernels too.
    `pull_back(args, pattern, cotangents)` stands in for `jax.vjp` where that cannot work."""

    def value(args: Tree) -> Tree:
        return fn(args)[0]

    def jvp(args: Tree, moving: Tree) -> tuple[Tree, Tree]:
        pattern = trees.pattern_of(moving)
        pull = pull_back or functools.partial(trees.pull_back, value)
        tangent = linear_kernel(
            lambda args, moving: trees.jvp_along(value, args, moving)[1],
            lambda args, cotangents: pull(args, pattern, cotangents),
            args,
            moving,
            result[0],
        )
        return fused(fn, args, result, pull_back), (tangent, None)

    return kernel(fn, args, result, jvp=jvp)


def _with_rule(
    fn: Callable[[Tree], Tree],
    jvp: Written | Automatic,
    args: Tree,
    result: Tree,
    **options: Any,
) -> Tree:
    flat, leaves = _on_leaves(fn, args), jax.tree.leaves(args)
    if result is None:
        traced, result = jax.make_jaxpr(lambda args: fn(args), return_shape=True)(args)
        flat = jaxpr_as_fun(traced)
    routine = Routine(flat, flat, jvp, None, len(leaves), _avals(result), **options)
    return bind(routine, args, result)


def _on_leaves(fn: Callable[[Tree], Tree], example: Tree) -> Flat:
    structure = jax.tree.structure(example)
    return lambda *leaves: jax.tree.leaves(fn(jax.tree.unflatten(structure, leaves)))


def _rule_on_leaves(jvp: Rule, example: Tree) -> Rule:
    structure = jax.tree.structure(example)

    def rule(leaves: Tree, moving: Tree) -> tuple[Tree, Tree]:
        result, tangents = jvp(
            jax.tree.unflatten(structure, leaves), jax.tree.unflatten(structure, moving)
        )
        return jax.tree.leaves(result), trees.tangent_leaves(tangents, result)

    return rule


def _avals(result: Tree) -> tuple[Any, ...]:
    return tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(result))
