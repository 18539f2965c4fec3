"""Equations that several test files use, and their closed forms."""

import contextlib
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jhbvm

ROOT = pathlib.Path(__file__).parent.parent
AB = {"a": -1.0, "b": 0.5}
FINE = jhbvm.Uniform(4)
LEAN = jhbvm.HBVM(4, 4, iteration="fixed_point")  # With no Newton, it compiles in half the time.
BOTH_MESHES = pytest.mark.parametrize("mesh", [FINE, jhbvm.Adaptive()], ids=["uniform", "adaptive"])


def linear(t, y, z, args):
    return args["a"] * y + args["b"] * z


def growth(duration, a=-1.0, b=0.5):
    """The factor by which `linear` multiplies y, from a sample."""
    return jnp.exp(a * duration) + b / a * jnp.expm1(a * duration)


def linear_solution(t, a=-1.0, b=0.5):
    whole = np.floor(t * 1.0)
    return growth(1.0, a, b) ** whole * growth(t - whole, a, b)


def minus_z(t, y, z, args):
    return -z


def minus_y(t, y, z, args):
    return -y


def squared(t, y, z, a):
    return a * y**2


def logistic(t, y, z, r):
    return r * y * (1 - z)


def close(actual, expected, tolerance=1e-9):
    """Relative to the largest expected entry. NaN never passes."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    bound = tolerance * (np.max(np.abs(expected), initial=0) or 1.0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=bound, equal_nan=False)


def matches(solved, closed, p, transform=jax.jacrev, tolerance=1e-8):
    """Two functions agree at p, and so do their derivatives."""

    def both(fn):
        return jax.jit(transform(lambda p: (fn(p),) * 2, has_aux=True))(jnp.asarray(p))

    for actual, expected in zip(both(solved)[::-1], both(closed)[::-1], strict=True):
        close(actual, expected, tolerance)


def forward_twice(fn, has_aux):
    return jax.jacfwd(jax.jacfwd(fn, has_aux=has_aux), has_aux=has_aux)


def observed_order(error, coarse, fine):
    """From the error for each of two numbers of steps."""
    return np.log(error(coarse) / error(fine)) / np.log(fine / coarse)


@contextlib.contextmanager
def compiling():
    """Lists the name of each program that is compiled within it."""
    events = []

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs the reference file {name}")
    return path


def mostly_exhaustive(*cases, quick=1):
    """Cases that each take seconds to compile. Only the first few are in the quick run."""
    slow = pytest.mark.exhaustive
    rest = (pytest.param(*c if isinstance(c, tuple) else [c], marks=slow) for c in cases[quick:])
    return [*cases[:quick], *rest]
