"""Functions with derivative rules of their own: `with_jvp`, and `linear` for a transpose.

`jax.custom_jvp` will not do. JAX 0.10 drops its rule when it linearises a scan, which silently
spoils second derivatives, and JAX has no custom transpose that can be batched. So both are one
primitive, which runs a jaxpr and carries the rules. The functions must close over no tracer.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, P

from .._jax import Primitive, ad, batching, checkify, jaxpr_as_fun, mlir, uses
from .._trees import Tree, branches_at, is_inexact, jvp_along, pattern_of, pull_back, shapes_of

Flat = Callable[..., Sequence[Array]]  # A function of arrays, not of pytrees.
Axes = tuple[int | None, ...]  # 0 for an argument with a row for each member of a batch.
# (args, the partial tree of their tangents) -> (result, the partial tree of its tangents)
Jvp = Callable[[Tree, Tree], tuple[Tree, Tree]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Rules:
    """How the primitive's jaxpr is differentiated and transposed."""

    jvp: Jvp | None = None  # By default, JAX differentiates the jaxpr.
    transpose: Any = None
    fixed: int = 0  # The function is linear in the arguments after these.


def with_jvp(fn: Callable[[Tree], Tree], jvp: Jvp, args: Tree) -> Tree:
    """Return `fn(args)`, with the derivative `jvp`. That must make its tangents with `linear`, and
    its result with `with_jvp` again, so that there are derivatives of every order."""
    structure = jax.tree.structure(args)

    def on_leaves(leaves: Tree, moving: Tree) -> tuple[Tree, Tree]:
        result, tangents = jvp(*(jax.tree.unflatten(structure, x) for x in (leaves, moving)))
        return jax.tree.leaves(result), _tangent_leaves(tangents, result)

    return _call(fn, args, _Rules(on_leaves))


def linear(
    fn: Callable[[Tree, Tree], Tree],
    transpose: Callable[[Tree, Tree], Tree],
    fixed: Tree,
    operand: Tree,
) -> Tree:
    """Return `fn(fixed, operand)`, which is linear in `operand`, with the transpose
    `transpose(fixed, ·)`."""

    def on_leaves(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(transpose(*jax.tree.unflatten(structure, leaves)))

    rules = _Rules(transpose=on_leaves, fixed=len(jax.tree.leaves(fixed)))
    result = _call(lambda args: fn(*args), (fixed, operand), rules)
    structure = jax.tree.structure((fixed, result))
    return result


def with_tangent(
    value: Array, tangent: Callable[..., Array], args: Tree, native: Callable = lambda fn: fn
) -> Array:
    """Return `value` as a function of `args`, whose tangent is `tangent(value, args, their
    tangents)`. `native` wraps each pass before it is compiled."""

    def jvp(inputs: Tree, moving: Tree) -> tuple[Array, Array]:
        value = with_tangent(inputs[0], tangent, inputs[1], native)
        shapes = shapes_of(moving[1])
        push = jax.jit(lambda fixed, moving: tangent(*fixed, moving))  # Traced once for both.

        def pull(fixed: Tree, cotangent: Array) -> Tree:
            return jax.linear_transpose(functools.partial(push, fixed), shapes)(cotangent)[0]

        return value, linear(native(push), native(pull), (value, inputs[1]), moving[1])

    return with_jvp(lambda inputs: inputs[0], jvp, (jax.lax.stop_gradient(value), args))


def derivative_only(x: Array) -> Array:
    """Return 0, with the derivatives of x."""
    return x - jax.lax.stop_gradient(x)


def as_if(
    fn: Callable[[Tree], Tree],
    args: Tree,
    value: Tree,
    native: Callable = lambda fn: fn,
    pull_back: Callable[..., Tree] = pull_back,
) -> Tree:
    """Return `value`, which must equal `fn(args)`, with the derivatives of that. Only they run
    fn. `native` wraps each pass before it is compiled, and `pull_back` is the reverse pass."""

    def jvp(inputs: Tree, moving: Tree) -> tuple[Tree, Tree]:
        pattern = pattern_of(moving[0])
        push = native(lambda args, changes: jvp_along(fn, args, changes)[1])
        pull = native(lambda args, cotangents: pull_back(fn, args, pattern, cotangents))
        value = as_if(fn, inputs[0], inputs[1], native, pull_back)
        return value, linear(push, pull, inputs[0], moving[0])

    return with_jvp(lambda inputs: inputs[1], jvp, (args, jax.lax.stop_gradient(value)))


def _call(fn: Callable[[Tree], Tree], args: Tree, rules: _Rules) -> Tree:
    """Return `fn(args)`, computed by the primitive that carries these rules."""
    # The fresh lambda keeps JAX from caching the trace under `fn`.
    jaxpr, result = jax.make_jaxpr(lambda args: fn(args), return_shape=True)(args)
    if jaxpr.effects and uses(jaxpr, "check"):
        jaxpr = _with_checks_outside(jaxpr, jax.tree.leaves(args), rules)
    leaves = bind_call(_call_p, *jax.tree.leaves(args), jaxpr=jaxpr, rules=rules)
    return jax.tree.unflatten(jax.tree.structure(result), leaves)


def _with_checks_outside(jaxpr: Any, args: list[Array], rules: _Rules) -> Any:
    """Return the jaxpr without its checks. `checkify` cannot see into the primitive, so the values
    are computed once more in the open, for the sake of those checks."""
    if rules.jvp is not None:
        jaxpr_as_fun(jaxpr)(*jax.lax.stop_gradient(args))
    return jax.make_jaxpr(lambda *args: checkify.checkify(jaxpr_as_fun(jaxpr))(*args)[1])(*args)


def _result_types(*_: Any, jaxpr: Any, rules: _Rules) -> Any:
    """Return the types and the effects of the primitive. A `jax.Ref` that is made inside is no
    effect outside."""
    effects = {e for e in jaxpr.effects if type(e).__name__ != "InternalMutableArrayEffect"}
    return jaxpr.out_avals, effects


def _tangent_leaves(partial: Tree, tree: Tree) -> list[Any]:
    """Return a tangent or None for each leaf of `tree`. In `partial`, one None may stand for a
    whole branch."""
    tangents = jax.tree.leaves(partial, is_leaf=lambda node: node is None)
    pairs = zip(tangents, branches_at(partial, tree), strict=True)
    return [t if is_inexact(x) else None for t, part in pairs for x in jax.tree.leaves(part)]


def apply_jvp(rule: Jvp, primals: Any, tangents: Any) -> Any:
    """Translate between JAX's symbolic zeros and partial trees."""
    moving = [None if isinstance(t, ad.Zero) else t for t in tangents]
    results, changes = rule(list(primals), moving)
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if t is None or not is_inexact(x) else t
        for x, t in zip(results, changes, strict=True)
    ]


