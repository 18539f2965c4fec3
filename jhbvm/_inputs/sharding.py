"""Calls on values whose types say how they lie on devices.

JAX tracks that for `Explicit` axes, and inside a `shard_map` with its checks. Every loop would then
have to start from values of the type that it ends with. So a call leaves those types at the door.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, P, lax

from .._autodiff.jaxprs import equations_in
from .._autodiff.rules import linear, with_jvp
from .._inspect.closure import Closure
from .._trees import Tree


def mesh_of(tree: Tree) -> Any:
    """That of the context, or else of some leaf. It may be empty."""
    of_leaves = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, Array))
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (context, *of_leaves) if not mesh.empty), context)


def without_sharding(fn: Callable[..., Tree], *args: Tree) -> Tree:
    """`fn(*args)`. Every device first gathers any array that is split over explicit axes."""
    mesh = mesh_of(args)
    if mesh.manual_axes and _varies_over(lax.axis_index(mesh.manual_axes)):
        fn = functools.partial(_on_each_device, fn)
    if not mesh.explicit_axes:
        return fn(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return fn(*jax.reshard(args, P()))


def _on_each_device(fn: Callable[..., Tree], *args: Tree) -> Tree:
    closure = Closure.of(_unchecked(fn), *jax.tree.map(_untyped, args))
    axes = set().union(*map(_varies_over, jax.tree.leaves((closure.captured, args))))
    if any("axis_name" in equation.params for equation in equations_in(closure.jaxpr)):
        axes = set(mesh_of(args).manual_axes)  # It asks which device it is on, say.
    typed = functools.partial(_typed, tuple(axes))

    # The transpose of `typed` sums a shared value's cotangents over the devices. That must happen
    # here and only here: the devices go round their loops a different number of times.
    def enter(x: Array) -> Array:
        return _retyped(_untyped, typed, typed(x))

    closure, args = jax.tree.map(enter, (closure, args))
    return jax.tree.map(functools.partial(_retyped, typed, _untyped), closure(*args))


def _unchecked(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    axes = set(jax.sharding.get_abstract_mesh().manual_axes)
    return jax.shard_map(fn, in_specs=P(), out_specs=P(), axis_names=axes, check_vma=False)


def _varies_over(x: Array) -> frozenset[Any]:
    return jax.typeof(x).mat.varying


def _typed(axes: tuple[Any, ...], x: Array) -> Array:
    return lax.pcast(x, tuple(set(axes) - _varies_over(x)), to="varying")


def _untyped(x: Array) -> Array:
    """The same value, but JAX no longer knows that it differs between devices."""
    return _unchecked(lambda x: lax.select(True, x, x))(x) if _varies_over(x) else x


def _retyped(there: Callable[[Array], Array], back: Callable[[Array], Array], x: Array) -> Array:
    """`there(x)`, whose cotangent only has its type changed `back`."""

    def jvp(x: Array, change: Array) -> tuple[Array, Array]:
        moved = linear(lambda _, x: there(x), lambda _, x: _retyped(back, there, x), None, change)
        return _retyped(there, back, x), moved

    return with_jvp(there, jvp, x)
