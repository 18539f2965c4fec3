"""Several memories at once, latencies, and `Samples` with tables, equal times and padding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jhbvm
from jhbvm import HBVM, Delay, Event, Floor, Samples, Status, Uniform, solve

from .problems import BOTH_MESHES, LEAN, close, minus_y

exhaustive = pytest.mark.exhaustive


def lag(t, y, z, args):
    return z - y


def _feedback(n, t, y, z, args):
    return -2 * y


def _late(d, **options):
    return Floor(0.5, latency=d, update=_feedback, init=0, **options)


def _late_solution(d, periods=6):
    y, z = 1.0, 0.0
    for _ in range(periods):
        y, z = -2 * y + (z + (y - z) * jnp.exp(-d) + 2 * y) * jnp.exp(d - 0.5), -2 * y
    return y


@BOTH_MESHES
@exhaustive
def test_latency(mesh):
    final = jax.value_and_grad(lambda d: solve(lag, 1.0, 3.0, memory=_late(d), mesh=mesh).y1)
    close(final(0.15), [-0.00750743477322356, -0.151764598930941])
    close(final(0.0), [3.44774433119812e-5, -0.00781599975537396])
    for d in (0.25, 0.5):
        close(final(d), jax.value_and_grad(_late_solution)(d))


@exhaustive
def test_second_derivative_in_a_latency():
    def final(d):
        return solve(lag, 1.0, 3.0, memory=_late(d), mesh=Uniform(4), method=LEAN).y1

    close(jax.hessian(final)(0.15), jax.hessian(_late_solution)(0.15))


def test_a_latency_cuts_a_uniform_step():
    memory, held = Floor(latency=0.3, history=5.0), lambda t, y, z, _: z
    sol = solve(held, 1.0, 2.0, memory=memory, mesh=Uniform(2), save="steps", output=held)
    close(sol.ts, [0, 0.3, 0.5, 1, 1.3, 1.5, 2], 1e-15)
    close(sol.outputs, [5, 1, 1, 1, 3.2, 3.2, 3.2], 1e-15)


@exhaustive
def test_an_orbit_has_the_late_value_in_its_state():
    orbit = jhbvm.periodic_orbit(lag, 0.1, memory=_late(0.15))
    a, b = np.exp(-0.35), np.exp(-0.15)
    expected = np.linalg.eigvals([[a * b - 2 * (1 - a), a * (1 - b)], [-2, 0]])
    close(np.sort_complex(orbit.multipliers), np.sort_complex(expected))


def two_rates(t, y, z, args):
    return -y + z[0] / 2 - z[1]


def _two_rates_solution(periods, t1):
    """The order of the samples is fixed, and a shared one is the first clock's first."""
    known = [float(jax.lax.stop_gradient(p)) for p in periods]
    ticks = [(round(n * known[i], 9), i, n) for i in (0, 1) for n in range(int(t1 / known[i]) + 1)]
    y, now, z = 1.0, 0.0, [1.0, 1.0]
    for _, i, n in [*sorted(ticks), (t1, None, None)]:
        t, rest = t1 if i is None else n * periods[i], z[0] / 2 - z[1]
        y, now = rest + (y - rest) * jnp.exp(now - t), t
        z = [y if j == i else z[j] for j in (0, 1)]
    return y


def test_two_clocks():
    memory = (Floor(0.2), Floor(0.3))
    sol = solve(two_rates, 1.0, 3.0, memory=memory)
    close(sol.y1, 0.00635219337601895)
    close(sol.ts, np.union1d(range(0, 31, 2), range(0, 31, 3)) / 10, 1e-15)
    assert sol.event_times == (None, None)


@exhaustive
def test_derivatives_in_each_period():
    def final(periods):
        memory = tuple(Floor(period, max_periods=30) for period in periods)
        return solve(two_rates, 1.0, 4.9, memory=memory, mesh=Uniform(1)).y1

    both = jax.jit(jax.value_and_grad(final))
    for periods in [(1.0, 2**0.5), (0.2, 0.3)]:
        expected = jax.value_and_grad(_two_rates_solution)(periods, 4.9)
        close(jax.tree.leaves(both(periods)), jax.tree.leaves(expected))
    assert np.isnan(both((0.1, 1.0))[0])


