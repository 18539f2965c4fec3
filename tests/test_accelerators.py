"""Each accelerator applies where it should, and nothing depends on one."""

import operator
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from jhbvm import HBVM, Adaptive, Uniform, _accelerate, solve, step
from jhbvm._accelerate.compiler import options_for
from jhbvm._accelerate.fixed_point import by_halves
from jhbvm._jax import body_of
from jhbvm._method.equation import Equation, residual
from jhbvm._method.legendre import Legendre
from jhbvm._method.linalg import product

from .problems import close, compiling, growth, mostly_exhaustive

FUSED, Y0 = "xla_cpu_small_call", np.array([1.0, 0.0])


def pendulum(t, y, z, a):
    return jnp.array([y[1], a * z[1] - jnp.sin(y[0])])


def final(a, mesh=Uniform(7), f=pendulum):  # noqa: B008
    return solve(f, [1.0, 0.0], 3.0, a, method=HBVM(5, 5), mesh=mesh).y1[0]


def lowered(fn, *args):
    return jax.jit(lambda *args: fn(*args)).lower(*args).as_text()


def loops_outside_fused_calls(text):
    """Counts the `while`s that `main` reaches without going through a marked call."""
    parts = re.split(r"func\.func \w+ @\"?([^(\"]+)\"?\(", text)
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))

    def count(name):
        lines = [line for line in bodies[name].splitlines() if FUSED not in line]
        called = re.findall(r"\bcall @\"?([^(\"]+)\"?\(", "\n".join(lines))
        return sum("stablehlo.while" in line for line in lines) + sum(map(count, called))

    return count("main")


@pytest.mark.parametrize("mesh", [Uniform(7), Adaptive()], ids=["uniform", "adaptive"])
def test_every_step_is_inside_a_fused_call(accelerated, mesh):
    def run(a):
        return final(a, mesh)

    assert loops_outside_fused_calls(lowered(run, 0.1)) == 0
    assert loops_outside_fused_calls(lowered(jax.vmap(run), np.ones(3))) == 0
    # What is left is the scan over periods, forwards and backwards.
    assert loops_outside_fused_calls(lowered(jax.grad(run), 0.1)) == 2


def test_small_products_and_updates_in_f_are_fused_too(accelerated):
    def f(t, y, z, a):
        return (jnp.array([[0, 1.0], [-1, 0]]) @ y).at[1].add(a * z[1])

    assert loops_outside_fused_calls(lowered(lambda a: final(a, f=f), 0.1)) == 0


def test_a_progress_bar_over_many_periods_leaves_the_steps_fused(accelerated, capsys):
    def run(a):
        return solve(pendulum, [1.0, 0.0], 40.0, a, mesh=Uniform(3), progress=True).y1

    jax.jit(run)(0.1).block_until_ready()
    jax.effects_barrier()
    assert "100/100" in capsys.readouterr().err
    assert loops_outside_fused_calls(lowered(run, 0.1)) == 1  # The scan over periods.


def test_xla_keeps_the_fused_call(accelerated):
    entry = jax.jit(lambda a: final(a)).lower(0.1).compile().as_text().split("ENTRY")[1]
    assert re.search(rf"call\(.*jhbvm_fused.*{FUSED}", entry) and " while(" not in entry


@pytest.mark.parametrize(
    ("member", "scans"),  # A gradient leaves its two scans over the periods.
    mostly_exhaustive((final, 0), (jax.grad(final), 2), (lambda a: final(a, Adaptive()), 0)),
    ids=["uniform", "gradient", "adaptive"],
)
def test_a_batch_of_small_systems_has_its_members_on_the_last_axis(accelerated, member, scans):
    text = lowered(jax.vmap(member), np.ones(128))
    shapes = re.findall(r"stablehlo\.sine .*tensor<([\dx]+)xf64>", text)
    assert "5x64" in shapes and not [shape for shape in shapes if shape.startswith("64x")]
    assert loops_outside_fused_calls(text) == scans


@pytest.mark.parametrize(("k", "evaluated"), [(3, 3), (5, 5), (6, 8), (10, 12), (11, 12)])
def test_nodes_are_added_where_that_fills_a_vector_cheaply(accelerated, k, evaluated):
    text = str(jax.make_jaxpr(lambda y: step(pendulum, 0, y, y, 1, 0.1, method=HBVM(k, 3)))(Y0))
    assert set(re.findall(r"f64\[(\d+)\] = sin", text)) == {str(evaluated)}


def test_the_derivative_of_a_network_iterates_on_its_matrices(accelerated):
    def products_in_iteration(forcing):
        rule, wide = Legendre(3, 3).quadrature, np.ones((2, 80))
        equation = Equation(rule, lambda v: jnp.dot(v, wide) @ wide.T, Y0[None], 0.1, forcing)
        prepared = _accelerate.Accelerated(size=2).prepare(equation).f
        close(prepared(np.eye(3, 2)), equation.f(np.eye(3, 2)))
        return str(jax.make_jaxpr(prepared)(np.eye(3, 2))).count("dot_general")

    assert (products_in_iteration(None), products_in_iteration(np.ones((3, 2)))) == (2, 0)


