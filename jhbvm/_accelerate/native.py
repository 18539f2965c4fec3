"""A call that takes the form that suits its platform: on a CPU, one native function if possible.

That depends on the platform and on every `vmap` around it, which are known only when it is lowered.
So it is a primitive, which holds the jaxpr of one member and a list of those `vmap`s.
"""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._autodiff.rules import (
    Axes,
    Flat,
    apply_jvp,
    bind_call,
    define_batching,
    define_call,
    in_own_mode,
    jvp_of,
)
from .._jax import Var, ad, body_of, jaxpr_as_fun, mlir
from .._trees import Structure, Tree
from . import batches, fusion
from .batches import Batch

# Members that take turns copy their buffers in and out, so those with more numbers than this don't.
_MOST_COPIED = 2**16

_is_inside_fused = contextvars.ContextVar("is_inside_fused", default=False)


class Variant(NamedTuple):
    """What a call can be traced again for."""

    on_cpu: bool = True
    members: int = 1
    provisional: bool = False  # Then its last result says whether the others are right.


class _Source(NamedTuple):
    """The Python function behind a call, so that it can be traced again for another variant."""

    fn: Callable[..., Tree]
    structure: Structure  # The structure of its arguments.
    retuned: Callable[[Tree, Variant], Tree]
    is_good: Callable[[Tree], Any] | None

    def run(self, variant: Variant, *leaves: Any) -> list[Any]:
        result = self.fn(*self.retuned(jax.tree.unflatten(self.structure, leaves), variant))
        verdict = self.is_good(result) if self.is_good and variant.provisional else None
        return jax.tree.leaves((result, verdict))

    def __repr__(self) -> str:
        return getattr(self.fn, "__name__", "")


def native(fn: Callable[..., Tree], retuned: Callable, is_good: Callable | None) -> Callable:
    """Return fn as a native call. It must close over no tracer. `retuned(args, variant)` adapts its
    arguments to a variant, and there is a provisional variant only if `is_good` is given."""

    def call(*args: Tree) -> Tree:
        jaxpr, result = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*args)
        leaves, structure = jax.tree.flatten(args)
        if jaxpr.effects:  # They cannot be fused, and `checkify` must see them.
            outputs = jaxpr_as_fun(jaxpr)(*leaves)
        else:
            source = _Source(fn, structure, retuned, is_good)
            outputs = bind_call(_native_p, *leaves, jaxpr=jaxpr, source=source, vmaps=())
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return call


def _in_lockstep(jaxpr: Any, source: _Source, vmaps: tuple[Batch, ...]) -> Flat:
    """Return the plain meaning of the call, which is its jaxpr under its `vmap`s."""
    return batches.in_lockstep(jaxpr_as_fun(jaxpr), vmaps)


def on_gpu(jaxpr: Any, source: _Source, vmaps: tuple[Batch, ...]) -> Flat:
    """Return the function that the call is lowered to on any platform but a CPU."""
    members = math.prod(batch.size for batch in vmaps)
    if jax.export.is_symbolic_dim(members):
        return _in_lockstep(jaxpr, source, vmaps)
    variant = Variant(on_cpu=False, members=members)
    member = functools.partial(source.run, variant)
    if members < batches.GROUP or not source.is_good:
        return batches.in_lockstep(member, vmaps)
    provisional = functools.partial(source.run, variant._replace(provisional=True))
    return batches.all_at_once(provisional, member, jaxpr.out_avals, vmaps)


def _result_types(*_: Any, jaxpr: Any, source: _Source, vmaps: tuple[Batch, ...]) -> Any:
    sizes = tuple(batch.size for batch in reversed(vmaps))
    return [x.update(shape=sizes + x.shape) for x in jaxpr.out_avals]


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    """Differentiate the plain function. The calls inside that are native in their turn."""
    return apply_jvp(jvp_of(_in_lockstep(**params)), primals, tangents)


def _batch(args: Any, axes: Axes, size: int, *, vmaps: tuple[Batch, ...], **params: Any) -> Any:
    return bind_call(_native_p, *args, vmaps=(*vmaps, Batch(axes, size)), **params)


def _lower_for_cpu(context: Any, *args: Any, **params: Any) -> Any:
    """Lower the call as one fused function if that is possible, and else plainly."""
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


def _fusable(shapes: Any, jaxpr: Any, source: _Source, vmaps: tuple[Batch, ...]) -> Any:
    """Return the quickest form of the call that can be fused, or None."""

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
        return if_fusable(_in_lockstep(jaxpr, source, vmaps))
    if vmaps and source.is_good and vmaps[0].size >= batches.GROUP:
        provisional = functools.partial(source.run, Variant(provisional=True))
        grouped = batches.in_groups(provisional, member, jaxpr.out_avals, vmaps[0].axes)
        return if_fusable(in_turns(grouped, vmaps[1:])) or in_turns(member, vmaps)
    return in_turns(member, vmaps)


def _updated_in_place(traced: Any) -> set[int]:
    """Return the positions of the arguments that a `while_loop` carries straight to a result, such
    as saved rows."""
    jaxpr, carried = body_of(traced), set()
    results = {v for v in jaxpr.outvars if isinstance(v, Var)}
    for loop in (e for e in jaxpr.eqns if e.primitive.name == "while"):
        pairs = zip(loop.invars[-len(loop.outvars) :], loop.outvars, strict=True)
        carried |= {first for first, last in pairs if isinstance(first, Var) and last in results}
    return {i for i, v in enumerate(jaxpr.invars) if v in carried}


_native_p = define_call("native", on_gpu)
_native_p.def_abstract_eval(in_own_mode(_result_types))
ad.primitive_jvps[_native_p] = in_own_mode(_jvp)
define_batching(_native_p, _batch)
mlir.register_lowering(_native_p, in_own_mode(_lower_for_cpu), platform="cpu")
