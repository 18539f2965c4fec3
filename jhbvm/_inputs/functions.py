"""The user's functions, traced afresh at each call.

A function may read a global, an attribute or a helper that has changed since the last call. Its
trace shows what it computes now, so that is what compiled programs are looked up by.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inspect.closure import Closure
from .._inspect.fingerprint import Fingerprint, fingerprint
from .._jax import Literal, ShapedArray, equations_in
from .._layout import Layout, as_arrays, describe
from .._memory.protocol import Memories, replaced
from .._memory.sampled import conformed, updating
from .._trees import Record, Tree, static
from .cache import taken_apart
from .problem import Statement
from .sharding import plain_types, traced_plainly, varies_over

# Arrays on the host up to this size are compiled in, as numbers are, since an index or a zero may
# simplify the program. Any others are passed to it, so a new table compiles nothing.
_MOST_COMPILED_IN = 256
_ROUNDS = 3  # One float among integers can take a few samples to spread.


@dataclasses.dataclass(frozen=True)
class _Text:
    """What a traced function computes. Two are equal if their keys are."""

    key: tuple[Fingerprint, Any]
    # What it captures is compiled in, but for a None in the place of each array that is passed.
    closure: Closure = dataclasses.field(compare=False)


class Traced(Record):
    """A user's function, without its `args`."""

    arrays: list[Any]
    text: _Text = static()

    @classmethod
    def of(cls, fn: Callable[..., Tree], args: Tree, *examples: Tree) -> "Traced":
        """Trace `fn(args, *examples)`."""
        skeleton, arrays = taken_apart(args)
        # In float32, a GPU would round products so coarsely that no iteration converges.
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            closure = traced_plainly(
                lambda x, *rest: fn(skeleton.filled(x), *rest), arrays, *examples
            )
        closure = _checked(closure)
        jaxpr, values = closure.jaxpr, [*map(_as_constant, closure.captured)]
        read = [*(v for e in jaxpr.eqns for v in e.invars), *jaxpr.outvars]
        used = {v for v in read if not isinstance(v, Literal)}
        given = zip(jaxpr.invars, closure.captured + arrays, values + [None] * len(arrays))  # noqa: B905
        kept = [row for row in given if row[0] in used or jaxpr.effects]
        rest = jaxpr.invars[len(values) + len(arrays) :]
        jaxpr = jaxpr.replace(invars=[row[0] for row in kept] + list(rest))
        constants = [row[2] for row in kept]
        key = fingerprint(jaxpr, constants), closure.result
        text = _Text(key, closure._replace(captured=constants, jaxpr=jaxpr))
        return cls([array for _, array, constant in kept if constant is None], text)

    @property
    def result_types(self) -> Tree:
        return self.text.closure.result_types

    def __call__(self, *inputs: Tree) -> Tree:
        closure, arrays = self.text.closure, iter(self.arrays)
        captured = [next(arrays) if x is None else x for x in closure.captured]
        return closure._replace(captured=captured)(*inputs)


def _as_constant(value: Any) -> Any:
    """Return a small array on the host as a copy, since the user may yet write to it. Returns None
    for any other."""
    is_small = not isinstance(value, Array) and np.size(value) <= _MOST_COMPILED_IN
    return np.array(value) if is_small else None


def _checked(closure: Closure) -> Closure:
    """Return the closure in a form that can be compiled in, or refuse what it closes over."""
    if any(isinstance(jax.typeof(x), jax.ref.AbstractRef) for x in closure.captured):
        raise TypeError(
            "f, update and jump cannot use a jax.Ref that was made outside them: they are called "
            "at trial points, any number of times. Pass its value in args, or keep it in z."
        )
    if any(map(varies_over, closure.captured)):
        typed = closure  # Its jaxpr is made again, as the compiled program will see those arrays.
        plain = traced_plainly(
            lambda x, *rest: typed._replace(captured=x)(*rest), typed.captured, *typed.types
        )
        closure = plain._replace(captured=plain.captured + typed.captured)
    # It is too late to take the sharding out of a type that is already in a jaxpr.
    inner = (v.aval for equation in equations_in(closure.jaxpr) for v in equation.invars)
    is_split = any(any(jax.typeof(x).sharding.spec) for x in closure.captured)
    if is_split or any(isinstance(x, ShapedArray) and x.mat.varying for x in inner):
        raise TypeError(
            "f, update or jump closes over an array that is split over devices. Pass it in args."
        )
    return closure


