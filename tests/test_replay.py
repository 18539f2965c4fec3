"""A derivative is that of the very steps that the forward pass took."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jhbvm import HBVM, Adaptive, Status, reference, solve
from jhbvm._inputs import mesh as mesh_inputs
from jhbvm._integrate import record

from .problems import close, linear, mostly_exhaustive


def _staircase(t, y, z, a):
    return a * jnp.floor(20 * t) / 400


@pytest.mark.parametrize("checkpoint", mostly_exhaustive(False, True))
def test_the_steps_of_a_staircase_are_all_replayed(checkpoint):
    """Error control alone would miss some of the twenty jumps, or run out of steps."""

    def final(a):
        return solve(
            _staircase, 1.0, 1.0, a, mesh=Adaptive(max_steps=700), checkpoint=checkpoint
        ).y1

    run, heights = jax.jit(jax.value_and_grad(final)), np.arange(50, 130) / 100
    close([run(a) for a in heights], [(1 + 0.02375 * a, 0.02375) for a in heights], 1e-13)


def _oscillator(t, y, z, a):
    return jnp.array([y[1], a * (1 - y[0] ** 2) * y[1] - y[0] + z[0] / 4])


@pytest.mark.parametrize(
    ("derivative", "checkpoint"),
    mostly_exhaustive((jax.jacrev, False), (jax.jacrev, True), (jax.jacfwd, False)),
)
def test_on_a_coarse_mesh_the_value_is_that_of_the_mesh_and_the_derivative_is_right(
    derivative, checkpoint
):
    """The error is about 1e-5, so any other mesh would differ by far more than round-off."""
    y0, rule = np.array([2.0, 0.0]), reference.coefficients(2, 2)

    def run(a):
        options = {"method": HBVM(2, 2), "mesh": Adaptive(1e-4, 1e-4, max_steps=200)}
        sol = solve(_oscillator, y0, 3.0, a, save="steps", checkpoint=checkpoint, **options)
        return sol.y1, sol

    def by_reference(a, ts):
        def advance(carry, ends):
            y, z = carry[0], jnp.where(ends[0] % 1 == 0, *carry)
            return (reference.step(_oscillator, ends[0], y, z, ends[1] - ends[0], a, rule, 8), z), 0

        return lax.scan(advance, (y0, y0), np.stack([ts[:-1], ts[1:]], 1))[0][0]

    slope, sol = jax.jit(derivative(run, has_aux=True))(4.0)
    assert sol.stats.rejected > 0 and sol.stats.steps > 20
    close(sol.y1, by_reference(4.0, np.asarray(sol.ts)[: sol.stats.steps + 1]), 1e-13)
    close(sol.y1, jax.jit(run)(4.0)[0], 1e-14)
    close(slope, jax.jacfwd(by_reference)(4.0, np.arange(3 * 512 + 1) / 512), 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_record_keeps_small_counts_and_shortens_long_steps_little(dtype):
    parts = np.concatenate([np.arange(1, 65), np.ceil(np.geomspace(65, 1e37, 500))]).astype(dtype)
    ends = record.end_of_step(record.encode(parts), dtype(0), dtype(1))
    close(ends[:64], 1 / parts[:64], 1e-7)
    assert (ends * parts <= 1 + 1e-6).all() and (ends * parts > 0.96).all()


@pytest.mark.exhaustive
def test_a_record_that_is_full_fails_the_derivative_and_not_the_value(monkeypatch):
    monkeypatch.setattr(mesh_inputs, "_MOST_RECORDED", 0)

    def final(b):
        options = {"method": HBVM(1, 1), "mesh": Adaptive(1e-11, max_steps=10**5), "throw": False}
        sol = solve(linear, 1.0, 1.0, {"a": -20.0, "b": b}, **options)
        return sol.y1, sol

    slope, sol = jax.grad(final, has_aux=True)(10.0)
    assert sol.status == Status.RECORD_FULL and np.isnan(slope) and "record" in sol.message
    close(final(10.0)[0], 0.5 + 0.5 * np.exp(-20))


def test_a_huge_max_steps_reserves_a_bounded_record():
    def final(b):
        return solve(linear, 1.0, 100.0, {"a": -1.0, "b": b}, mesh=Adaptive(max_steps=10**9)).y1

    traced = jax.make_jaxpr(jax.grad(final))(0.5)
    shapes = re.findall(r"u16\[([\d,]+)\]", str(traced))
    sizes = [np.prod([int(n) for n in shape.split(",")]) for shape in shapes]
    assert 100 * 4096 < max(sizes) <= 2**27


@pytest.mark.exhaustive
def test_checkpoints_do_not_run_error_control_again():
    """Only its choice of the next step takes a power that is not whole."""

    def controllers(checkpoint):
        def final(b):
            options = {"method": HBVM(2, 2), "checkpoint": checkpoint}
            return solve(linear, 1.0, 8.0, {"a": -1.0, "b": b}, **options).y1

        return jax.jit(jax.grad(final)).lower(0.5).compile().as_text().count(" power(")

    assert controllers(True) == controllers(False) > 0