@exhaustive
def test_an_orbit_of_two_clocks():
    def after_half(y, slow):
        return slow / 2 - y + (2 * y - slow / 2) * np.exp(-0.3)

    memory = (Floor(0.6), Floor(0.3))
    orbit = jhbvm.periodic_orbit(lambda *x: 1 + two_rates(*x), 0.0, memory=memory, method=LEAN)
    close([orbit.y0, *orbit.multipliers.real], [2 / 3, after_half(after_half(1, 1), 1)])


@exhaustive
def test_several_clocks_continue_bit_for_bit():
    memory = {
        "a": Floor(0.2, latency=0.15),
        "b": Samples([0, 0.3, 0.6, 1.7]),
        "c": Floor(0.3, lags=1),
    }

    def f(t, y, z, _):
        return -y + z["a"] / 2 - z["b"] + z["c"] / 3

    options = {"memory": memory, "save": "end"}
    whole = solve(f, 1.0, 2.0, **options).y1
    assert solve(f, solve(f, 1.0, 0.6, **options).state, 2.0, **options).y1 == whole
    close(solve(f, solve(f, 1.0, 0.65, **options).state, 2.0, **options).y1, whole)


@exhaustive
def test_jumps_then_updates_sorted_by_key():
    memory = {
        "b": Floor(
            jump=lambda n, t, y, _: 2 * y, update=lambda n, t, y, z, _: z["a"] + z["b"], init=0
        ),
        "a": Floor(jump=lambda n, t, y, _: y + 1, update=lambda n, t, y, z, _: y + z["b"]),
    }
    sol = solve(lambda t, y, z, _: 0 * y, 1.0, 2.0, memory=memory, output=lambda t, y, z, _: z)
    close([sol.ys, sol.outputs["a"], sol.outputs["b"]], [[1, 4, 10], [1, 5, 16], [1, 6, 22]])


@exhaustive
@pytest.mark.parametrize("kick", ["clock", "event"])
def test_a_delay_echoes_the_jump_of_another_memory(kick):
    def final(x):
        (when, tau), options = x, {"jump": lambda n, t, y, _: y + 1}
        if kick == "clock":
            other = Samples(jnp.array([0, when]), **options)
        else:
            other = Event(lambda t, y, z, when: t - when, max_events=1, **options)
        memory = (Delay(tau, max_periods=4), other)
        return solve(lambda t, y, z, _: z[0], 0.0, 2.9, when, memory=memory, method=LEAN).y1

    def expected(x):
        return 1 + (2.9 - x[0] - x[1]) + jnp.maximum(2.9 - x[0] - 2 * x[1], 0) ** 2 / 2

    both = jax.jit(lambda x: jax.jvp(final, (x,), ((1.0, 0.3),)))
    for x in [(0.4, 1.0), (1.0, 1.0)]:
        close(both(x), jax.jvp(expected, (x,), ((1.0, 0.3),)))


DOSE_TIMES, DOSES = np.array([0.0, 0, 1, 1, 2.5, np.inf]), np.array([1.0, 2, 3, 4, 5, np.nan])


def _dosed(ts, side="right"):
    ts = np.asarray(ts)[:, None]
    is_given = ts >= DOSE_TIMES if side == "right" else ts > DOSE_TIMES
    return np.where(is_given, DOSES * np.exp(np.minimum(DOSE_TIMES - ts, 0)), 0).sum(axis=1)