def traced_function(fn: Any, name: str, args: Tree, before: Tree, *after: Tree) -> Traced | None:
    """Trace `fn(*before, args, *after)` for examples of those arguments. Returns None if fn is
    None."""

    def call(args: Tree, before: Tree, *after: Tree) -> Tree:
        return as_arrays(fn(*before, args, *after), f"The result of {name}")

    return None if fn is None else Traced.of(call, args, before, *after)


def traced_field(f: Any, linear_solve: Any, args: Tree, layout: Layout, z: Tree) -> Tree:
    """Return f and any `linear_solve`, traced for a z like this one."""
    t, y = jax.ShapeDtypeStruct((), layout.dtype), layout.types
    solve = traced_function(linear_solve, "linear_solve", args, (t, y, z), t, y)
    return traced_function(f, "f", args, (t, y, z)), solve


def with_traces(
    problem: Statement, args: Tree, output: Any = None
) -> tuple[Statement, Traced | None]:
    """Return the problem with each of its functions traced, and `output` traced too."""
    layout, (memory, z) = problem.layout, _with_updates(problem.memory, args)
    n, t = jax.ShapeDtypeStruct((), jnp.result_type(int)), jax.ShapeDtypeStruct((), layout.dtype)
    examples = {"n": n, "t": t, "y": layout.types, "z": z}

    def trace(fn: Any, name: str, parameters: str) -> Traced | None:
        return traced_function(fn, name, args, [examples[x] for x in parameters.split(", ")])

    f, linear_solve = traced_field(problem.f, problem.linear_solve, args, layout, z)
    problem = problem._replace(
        f=f,
        linear_solve=linear_solve,
        integrand=trace(problem.integrand, "integral", "t, y, z"),
        memory=memory._replace(parts=tuple(part.traced(trace) for part in memory.parts)),
    )
    return problem, trace(output, "output", "t, y, z")


def _with_updates(memories: Memories, args: Tree) -> tuple[Memories, Tree]:
    """Return the memories with each `update` traced, and the types of z. Each z takes the shapes
    and types that its `update` gives, so that `init=0` may stand for an array of float zeros."""
    parts, samplers = list(memories.parts), updating(memories)
    seen = tuple(part.reading_types for part in parts)
    each = tuple(
        plain_types(samplers[i].init) if i in samplers and samplers[i].init is not None else seen[i]
        for i in range(len(parts))
    )

    def update(i: int, args: Tree, n: Array, t: Array, seen: Tree, z: Tree) -> Tree:
        return as_arrays(samplers[i].update(n, t, seen, z, args), "The result of update")

    def trace(i: int, fn: Callable[..., Tree]) -> Traced:
        n, t = (jax.ShapeDtypeStruct((), x) for x in (jnp.result_type(int), parts[i].layout.dtype))
        return Traced.of(fn, args, n, t, seen[i], memories.structure.unflatten(each))

    for _ in range(_ROUNDS):
        before = each
        for i in samplers:
            with jax.numpy_dtype_promotion("standard"):
                result = _result_types(trace(i, functools.partial(update, i)), parts[i].layout)
            if samplers[i].init is not None or describe(result) == describe(seen[i]):
                jax.eval_shape(functools.partial(conformed, like=result), each[i])
            each = replaced(each, i, result)
        if each == before:
            break
    for i in samplers:
        traced = trace(i, lambda *x, i=i: conformed(update(i, *x), each[i]))
        parts[i] = samplers[i]._replace(update=traced)
    return memories._replace(parts=tuple(parts)), memories.structure.unflatten(each)


def _result_types(fn: Traced, layout: Layout) -> Tree:
    """Return the types of a function's result, in which a Python float takes the dtype of the
    state."""

    def of(aval: Any) -> jax.ShapeDtypeStruct:
        is_loose = aval.weak_type and jnp.issubdtype(aval.dtype, jnp.floating)
        return jax.ShapeDtypeStruct(aval.shape, layout.dtype if is_loose else aval.dtype)

    return jax.tree.map(of, fn.result_types)
