"""Calls on values whose types say how they lie on devices.

JAX tracks that for `Explicit` axes, and inside a `shard_map` with its checks. Every loop would then
have to start from values of the type that it ends with. So a call leaves those types at the door.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, P, lax
from jax.sharding import AbstractMesh, AxisType, use_abstract_mesh

from .._autodiff.rules import linear, with_jvp
from .._inspect.closure import Closure
from .._jax import ManualAxisType, Primitive, ShapedArray, ad, batching, equations_in, mlir
from .._trees import Tree

_SPARE_AXIS = "jhbvm_spare"


def mesh_of(tree: Tree) -> Any:
    """Return the mesh of devices of the context, or else of some leaf. It may be empty."""
    of_leaves = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, Array))
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (context, *of_leaves) if not mesh.empty), context)


def gathered(fn: Callable[..., Tree], *args: Tree) -> Tree:
    """Return `fn(*args)`, once every device has gathered any array that is split over explicit
    axes."""
    mesh = mesh_of(args)
    if not mesh.explicit_axes:
        return fn(*args)
    with use_abstract_mesh(mesh):
        return fn(*jax.reshard(args, P()))


def plain_types(tree: Tree) -> Tree:
    """Return the types of a tree's leaves, with nothing of how they lie on devices."""
    types = jax.tree.map(lambda x: x if isinstance(x, ShapedArray) else jax.typeof(x), tree)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), types
    )


def as_gathered(tree: Tree) -> contextlib.AbstractContextManager:
    """Return the context in which `gathered` calls a function of this tree."""
    mesh = mesh_of(tree)
    return use_abstract_mesh(mesh) if mesh.explicit_axes else contextlib.nullcontext()


def traced_plainly(fn: Callable[..., Tree], *args: Tree) -> Closure:
    """Trace fn as it would be traced within `gathered` and `on_each_device`."""
    with as_gathered(args):
        types = plain_types(args)
        return _traced_unchecked(fn, types) if _is_checked(args) else Closure.of(fn, *types)


def _is_checked(args: Tree) -> bool:
    manual = mesh_of(args).manual_axes
    return bool(manual and varies_over(lax.axis_index(manual)))


def on_each_device(fn: Callable[..., Tree], *args: Tree) -> Tree:
    """Return `fn(*args)`, computed without the checks of any `shard_map` around it."""
    if not _is_checked(args):
        return fn(*args)
    closure = _traced_unchecked(fn, jax.tree.map(lambda x: without_axes(jax.typeof(x)), args))
    axes = set().union(*map(varies_over, jax.tree.leaves((closure.captured, args))))
    if any("axis_name" in equation.params for equation in equations_in(closure.jaxpr)):
        axes = set(mesh_of(args).manual_axes)  # It asks which device it is on, say.
    varying = functools.partial(typed, tuple(axes))

    # The transpose of `varying` sums a shared value's cotangents over the devices. That must happen
    # here and only here: the devices go round their loops a different number of times.
    def enter(x: Array) -> Array:
        return retyped(untyped, varying, varying(x))

    closure, args = jax.tree.map(enter, (closure, args))
    return jax.tree.map(functools.partial(retyped, varying, untyped), closure(*args))


def _traced_unchecked(fn: Callable[..., Tree], types: Tree) -> Closure:
    """Trace fn with those checks off. Only a `shard_map` can turn them off, so one is made that has
    a spare axis and never runs."""
    mesh, traced = jax.sharding.get_abstract_mesh(), []
    sizes, names = (*mesh.axis_sizes, 1), (*mesh.axis_names, _SPARE_AXIS)

    def trace() -> None:
        with use_abstract_mesh(mesh):
            traced.append(Closure.of(fn, *types))

    with use_abstract_mesh(AbstractMesh(sizes, names, (*mesh.axis_types, AxisType.Auto))):
        specs: Any = {"in_specs": (), "out_specs": P(), "axis_names": {_SPARE_AXIS}}
        jax.make_jaxpr(jax.shard_map(trace, check_vma=False, **specs))()
    return traced[0]


def varies_over(x: Array) -> frozenset[Any]:
    """Return the axes of a `shard_map` over which x differs between devices."""
    return jax.typeof(x).mat.varying


def typed(axes: tuple[Any, ...], x: Array) -> Array:
    """Return x, marked as differing over these axes too."""
    return lax.pcast(x, tuple(set(axes) - varies_over(x)), to="varying")


def untyped(x: Array) -> Array:
    """Return x, of which JAX no longer knows that it differs between devices."""
    return _untyped_p.bind(x) if varies_over(x) else x


def without_axes(aval: Any) -> Any:
    """Return a type that differs over no axes."""
    return aval.update(manual_axis_type=ManualAxisType())


def retyped(there: Callable[[Array], Array], back: Callable[[Array], Array], x: Array) -> Array:
    """Return `there(x)`, whose cotangent only has its type changed `back`."""

    def jvp(x: Array, change: Array) -> tuple[Array, Array]:
        moved = linear(lambda _, x: there(x), lambda _, x: retyped(back, there, x), None, change)
        return retyped(there, back, x), moved

    return with_jvp(there, jvp, x)


_untyped_p = Primitive("untyped")
_untyped_p.def_abstract_eval(without_axes)
ad.deflinear2(_untyped_p, lambda cotangent, _: [cotangent])
batching.defvectorized(_untyped_p)
mlir.register_lowering(_untyped_p, lambda _, x: [x])
