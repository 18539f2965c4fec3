"""Compiled code is used again only for the same `args`, and is not kept for ever."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import HBVM, Uniform, solve, step
from jhbvm._inputs import cache

from .problems import close

EXACT = {"method": HBVM(1, 1), "mesh": Uniform(1)}


class Gain:
    def __init__(self, k):
        self.k = k

    def __call__(self, z):
        return self.k * z


class Slotted:
    __slots__ = ("k",)
    __init__, __call__ = Gain.__init__, Gain.__call__


class Unpicklable(Gain):
    def __reduce__(self):
        raise TypeError


@dataclasses.dataclass(frozen=True)
class Loose:
    k: float = dataclasses.field(compare=False)


@jax.tree_util.register_static
class Static(Gain):
    pass


def _pulled(t, y, z, g):
    return -g(z)


def _an_attribute(kind=Gain, view=lambda gain: gain):
    gain = kind(0.25)
    return view(gain), lambda: setattr(gain, "k", 0.5)


def _a_class_attribute():
    kind = type("Shared", (), {"k": 0.25, "__call__": Gain.__call__})
    return kind(), lambda: setattr(kind, "k", 0.5)


def _an_array():
    k = np.array(0.25)
    return functools.partial(jnp.multiply, k), lambda: k.fill(0.5)


def _a_function():
    gain = Gain(lambda: 0.25)
    return functools.partial(lambda g, z: g.k() * z, gain), lambda: setattr(gain, "k", lambda: 0.5)


@pytest.mark.parametrize(
    "make",
    [
        _an_attribute,
        lambda: _an_attribute(Slotted),
        lambda: _an_attribute(Unpicklable),
        lambda: _an_attribute(Static),
        lambda: _an_attribute(view=lambda gain: gain.__call__),
        lambda: _an_attribute(view=jax.tree_util.Partial),
        _a_class_attribute,
        _an_array,
        _a_function,
    ],
)
def test_a_change_in_a_callable_is_seen(make):
    g, change = make()
    close(solve(_pulled, 1.0, 1.0, g, **EXACT).y1, 0.75)
    change()
    close(solve(_pulled, 1.0, 1.0, g, **EXACT).y1, 0.5)


def test_step_sees_it_too():
    gain = Gain(0.25)
    close(step(_pulled, 0.0, 1.0, 1.0, 1.0, gain, method=HBVM(1, 1))[0], 0.75)
    gain.k = 0.5
    close(step(_pulled, 0.0, 1.0, 1.0, 1.0, gain, method=HBVM(1, 1))[0], 0.5)


@pytest.mark.parametrize(
    ("read", "first", "second"),
    [
        (lambda args: args.k, Loose(1.0), Loose(2.0)),
        (lambda args: np.copysign(1, *args), frozenset([0.0]), frozenset([-0.0])),
        (lambda args: float(len(str(*args))), {1: None}, {True: None}),
    ],
)
def test_values_that_only_compare_equal_are_told_apart(read, first, second):
    def f(t, y, z, args):
        return read(args)

    assert first == second and read(first) != read(second)
    for args in (first, second):
        close(solve(f, 0.0, 1.0, args, **EXACT).y1, read(args))


def test_a_callable_that_has_not_changed_is_not_traced_again():
    traces, args = [], {"gain": Gain(0.25), "act": jax.nn.relu, "name": "mine"}

    def f(t, y, z, args):
        traces.append(None)
        return -args["gain"](args["act"](z))

    for y0 in (1.0, 2.0):
        close(solve(f, y0, 1.0, args, **EXACT).y1, 0.75 * y0)
    assert len(traces) == 1


def test_code_is_dropped_with_its_function():
    def solve_with_new_function():
        table = jnp.full(1000, 0.25)
        close(solve(lambda t, y, z, args: -table[0] * z, 1.0, 1.0, **EXACT).y1, 0.75)
        return weakref.ref(table)

    gc.collect()
    before, table = set(cache._entries), solve_with_new_function()
    gc.collect()
    assert set(cache._entries) <= before and table() is None


def test_the_cache_is_bounded_even_if_the_functions_live_on():
    functions = [functools.partial(float, n) for n in range(200)]
    programs = [weakref.ref(cache.specialise(print, function).compiled) for function in functions]
    gc.collect()
    assert sum(program() is not None for program in programs) == 64
