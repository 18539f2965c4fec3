"""A call that JAX does not look into, so that we choose how it is transposed, batched and compiled.

The functions given here must close over no tracer.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from . import fusion, trees
from .trees import Tree

Flat = Callable[..., Sequence[Array]]


def kernel(fn: Callable[[Tree], Tree], args: Tree, result: Tree = None) -> Tree:
    """`fn(args)`, as one native function where that is possible. Giving `result`, its shapes,
    puts off tracing `fn` until it is compiled, which may be never."""
    leaves, structure = jax.tree.flatten(args)

    def flat(*leaves: Array) -> Tree:
        return fn(structure.unflatten(leaves))

    if result is None:
        traced, result = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        return _bind(jaxpr_as_fun(traced), None, len(leaves), leaves, result)
    return _bind(lambda *a: jax.tree.leaves(flat(*a)), None, len(leaves), leaves, result)


def linear_kernel(
    fn: Callable[[Tree, Tree], Tree],
    transpose: Callable[[Tree, Tree], Tree],
    fixed: Tree,
    operand: Tree,
    result: Tree,
) -> Tree:
    """`fn(fixed, operand)`, linear in `operand`, with `transpose(fixed, cotangents)` given."""
    fixed_leaves, fixed_structure = jax.tree.flatten(fixed)
    count = len(fixed_leaves)

    def flattened(function: Callable[[Tree, Tree], Tree], structure: Any) -> Flat:
        return lambda *a: jax.tree.leaves(
            function(fixed_structure.unflatten(a[:count]), structure.unflatten(a[count:]))
        )

    forward = flattened(fn, jax.tree.structure(operand))
    backward = flattened(transpose, jax.tree.structure(result))
    return _bind(forward, backward, count, fixed_leaves + jax.tree.leaves(operand), result)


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

    pull = pull_back or functools.partial(trees.pull_back, value)

    @jax.custom_jvp
    def call(args: Tree) -> tuple[Tree, Tree]:
        return kernel(fn, args, result)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(primals: Tree, tangents: Tree) -> Tree:
        moving = trees.moving_part(tangents[0])
        pattern = trees.pattern_of(moving)
        output = call(primals[0])
        tangent = linear_kernel(
            lambda args, moving: trees.jvp_along(value, args, moving)[1],
            lambda args, cotangents: pull(args, pattern, cotangents),
            primals[0],
            moving,
            result[0],
        )
        return output, (tangent, trees.no_tangents(output[1]))

    return call(args)


@dataclasses.dataclass(frozen=True, eq=False)
class _Routine:
    vectorised: Flat
    serial: Flat  # The same function, taking the members of a batch one after another.
    transpose: Flat | None
    fixed_count: int
    results: tuple[Any, ...]
    _traces: dict[Any, tuple[Any, bool]] = dataclasses.field(default_factory=dict, repr=False)

    def for_cpu(self, avals: Sequence[Any]) -> tuple[Any, bool]:
        """The jaxpr to run on a CPU, and whether it can be fused."""
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)
        if shapes not in self._traces:
            traced = jax.make_jaxpr(self.serial)(*shapes)
            can_fuse = fusion.can_fuse(traced.jaxpr, _is_fused_kernel)
            if not can_fuse and self.vectorised is not self.serial:
                traced = jax.make_jaxpr(self.vectorised)(*shapes)
            self._traces[shapes] = traced, can_fuse
        return self._traces[shapes]


def largest_value(jaxpr: Any) -> int:
    """In bytes, looking into loops and kernels."""
    sizes = [0]
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if equation.primitive is _kernel_p:
            inner = [_for_cpu(equation)[0].jaxpr]
        arrays = [v.aval for v in equation.outvars if isinstance(v.aval, jax.core.ShapedArray)]
        sizes += [*map(largest_value, inner), *(a.size * a.dtype.itemsize for a in arrays)]
    return max(sizes)


def _for_cpu(equation: Any) -> tuple[Any, bool]:
    return equation.params["routine"].for_cpu([v.aval for v in equation.invars])


def _is_fused_kernel(equation: Any) -> bool:
    return equation.primitive is _kernel_p and _for_cpu(equation)[1]


def _bind(fn: Flat, transpose: Flat | None, count: int, args: list[Array], result: Tree) -> Tree:
    shapes, structure = jax.tree.flatten(result)
    results = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in shapes)
    routine = _Routine(fn, fn, transpose, count, results)
    return structure.unflatten(_kernel_p.bind(*args, routine=routine))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, routine: _Routine) -> Any:
    moving = [None if isinstance(t, ad.Zero) else t for t in tangents]
    return trees.jvp_along(lambda args: routine.vectorised(*args), list(primals), moving)


def _transpose(cotangents: Sequence[Any], *args: Any, routine: _Routine) -> list[Any]:
    assert routine.transpose is not None
    fixed, operands = args[: routine.fixed_count], args[routine.fixed_count :]
    results = routine.transpose(*fixed, *map(ad.instantiate_zeros, cotangents))
    pairs = zip(operands, results, strict=True)
    return [None] * len(fixed) + [r if ad.is_undefined_primal(x) else None for x, r in pairs]


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, routine: _Routine) -> Any:
    args = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(args, axes, strict=True)]
    axes = tuple(None if a is None else 0 for a in axes)
    size = len(args[axes.index(0)])
    fixed_axes, operand_axes = axes[: routine.fixed_count], axes[routine.fixed_count :]

    def serial(*args: Array) -> Sequence[Array]:
        members = [None if a is None else x for x, a in zip(args, axes, strict=True)]
        return lax.map(lambda member: routine.serial(*trees.merge(member, list(args))), members)

    def transpose(*args: Array) -> Sequence[Array]:
        assert routine.transpose is not None
        in_axes = fixed_axes + (0,) * len(routine.results)
        results = jax.vmap(routine.transpose, in_axes, axis_size=size)(*args)
        return [r if a == 0 else r.sum(0) for r, a in zip(results, operand_axes, strict=True)]

    vectorised = jax.vmap(routine.vectorised, axes)
    # Members that differ only in their tangents share one trajectory, so they go together.
    batched = _Routine(
        vectorised=vectorised,
        serial=serial if 0 in fixed_axes else jax.vmap(routine.serial, axes),
        transpose=transpose if routine.transpose else None,
        fixed_count=routine.fixed_count,
        results=tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in routine.results),
    )
    return _kernel_p.bind(*args, routine=batched), (0,) * len(routine.results)


def _lower(context: Any, *args: Any, routine: _Routine) -> Any:
    return mlir.lower_fun(routine.vectorised)(context, *args)


def _lower_for_cpu(context: Any, *args: Any, routine: _Routine) -> Any:
    traced, can_fuse = routine.for_cpu(context.avals_in)
    lower = fusion.lower_fused if can_fuse else mlir.lower_fun
    return lower(jaxpr_as_fun(traced))(context, *args)


def _run_eagerly(*args: Array, routine: _Routine) -> Sequence[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_kernel_p.bind, routine=routine))(*args)


_kernel_p = Primitive("jhbvm_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_run_eagerly)
_kernel_p.def_abstract_eval(lambda *_, routine: routine.results)
ad.primitive_jvps[_kernel_p] = _jvp
ad.primitive_transposes[_kernel_p] = _transpose
batching.primitive_batchers[_kernel_p] = _batch
mlir.register_lowering(_kernel_p, _lower)
mlir.register_lowering(_kernel_p, _lower_for_cpu, platform="cpu")
