"""Batches: in chunks, on two devices, and in two processes."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import HBVM, Uniform, solve, sweep

from .problems import FINE, ROOT, close, growth, linear, mostly_exhaustive, squared


def _mixed(member):
    return {"sum": member["x"].sum() * member["n"].astype(float), "same": (member["n"], None)}


@pytest.mark.parametrize("size", [0, 1, 2, 13])
@pytest.mark.parametrize("options", [{}, {"chunk": 3}, {"chunk": 4, "devices": 1}])
def test_any_size_and_any_pytree(size, options):
    batch = {"x": np.arange(size * 3.0).reshape(size, 3), "n": np.arange(size)}
    jax.tree.map(
        np.testing.assert_array_equal, sweep(_mixed, batch, **options), jax.vmap(_mixed)(batch)
    )


def test_solutions_and_gradients_with_a_failed_member(capsys):
    def loss(a, y0s):
        def member(y0):
            return solve(squared, y0, 1.0, a, memory=None, mesh=FINE)

        sol = sweep(member, y0s, chunk=1, progress=True)
        return jnp.sum(jnp.where(sol.ok, sol.y1, 0)), sol

    (value, sol), slopes = jax.value_and_grad(loss, (0, 1), has_aux=True)(
        1.0, jnp.array([2, 0.25, 0.5])
    )
    assert sol.ok.tolist() == [False, True, True] and "1 of 3" in sol.message
    close([value, slopes[0], *slopes[1]], [4 / 3, 10 / 9, 0, 16 / 9, 4])
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


def test_both_devices_work_and_a_sweep_may_be_nested():
    result = sweep(lambda row: sweep(jnp.sin, row), np.arange(12.0).reshape(4, 3))
    close(result, np.sin(np.arange(12.0).reshape(4, 3)))
    assert len(result.devices()) == 2


def _square(x):
    return x**2


@pytest.mark.parametrize("options", [{}, {"chunk": 2}])
def test_a_sweep_runs_where_vmap_would(options):
    second, xs = jax.devices()[1], np.arange(5.0)
    committed = jax.device_put(xs, second)
    with jax.default_device(second):
        by_default = sweep(_square, xs, **options)
    for result in sweep(_square, committed, **options), by_default:
        close(result, xs**2)
        assert result.devices() == {second}
    close(jax.grad(lambda xs: sweep(_square, xs, **options).sum())(committed), 2 * xs)
    close(sweep(lambda x: x * committed[2], xs, **options), 2 * xs)
    for devices in (1, 2):
        close(sweep(_square, committed, devices=devices, **options), xs**2)


def test_random_keys_are_a_batch():
    keys = jax.random.split(jax.random.key(0), 5)
    close(sweep(jax.random.normal, keys, chunk=2), jax.vmap(jax.random.normal)(keys))


def test_no_member_pays_for_a_jacobian_that_another_needs():
    def member(a):
        return solve(linear, 1.0, 1.0, {"a": a, "b": 0.5}, method=HBVM(4, 4, quadrature="radau"))

    rates = jnp.array([-1.0, -1e4, -0.5])
    sol = jax.vmap(member)(rates)
    close(sol.y1, growth(1.0, rates))
    assert (sol.stats.factorisations > 0).tolist() == [False, True, False]


@pytest.mark.parametrize("method", mostly_exhaustive(HBVM(5, 5), HBVM(12, 5)))
def test_small_systems_in_groups_with_a_stiff_member_and_a_failed_one(method):
    def f(t, y, z, a):
        return jnp.array([y[1], -a * (y[0] - z[0] / 2)])

    def member(a):
        return solve(f, [1, 0], 2.0, a, method=method, mesh=Uniform(8))

    stiffness = np.linspace(0.5, 2, 70)
    stiffness[[3, 68]] = 1e4, np.nan
    sol = jax.vmap(member)(stiffness)
    assert np.flatnonzero(~sol.ok).tolist() == [68]
    assert np.flatnonzero(sol.stats.factorisations[:68]).tolist() == [3]
    close(sol.ys[3], member(1e4).ys, 1e-13)
    plain = np.delete(np.arange(70), [3, 68])
    close(sol.ys[plain, 1, 0], (1 + np.cos(np.sqrt(stiffness[plain]))) / 2, 1e-13)


def test_a_failed_member_does_not_keep_trying():
    calls = []

    @jax.custom_jvp
    def counted(y):
        def count(y):
            calls.append(None)
            return y

        return jax.pure_callback(count, jax.typeof(y), y, vmap_method="expand_dims")

    counted.defjvp(lambda y, dy: (y[0], dy[0]))

    @jax.vmap
    def final(a):
        return solve(lambda t, y, z, a: a * counted(y) ** 2, 1.0, 50.0, a, mesh=FINE).ok

    def cost(rates):
        calls.clear()
        assert jax.jit(final)(np.array(rates)).tolist() == [rate < 0 for rate in rates]
        return len(calls)

    assert cost([-0.1, 100.0]) < 1.2 * cost([-0.1, -0.1])


def test_vmap_over_a_batch_that_is_already_spread_over_devices():
    rates = np.linspace(-2, -1, 4)
    mesh = jax.sharding.Mesh(jax.devices(), ("members",))
    spread = jax.device_put(rates, jax.NamedSharding(mesh, jax.P("members")))
    sol = jax.vmap(lambda a: solve(linear, 1.0, 1.0, {"a": a, "b": 0.5}, mesh=FINE))(spread)
    close(sol.y1, growth(1.0, rates))


@pytest.mark.exhaustive
def test_members_that_step_together_keep_their_own_rows():
    """A sort is not fused, so the members cannot take turns."""

    def f(t, y, z, a):
        return a * jnp.sort(y) + 0.5 * z

    times, rates = np.array([0.1, 0.45, 0.9]), np.array([[-1.0, -30.0], [np.nan, -5.0]])
    sol = jax.vmap(jax.vmap(lambda a: solve(f, np.ones(1), 1.0, a, save=times)))(rates)
    is_good = ~np.isnan(rates)
    assert (sol.ok == is_good).all() and len(np.unique(sol.stats.steps)) == 4
    close(sol.ys[is_good][..., 0], growth(times[None], rates[is_good][:, None]))


def test_memory_does_not_grow_with_the_batch_in_reverse_mode():
    def scratch(size):
        def loss(xs):
            return sweep(lambda x: jnp.sin(x * jnp.arange(1e4)).var(), xs, devices=1).sum()

        return (
            jax.jit(jax.grad(loss))
            .lower(np.ones(size))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert scratch(20_000) < 1.1 * scratch(2_000)


@pytest.mark.parametrize(
    ("batch", "options", "words"),
    [
        ((np.ones(2), np.ones(3)), {}, "batch"),
        (1.0, {}, "batch"),
        (np.ones(2), {"chunk": 0}, "chunk"),
        (np.ones(2), {"devices": 9}, "devices"),
    ],
)
def test_bad_arguments(batch, options, words):
    with pytest.raises(ValueError, match=words):
        sweep(lambda x: x, batch, **options)


WORKER = """
import os, sys, jax, numpy as np, jhbvm
jax.config.update("jax_enable_x64", True)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address,
    cluster_detection_method="deactivate", heartbeat_timeout_seconds=20,
    shutdown_timeout_seconds=10)

def finals(b):
    def member(a):
        return jhbvm.solve(lambda t, y, z, _: a * y + b * z, 1.0, 3.0, mesh=jhbvm.Uniform(4)).y1
    ys = jhbvm.sweep(member, -np.arange(1.0, 6))
    return ys.sum(), ys

slope, ys = jax.grad(finals, has_aux=True)(0.5)
print("result", jax.device_count(), slope, *np.asarray(ys), flush=True)
jhbvm.sweep(jax.numpy.sin, np.ones(4)).block_until_ready()
if rank == 1:
    os._exit(3)
print("survived", np.asarray(jhbvm.sweep(jax.numpy.cos, np.ones(4))))
"""


@pytest.mark.exhaustive
def test_two_processes_agree_with_one_and_a_death_ends_both():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, r], **options) for r in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    rates = -np.arange(1.0, 6)
    slope = jax.grad(lambda b: jnp.sum(growth(1.0, rates, b) ** 3))(0.5)
    for output in outputs:
        numbers = [float(word) for word in re.search("result (.*)", output)[1].split()]
        close(numbers, [2, slope, *growth(1.0, rates) ** 3], 1e-12)
    assert workers[0].returncode != 0 and "survived" not in outputs[0]
