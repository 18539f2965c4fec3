"""Tables that `update` and `jump` read past their end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jhbvm import HBVM, Floor, SolveError, Status, Uniform, solve

from .problems import close, mostly_exhaustive

TABLE = np.array([1.0, 2.0, 4.0])
EXACT = {"method": HBVM(1, 1), "mesh": Uniform(1)}


def _held(t, y, z, table):
    return z


def _dosed(read, t1, **options):
    """y is the sum of `read(table, n)` from n = 1."""
    memory = Floor(jump=lambda n, t, y, table: y + read(table, n))
    return solve(lambda t, y, z, _: 0 * y, 0.0, t1, TABLE, memory=memory, **EXACT, **options)


def _while_sum(table, n):
    return lax.while_loop(lambda c: c[0] <= n, lambda c: (c[0] + 1, table[c[0]]), (n, 0.0))[1]


@pytest.mark.parametrize(
    ("read", "index"),
    mostly_exhaustive(
        (lambda table, n: table[n], 3),
        (lambda table, n: table[2 * n + 5], 7),
        (lambda table, n: table[-n - 1], -4),
        (lambda table, n: jnp.stack([table, table])[1, n], 3),
        (lambda table, n: table[n + jnp.arange(2)].sum(), 3),
        (lambda table, n: lax.dynamic_slice(table, [n], [2]).sum(), 3),
        (lambda table, n: jnp.where(table[n] > 3, 1.0, 0.0), 3),
        (lambda table, n: jnp.where((table.astype(int) == 4)[n], 1.0, 0.0), 3),
        (lambda table, n: lax.cond(n > 0, lambda: jax.jit(lambda i: table[i])(n), lambda: 0.0), 3),
        (lambda table, n: lax.fori_loop(0, 2, lambda i, x: x + table[n + i], 0.0), 3),
        (_while_sum, 3),
        (lambda table, n: jax.random.normal(jax.random.split(jax.random.key(0), 3)[n]), 3),
        quick=5,
    ),
)
def test_an_overrun_in_jump_names_the_index(read, index):
    with pytest.raises(SolveError, match=f"index {index} of a table of size 3"):
        _dosed(read, 3.0)


@pytest.mark.parametrize(
    ("read", "total"),
    mostly_exhaustive(
        (lambda table, n: table[n - 1], 7),
        (lambda table, n: table[n % 3], 7),
        (lambda table, n: jnp.where(n < 3, table[n], 0), 6),
        (lambda table, n: (n < 3).astype(float) * jnp.exp(table[n]), np.exp(2) + np.exp(4)),
        (lambda table, n: lax.cond(n < 3, lambda: table[n], lambda: 0.0), 6),
        (lambda table, n: table.at[n].get(mode="clip"), 10),
        (lambda table, n: table.at[n].get(mode="fill", fill_value=0), 6),
        (lambda table, n: jnp.take(table, n, mode="wrap"), 7),
        (lambda table, n: jnp.interp(n.astype(float), jnp.arange(3.0), table), 10),
        quick=6,
    ),
)
def test_a_guarded_read_works(read, total):
    close(_dosed(read, 3.0).y1, total)


def test_rows_before_an_overrun_are_kept():
    sol = _dosed(lambda table, n: table[n], 4.0, save=[2.0, 2.5, 3.0, 3.5], throw=False)
    np.testing.assert_array_equal(sol.ys, [6, 6, np.nan, np.nan])
    assert sol.status == Status.OUT_OF_BOUNDS and sol.t_fail == 3


def test_an_update_at_t1_fails_only_if_the_solve_goes_on():
    options = {"memory": Floor(update=lambda n, t, y, z, table: table[n]), **EXACT}
    sol = solve(_held, 0.0, 3.0, TABLE, **options)
    close(sol.y1, 7)
    close(solve(_held, sol.state, 3.0, TABLE, **options).y1, 7)
    for y0 in (0.0, sol.state):
        with pytest.raises(ValueError, match=r"t = 3: .*index 3 "):
            solve(_held, y0, 3.5, TABLE, **options)


def test_a_value_from_past_the_end_is_followed_through_z():
    def preview(n, t, y, z, table):
        return {"now": z["next"], "next": table[n + 1]}

    def final(t1):
        memory = Floor(update=preview, init={"now": 0.0, "next": TABLE[0]})
        return solve(lambda t, y, z, _: z["now"], 0.0, t1, TABLE, memory=memory, **EXACT).y1

    close(final(3.0), 7)
    with pytest.raises(SolveError, match=r"t = 3: .*index 3 "):
        final(4.0)


@pytest.mark.exhaustive
def test_an_overrun_in_a_batch_and_its_gradient():
    def member(table, shift):
        memory = Floor(update=lambda n, *_: table[n + shift])
        return solve(_held, 0.0, 2.0, memory=memory, **EXACT)

    def total(table):
        sol = jax.vmap(member, (None, 0))(table, jnp.arange(3))
        return jnp.where(sol.ok, sol.y1, 0).sum(), sol

    gradient, sol = jax.grad(total, has_aux=True)(TABLE)
    close(gradient, [1, 2, 1])
    assert sol.ok.tolist() == [True, True, False] and "index 3 " in sol.message
