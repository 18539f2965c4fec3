"""Arrays that are split over explicit axes, and calls inside a user's `shard_map`."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from jax.sharding import AxisType

from jhbvm import HBVM, Adaptive, Floor, Uniform, solve, sweep

from .problems import close, growth, linear, mostly_exhaustive

RATES = np.array([-0.5, -1.0, -2.0, -20.0])  # The devices take different numbers of steps.
MESHES = mostly_exhaustive(Uniform(40), Adaptive())


def devices(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("members",), (kind,))


def split(x, kind=AxisType.Explicit):
    return jax.device_put(x, jax.NamedSharding(devices(kind), P("members")))


def on_each_device(fn, kind=AxisType.Explicit):
    return jax.shard_map(fn, mesh=devices(kind), in_specs=P("members"), out_specs=P("members"))


def final(a, b=0.5, mesh=Uniform(40)):  # noqa: B008
    return solve(linear, 1.0, 2.0, {"a": a, "b": b}, method=HBVM(5, 5), mesh=mesh).y1


def exact(a, b=0.5):
    return growth(1.0, a, b) ** 2


@pytest.mark.parametrize("mesh", MESHES)
def test_a_batch_inside_shard_map(mesh):
    run = on_each_device(jax.vmap(lambda a: final(a, mesh=mesh)))
    close(jax.jit(run)(split(RATES)), exact(RATES))


@pytest.mark.parametrize("mesh", MESHES)
def test_a_sweep_leaves_an_explicit_batch_split(mesh):
    ys = sweep(lambda a: final(a, mesh=mesh), split(RATES))
    close(ys, exact(RATES))
    assert jax.typeof(ys).sharding.spec == P("members")


@pytest.mark.exhaustive
@pytest.mark.parametrize("mesh", [Uniform(40), Adaptive()], ids=["uniform", "adaptive"])
def test_the_gradient_of_a_shared_parameter_is_summed_over_the_devices_once(mesh):
    def loss(b, rates):
        run = on_each_device(lambda rates: sweep(lambda a: final(a, b, mesh), rates), AxisType.Auto)
        return run(rates).sum()

    slopes = jax.jit(jax.grad(loss, (0, 1)))(0.5, split(RATES, AxisType.Auto))
    wanted = jax.grad(lambda b, a: exact(a, b).sum(), (0, 1))(0.5, RATES)
    close(np.hstack(slopes), np.hstack(wanted), 1e-8)


@pytest.mark.exhaustive
def test_f_may_close_over_what_differs_between_devices_and_what_does_not():
    def loss(b, rates):
        def on_device(a):
            def f(t, y, z, args):
                return jnp.where(a < 0, a, 0) * y + jax.nn.relu(b) * z

            return solve(f, np.ones(2), 2.0, method=HBVM(5, 5)).y1

        return on_each_device(on_device, AxisType.Auto)(rates).sum()

    slopes = jax.jit(jax.grad(loss, (0, 1)))(0.5, split(RATES, AxisType.Auto))
    wanted = jax.grad(lambda b, a: exact(a, b).sum(), (0, 1))(0.5, RATES)
    close(np.hstack(slopes), np.hstack(wanted), 1e-8)


@pytest.mark.exhaustive
def test_gradients_and_final_times_that_differ_inside_shard_map():
    def member(t1):
        return solve(linear, 1.0, t1, {"a": -1.0, "b": 0.5}, memory=Floor(max_periods=2)).y1

    times = np.array([0.2, 0.4, 0.6, 0.8])
    results = jax.jit(on_each_device(jax.vmap(jax.value_and_grad(member))))(split(times))
    close(results, jax.vmap(jax.value_and_grad(growth))(times), 1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "over", [jax.vmap, lambda fn: lambda x: sweep(fn, x)], ids=["vmap", "sweep"]
)
@pytest.mark.parametrize("is_set", [False, True], ids=["no_context", "set_mesh"])
def test_the_gradient_of_an_explicit_batch(over, is_set):
    with jax.set_mesh(devices()) if is_set else contextlib.nullcontext():
        rates = split(RATES)
        ys, pull = jax.vjp(over(final), rates)
        (slopes,) = pull(jnp.ones_like(ys))
    close([ys, slopes], jax.vmap(jax.value_and_grad(exact))(RATES))


@pytest.mark.exhaustive
def test_a_state_and_arguments_that_are_split():
    sol = solve(linear, split(np.ones(4)), 2.0, {"a": split(RATES), "b": 0.5})
    close(sol.y1, exact(RATES))


def test_a_split_array_must_be_passed_in_args():
    rates = split(RATES)
    with pytest.raises(TypeError, match="Pass it in args"):
        solve(lambda t, y, z, args: rates * y, np.ones(4), 1.0)

    def in_a_loop(a):
        return solve(lambda t, y, z, args: lax.fori_loop(0, 2, lambda i, x: a * x, y), a, 1.0).y1

    with pytest.raises(TypeError, match="Pass it in args"):
        jax.jit(on_each_device(in_a_loop))(rates)
