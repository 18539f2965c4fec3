"""Hard linear systems y′ = Ay + z, against the matrix exponential.

That is computed in decimal, since double precision loses the small entries of a badly scaled one.
"""

import decimal

import jax
import numpy as np
import pytest

from jhbvm import solve

from .problems import close, mostly_exhaustive

PERIODS, DRAWS = 3, 8


def _turned(random, eigenvalues):
    basis = np.linalg.qr(random.normal(size=(len(eigenvalues),) * 2))[0]
    return basis * eigenvalues[None] @ basis.T


def _stiff(random, size):
    return _turned(random, -(10 ** random.uniform(-1, 5, size)))


def _oscillatory(random, size):
    entries = random.normal(size=(size, size)) * 10 ** random.uniform(0, 1.5)
    return entries - entries.T - 0.1 * np.eye(size)


def _non_normal(random, size):
    rates, gains = 10.0 ** random.choice([0, 3, 6, 9], (2, size))
    return np.diag(-rates) + np.diag(gains[1:], -1)


def _badly_scaled(random, size):
    units = 10 ** random.uniform(-6, 6, size)
    return _turned(random, -(10 ** random.uniform(-1, 4, size))) * units[:, None] / units[None]


def _exponential(matrix):
    """By scaling and squaring, with so many digits that two terms of the series will do."""
    small = matrix / 2**140
    result = np.eye(len(matrix), dtype=int) + small + small @ small / 2
    for _ in range(140):
        result = result @ result
    return result


def _exact(a, direction):
    """The matrix that takes y0 to y1, and its derivative as A moves in this `direction`."""

    def propagator(a):
        one, size = np.eye(len(a), dtype=int), len(a)
        flow = _exponential(np.block([[a, one], [0 * one, 0 * one]]) + decimal.Decimal(0))
        return np.linalg.matrix_power(flow[:size, :size] + flow[:size, size:], PERIODS)

    with decimal.localcontext(prec=130):
        a, direction = (np.vectorize(decimal.Decimal)(x) for x in (a, direction))
        here, there = propagator(a), propagator(a + direction / 10**30)
        return here.astype(float), ((there - here) * 10**30).astype(float)


@jax.jit
def _with_gradients(y0, a):
    def total(y0, a):
        y1 = solve(lambda t, y, z, a: a @ y + z, y0, PERIODS, a, save="end").y1
        return y1.sum(), y1

    return jax.grad(total, (0, 1), has_aux=True)(y0, a)


def _check(a, y0, direction):
    (by_y0, by_a), y1 = _with_gradients(y0, a)
    propagator, change = _exact(a, direction)
    size = np.abs(propagator) @ np.abs(y0) + 1e-3
    assert np.all(np.abs(y1 - propagator @ y0) <= 1e-7 * size)
    assert np.all(np.abs(by_y0 - propagator.sum(axis=0)) <= 1e-7 * size.sum())
    error = np.sum(by_a * direction) - np.sum(change @ y0)
    assert abs(error) <= 1e-6 * (np.abs(change).sum() + size.sum())


@pytest.mark.parametrize("size", mostly_exhaustive(3, 5, 6))
@pytest.mark.parametrize("kind", [_stiff, _oscillatory, _non_normal, _badly_scaled])
def test_values_and_gradients(kind, size):
    """Up to 5 components Newton's matrix is inverted, and beyond that the blended one."""
    random = np.random.default_rng(size)
    for _ in range(DRAWS):
        a = kind(random, size)
        _check(a, random.uniform(0.5, 1, size), a * random.uniform(-1, 1, a.shape))


@pytest.mark.parametrize(
    ("rates", "gains"),
    mostly_exhaustive(
        ([1e3, 1e9, 1e6], [1e9, 1e6]),
        ([1e9, 1e6, 1], [1e9, 1e6]),
        ([1e6, 1e3, 1, 1, 1e9], [1, 1e6, 1e9, 1e9]),
        ([1, 1, 1e6, 1e6, 1e3], [1e6, 1e9, 1e9, 1e9]),
        quick=2,
    ),
)
def test_chains_whose_derivatives_are_harder_than_their_values(rates, gains):
    a, y0 = np.diag(gains, -1) - np.diag(rates), np.ones(len(rates))
    close(_with_gradients(y0, a)[0][0], _exact(a, a)[0].sum(axis=0), 1e-7)


def test_a_stiff_gradient_that_decays_through_underflow():
    """Rounding decides whether a cotangent lands just above underflow, so many scales are tried."""
    chain = np.diag([1e9, 1e6], -1) - np.diag([1e3, 1e9, 1e6])
    for a in np.linspace(1.01, 1.07, 7)[:, None, None] * chain:
        close(_with_gradients(np.ones(3), a)[0][0], _exact(a, a)[0].sum(axis=0), 1e-12)
