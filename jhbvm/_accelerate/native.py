"""A call that compiles to one native function on a CPU, where that is possible.

Whether it is depends on the platform and on every `vmap` around it, which are known only when it is
lowered. So it is a primitive, which holds the jaxpr of one member and a list of those `vmap`s.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .._autodiff.jaxprs import body_of
from .._autodiff.rules import (
    Axes,
    Flat,
    apply_jvp,
    bind_call,
    define_call,
    in_own_mode,
    jvp_of,
    members_first,
)
from .._trees import Tree
from . import batches, fusion

# Members that take turns copy their buffers in and out, so those with more numbers than this don't.
_MOST_COPIED = 2**16

_is_inside_fused = contextvars.ContextVar("is_inside_fused", default=False)


class Batch(NamedTuple):
    axes: Axes
    size: int


def native(fn: Callable[..., Tree], shortcut: Callable[..., Tree] | None = None) -> Callable:
    """`fn`, which must close over no tracer. The members of a batch may first try `shortcut`,
    which gives the same result, and then whether that is right."""

    def call(*args: Tree) -> Tree:
        jaxpr, result = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*args)
        leaves, structure = jax.tree.flatten(args)

        def on_leaves(*leaves: Any) -> list[Any]:
            assert shortcut is not None
            return jax.tree.leaves(shortcut(*jax.tree.unflatten(structure, leaves)))

        if jaxpr.effects:  # They cannot be fused, and `checkify` must see them.
            outputs = jaxpr_as_fun(jaxpr)(*leaves)
        else:
            flat_shortcut = shortcut and on_leaves
            outputs = bind_call(_native_p, *leaves, jaxpr=jaxpr, shortcut=flat_shortcut, vmaps=())
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return call


def _in_lockstep(jaxpr: Any, shortcut: Flat | None, vmaps: tuple[Batch, ...]) -> Flat:
    """The plain meaning of the call. `vmaps` go from the innermost outwards."""
    return functools.reduce(lambda fn, batch: jax.vmap(fn, batch.axes), vmaps, jaxpr_as_fun(jaxpr))


def _result_types(*_: Any, jaxpr: Any, shortcut: Any, vmaps: tuple[Batch, ...]) -> Any:
    sizes = tuple(batch.size for batch in reversed(vmaps))
    batched = [jax.core.ShapedArray(sizes + x.shape, x.dtype) for x in jaxpr.out_avals]
    return batched if vmaps else jaxpr.out_avals


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    """That of the plain function. The calls inside that are native in their turn."""
    return apply_jvp(jvp_of(_in_lockstep(**params)), primals, tangents)


def _batch(batch: Any, args: Any, axes: Axes, *, vmaps: tuple[Batch, ...], **params: Any) -> Any:
    is_batched = any(axis is not None for axis in axes)
    if is_batched:
        args, axes = members_first(args, axes)
        vmaps = (*vmaps, Batch(axes, batch.size))
    results = bind_call(_native_p, *args, vmaps=vmaps, **params)
    return results, [0 if is_batched else None] * len(results)


def _lower_for_cpu(context: Any, *args: Any, **params: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in context.avals_in]
    # An export may be for several platforms at once, or for a batch of unknown size.
    is_definite = context.module_context.platforms == ("cpu",) and not _is_symbolic(shapes)
    fn, is_nested = _fusable(shapes, **params) if is_definite else None, _is_inside_fused.get()
    if fn is None or is_nested or not all(map(fusion.can_be_argument, shapes)):
        return mlir.lower_fun(fn or _in_lockstep(**params))(context, *args)
    devices = getattr(context.module_context.axis_context, "num_devices", 1)  # Not in shard_map.
    token = _is_inside_fused.set(True)
    try:
        fused = fusion.fused(fn, _updated_in_place(params["jaxpr"]), devices)
        return mlir.lower_fun(fused)(context, *args)
    finally:
        _is_inside_fused.reset(token)


def _is_symbolic(shapes: Any) -> bool:
    return any(jax.export.is_symbolic_dim(size) for x in shapes for size in x.shape)


def _fusable(shapes: Any, jaxpr: Any, shortcut: Flat | None, vmaps: tuple[Batch, ...]) -> Any:
    """The quickest form of the call that can be fused, or None."""

    def if_fusable(fn: Flat) -> Flat | None:
        traced = jax.make_jaxpr(fn)(*shapes)
        return jaxpr_as_fun(traced) if fusion.can_fuse(traced) else None

    def in_turns(fn: Flat, vmaps: tuple[Batch, ...]) -> Flat:
        return functools.reduce(lambda fn, batch: batches.in_turns(fn, batch.axes), vmaps, fn)

    if not fusion.can_fuse(jaxpr):
        return None
    member = jaxpr_as_fun(jaxpr)
    copied = sum(jaxpr.in_avals[i].size for i in _updated_in_place(jaxpr))
    if vmaps and copied > _MOST_COPIED and not _is_inside_fused.get():
        return if_fusable(_in_lockstep(jaxpr, shortcut, vmaps))
    if vmaps and shortcut and vmaps[0].size >= batches.GROUP:
        grouped = batches.in_groups(shortcut, member, vmaps[0].axes, {_native_p.name: _opened})
        return if_fusable(in_turns(grouped, vmaps[1:])) or in_turns(member, vmaps)
    return in_turns(member, vmaps)


def _updated_in_place(traced: Any) -> set[int]:
    """The arguments that a `while_loop` carries straight to a result, such as saved rows."""
    jaxpr, carried = body_of(traced), set()
    results = {v for v in jaxpr.outvars if isinstance(v, Var)}
    for loop in (e for e in jaxpr.eqns if e.primitive.name == "while"):
        pairs = zip(loop.invars[-len(loop.outvars) :], loop.outvars, strict=True)
        carried |= {first for first, last in pairs if isinstance(first, Var) and last in results}
    return {i for i, v in enumerate(jaxpr.invars) if v in carried}


def _opened(evaluate: Callable[..., Any], equation: Any, xs: list[Any]) -> Any:
    """In a group, an inner call is no more than its function."""
    shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)
    return evaluate(jax.make_jaxpr(in_own_mode(_in_lockstep)(**equation.params))(*shapes), *xs)


_native_p = define_call("native", _in_lockstep)
_native_p.def_abstract_eval(in_own_mode(_result_types))
ad.primitive_jvps[_native_p] = in_own_mode(_jvp)
batching.fancy_primitive_batchers[_native_p] = in_own_mode(_batch)
mlir.register_lowering(_native_p, in_own_mode(_lower_for_cpu), platform="cpu")
