"""A key for what a jaxpr computes. Two traces of the same text have equal keys, and any change in
a number, an operation or a derivative rule gives another."""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import ClosedJaxpr, Jaxpr, Literal, Tracer, bind, body_of, eval_context, inputs_of
from .._trees import inexact_part, jvp_along, pull_back
from .closure import Closure
from .primitives import expansion, has_own_rules, is_call, jax_function_of
from .tables import is_asked_to_clip

# The derivative of a rule may hold another rule. They are followed to this order.
_HIGHEST_ORDER = 3

_known: weakref.WeakKeyDictionary[Any, "Fingerprint"] = weakref.WeakKeyDictionary()


class Fingerprint:
    """Nested tuples whose hash is worked out once, since those of a whole solve are long."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and (self._hash, self.parts) == (
            other._hash,
            other.parts,
        )


def fingerprint(traced: Any, constants: Sequence[Any] = ()) -> Fingerprint:
    """Return the key of a jaxpr, and of any constants that will be compiled in with it."""
    return Fingerprint(_of_jaxpr(body_of(traced), ()), _key(constants, ()))


def _of_jaxpr(jaxpr: Any, within: tuple[Hashable, ...]) -> Fingerprint:
    """Return the key of a jaxpr alone. `within` has the operations whose rules led here."""
    if not within and jaxpr in _known:
        return _known[jaxpr]
    numbers = {v: i for i, v in enumerate(inputs_of(jaxpr))}

    def name(v: Any) -> Hashable:
        return (v.aval, _of_array(v.val)) if isinstance(v, Literal) else numbers[v]

    parts: list[Hashable] = [tuple(v.aval for v in numbers)]
    for equation in jaxpr.eqns:
        parts.append((_of_operation(equation, within), *map(name, equation.invars)))
        numbers |= {v: (len(parts), i) for i, v in enumerate(equation.outvars)}
    found = Fingerprint(*parts, tuple(map(name, jaxpr.outvars)))
    return found if within else _known.setdefault(jaxpr, found)


def _of_operation(equation: Any, within: tuple[Hashable, ...]) -> Hashable:
    """Return the key of an equation, apart from which variables it reads."""
    results = tuple(v.aval for v in equation.outvars)
    if not is_call(equation):
        return (
            equation.primitive,
            results,
            _key(equation.params, within),
            is_asked_to_clip(equation),
        )
    body = expansion(equation)
    value = Fingerprint(equation.primitive, _key((body.jaxpr, body.captured), within))
    if name := jax_function_of(equation):
        return value, name
    if not has_own_rules(equation) or value in within or len(within) >= _HIGHEST_ORDER:
        return value
    return value, _of_rules(equation, (*within, value))


def _of_rules(equation: Any, within: tuple[Hashable, ...]) -> Hashable:
    """Return the key of a function's own rule. That is Python, which may read anything, so only a
    trace of it tells what it does."""
    fixed, like = equation.params.get("num_consts", 0), [v.aval for v in equation.invars]

    def call(inputs: list[Any]) -> list[Any]:
        return inexact_part(list(bind(equation, inputs)))

    def moving(inputs: Sequence[Any]) -> list[Any]:
        return [None] * fixed + inexact_part(list(inputs[fixed:]))

    def forward(*inputs: Any) -> Any:
        return jvp_along(call, list(inputs), moving(inputs))

    def reverse(*inputs: Any) -> Any:
        return pull_back(call, list(inputs), moving(inputs), call(list(inputs)))

    def batched(*inputs: Any) -> Any:
        pairs = (jnp.stack([x, x]) for x in inputs[fixed:])
        return jax.vmap(lambda *rows: call([*inputs[:fixed], *rows]))(*pairs)

    uses = {"jvp": forward, "vjp": reverse, "vmap": batched}
    try:
        traced = Closure.of(uses[has_own_rules(equation)], *like)
    except Exception:  # A rule may fail in any way, and matters only to a call that needs it.
        return object()
    return _key((traced.jaxpr, traced.captured), within)


def _key(value: Any, within: tuple[Hashable, ...]) -> Hashable:
    """Return the key of a parameter of an operation. What cannot be told apart counts as new."""
    key = functools.partial(_key, within=within)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _of_jaxpr(body_of(value), within), key(getattr(value, "consts", ()))
    if isinstance(value, Tracer):
        return object()
    if isinstance(value, jax.Array | np.ndarray | np.generic | float | complex):
        return _of_array(value)
    if isinstance(value, tuple | list):
        return tuple(map(key, value))
    if isinstance(value, dict):
        return tuple((name, key(x)) for name, x in value.items())
    if isinstance(value, functools.partial):
        return key((value.func, [_as_held(x) for x in value.args], value.keywords))
    if isinstance(value, types.FunctionType):
        return _of_callback(value, within)
    if dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):
        return key([getattr(value, x.name) for x in dataclasses.fields(value)])
    try:
        return Fingerprint(value, value.__class__)
    except TypeError:
        return object()


def _of_callback(fn: types.FunctionType, within: tuple[Hashable, ...]) -> Hashable:
    """Return the key of a callback. It runs when the program does, so its globals are fresh, but
    its cells must be the same."""
    if fn in within:
        return within.index(fn)
    try:
        held = [x.cell_contents for x in fn.__closure__ or ()] + [*(fn.__defaults__ or ())]
    except ValueError:  # A cell has yet to be filled.
        return fn
    held += (fn.__kwdefaults__ or {}).values()
    is_jaxs = fn.__globals__.get("__name__", "").startswith("jax.")
    cells = _key(held if is_jaxs else [_as_held(x) for x in held], (*within, fn))
    return fn.__code__, _Itself(fn.__globals__), cells


def _as_held(value: Any) -> Any:
    """Return what stands for a value in a callback's key. The callback may write to a list, say, so
    an equal one will not do."""
    is_constant = isinstance(value, types.FunctionType | str | int | float | complex | None)
    return value if is_constant else _Itself(value)


@dataclasses.dataclass(frozen=True, eq=False)
class _Itself:
    """A key that is equal only for the very same object."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and self.value is other.value


def _of_array(value: Any) -> Hashable:
    """Return the key of an array's contents."""
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        return _Itself(value)
    if jnp.issubdtype(dtype := getattr(value, "dtype", float), jax.dtypes.prng_key):
        with eval_context():
            return dtype, _of_array(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