def jvp_of(fn: Flat) -> Jvp:
    """Return JAX's own derivative of a function of arrays, as a rule on partial trees."""
    return functools.partial(jvp_along, lambda leaves: fn(*leaves))


def define_batching(primitive: Primitive, batched: Callable[..., Sequence[Array]]) -> None:
    """Give a primitive its rule for `vmap`. `batched(args, axes, size, **params)` gets whole
    batches, with their members on the first axis."""

    def rule(batch: Any, args: Any, axes: Axes, **params: Any) -> Any:
        if all(axis is None for axis in axes):
            results = bind_call(primitive, *args, **params)
            return results, [None] * len(results)
        args = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(args, axes, strict=True)]
        axes, split = tuple(None if a is None else 0 for a in axes), batch.explicit_mesh_axis
        results = batched(jax.reshard(args, P()) if split else args, axes, batch.size, **params)
        return jax.reshard(results, P(split)) if split else results, [0] * len(results)

    batching.fancy_primitive_batchers[primitive] = in_own_mode(rule)


def _jvp(primals: Any, tangents: Any, *, jaxpr: Any, rules: _Rules) -> Any:
    return apply_jvp(rules.jvp or jvp_of(jaxpr_as_fun(jaxpr)), primals, tangents)


def _transpose(cotangents: Sequence[Any], *args: Any, jaxpr: Any, rules: _Rules) -> list[Any]:
    """Return the cotangents of a linear primitive's arguments, by the rule that it carries."""
    results = rules.transpose(*args[: rules.fixed], *map(ad.instantiate_zeros, cotangents))
    pairs = zip(args[rules.fixed :], results, strict=True)
    return [None] * rules.fixed + [r if ad.is_undefined_primal(x) else None for x, r in pairs]


def _batch(args: Any, axes: Axes, size: int, *, jaxpr: Any, rules: _Rules) -> Any:
    """Apply the primitive to a batch, with `vmap` around its jaxpr and around each rule."""
    members, fixed = (0,) * len(jaxpr.out_avals), rules.fixed

    def transpose(*args: Array) -> list[Array]:
        results = jax.vmap(rules.transpose, axes[:fixed] + members, axis_size=size)(*args)
        return [r if a == 0 else r.sum(0) for r, a in zip(results, axes[fixed:], strict=True)]

    batched = jax.vmap(jaxpr_as_fun(jaxpr), axes)
    jvp = rules.jvp and jax.vmap(rules.jvp, (list(axes), list(axes)))
    return _call(lambda args: batched(*args), args, _Rules(jvp, transpose, fixed))


def in_own_mode(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Return a rule that runs in the 64-bit mode which its primitive was bound in. It may be called
    after the `with jax.enable_x64(…)` around that has ended."""

    def run(*args: Any, x64: bool, **params: Any) -> Any:
        with jax.enable_x64(x64):
            return rule(*args, **params)

    return run


def bind_call(primitive: Primitive, *args: Array, **params: Any) -> Sequence[Array]:
    """Apply a primitive from `define_call`, noting the 64-bit mode in its parameters."""
    return primitive.bind(*args, **params, x64=jax.enable_x64.value)


def define_call(name: str, function_of: Callable[..., Flat]) -> Primitive:
    """Return a new primitive that computes `function_of(its parameters)`."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    # Lowering the function expands any high-level primitive in it, such as `searchsorted`.
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]

    def run(*args: Array, **params: Any) -> Sequence[Array]:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(bind_call, primitive, **params))(*args)

    def lower(context: Any, *args: Any, **params: Any) -> Any:
        return mlir.lower_fun(function_of(**params))(context, *args)

    primitive.def_impl(in_own_mode(run))
    mlir.register_lowering(primitive, in_own_mode(lower))
    return primitive


_call_p = define_call("with_rules", lambda jaxpr, rules: jaxpr_as_fun(jaxpr))
_call_p.def_effectful_abstract_eval(in_own_mode(_result_types))
ad.primitive_jvps[_call_p] = in_own_mode(_jvp)
ad.primitive_transposes[_call_p] = in_own_mode(_transpose)
define_batching(_call_p, _batch)
