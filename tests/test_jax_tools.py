"""JAX's ordinary tools, inside f and around a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify, io_callback

from jhbvm import HBVM, Adaptive, Floor, Uniform, fit, solve, sweep

from .problems import AB, FINE, close, growth, linear, linear_solution, mostly_exhaustive

Y3, BY_A, BY_B = 0.31992890519900362, 0.7016603120923115, 0.88706781717522427  # Of `linear`.
LOW = HBVM(3, 3)
MESHES = pytest.mark.parametrize("mesh", mostly_exhaustive(FINE, Adaptive()), ids=type)


def _on_host(fn, like, *args):
    return jax.pure_callback(fn, jax.ShapeDtypeStruct(like.shape, like.dtype), *args)


def _product_with_reverse_mode(multiply):
    product = jax.custom_vjp(multiply)
    product.defvjp(
        lambda a, y: (product(a, y), (a, y)),
        lambda saved, g: (multiply(saved[1], g), multiply(saved[0], g)),
    )
    return product


def _host_product(a, y):
    return _on_host(np.multiply, y, a, y)


@pytest.mark.parametrize(
    ("multiply", "mesh"), mostly_exhaustive((jnp.multiply, Adaptive()), (_host_product, FINE))
)
def test_custom_vjp(multiply, mesh):
    product = _product_with_reverse_mode(multiply)

    def f(t, y, z, args):
        return product(args["a"], y) + args["b"] * z

    close(solve(f, 1.0, 3.0, AB, mesh=mesh).y1, Y3)
    slopes = jax.grad(lambda args: solve(f, 1.0, 3.0, args, mesh=mesh).y1)(AB)
    close([slopes["a"], slopes["b"]], [BY_A, BY_B])


@pytest.mark.exhaustive
def test_fit_through_custom_vjp_in_f_and_update():
    product, ts = _product_with_reverse_mode(jnp.multiply), np.linspace(0.5, 3, 6)

    def f(t, y, z, args):
        return product(args["a"], y) + z["u"]

    memory = Floor(update=lambda n, t, y, z, args: {"u": product(args["b"], y), "n": n})
    result = fit(f, 1.0, ts, linear_solution(ts), {"a": -2.0, "b": 1.0}, memory=memory, mesh=FINE)
    close([result.params["a"], result.params["b"]], [-1, 0.5], 1e-6)


@pytest.mark.exhaustive
def test_a_table_in_f():
    """On some releases of JAX, `interp` has a high-level primitive in it."""

    def final(heights):
        return solve(lambda t, *_: jnp.interp(t, np.arange(3.0), heights), 0.0, 2.0, mesh=FINE).y1

    value, weights = jax.value_and_grad(final)(jnp.array([1.0, 2.0, 5.0]))
    close([value, *weights], [5, 0.5, 1, 0.5])


@pytest.mark.parametrize("a", [-1.0, -1e4])
def test_a_callback_without_a_derivative(a):
    def f(t, y, z, a):
        return _host_product(a, y) - a / 2 * z

    method = HBVM(3, 3, quadrature="radau") if a < -1 else None
    sol = solve(f, 1.0, 3.0, a, method=method, mesh=FINE)
    close(sol.y1, growth(1.0, a, -a / 2) ** 3)
    assert (sol.stats.factorisations > 0) == (a < -1)
    with pytest.raises(ValueError, match="callback"):
        jax.grad(lambda a: solve(f, 1.0, 3.0, a, mesh=FINE).y1)(a)


@pytest.mark.exhaustive
def test_a_callback_on_time_alone_leaves_the_gradient():
    def final(a):
        return solve(lambda t, y, z, a: a * _on_host(np.cos, t, t) * y, 1.0, 1.0, a, mesh=FINE).y1

    close(jax.grad(final)(0.5), np.sin(1) * np.exp(0.5 * np.sin(1)))


@MESHES
def test_a_ref_inside_f(mesh):
    def f(t, y, z, w):
        slope = jax.new_ref(jnp.zeros(2))
        slope[0], slope[1] = w * y[1], -w * y[0]
        return slope[...]

    close(solve(f, [1.0, 0.0], 1.0, 1.0, mesh=mesh).y1, [np.cos(1), -np.sin(1)])
    if mesh == FINE:
        close(jax.grad(lambda w: solve(f, [1.0, 0.0], 1.0, w, mesh=mesh).y1[0])(1.0), -np.sin(1))


def test_a_ref_from_outside_is_refused():
    rate = jax.new_ref(jnp.ones(()))
    for f, args in [(lambda t, y, z, a: a[...] * y, rate), (lambda t, y, z, a: rate[...], None)]:
        with pytest.raises(TypeError, match=r"jax\.Ref"):
            solve(f, 1.0, 1.0, args)


@pytest.mark.parametrize(
    "call", [jax.debug.callback, lambda g, x, **k: io_callback(g, None, x, **k)]
)
def test_ordered_effects_keep_their_order(call):
    seen = []

    def f(t, y, z, args):
        call(lambda t: seen.append(("time", float(t))), t, ordered=True)
        call(lambda y: seen.append(("state", *map(float, y))), y, ordered=True)
        return jnp.stack([y[1], -y[0]])

    close(solve(f, [1.0, 0.0], 0.1, method=LOW, mesh=Uniform(10)).y1, [np.cos(0.1), -np.sin(0.1)])
    jax.effects_barrier()
    assert [entry[0] for entry in seen] == ["time", "state"] * (len(seen) // 2)
    (_, t), (_, *y) = seen[-2:]
    close(y, [np.cos(t), -np.sin(t)], 1e-6)


@MESHES
def test_checkify_in_f_and_jump(mesh):
    def f(t, y, z, args):
        checkify.check(y > args["least"], "y is too small")
        return linear(t, y, z, args)

    def jump(n, t, y, args):
        checkify.check(t < args["latest"], "it is too late")
        return y

    @jax.jit
    @checkify.checkify
    def final(least, latest):
        args = AB | {"least": least, "latest": latest}
        return solve(f, 1.0, 3.0, args, memory=Floor(jump=jump), mesh=mesh).y1

    error, y1 = final(0.0, 4.0)
    assert error.get() is None
    close(y1, Y3)
    assert "too small" in final(0.5, 4.0)[0].get()
    assert "too late" in final(0.0, 2.0)[0].get()


@pytest.mark.exhaustive
def test_checkify_of_a_gradient():
    def f(t, y, z, args):
        checkify.check(args["b"] > 0, "b must be positive")
        return linear(t, y, z, args)

    gradient = jax.grad(lambda args: solve(f, 1.0, 3.0, args, mesh=FINE).y1)
    checked = jax.jit(checkify.checkify(gradient))
    error, slopes = checked(AB)
    assert error.get() is None
    close(slopes["b"], BY_B)
    assert "positive" in checked(AB | {"b": -0.5})[0].get()


def test_checks_are_not_made_on_trial_points():
    def f(t, y, z, args):
        checkify.check(y > 0, "y must be positive")
        return -30 * y

    error, sol = checkify.checkify(lambda: solve(f, 1.0, 0.5, mesh=FINE))()
    assert error.get() is None
    close(sol.y1, np.exp(-15), 1e-2)


@MESHES
def test_automatic_checks_pass_a_good_solve(mesh):
    def saved(args):
        return solve(linear, 1.0, 3.0, args, mesh=mesh, save=[2.5]).ys[0]

    error, y = checkify.checkify(saved, checkify.all_checks)(AB)
    assert error.get() is None
    close(y, linear_solution(2.5))


@pytest.mark.parametrize("debug", mostly_exhaustive(jax.debug_infs, jax.debug_nans))
def test_debugging_flags(debug):
    def final(args):
        return solve(linear, 1.0, 3.0, args, mesh=FINE).y1

    with debug(True):
        close(solve(linear, 1.0, 3.0, AB, save="steps").ys[-1], Y3)
        close(jax.jit(final)(AB), Y3)
        close(jax.grad(final)(AB)["b"], BY_B)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_debug_nans_says_when_f_gave_one(transform):
    def final(end):
        return solve(lambda t, y, z, end: jnp.sqrt(end - t), 0.0, 2.0, end, mesh=FINE).y1

    with jax.debug_nans(), pytest.raises(FloatingPointError, match=r"t = 1\.5\b.*domain of f"):
        transform(final)(1.5)


@MESHES
def test_64_bit_mode_inside_jit(mesh):
    def final(b):
        with jax.enable_x64(True):
            args = {"a": -1.0, "b": b.astype(float)}
            y1 = solve(linear, 1.0, 3.0, args, mesh=mesh, save=[1.5, 3.0]).ys[1]
            return (1e6 * (y1 - 0.3199289)).astype(np.float32)

    with jax.enable_x64(False):
        close(jax.jit(final)(np.float32(0.5)), 1e6 * (Y3 - 0.3199289), 1e-2)
        close(jax.jit(jax.vmap(final))(np.full(64, 0.5, "f"))[0], 1e6 * (Y3 - 0.3199289), 1e-2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("mesh", "platforms"), [(FINE, ["cpu", "cuda"]), (Adaptive(), ["cpu"])])
def test_export_with_a_symbolic_batch(mesh, platforms):
    def final(b):
        return solve(linear, 1.0, 3.0, {"a": -1.0, "b": b}, mesh=mesh).y1

    def both(bs):
        return final(bs[0]), jax.vmap(final)(bs), sweep(final, bs)

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    exported = jax.export.export(jax.jit(both), platforms=platforms)(batch)
    bs = np.linspace(0.5, 1, 3)
    first, mapped, swept = exported.call(bs)
    close([first, *mapped, *swept], growth(1.0, b=np.hstack([0.5, bs, bs])) ** 3)


@pytest.mark.exhaustive
def test_export_of_a_gradient():
    gradient = jax.vmap(jax.grad(lambda y0: solve(linear, y0, 3.0, AB, mesh=FINE).y1))
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    exported = jax.export.export(jax.jit(gradient), platforms=["cuda", "cpu"])(batch)
    close(exported.call(np.ones(2)), [Y3, Y3])


@pytest.mark.exhaustive
def test_io_callback_under_vmap_is_refused_as_the_manual_says():
    def f(t, y, z, _):
        io_callback(lambda t: None, None, t)
        return -y

    with pytest.raises((NotImplementedError, ValueError), match="IO"):
        jax.vmap(lambda y0: solve(f, y0, 1.0).y1)(jnp.ones(2))
