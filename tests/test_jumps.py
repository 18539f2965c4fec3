"""However a jump in f is written, it is followed, or its derivative is NaN."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jhbvm import Adaptive, Event, Floor, Status, Uniform, hamiltonian_field, solve
from jhbvm._inspect import primitives

from .problems import LEAN, close, matches, mostly_exhaustive

exhaustive = pytest.mark.exhaustive


def _unit(t, a):
    return jnp.where(t > a, 1.0, 0.0)


def _with_rule(fn, slope):
    ruled = jax.custom_jvp(fn)
    ruled.defjvp(lambda x, dx: (ruled(*x), slope * dx[0]))
    return ruled


def _with_reverse_rule(fn, slope):
    ruled = jax.custom_vjp(fn)
    ruled.defvjp(lambda x: (ruled(x), None), lambda _, dx: (slope * dx,))
    return ruled


def _step(x):
    return _unit(x, 0.0)


def _remat3(t, a):
    with jax._src.config.remat3(True):
        return jax.checkpoint(_unit)(t, a)


def _trips(t, a):
    return lax.while_loop(lambda n: (n < 1) & (t > a), lambda n: n + 1.0, 0.0)


def _in_a_loop(t, a):
    return lax.while_loop(lambda x: x[0] < 1, lambda x: (x[0] + 1, _unit(t, a)), (0, 0.0))[1]


def _on_the_host(t, a):
    def host(x):
        return np.asarray(x > 0, float)

    call = functools.partial(jax.pure_callback, host, jax.typeof(t), vmap_method="expand_dims")
    return _with_rule(call, 0.0)(t - a)


def _pair(t, a):
    return jnp.stack([t, a])


# Each is 0 before t = a, and 1 from there to t = 2.
FOLLOWED = {
    "searchsorted": lambda t, a: jnp.searchsorted(jnp.stack([a, a + 9]), t).astype(float),
    "searchsorted at 0": lambda t, a: jnp.searchsorted(jnp.zeros(1), t - a).astype(float),
    "by sorting": lambda t, a: jnp.searchsorted(a[None], t, method="sort").astype(float),
    "grad of maximum": lambda t, a: jax.grad(lambda x: jnp.maximum(x - a, 0))(t),
    "grad of max": lambda t, a: jax.grad(lambda x: _pair(x, a).max())(t),
    "grad of relu": lambda t, a: jax.grad(jax.nn.relu)(t - a),
    "grad of clip": lambda t, a: jax.grad(lambda x: jnp.clip(x, a, 9))(t),
    "equal to the max": lambda t, a: (_pair(t, a) == _pair(t, a).max())[0].astype(float),
    "at least the max": lambda t, a: (_pair(t, a) >= _pair(t, a).max())[0].astype(float),
    "sign of a ramp": lambda t, a: jnp.sign(jnp.maximum(t - a, 0)),
    "sign of a ramp down": lambda t, a: 1 - jnp.sign(jax.nn.relu(a - t)),
    "ramp as a bool": lambda t, a: jnp.maximum(t - a, 0).astype(bool).astype(float),
    "heaviside": lambda t, a: jnp.heaviside(t - a, 0.5),
    "argsort": lambda t, a: jnp.argsort(_pair(t, a))[0].astype(float),
    "top_k": lambda t, a: lax.top_k(_pair(a, t), 1)[1][0].astype(float),
    "remainder": lambda t, a: jnp.where((t - a) % 4 < 2, 1.0, 0.0),
    "floor_divide": lambda t, a: (t - a) // 4 + 1,
    "sequential_vmap": jax.custom_batching.sequential_vmap(_unit),
    "remat3": _remat3,
    "custom_jvp": lambda t, a: _with_rule(_step, 0.0)(t - a),
    "uniform.pdf": lambda t, a: 4 * jax.scipy.stats.uniform.pdf(t, a, 4),
}
MAY_BE_NAN = {
    "test of a loop": _trips,
    "body of a loop": _in_a_loop,
    "vmapped loop": lambda t, a: jax.vmap(_trips, (None, 0))(t, jnp.stack([a, a + 9])).sum(),
    "frexp": lambda t, a: jnp.frexp(4 + t - a)[1].astype(float) - 2,
    "callback": _on_the_host,
    "over abs": lambda t, a: 0.5 + (t - a) / (2 * jnp.abs(t - a) + 1e-300),
    "over a root": lambda t, a: 0.5 + (t - a) / (2 * jnp.sqrt((t - a) ** 2 + 1e-300)),
    "rsqrt": lambda t, a: 0.5 + (t - a) * lax.rsqrt((t - a) ** 2 + 1e-300) / 2,
    "tanh": lambda t, a: 0.5 + jnp.tanh(1e20 * (t - a)) / 2,
    "clip": lambda t, a: jnp.clip(1e20 * (t - a), 0, 1),
    "complex log": lambda t, a: (
        0.5 + (jnp.log(lax.complex(-1.0, t - a)).imag + jnp.arctan(t - a)) / (2 * np.pi)
    ),
    "isnan": lambda t, a: jnp.where(jnp.isnan(jnp.sqrt(t - a)), 0.0, 1.0),
    "eigh": lambda t, a: jnp.linalg.eigh(jnp.diag(_pair(t, a)))[1][0, 1] ** 2,
}


STARTS = np.array([0.7, 0.5, 1.0, 1.234567])


def _moved(jumps, mesh, on_state=False):
    """For each, by name: the values and the slopes in a, at each of `STARTS`. They are compiled
    together, but each is run alone."""

    def f(t, y, z, args):
        return [1.0, lax.switch(args[1], list(jumps.values()), y[0] if on_state else t, args[0])]

    def final(a, which):
        return solve(f, [0.0, 0.0], 2.0, (a, which), method=LEAN, mesh=mesh).y1[1]

    both = jax.jit(jax.value_and_grad(final))
    return {name: np.transpose([both(a, i) for a in STARTS]) for i, name in enumerate(jumps)}


def _wrong(found, right, tolerance):
    return {name: x for name, x in found.items() if not np.all(np.abs(x - right) <= tolerance)}


def _only(jumps, *names):
    return {name: jumps[name] for name in names}


@pytest.mark.parametrize(
    ("jumps", "on_state"),
    mostly_exhaustive(
        (_only(FOLLOWED, "searchsorted"), False),
        (_only(FOLLOWED, "grad of max"), False),
        ({"custom_vjp": lambda t, a: _with_reverse_rule(_step, 0.0)(t - a)}, False),
        (FOLLOWED, False),
        (_only(FOLLOWED, "searchsorted at 0", "grad of maximum", "sign of a ramp"), True),
    ),
)
def test_a_moving_jump_is_followed(jumps, on_state):
    assert not _wrong(_moved(jumps, Adaptive(), on_state), [2 - STARTS, [-1] * 4], 1e-12)


@pytest.mark.parametrize(
    "jumps",
    mostly_exhaustive(_only(MAY_BE_NAN, "test of a loop"), _only(MAY_BE_NAN, "tanh"), MAY_BE_NAN),
)
def test_one_that_is_not_followed_has_no_derivative(jumps):
    found = _moved(jumps, Adaptive())
    assert not _wrong({name: x[0] for name, x in found.items()}, 2 - STARTS, 1e-7)
    assert not _wrong({name: np.nan_to_num(x[1], nan=-1) for name, x in found.items()}, -1, 1e-6)


@exhaustive
def test_nor_has_one_on_a_uniform_mesh():
    followed = "searchsorted", "grad of maximum", "sign of a ramp down", "remat3", "custom_jvp"
    hidden = "test of a loop", "frexp", "over abs", "tanh", "clip"
    found = _moved(_only(FOLLOWED, *followed) | _only(MAY_BE_NAN, *hidden), Uniform(3))
    assert not _wrong({name: np.nan_to_num(x[1], nan=-1) for name, x in found.items()}, -1, 1e-6)


@exhaustive
def test_what_does_not_move_a_hidden_jump_keeps_its_derivative():
    def final(p):
        return solve(lambda t, y, z, p: p[1] * _trips(t, p[0]), 0.0, 2.0, p, method=LEAN).y1

    slopes = jax.grad(final)((0.7, 3.0))
    assert np.isnan(slopes[0])
    close(slopes[1], 1.3, 1e-7)


@exhaustive
def test_a_schedule():
    def f(t, y, z, a):
        return jnp.array([1.0, -2, 3])[jnp.searchsorted(jnp.array([a, 2 * a]), t)]

    matches(lambda a: solve(f, 0.0, 2.0, a, method=LEAN).y1, lambda a: 6 - 7 * a, 0.7)


def test_nan_sorts_last():
    edges = jnp.array([0.3, 2, np.nan, np.nan])
    close(solve(lambda t, y, z, _: jnp.searchsorted(edges, t), 0.0, 1.0, method=LEAN).y1, 0.7)


@exhaustive
def test_a_hamiltonian_with_a_kink():
    def final(c):
        f = hamiltonian_field(lambda q, p, args: p**2 / 2 + jnp.maximum(q - args["c"], 0))
        return solve(f, [0.0, 1.0], 1.0, {"alpha": 0.0, "c": c}, method=LEAN).y1[1]

    both = jax.jit(jax.value_and_grad(final))
    for c in (0.25, 0.3, 0.77):
        close(both(c), [c, 1])


@exhaustive
def test_a_tie_that_holds_only_at_an_event():
    def f(t, v, z, _):
        return jnp.where(v == 0, -1, -2 - jnp.sign(v))

    def final(v0, mesh):
        stop = Event(lambda t, v, z, _: v, jump=lambda n, t, v, _: 0 * v)
        return solve(f, v0, 1.0, memory=stop, mesh=mesh, method=LEAN).y1

    both = jax.jit(jax.value_and_grad(functools.partial(final, mesh=Adaptive())))
    for v0 in (1.3, 1.5, 0.75):
        close(both(v0), [v0 / 3 - 1, 1 / 3])
    close(np.nan_to_num(jax.grad(final)(1.3, Uniform(4)), nan=1 / 3), 1 / 3, 1e-6)


@exhaustive
def test_a_tie_that_keeps_f_defined():
    def final(a):
        f = lambda t, y, z, a: jnp.where(t > a, jnp.sinc(t - a), 0)  # noqa: E731
        return solve(f, 0.0, 2.0, a, method=LEAN).y1

    close(jax.grad(final)(0.5), -np.sinc(1.5), 1e-7)


@exhaustive
def test_arctan_of_a_pole():
    def final(a):
        return solve(lambda t, y, z, a: jnp.arctan(1 / (t - a)), 0.0, 2.0, a, method=LEAN).y1

    right = -np.arctan(1 / 1.3) - np.arctan(1 / 0.7)
    close(np.nan_to_num(jax.grad(final)(0.7), nan=right), right, 1e-6)


SIGNS = [
    lambda v: v / jnp.abs(v),
    lambda v: jnp.abs(v) / v,
    lambda v: v / jnp.sqrt(v * v),
    lambda v: v / jnp.linalg.norm(v[None]),
    lambda v: v / jnp.maximum(jnp.abs(v), 1e-300),
    lambda v: v / jnp.maximum(jnp.abs(v), 1e-13),
    lambda v: v * (v * v) ** -0.5,
    lambda v: jnp.clip(1e20 * v, -1, 1),
]


@exhaustive
def test_dry_friction():
    def f(t, y, z, args):
        return [y[1], -y[0] - args[0] * lax.switch(args[1], SIGNS, y[1])]

    def final(a, which, method=None):
        return solve(f, [0.0, 1.0], 3.0, (a, which), method=method).y1[0]

    def exact(a):
        return a + (jnp.hypot(a, 1) - 2 * a) * jnp.cos(3 - jnp.arctan(1 / a))

    slope, right = (
        jax.jit(jax.grad(functools.partial(final, method=LEAN))),
        jax.value_and_grad(exact)(0.1),
    )
    close(right[1], 0.12403, 1e-4)
    for i in np.arange(len(SIGNS)):
        close([final(0.1, i), np.nan_to_num(slope(0.1, i), nan=right[1])], right, 1e-6)


@exhaustive
def test_a_straight_through_rule_is_kept():
    def f(t, y, z, a):
        return [
            _with_rule(lambda x: jnp.round(x), 1.0)(t - a),
            _with_reverse_rule(lambda x: jnp.round(x), 1.0)(t - 2 * a),
            t - a + lax.stop_gradient(jnp.round(t - a) - (t - a)),
        ]

    found = jax.jvp(lambda a: solve(f, [0, 0, 0], 1.5, a, method=LEAN).y1, (0.2,), (1.0,))
    close(found, [[0.8, 0.6, 0.8], [-1.5, -3, -1.5]])


@exhaustive
def test_a_function_that_is_only_named_relu():
    @jax.jit
    def relu(x):
        return jnp.where(x > 0, x, 0.1 * x)

    leaky = jax.custom_jvp(relu)
    leaky.defjvp(lambda x, dx: (leaky(*x), jnp.where(x[0] > 0, 1, 0.1) * dx[0]))
    matches(
        lambda a: solve(lambda t, y, z, a: leaky(t - a), 0.0, 2.0, a, method=LEAN).y1,
        lambda a: (2 - a) ** 2 / 2 - 0.05 * a**2,
        0.7,
    )


RAMPS = {
    "max": lambda x: jnp.stack([x, 0 * x, x - 1]).max(),
    "cummax": lambda x: lax.cummax(jnp.stack([-1 + 0 * x, 0 * x, x]))[-1],
    "sort": lambda x: jnp.sort(jnp.stack([x, 0 * x, x - 9]))[-1],
    "relu6": jax.nn.relu6,
    "hard_sigmoid": lambda x: 6 * jax.nn.hard_sigmoid(x - 3),
}


@exhaustive
def test_a_kink_is_landed_on():
    def f(t, y, z, onsets):
        return [1, *(ramp(y[0] - a) for ramp, a in zip(RAMPS.values(), onsets, strict=True))]

    onsets = np.linspace(0.3, 1.4, len(RAMPS))

    def final(a):
        return solve(f, np.zeros(1 + len(RAMPS)), 2.0, a + onsets, method=LEAN).y1[1:]

    close(jax.jvp(jax.jacfwd(final), (0.0,), (1.0,)), [onsets - 2, 1 + 0 * onsets], 1e-12)


@exhaustive
def test_relu6_is_6_however_large_its_argument():
    close(solve(lambda t, y, z, _: jax.nn.relu6(1e20 + t), 0.0, 1.0, method=LEAN).y1, 6.0)


def _store(inflow, y0, t1):
    """By reflection: the running total, less the deepest that it has been below empty."""
    ts = np.linspace(0, t1, 2_000_001)
    total = y0 + 1 - np.cos(ts) + inflow * ts
    return total[-1] - min(total.min(), 0)


@pytest.mark.parametrize("memory", mostly_exhaustive(Floor(), None))
def test_a_store_that_empties_and_refills(memory):
    def f(t, y, z, inflow):
        rate = jnp.sin(t) + inflow
        return jnp.where(y > 0, rate, jnp.maximum(rate, 0))

    close(_store(-0.2, 0.1, 20), 0.381897, 2e-6)
    for inflow in np.linspace(-0.7, -0.1, 7):
        for y0 in (0.0, 0.1, 1.0):
            sol = solve(f, y0, 20.0, inflow, memory=memory)
            close(1 + sol.y1, 1 + _store(inflow, y0, 20), 1e-8)


@exhaustive
@pytest.mark.parametrize("x64", [True, False])
def test_float32_far_from_the_origin_is_right_or_fails(x64):
    def pulse(t, y, z, _):
        return jnp.where((t > 8000) & (t < 8000 + 1 / 64), 64.0, 0.0) - 0.1 * y

    def pwm(t, y, z, _):
        return jnp.where(t % 1 < 0.3, 1.0, 0.0) - y

    with jax.enable_x64(x64):
        cases = [(pulse, 8010.0, x, 0.368167) for x in (None, Floor())]
        for f, t1, memory, right in [*cases, (pwm, 1000.0, Floor(), 0.203610)]:
            sol = solve(f, np.float32(0), t1, memory=memory, save="end", throw=False)
            assert sol.status == Status.TIME_UNRESOLVED or abs(sol.y1 / right - 1) < 1e-3


# These hold other functions, which are walked through.
COMPOUND = """
    jit call closed_call eval_jaxpr remat2 cond scan while call_hi_primitive custom_jvp_call
    custom_vjp_call custom_vmap_call with_rules custom_linear_solve
