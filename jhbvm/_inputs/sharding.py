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

from .._autodiff.varying import retyped, typed, untyped, varies_over, without_axes
from .._inspect.closure import Closure
from .._jax import ShapedArray, equations_in
from .._trees import Tree

_SPARE_AXIS = "jhbvm_spare"


def mesh_of(tree: Tree) -> Any:
    """That of the context, or else of some leaf. It may be empty."""
    of_leaves = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, Array))
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (context, *of_leaves) if not mesh.empty), context)


def gathered(fn: Callable[..., Tree], *args: Tree) -> Tree:
    """`fn(*args)`. Every device first gathers any array that is split over explicit axes."""
    mesh = mesh_of(args)
    if not mesh.explicit_axes:
        return fn(*args)
    with use_abstract_mesh(mesh):
        return fn(*jax.reshard(args, P()))


def plain_types(tree: Tree) -> Tree:
    """The types of its leaves, with nothing of how they lie on devices."""
    types = jax.tree.map(lambda x: x if isinstance(x, ShapedArray) else jax.typeof(x), tree)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), types
    )


def as_gathered(tree: Tree) -> contextlib.AbstractContextManager:
    """The context in which `gathered` calls a function of it."""
    mesh = mesh_of(tree)
    return use_abstract_mesh(mesh) if mesh.explicit_axes else contextlib.nullcontext()


def traced_plainly(fn: Callable[..., Tree], *args: Tree) -> Closure:
    """As it would be traced within `gathered` and `on_each_device`."""
    with as_gathered(args):
        types = plain_types(args)
        return _traced_unchecked(fn, types) if _is_checked(args) else Closure.of(fn, *types)


def _is_checked(args: Tree) -> bool:
    manual = mesh_of(args).manual_axes
    return bool(manual and varies_over(lax.axis_index(manual)))


def on_each_device(fn: Callable[..., Tree], *args: Tree) -> Tree:
    """`fn(*args)`, without the checks of any `shard_map` around it."""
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
    """Only a `shard_map` can turn the checks off. This one has a spare axis, and never runs."""
    mesh, traced = jax.sharding.get_abstract_mesh(), []
    sizes, names = (*mesh.axis_sizes, 1), (*mesh.axis_names, _SPARE_AXIS)

    def trace() -> None:
        with use_abstract_mesh(mesh):
            traced.append(Closure.of(fn, *types))

    with use_abstract_mesh(AbstractMesh(sizes, names, (*mesh.axis_types, AxisType.Auto))):
        specs: Any = {"in_specs": (), "out_specs": P(), "axis_names": {_SPARE_AXIS}}
        jax.make_jaxpr(jax.shard_map(trace, check_vma=False, **specs))()
    return traced[0]
