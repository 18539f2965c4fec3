"""Compiled code is used again only for functions that compute the same, and not for ever."""

import dataclasses
import functools
import gc
import math
import os
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import (
    HBVM,
    Delay,
    Event,
    Floor,
    Uniform,
    Window,
    fit,
    periodic_orbit,
    solve,
    solve_fractional,
    step,
    sweep,
)
from jhbvm._inputs import cache

from .problems import ROOT, close, compiling, mostly_exhaustive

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


def _defined(text):
    """As a cell of a notebook would."""
    names = {"jax": jax, "jnp": jnp, "np": np, "Gain": Gain}
    exec(text, names)
    return names


@pytest.mark.parametrize(
    ("setting", "rate", "change"),
    [
        ("k = 1.0", "k", "k = 2.0"),
        ("k = 1", "k", "k = 2"),
        ("k = {'rate': 1.0}", "k['rate']", "k['rate'] = 2.0"),
        ("k = Gain(1.0)", "k.k", "k.k = 2.0"),
        ("k = lambda: 1.0", "k()", "k = lambda: 2.0"),
        ("k = np.ones(3)", "jnp.mean(k)", "k *= 2"),
        ("k = np.ones(1000)", "jnp.mean(k)", "k *= 2"),
        ("k = jnp.ones(3)", "k[1]", "k = 2 * k"),
        ("k = jax.jit(lambda: 1.0)", "k()", "k = jax.jit(lambda: 2.0)"),
    ],
)
def test_a_change_in_what_f_reads_is_seen(setting, rate, change):
    names = _defined(f"{setting}\ndef f(t, y, z, args): return -{rate} * z / 4")
    close(solve(names["f"], 1.0, 1.0, **EXACT).y1, 0.75)
    exec(change, names)
    close(solve(names["f"], 1.0, 1.0, **EXACT).y1, 0.5)


def _still(t, y, z, args):
    return 0 * y


def _by_z(t, y, z, args):
    return z


# Each gives a call that returns k().
_USES = {
    "update": lambda k: functools.partial(
        solve, _by_z, 0.0, 1.0, memory=Floor(update=lambda n, t, y, z, args: k())
    ),
    "jump": lambda k: functools.partial(
        solve, _still, 0.0, 1.0, memory=Floor(jump=lambda n, t, y, args: y + k())
    ),
    "history": lambda k: functools.partial(
        solve, _by_z, 0.0, 1.0, memory=Delay(1.0, history=lambda t: k())
    ),
    "kernel": lambda k: functools.partial(
        solve,
        lambda t, y, z, args: jnp.array([0, 1.0]) * z[0],
        np.array([1.0, 0.0]),
        1.0,
        memory=Window(1.0, kernel=lambda u, args: k()),
    ),
    "condition": lambda k: functools.partial(
        solve,
        lambda t, y, z, args: 1.0,
        0.0,
        3.0,
        memory=Event(lambda t, y, z, args: y - k(), terminal=True),
    ),
}


@pytest.mark.parametrize("name", _USES)
def test_a_change_in_any_function_of_a_memory_is_seen(name):
    gain = Gain(1.0)
    call = _USES[name](lambda: gain.k)
    for gain.k in (1.0, 2.0):
        close(np.ravel(call(method=HBVM(3, 3)).y1)[-1], gain.k, 1e-8)


def test_a_change_in_output_or_integral_is_seen():
    gain = Gain(1.0)

    def read(t, y, z, args):
        return gain(y)

    for gain.k in (1.0, 2.0):
        sol = solve(_still, 1.0, 1.0, output=read, integral=read, **EXACT)
        close([sol.outputs[-1], sol.integral], [gain.k, gain.k])


def test_sweep_orbit_and_fractional_see_a_change():
    gain = Gain(0.25)

    def f(t, y, z, args):
        return 1 - gain(z)

    def final(y0):
        return solve(f, y0, 1.0, **EXACT).y1

    for gain.k in (0.25, 0.5):
        close(sweep(final, np.array([1.0, 2.0])), 1 + (1 - gain.k) * np.array([1, 2]))
        close(periodic_orbit(f, 1.0, **EXACT).y0, 1 / gain.k, 1e-10)
        sol = solve_fractional(f, 1.0, 1.0, order=0.5, method=HBVM(2, 2), mesh=Uniform(2))
        close(sol.y1, 1 + (1 - gain.k) / math.gamma(1.5), 1e-10)


def test_fit_sees_a_change_in_f_and_in_the_prior():
    gain, weight = Gain(1.0), Gain(0.0)

    def f(t, y, z, params):
        return gain(params["a"])

    def prior(params):
        return -weight(params["a"] ** 2) / 2

    for gain.k, weight.k in [(1.0, 0.0), (2.0, 0.0), (2.0, 1.0)]:
        found = fit(f, 0.0, [0.5, 1.0], [1.0, 1.0], {"a": 0.5}, sigma=1.0, prior=prior, **EXACT)
        close(found.params["a"], 1.5 * gain.k / (1.25 * gain.k**2 + weight.k), 1e-6)