"""
# These are switches, or are spelled out as some.
SWITCHING = """
    lt le gt ge lt_to le_to eq eq_to ne is_finite floor ceil round rem sign atan2 max min clamp
    argmax argmin sort top_k bitcast_convert_type
"""
# These may jump, or have no input that moves, or have not been looked into.
OPAQUE = """
    approx_top_k atan2pi eig eigh svd schur qr geqrf geqp3 ormqr householder_product hessenberg
    tridiagonal lu lu_pivots_to_permutation reduce reduce_window select_and_gather_add
    select_and_scatter select_and_scatter_add scaled_dot
    pure_callback io_callback debug_callback debug_print ffi_call call_exported composite check
    custom_partitioning custom_lin custom_jvp_call_jaxpr call_hi_primitive_linearized linear_call
    remat_opt create_linear cudnn_fusion xla_metadata_call xla_metadata_value shard_map core_map
    run_state iota iota_2x32_shape empty empty2 zeros_like platform_index axis_index unreachable
    dim_as_value dimension_size shape_assertion inspect_sharding dce_sink create_token after_all
    from_edtype to_edtype raw_bits relayout pin unpin with_memory_space_constraint
    new_ref empty_ref free_ref freeze get swap addupdate accum_grad_in_ref new_box box_get box_set
    new_log log_extend log_read native
