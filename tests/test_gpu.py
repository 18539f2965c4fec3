"""The code that is made for a GPU. It is lowered for CUDA, and the CPU runs it."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import HBVM, Event, Floor, Uniform, reference, solve, sweep
from jhbvm._analysis import sweep as sweeping

from .problems import close, linear, minus_y, mostly_exhaustive
from .test_reference import FRICTIONS, Y0, actual, coupled, damped, diffusion, expected, separable


def for_cuda(fn, *args):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jax.jit(fn), platforms=["cuda"], disabled_checks=anywhere)(*args)


def as_on_gpu(fn, *args):
    return jax.jit(for_cuda(fn, *args).call)(*args)


def shapes_of(operation, exported):
    return set(
        re.findall(rf"stablehlo\.{operation} .*tensor<([\dx]+)xf\d+>", exported.mlir_module())
    )


def test_a_batch_agrees_with_the_reference_with_a_slow_member_and_a_stiff_one(accelerated):
    exported = for_cuda(jax.vmap(functools.partial(actual, damped)), FRICTIONS)
    # Each node of the provisional pass has an array of its own. Members that it fails share one.
    assert {"70", "70x4"} <= shapes_of("sine", exported)
    wanted = jax.jit(jax.vmap(functools.partial(expected, damped)))(FRICTIONS)
    close(jax.jit(exported.call)(FRICTIONS), wanted, 1e-13)


@pytest.mark.exhaustive
@pytest.mark.parametrize("f", [separable, coupled])
def test_a_sweep_of_batches(f):
    many = np.linspace(-0.5, 0.5, 80).reshape(10, 8)
    ys = as_on_gpu(lambda x: sweep(jax.vmap(functools.partial(actual, f)), x, devices=1), many)
    close(ys, jax.vmap(jax.vmap(functools.partial(expected, f)))(many), 1e-13)


@pytest.mark.exhaustive
@pytest.mark.parametrize("s", [2, 3], ids=["kept", "solved_again"])
def test_gradients(s):
    def slopes(solver):
        return jax.vmap(jax.grad(lambda a: solver(damped, a, s=s)[-1, 0]))

    close(as_on_gpu(slopes(actual), FRICTIONS), jax.jit(slopes(expected))(FRICTIONS), 1e-11)


@pytest.mark.exhaustive
def test_adaptive_values_and_gradients_with_a_failed_member():
    def final(a):
        sol = solve(damped, Y0, 1.4, a, memory=Floor(0.7), method=HBVM(4, 4))
        return sol.y1[0], sol.ok

    def wanted(a):
        return reference.solve(damped, Y0, 2, a, k=8, s=8, steps=64, period=0.7)[-1, 0]

    frictions = np.append(FRICTIONS, np.nan)
    (ys, ok), slopes = as_on_gpu(jax.vmap(jax.value_and_grad(final, has_aux=True)), frictions)
    assert ok[:-1].all() and not ok[-1] and np.isnan([ys[-1], slopes[-1]]).all()
    close([ys[:-1], slopes[:-1]], jax.jit(jax.vmap(jax.value_and_grad(wanted)))(FRICTIONS), 1e-8)


@pytest.mark.exhaustive
def test_a_switch_and_an_event():
    def arrival(level):
        memory = Event(lambda t, y, z, level: y - level, terminal=True)
        options = {"memory": memory, "method": HBVM(2, 2), "save": "end"}
        return solve(
            lambda t, y, z, _: jnp.where(y < 1, 1.0, 2.0), 0.0, 9.0, level, **options
        ).t_end

    levels = np.linspace(0.1, 3, 70)
    close(as_on_gpu(jax.vmap(arrival), levels), np.minimum(levels, (levels + 1) / 2), 1e-13)


@pytest.mark.exhaustive
def test_more_stiff_members_than_are_solved_again_at_a_time():
    def member(a):
        sol = solve(linear, 1.0, 1.0, {"a": a, "b": 0.5}, method=HBVM(3, 3), mesh=Uniform(2))
        return sol.y1, sol.stats.factorisations

    def wanted(a):
        return reference.solve(linear, [1.0], 1, {"a": a, "b": 0.5}, k=3, s=3, steps=2)[-1, 0]

    is_stiff = np.arange(10_000) % 2 == 1
    rates = np.where(is_stiff, -1e3, -0.1) * np.linspace(1, 2, 10_000)
    ys, factorisations = as_on_gpu(jax.vmap(member), rates)
    close(ys, jax.jit(jax.vmap(wanted))(rates), 1e-13)
    assert ((factorisations > 0) == is_stiff).all()


@pytest.mark.parametrize("dtype", mostly_exhaustive(np.float32, np.float64))
def test_a_gradient_has_nothing_of_the_cpu_and_products_at_full_precision(dtype):
    def final(y0):
        mixing = jnp.ones((600, 600), dtype)
        return solve(lambda t, y, z, args: -y * (mixing @ z), y0, 3.0).y1.sum()

    text = for_cuda(jax.value_and_grad(final), np.ones(600, dtype)).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert "callback" not in text and "xla_cpu" not in text
    assert all("HIGHEST" in x for x in products) and any("600x600" in x for x in products)


@pytest.mark.parametrize("dtype", mostly_exhaustive(np.float32, np.float64))
def test_a_sweep_has_nothing_of_the_cpu(dtype):
    def final(y0):
        return solve(lambda t, y, z, args: -y * z, y0, 3.0).y1.sum()

    text = for_cuda(lambda b: sweep(final, b, devices=1), np.ones((5, 2), dtype)).mlir_module()
    assert "callback" not in text and "xla_cpu" not in text
    assert all("HIGHEST" in x for x in re.findall(r"stablehlo\.dot_general.*", text))


def test_the_user_may_ask_for_less_precision():
    def final(a):
        return solve(lambda t, y, z, a: a @ y, np.ones(50), 1.0, a, mesh=Uniform(1)).y1

    with jax.default_matmul_precision("high"):
        assert "(Precision.HIGH, Precision.HIGH)" in str(jax.make_jaxpr(final)(np.eye(50)))


def test_a_band_is_for_the_cpu_alone(accelerated):
    def final(y0):
        return solve(diffusion, y0, 1.0, 2.0, mesh=Uniform(2), method=HBVM(2, 2)).y1

    y0 = np.ones(70)
    assert "70x70" not in jax.jit(final).lower(y0).as_text()
    assert "70x70" in for_cuda(final, y0).mlir_module()


def test_a_chunk_suits_the_platform_and_its_memory(monkeypatch):
    def swept(xs):
        return sweep(lambda x: jnp.sin(x), xs)

    xs = np.ones(2**14)
    with jax.default_device(jax.devices()[0]):
        assert "tensor<256xf64>" in jax.jit(swept).lower(xs).as_text()
        assert shapes_of("sine", for_cuda(swept, xs)) == {"16384"}
        monkeypatch.setattr(sweeping, "_USUAL_GPU_MEMORY", 2**18)
        (chunk,) = shapes_of("sine", for_cuda(lambda xs: swept(xs), xs))
    assert 2**10 < int(chunk) <= 2**12


def test_a_progress_bar_says_what_it_needs(monkeypatch):
    def only_cuda(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_cuda)
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        solve(minus_y, 1.0, 1.0, progress=True)
