"""What is read from the text of f, and how it is rewritten, must leave every value as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jhbvm._accelerate.batch_last import evaluate_batch_last
from jhbvm._inspect.closure import Closure
from jhbvm._inspect.dependence import AS_PADS, band_width
from jhbvm._method import banded

from .problems import close

U = np.random.default_rng(0).uniform(1, 2, 24)


def _on_a_grid(u):
    grid = u.reshape(6, 4)
    return (grid.at[1:].add(grid[:-1] ** 2) + jnp.pad(grid[:, 1:], ((0, 0), (0, 1)))).ravel()


@pytest.mark.parametrize(
    "f",
    [
        lambda u: jnp.diff(jnp.pad(u, 1), 2) + jnp.sin(u),
        lambda u: jnp.diff(jnp.pad(u**2, 2, mode="edge"), 4),
        lambda u: jnp.zeros(24).at[1:-1].set(u[2:] * u[:-2]).at[-1].add(u[-4]),
        lambda u: u + lax.pad(u[::2], 0.0, [(3, -2, 1)]),
        lambda u: jnp.gradient(u[::-1])[::-1],
        lambda u: u.reshape(12, 2).T[::-1].T.ravel(),
        lambda u: u + jnp.roll(u, 1),
        lambda u: u * u.sum(),
        lambda u: u.at[jnp.array([0, 5])].set(u[-1]),
        _on_a_grid,
    ],
)
def test_band_width_is_that_of_the_jacobian(f):
    rows, columns = np.nonzero(jax.jacfwd(f)(U))
    field = Closure.of(lambda t, u: f(u), 0.0, U)
    assert band_width(field, len(U)) == np.abs(rows - columns).max()


@pytest.mark.parametrize("width", [1, 3])
def test_banded_factors_solve_with_the_matrix(width):
    random = np.random.default_rng(width)
    matrix = np.triu(np.tril(random.uniform(-0.3, 0.3, (24, 24)), width), -width)
    rows, shifted = random.normal(size=(2, 24)), np.eye(24) - matrix
    factors = jax.jit(banded.factorise)(banded.seeds(width, U) @ matrix.T)
    close(banded.substitute(factors, rows), np.linalg.solve(shifted, rows.T).T, 1e-13)


@pytest.mark.parametrize(
    "f",
    [
        lambda u: u.at[3].set(jnp.nan).at[-2:].add(u[:2]).at[0].multiply(u[5]),
        lambda u: u.at[24].set(0).at[20:30].add(1).at[::5].set(-u[0]),
        lambda u: u.reshape(2, 3, 4).at[1, :, -1].set(u[:3]).at[:, 1:].add(u[7]).at[..., 9].set(0),
        lambda u: u.at[jnp.argmin(u)].set(0) + (u > 1.5).at[:4].set(True).astype(float),
        lambda u: u.at[30].set(0, mode="clip").at[np.array([1, 1])].add(u[:2]),
    ],
)
def test_updates_of_a_window(f):
    rewritten = jax.jit(lambda u: Closure.of(f, u).rewritten(AS_PADS)(u))
    np.testing.assert_array_equal(rewritten(U), jax.jit(f)(U))


def test_reversed_axes_give_the_same_results():
    def member(u):
        grid = jnp.stack(jnp.split(u, 2), axis=1).reshape(2, 3, 4).transpose(1, 2, 0)
        halved = lax.while_loop(lambda x: x.max() > 0.3, lambda x: x / 2, grid)
        total, partial = lax.scan(lambda a, row: (a + row, a * row), grid[0], grid)
        chosen = lax.cond(lax.optimization_barrier(True), jnp.sin, jnp.cos, partial)
        padded = jnp.pad(halved[::2, 1:], ((0, 1), (2, 0), (0, 0)))
        picked = u[jnp.argmax(u) // 2] * jax.nn.relu(jnp.concatenate([total, total[:1]]) - 4.5)
        return [
            padded,
            picked,
            chosen.sum((0, 2)),
            (grid > 1.1).all(1),
            sum(jnp.unstack(grid, axis=1)),
        ]

    batch = np.random.default_rng(1).uniform(1, 2, (100, 24)) * np.linspace(0.5, 3, 100)[:, None]
    traced = jax.make_jaxpr(jax.vmap(member))(batch)
    results = jax.jit(lambda batch: evaluate_batch_last(traced, [batch]))(batch)
    for result, expected in zip(results, jax.jit(jax.vmap(member))(batch), strict=True):
        close(result, np.asarray(expected, float), 1e-14)
