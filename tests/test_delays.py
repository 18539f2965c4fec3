"""Neutral equations, and several delays, against closed forms and published values."""

import itertools
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jhbvm
from jhbvm import HBVM, Delay, Samples, Uniform

from .problems import close, forward_twice, matches, observed_order, shared

exhaustive = pytest.mark.exhaustive
ROOT2 = 2**0.5


def weighted_sum(t, y, z, gains):
    return sum(gain * part for gain, part in zip(gains, z, strict=True))


def memory_of(taus, neutral, **options):
    """The first `neutral` of them give y′."""
    return tuple(Delay(tau, derivative=i < neutral, **options) for i, tau in enumerate(taus))


def exact(t, gains, taus, neutral, y0=1.0, most=9):
    """For `weighted_sum` with the history 1, by Laplace transform."""
    counts = np.array([*itertools.product(range(most), repeat=len(taus))])
    powers = counts[:, neutral:].sum(axis=1) + 1.0
    factorial = np.vectorize(lambda n: float(math.factorial(int(n))))
    ways = factorial(counts.sum(axis=1)) / factorial(counts).prod(axis=1) / factorial(powers)
    sizes = ways * jnp.prod(jnp.asarray(gains)[None] ** (1.0 * counts), axis=1)

    def response(t):
        ages = t - (1.0 * counts) @ jnp.asarray(taus)
        return jnp.sum(jnp.where(ages > 0, sizes * jnp.where(ages > 0, ages, 1) ** powers, 0))

    pairs = zip(gains[neutral:], taus[neutral:], strict=True)
    return y0 + sum(gain * (response(t) + (y0 - 1) * response(t - tau)) for gain, tau in pairs)


def test_steps_land_on_the_breaks_of_two_delays():
    gains, taus = [-1.0, -0.5], [1.0, ROOT2]
    options = {"memory": memory_of(taus, 0), "save": "steps"}
    sol = jhbvm.solve(weighted_sum, 1.0, 10.0, tuple(gains), **options)
    close(sol.y1, exact(10.0, gains, taus, 0, most=11), 1e-12)
    breaks = np.add.outer(np.arange(10), ROOT2 * np.arange(8)).ravel()
    assert np.abs(breaks[breaks < 10, None] - np.asarray(sol.ts)).min(axis=1).max() < 1e-13


@pytest.mark.parametrize(
    ("taus", "neutral", "order"),
    [
        ([1.0, 1.0], 1, 4),
        pytest.param([1.0, ROOT2], 0, 3, marks=exhaustive),
        pytest.param([1.0, ROOT2], 1, 2, marks=exhaustive),
    ],
)
def test_order(taus, neutral, order):
    """It is 2s if each step is a delay after an earlier one, and otherwise s + 1, or s for y′."""
    gains, method = (-0.5, -1.0), HBVM(2, 2, iteration="fixed_point")

    def error(steps):
        options = {"memory": memory_of(taus, neutral), "method": method, "mesh": Uniform(steps)}
        sol = jhbvm.solve(weighted_sum, 1.0, 7.5, gains, **options)
        return np.abs(sol.ys - jax.vmap(lambda t: exact(t, gains, taus, neutral))(sol.ts)).max()

    observed = observed_order(error, 10, 16)
    assert observed > order - 0.2 and (observed < order + 0.2 or taus[0] != taus[1])


@exhaustive
def test_enright_and_hayashis_neutral_problem():
    case = json.loads(shared("wider_problems.json").read_text())["neutral_E1"]
    r, c = np.pi / 3**0.5 + 1 / 20, 3**0.5 / (2 * np.pi) - 1 / 25
    memory = memory_of([1.0, 1.0], 1, history=lambda t: 2 + t)

    def f(t, y, z, args):
        return r * y * (1 - z[1] - c * z[0])

    sol = jhbvm.solve(f, 2.0, 40.0, memory=memory, save=case["ts"])
    close(sol.ys, case["values"])


@exhaustive
def test_two_neutral_delays_whole_and_in_parts():
    gains, taus = (0.4, -0.5, -1.0), [1.0, ROOT2, 0.7]
    options = {"memory": memory_of(taus, 2), "save": "end"}
    sol = jhbvm.solve(weighted_sum, 1.0, 5.0, gains, **options)
    close(sol.y1, exact(5.0, gains, taus, 2))
    first = jhbvm.solve(weighted_sum, 1.0, 3.0, gains, **options)
    assert jhbvm.solve(weighted_sum, first.state, 5.0, gains, **options).y1 == sol.y1


@exhaustive
def test_a_node_at_the_end_of_a_step_reads_its_own_side_of_a_jump():
    gains, taus = (0.5, -1.0), [0.3, 0.1]
    options = {"method": HBVM(6, 6, quadrature="radau"), "mesh": Uniform(1)}
    sol = jhbvm.solve(weighted_sum, 1.0, 1.5, gains, memory=memory_of(taus, 1), **options)
    close(sol.y1, exact(1.5, gains, taus, 1, most=16), 1e-12)