@exhaustive
@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("save", ["samples", "steps", (2.5, 0.0, 0.5, 1.0)])
def test_a_table_of_doses(save, side):
    memory = Samples(DOSE_TIMES, impulses=DOSES, values=np.arange(6))
    options = {"mesh": Uniform(3), "save": save, "side": side, "output": lambda t, y, z, _: z}
    sol = solve(minus_y, 0.0, 2.5, memory=memory, **options)
    close(sol.ys, _dosed(sol.ts, side), 1e-13)
    close(sol.outputs, np.maximum(np.searchsorted(DOSE_TIMES, sol.ts, side) - 1, 0))
    close(sol.y1, _dosed([2.5])[0], 1e-13)


@exhaustive
def test_derivatives_in_the_tables_and_their_times():
    def final(times, values, impulses):
        memory = Samples(times, values={"rate": values}, impulses=impulses)
        return solve(lambda t, y, z, _: z["rate"] - y, 0.0, 3.0, memory=memory, method=LEAN).y1

    def expected(times, values, impulses):
        decay = jnp.exp(times[:5] - 3)
        return impulses[:5] @ decay + values[:5] @ jnp.diff(jnp.append(decay, 1))

    tables = jnp.asarray(DOSE_TIMES), jnp.sqrt(DOSES), jnp.asarray(DOSES)
    slopes, right = (jax.jit(jax.grad(g, (0, 1, 2)))(*tables) for g in (final, expected))
    close([x[1:] for x in slopes], [x[1:] for x in right])


@exhaustive
def test_an_impulse_is_not_repeated_on_resuming():
    memory = Samples(DOSE_TIMES, impulses=DOSES)
    state = solve(minus_y, 0.0, 1.0, memory=memory, save="end").state
    close(solve(minus_y, state, 3.0, memory=memory, save="end").y1, _dosed([3.0])[0])


@exhaustive
def test_an_orbit_starts_before_its_impulse():
    orbit = jhbvm.periodic_orbit(minus_y, 0.0, memory=Samples([0, 1], impulses=[1, 1]))
    close(orbit.y0, 1 / np.expm1(1))


def test_padding_changes_no_bit():
    options = {"method": HBVM(4, 4), "mesh": Uniform(4)}
    plain, padded = (
        solve(lambda t, y, z, _: -0.3 * y, 1.0, 40.0, memory=Samples(times), **options)
        for times in ([0, 10], [0, 10, np.inf])
    )
    np.testing.assert_array_equal([plain.ts, plain.ys], [padded.ts, padded.ys])


@exhaustive
def test_max_periods_of_any_clock():
    memory = (Floor(1.0), Floor(0.3, max_periods=4))
    sol = solve(two_rates, 1.0, 3.0, memory=memory, throw=False)
    assert sol.status == Status.MAX_PERIODS
    close(sol.t_fail, 1.2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Floor(0.5, latency=0.6), "latency must be"),
        (lambda: Floor(latency=-0.1), "latency must be"),
        (lambda: Samples([0, 1, 1.1], latency=0.2), "latency must be"),
        (lambda: Floor(latency=0.1, update=_feedback), "init"),
        (lambda: Floor(latency=0.1, at=0.5), "cannot be combined"),
        (lambda: Samples([0, 1], values=[1.0]), "one row for each"),
        (lambda: Samples([0, 1], impulses=1.0), "one row for each"),
        (lambda: Samples([0, 1], values=[1, 2], lags=1), "excludes"),
        (lambda: Samples([0, np.inf, 1]), "sorted"),
        (lambda: solve(minus_y, [1, 2], 1.0, memory=Samples([0], impulses=[1])), "impulses"),
        (lambda: solve(minus_y, 1.0, 1.0, memory=(Floor(at=0.5), Floor())), "several"),
        (lambda: jhbvm.periodic_orbit(minus_y, 1.0, memory=(Floor(), Floor(2))), "every clock"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.exhaustive
def test_a_traced_dose_time_leaves_the_other_clocks_known():
    def final(td):
        memory = Delay(1.0), Samples(jnp.array([0, td]), impulses=[0.0, 1.0])
        return solve(lambda t, y, z, _: z[0], 0.0, 2.5, memory=memory, method=LEAN).y1

    close(jax.jit(jax.value_and_grad(final))(0.7), [1.8, -1])