@pytest.mark.parametrize("reason", ["environment", "newer_jax"])
def test_the_plain_path(monkeypatch, reason):
    if reason == "environment":
        monkeypatch.setenv("JHBVM_ACCELERATORS", "0")
    else:
        monkeypatch.setattr(_accelerate, "_NEWEST_TESTED_JAX", (0, 9))
    text = lowered(final, 0.1)
    assert FUSED not in text and loops_outside_fused_calls(text) > 0
    assert "native" not in str(jax.make_jaxpr(lambda a: final(a))(0.1))


def test_a_uniform_solve_is_a_scan_of_steps_in_a_scan_of_periods():
    def nests(traced, outer):
        for equation in body_of(traced).eqns:
            name = equation.primitive.name
            own = {"scan": [equation.params.get("length")], "while": [name]}.get(name, [])
            yield outer + own
            for inner in jaxprs_in_params(equation.params):
                yield from nests(inner, outer + own)

    found = list(nests(jax.make_jaxpr(lambda a: final(a))(0.1), []))
    # Periods, steps, and then a loop for an early exit around a `fori_loop` of two iterations.
    assert [4, 7, "while", 2] in found and [4, 7, "while", "while", 2] in found
    assert all(nest[:2] == [4, 7] for nest in found if "while" in nest)


@pytest.mark.parametrize("first_half", [None, 0, 1])
@pytest.mark.parametrize("k", [4, 9])
def test_the_rearranged_iteration_finds_a_zero_of_the_residual(k, first_half):
    def f(stages):
        return jnp.hstack([stages[:, 2:] ** 3, -jnp.sin(stages[:, :2])])

    forcing = np.random.default_rng(0).normal(size=(3, 4))
    y, h = jnp.array([[0.3, -1, 0.5, 0.2]]), jnp.asarray(0.1)
    equation = Equation(Legendre(k, 3).quadrature, f, y, h, jnp.asarray(forcing))

    @jax.jit
    def solution():
        iteration = by_halves(equation, jnp.zeros((3, 4)), first_half, product, operator.call)
        blocks = jax.lax.fori_loop(0, 30, lambda _, x: iteration.update(x), iteration.start)
        return iteration.gamma(blocks)

    assert np.abs(residual(equation, solution())).max() < 1e-14


def _stiffening(t, y, z, late):
    return jnp.where(t > 3, late, -1.0) * y + z / 2 + 0.1 * jnp.sin(3 * t * y)


def test_an_eager_call_compiles_newton_only_when_a_step_needs_it(accelerated):
    def f(t, y, z, a):
        return a * y + z * 0.25 + z * 0.25

    for rate, programs in [(-1.0, 1), (-2.0, 0), (-300.0, 1), (-1.0, 0)]:
        with compiling() as compiled:
            sol = solve(f, 1.0, 2.0, rate)
        close(sol.y1, growth(1.0, rate) ** 2)
        assert compiled.count("jit(solve_in_part)") == programs
        assert (sol.stats.factorisations > 0) == (rate == -300)


def test_an_eager_derivative_gets_newton_where_only_its_tangent_is_stiff():
    # At rest every step converges at once, however stiff the equation is.
    def final(b):
        return solve(lambda t, y, z, b: -1e4 * (y - b * z), 1.0, 2.0, b).y1

    close(jax.grad(final)(1.0), 2.0, 1e-8)


@pytest.mark.parametrize(
    "mesh", mostly_exhaustive(Uniform(4), Adaptive()), ids=["uniform", "adaptive"]
)
def test_parts_equal_the_whole_when_newton_is_first_needed_midway(mesh):
    def run(y0, t1):
        return solve(_stiffening, y0, t1, -200.0, mesh=mesh, save="end")

    whole, sol = run(1.0, 7.0), run(1.0, 1.0)
    for t1 in (2.0, 5.0, 7.0):
        sol = run(sol.state, t1)
    assert sol.y1 == whole.y1 and whole.stats.factorisations > 0


@pytest.mark.exhaustive
def test_rows_and_derivatives_are_whole_when_newton_is_first_needed_midway():
    def rows(late):
        options = {"mesh": Uniform(4), "save": [0.3, 2.5, 3.0, 4.2], "dense": True}
        sol = solve(_stiffening, 1.0, 5.0, late, **options)
        values = jnp.append(sol.ys, sol.evaluate(jnp.array([1.1, 4.6])))
        return values.sum(), (values, sol.stats.steps)

    eager, traced = (x(jax.grad(rows, has_aux=True))(-200.0) for x in (lambda fn: fn, jax.jit))
    for actual, expected in zip(*map(jax.tree.leaves, (eager, traced)), strict=True):
        close(actual, expected, 1e-12)


def test_options_for_the_compiler_spare_other_loops_and_the_users_flags(accelerated, monkeypatch):
    def with_own_loop(a):
        return jax.lax.fori_loop(0, 9, lambda _, x: jnp.sin(x), final(a))

    level, passes = "xla_backend_optimization_level", "xla_disable_hlo_passes"
    alone, among = (jax.make_jaxpr(fn)(0.1) for fn in (final, with_own_loop))
    monkeypatch.setenv("XLA_FLAGS", "")
    assert set(options_for(alone)) == {level, passes} and set(options_for(among)) == {level}
    monkeypatch.setenv("XLA_FLAGS", f"--{level}=3")
    assert set(options_for(alone)) == {passes}
