"""The JAX primitive behind a kernel, with its rules for derivatives, batches and compiling."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from . import fusion, groups, trees
from .groups import Axes, Flat
from .trees import Tree

_MOST_COPIED = 2**16  # Numbers in the buffers of one member.

# (args, the partial tree of their tangents) -> (result, the partial tree of its tangents)
Rule = Callable[[Tree, Tree], tuple[Tree, Tree]]


class Written(NamedTuple):
    """A rule whose tangent is a linear kernel."""

    rule: Rule

    def __call__(self, leaves: Tree, moving: Tree) -> tuple[Tree, Tree]:
        return self.rule(leaves, moving)

    def batched(self, axes: Axes) -> "Written":
        return Written(jax.vmap(self.rule, (list(axes), list(axes))))


class Automatic(NamedTuple):
    """JAX's derivative of a function, which may depend on the pattern of the moving leaves."""

    fn: Callable[[Tree], Flat]

    def __call__(self, leaves: Tree, moving: Tree) -> tuple[Tree, Tree]:
        fn = self.fn(trees.pattern_of(moving))
        results, tangents = trees.jvp_along(lambda leaves: fn(*leaves), leaves, moving)
        return results, trees.tangent_leaves(tangents, results)

    def batched(self, axes: Axes) -> "Automatic":
        # The function is batched, not its rule: JAX cannot transpose the batched rule of a `cond`.
        return Automatic(lambda pattern: jax.vmap(self.fn(pattern), axes))


@dataclasses.dataclass(frozen=True, eq=False)
class Routine:
    vectorised: Flat
    serial: Flat  # The same function, taking the members of a batch one after another.
    jvp: Written | Automatic
    transpose: Flat | None
    fixed_count: int  # It is linear in the arguments after these.
    results: tuple[Any, ...]
    is_inline: bool = False
    buffers: int = 0
    shortcut: Flat | None = None  # The same results, and then whether they are right.
    grouped: Flat | None = None  # Like `serial`, but for groups of members that advance together.
    _traces: dict[Any, tuple[Any, bool]] = dataclasses.field(default_factory=dict, repr=False)

    def for_cpu(self, avals: Sequence[Any]) -> tuple[Any, bool]:
        """The jaxpr to run on a CPU, and whether it can be fused."""
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)
        if shapes not in self._traces:
            self._traces[shapes] = self._fastest(shapes)
        return self._traces[shapes]

    def _fastest(self, shapes: Sequence[Any]) -> tuple[Any, bool]:
        trace = functools.cache(lambda fn: jax.make_jaxpr(fn)(*shapes))

        def can_fuse(fn: Flat) -> bool:
            return fusion.can_fuse(trace(fn).jaxpr, _is_fused_kernel)

        plain = self.vectorised if self.is_inline else self.serial
        if not can_fuse(plain):
            return trace(self.vectorised), False
        return trace(self.grouped if self.grouped and can_fuse(self.grouped) else plain), True


def bind(routine: Routine, args: Tree, result: Tree) -> Tree:
    return jax.tree.unflatten(
        jax.tree.structure(result), _kernel_p.bind(*jax.tree.leaves(args), routine=routine)
    )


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


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, routine: Routine) -> Any:
    moving = [None if isinstance(t, ad.Zero) else t for t in tangents]
    results, changes = routine.jvp(list(primals), moving)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results)
    return results, [zero if t is None else t for t, zero in zip(changes, zeros, strict=True)]


def _transpose(cotangents: Sequence[Any], *args: Any, routine: Routine) -> list[Any]:
    assert routine.transpose is not None
    fixed, operands = args[: routine.fixed_count], args[routine.fixed_count :]
    results = routine.transpose(*fixed, *map(ad.instantiate_zeros, cotangents))
    pairs = zip(operands, results, strict=True)
    return [None] * len(fixed) + [r if ad.is_undefined_primal(x) else None for x, r in pairs]


def _batch(args: Sequence[Array], axes: Axes, *, routine: Routine) -> Any:
    args = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(args, axes, strict=True)]
    axes = tuple(None if a is None else 0 for a in axes)
    size = len(args[axes.index(0)])
    fixed_axes, operand_axes = axes[: routine.fixed_count], axes[routine.fixed_count :]

    def transpose(*args: Array) -> Sequence[Array]:
        assert routine.transpose is not None
        in_axes = fixed_axes + (0,) * len(routine.results)
        results = jax.vmap(routine.transpose, in_axes, axis_size=size)(*args)
        return [r if a == 0 else r.sum(0) for r, a in zip(results, operand_axes, strict=True)]

    # Members that differ only in their tangents share one trajectory, so they go together. So do
    # those with large buffers, which taking turns would copy in and out.
    buffers = routine.results[len(routine.results) - routine.buffers :]
    takes_turns = 0 in fixed_axes and sum(x.size for x in buffers) <= _MOST_COPIED
    grouped = None
    if takes_turns and routine.grouped:
        grouped = groups.in_turns(routine.grouped, axes)
    elif takes_turns and routine.shortcut and size >= groups.SIZE:
        grouped = groups.in_groups(routine.shortcut, routine.serial, axes, {_kernel_p.name: _open})
    batched = Routine(
        vectorised=jax.vmap(routine.vectorised, axes),
        serial=(groups.in_turns if takes_turns else jax.vmap)(routine.serial, axes),
        grouped=grouped,
        jvp=routine.jvp.batched(axes),
        transpose=transpose if routine.transpose else None,
        fixed_count=routine.fixed_count,
        results=tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in routine.results),
        is_inline=routine.is_inline,
        buffers=routine.buffers,
    )
    return _kernel_p.bind(*args, routine=batched), (0,) * len(routine.results)


def _open(evaluate: Flat, equation: Any, xs: list[Array]) -> Sequence[Array]:
    """In lanes, a kernel is no more than its function."""
    shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)
    return evaluate(jax.make_jaxpr(equation.params["routine"].vectorised)(*shapes), *xs)


def _lower(context: Any, *args: Any, routine: Routine) -> Any:
    return mlir.lower_fun(routine.vectorised)(context, *args)


def _lower_for_cpu(context: Any, *args: Any, routine: Routine) -> Any:
    traced, can_fuse = routine.for_cpu(context.avals_in)
    can_fuse &= not routine.is_inline and all(map(fusion.can_be_touched, context.avals_in))
    fn = jaxpr_as_fun(traced)
    lower = fusion.lower_fused(fn, routine.buffers) if can_fuse else mlir.lower_fun(fn)
    return lower(context, *args)


def _run_eagerly(*args: Array, routine: Routine) -> Sequence[Array]:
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