@exhaustive
def test_gradient_in_the_gains_the_delays_and_a_y0_that_is_not_the_history():
    def solved(p):
        memory = memory_of(p[2:4], 1, history=1.0, max_periods=5)
        return jhbvm.solve(weighted_sum, p[4], 4.2, p[:2], memory=memory).y1

    def closed(p):
        return exact(4.2, p[:2], p[2:4], 1, p[4])

    gradient = jax.jit(jax.value_and_grad(solved))
    for p in [0.5, -1.0, 0.9, ROOT2, 1.5], [0.5, -1.0, 1.0, 1.0, 1.0]:
        close(gradient(jnp.array(p))[1], jax.grad(closed)(jnp.array(p)))
    # Here f jumps at τ₁ + τ₂ and at 2τ₁, which are one time until they move.
    p = jnp.array([0.5, -1.0, 1.0, 1.0, 1.5])
    value, slopes = gradient(p)
    close(value, closed(p))
    close(slopes[::4], jax.grad(closed)(p)[::4])
    assert np.isnan(slopes[2:4]).all()


@exhaustive
def test_second_derivatives_in_two_delays():
    gains = (-1.0, -0.5)

    def solved(taus):
        options = {"memory": memory_of(taus, 0, history=1.0, max_periods=5), "mesh": Uniform(1)}
        return jhbvm.solve(weighted_sum, 2.0, 4.2, gains, **options).y1

    matches(solved, lambda taus: exact(4.2, gains, taus, 0, 2.0), [1.0, ROOT2], forward_twice)


@exhaustive
def test_jumps_in_an_input_and_in_f_echo_for_ever():
    def solved(p):
        def f(t, y, z, p):
            return p[0] * z[0] + z[1] + jnp.where(t > p[3], 2.0, 0.0)

        held = Samples(jnp.stack([0.0, p[2]]), values=[0.0, 1.0])
        options = {"memory": (Delay(p[1], derivative=True, max_periods=5), held)}
        sol = jhbvm.solve(f, 0.0, 4.9, p, save="end", output=lambda t, y, z, _: z[0], **options)
        return jnp.append(sol.y1, sol.outputs)

    def closed(p):
        ages = (4.9 - p[1] * np.arange(5.0))[:, None] - p[None, 2:]
        sizes = jnp.outer(p[0] ** np.arange(5.0), np.array([1.0, 2.0]))
        return jnp.stack(
            [jnp.sum(sizes * jnp.maximum(ages, 0)), jnp.sum(jnp.where(ages > p[1], sizes, 0))]
        )

    slopes, p = jax.jit(jax.jacfwd(solved)), jnp.array([-0.8, 1.0, 0.3, 0.6])
    close(slopes(p), jax.jacfwd(closed)(p))
    for when in 1.3, 2.0:  # With an echo of the input, and with a sample of the delay.
        close(slopes(p.at[3].set(when))[:, 0], jax.jacfwd(closed)(p.at[3].set(when))[:, 0])
        assert np.isnan(slopes(p.at[3].set(when))[0, 1:]).all()


@exhaustive
def test_a_break_at_which_a_switch_flips_moves_only_once():
    """With a switch in f, echoes are followed, and those of a neutral delay fall on its breaks."""

    def solved(taus):
        def f(t, y, z, gains):
            return weighted_sum(t, y, z, gains) + jnp.where(t > 9, 1.0, 0.0)

        memory = memory_of(taus, 1, history=1.0, max_periods=4)
        return jhbvm.solve(f, 1.5, 3.3, (0.5, -1.0), memory=memory).y1

    matches(solved, lambda taus: exact(3.3, (0.5, -1.0), taus, 1, 1.5), [0.9, ROOT2], jax.jacfwd)


@exhaustive
def test_fit_a_neutral_gain():
    ts = np.linspace(0.3, 3.7, 9)
    data = [sum(0.4**n * max(t - n, 0) for n in range(4)) for t in ts]
    options = {"memory": Delay(1.0, derivative=True), "mesh": Uniform(1)}
    result = jhbvm.fit(lambda t, y, z, gain: 1 + gain * z, 0.0, ts, data, 0.1, **options)
    close(result.params, 0.4, 1e-7)


def test_refusals():
    with pytest.raises(TypeError, match="derivative must be True or False"):
        Delay(1.0, derivative="yes")
    with pytest.raises(ValueError, match="65,536 breaks"):
        jhbvm.solve(weighted_sum, 1.0, 999.0, (0.1, 0.1), memory=memory_of([1.0, ROOT2], 2))