_RULE = """
slope = 1.0
@jax.custom_jvp
def by_jvp(x): return x
by_jvp.defjvp(lambda x, dx: (by_jvp(*x), slope * dx[0]))
@jax.custom_vjp
def by_vjp(x): return x
by_vjp.defvjp(lambda x: (by_vjp(x), None), lambda _, dx: (slope * dx,))
"""


@pytest.mark.parametrize("name", ["by_jvp", "by_vjp"])
def test_a_change_in_a_derivative_rule_is_seen(name):
    names = _defined(_RULE)

    def final(a):
        return solve(lambda t, y, z, a: names[name](a), 0.0, 1.0, a, **EXACT).y1

    for names["slope"] in (1.0, 2.0):
        close(jax.grad(final)(1.0), names["slope"])


_CELL = """
table = jnp.linspace(0.0, 1.0, 300)
helper = jax.jit(lambda x: jax.nn.softplus(x) + jax.nn.relu(x))
def f(t, y, z, args):
    jax.debug.callback(lambda x: None, t)
    return jnp.interp(z, table, table) - helper(z) * jnp.array([1.0, 2.0]).sum()
"""


def test_the_same_text_compiles_nothing():
    def run(f):
        final = functools.partial(solve, f, t1=1.0, **EXACT)
        return final(0.5).y1, sweep(lambda y0: final(y0).y1, np.array([0.5]))[0]

    with compiling() as compiled:
        run((names := _defined(_CELL))["f"])
    assert compiled
    exec(_CELL, names)
    with compiling() as compiled:
        results = run(names["f"])
    assert not compiled
    close(results, 2 * [1 - 3 * (np.log1p(np.exp(0.5)) + 0.5)])


@pytest.mark.parametrize(
    "memory",
    mostly_exhaustive(
        Floor(),
        Delay(1.0),
        Floor(latency=0.25),
        {"clock": Floor(), "event": Event(lambda t, y, z, args: t - 100)},
    ),
)
def test_another_span_compiles_nothing(memory):
    def run(t1):
        sol = solve(lambda t, y, z, args: 2 * t, 0.0, t1, memory=memory)
        ts = np.append(np.arange(np.ceil(t1)), t1)
        close(sol.ts, ts, 1e-15)
        close(sol.ys, ts**2, 1e-14)

    run(3.0)
    with compiling() as compiled:
        for t1 in 0.0, 1.0, 7.5, 30.0:
            run(t1)
    assert "jit(solve_in_part)" not in compiled


_PROGRAMS = """
import jax, jax.numpy as jnp, numpy as np, jhbvm
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))

def f(t, y, z, a):
    return jnp.tanh(a) / (2 + z) - jnp.sqrt(y)

lean = {"method": jhbvm.HBVM(1, 1, iteration="fixed_point"), "mesh": jhbvm.Uniform(1)}

def final(a):
    return jhbvm.solve(f, 0.1, 0.2, a, **lean).y1

ts, clock = np.array([0.1, 0.2]), jhbvm.Floor(0.1)
for call in [
    lambda: final(1.0),
    lambda: jax.jit(jax.grad(final))(1.0),
    lambda: jhbvm.sweep(final, np.ones(2)),
    lambda: jhbvm.periodic_orbit(f, 0.1, 1.0, memory=clock, **lean),
    lambda: jhbvm.fit(f, 0.1, ts, np.array([0.104, 0.107]), 1.0, **lean),
]:
    events.clear()
    call()
    print(events.count("cache_hits"), events.count("cache_misses"))
"""


def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    def counts(seed):
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "PYTHONHASHSEED": seed,  # No program may depend on the order of a set.
        }
        options = {"env": os.environ | settings, "cwd": ROOT, "text": True}
        output = subprocess.check_output([sys.executable, "-c", _PROGRAMS], **options)
        return np.loadtxt(output.splitlines()).T

    (_, first_misses), (hits, misses) = counts("1"), counts("2")
    assert first_misses.all() and (hits >= first_misses).all() and not misses.any()


def test_a_callback_writes_to_its_own_list():
    def logged():
        log = []

        def update(n, t, y, z, args):
            jax.debug.callback(lambda n: log.append(int(n)), n)
            return y

        jax.block_until_ready(solve(_still, 1.0, 1.0, memory=Floor(update=update), **EXACT))
        jax.effects_barrier()
        return log

    first, second = logged(), logged()
    assert set(first) == set(second) == {0, 1} and len(first) == len(second)


def test_a_table_is_not_kept_with_the_code():
    def solve_with_new_table(value):
        table = jnp.full(1000, value)
        close(solve(lambda t, y, z, args: -table[0] * z, 1.0, 1.0, **EXACT).y1, 1 - value)
        return weakref.ref(table)

    tables = [solve_with_new_table(0.25), solve_with_new_table(0.5)]
    gc.collect()
    assert [table() for table in tables] == [None, None]


def test_the_cache_is_bounded():
    programs = [weakref.ref(cache.specialise(print, n).with_options) for n in range(200)]
    gc.collect()
    assert sum(program() is not None for program in programs) == 64
