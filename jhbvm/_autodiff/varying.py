"""Inside a `shard_map`, a value's type says over which axes it differs between devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from .._jax import ManualAxisType, Primitive, ad, batching, mlir
from .rules import linear, with_jvp


def varies_over(x: Array) -> frozenset[Any]:
    return jax.typeof(x).mat.varying


def typed(axes: tuple[Any, ...], x: Array) -> Array:
    return lax.pcast(x, tuple(set(axes) - varies_over(x)), to="varying")


def untyped(x: Array) -> Array:
    """The same value, but JAX no longer knows that it differs between devices."""
    return _untyped_p.bind(x) if varies_over(x) else x


def without_axes(aval: Any) -> Any:
    return aval.update(manual_axis_type=ManualAxisType())


def retyped(there: Callable[[Array], Array], back: Callable[[Array], Array], x: Array) -> Array:
    """`there(x)`, whose cotangent only has its type changed `back`."""

    def jvp(x: Array, change: Array) -> tuple[Array, Array]:
        moved = linear(lambda _, x: there(x), lambda _, x: retyped(back, there, x), None, change)
        return retyped(there, back, x), moved

    return with_jvp(there, jvp, x)


_untyped_p = Primitive("untyped")
_untyped_p.def_abstract_eval(without_axes)
ad.deflinear2(_untyped_p, lambda cotangent, _: [cotangent])
batching.defvectorized(_untyped_p)
mlir.register_lowering(_untyped_p, lambda _, x: [x])
