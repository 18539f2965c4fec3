"""Random linear systems y′ = Ay + Bz, against the matrix exponential."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm

from jhbvm import HBVM, Adaptive, Delay, Floor, Samples, Uniform, solve

from .problems import close

quickly = settings(max_examples=12, derandomize=True, deadline=None, database=None)
entries = st.integers(-1000, 1000).map(lambda n: n / 1000)
matrices, vectors = arrays(float, (2, 2), elements=entries), arrays(float, 2, elements=entries)

T1, I2 = 1.25, np.eye(2)
MEMORIES = {
    "none": None,
    "floor": Floor(0.5),
    "samples": Samples([0, 0.2, 1]),
    "lags": Floor(0.5, lags=1),
    "at": Floor(0.5, at=0.5),
    "update_and_jump": Floor(
        0.5, update=lambda n, t, y, z, _: y - z, init=[0, 0], jump=lambda n, t, y, _: y / 2
    ),
    "delay": Delay(0.5),
}
MESHES = {"uniform": Uniform(4), "adaptive": Adaptive(1e-10, 1e-10)}
ITERATIONS = ["auto", "fixed_point", "newton", "blended"]
EVERY = list(itertools.product(MEMORIES, ITERATIONS, MESHES))
# Each combination takes seconds to compile. These have every memory, iteration and mesh.
SOME = EVERY[::9]


def field(t, y, z, args):
    return args[0] @ y + (0 if z is None else args[1] @ z)


def flow(a, b, duration):
    """The matrices that take y and z to y, a duration later."""
    return np.hsplit(expm(duration * np.block([[a, b], [0 * a, 0 * a]]))[:2], 2)


def with_delay(a, b, y0):
    """The method of steps: the solution on each period, and the history, as one linear system."""
    system = np.kron(np.diag([0, 1, 1, 1]), a) + np.kron(np.eye(4, k=-1), b)
    starts = np.tile(y0, 4)
    for n in (1, 2):
        starts[2 * n + 2 : 2 * n + 4] = (expm(0.5 * system) @ starts)[2 * n : 2 * n + 2]
    return (expm(0.25 * system) @ starts)[6:]


def exact(name, a, b, y0):
    if name in ("none", "delay"):
        return expm(T1 * a) @ y0 if name == "none" else with_delay(a, b, y0)
    y, earlier, z = y0, y0, np.zeros(2)
    for n, duration in enumerate([0.2, 0.8, 0.25] if name == "samples" else [0.5, 0.5, 0.25]):
        if name == "update_and_jump":
            y = y / 2 if n else y
            z = y - z
        elif name == "at":
            of_y, of_z = flow(a, b, 0.25)
            z = np.linalg.solve(I2 - of_z, of_y @ y)
        else:
            z = earlier if name == "lags" else y
        of_y, of_z = flow(a, b, duration)
        y, earlier = of_y @ y + of_z @ z, y
    return y


def run(name, iteration, mesh, a, b, y0, t1=T1):
    options = {
        "memory": MEMORIES[name],
        "method": HBVM(5, 5, iteration=iteration),
        "mesh": MESHES[mesh],
    }
    return solve(field, y0, t1, (a, b), save="end", throw=False, **options)


@pytest.mark.parametrize(
    "combination",
    [c if c in SOME else pytest.param(c, marks=pytest.mark.exhaustive) for c in EVERY],
    ids="-".join,
)
@quickly
@given(matrices, matrices, vectors)
def test_against_the_matrix_exponential(combination, a, b, y0):
    error = run(*combination, a, b, y0).y1 - exact(combination[0], a, b, y0)
    assert np.abs(error).max() < 1e-9


@quickly
@given(matrices, matrices, vectors)
def test_resumed_equals_whole(a, b, y0):
    part = functools.partial(run, "floor", "newton", "adaptive", a, b)
    assert (part(part(y0, 0.5).state).y1 == part(y0).y1).all()


def _final(a, b, y0):
    return run("lags", "auto", "uniform", a, b, y0).y1


_batch = jax.jit(jax.vmap(_final, (0, None, None)))
_jacobians = jax.jit(lambda *x: [mode(_final, (0, 1, 2))(*x) for mode in (jax.jacfwd, jax.jacrev)])


@quickly
@given(arrays(float, (5, 2, 2), elements=entries), matrices, vectors)
def test_batch_equals_loop(many, b, y0):
    many = many * np.logspace(0, 1.5, 5)[:, None, None]
    for together, a in zip(_batch(many, b, y0), many, strict=True):
        close(together, _final(a, b, y0), 1e-11)


@quickly
@given(matrices, matrices, vectors)
def test_forward_equals_reverse(a, b, y0):
    for forward, reverse in zip(*_jacobians(a, b, y0), strict=True):
        close(forward, reverse, 1e-12)


@settings(quickly, max_examples=150)
@given(matrices, matrices, vectors, st.integers(0, 8), st.sampled_from(list(MESHES)))
def test_what_can_be_solved_is_solved_and_the_rest_fails(a, b, y0, power, mesh):
    """Symmetric A of any size: stiff, mild or explosive, but not ill-conditioned."""
    a, y0 = (a + a.T - I2) * 10.0**power, y0 + np.array([1.5, np.pi])
    sol = run("floor", "auto", mesh, a, b, y0)
    with np.errstate(all="ignore"):
        expected = exact("floor", a, b, y0)
    size, rates = np.abs(expected).max(), np.linalg.eigvalsh(a)
    assert bool(sol.ok) == bool(jnp.isfinite(sol.y1).all())
    # Only overflow excuses an adaptive solve, and only fast growth excuses a uniform one.
    assert sol.ok or (not size < 1e290 if mesh == "adaptive" else rates.max() > 8)
    if sol.ok and (mesh == "adaptive" or np.abs(rates).max() < 8):
        assert np.abs(sol.y1 - expected).max() <= 1e-7 * (1 + size)