"""
OPAQUE_FAMILIES = """
    random_ rng_ threefry philox all_gather all_to_all ragged_all_to_all pbroadcast ppermute psum
    pmax pmin pxor precv psend preduced reduce_scatter reduced_vary unreduced_ vary_unreduced
    dot_product_attention scaled_matmul dynamic_update_slice_async global_array_to host_local_array
    vjp_node
"""


def test_every_primitive_is_classed():
    """One that is not is treated as opaque, which is safe. But it may deserve better."""
    names = {
        x.name for x in gc.get_objects() if type(x) is Primitive or Primitive in type(x).__mro__
    }
    names = {name for name in names if not name.startswith("test_")}  # Other tests make these.
    classes = [
        primitives.SMOOTH,
        primitives.CONTINUOUS,
        *map(str.split, (COMPOUND, SWITCHING, OPAQUE)),
    ]
    known = [name for each in classes for name in each]
    assert len(known) == len(set(known)) and {"sin", "while", "lu"} <= names
    assert not {x for x in names - set(known) if not x.startswith(tuple(OPAQUE_FAMILIES.split()))}


@exhaustive
def test_an_unknown_primitive_is_not_taken_to_be_smooth():
    new = Primitive("random_new_step")
    new.def_abstract_eval(lambda x: x)
    ad.defjvp(new, lambda change, x: 0 * change)
    batching.defvectorized(new)
    mlir.register_lowering(new, mlir.lower_fun(_step, multiple_results=False))
    values, slopes = _moved({"new": lambda t, a: new.bind(t - a)}, Adaptive())["new"]
    close(values, 2 - STARTS, 1e-7)
    assert np.isnan(slopes).all()
