"""Each name that `jhbvm/_jax.py` takes from JAX does what the package relies on. If a new release
of JAX fails one of these, that file is the place to mend it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jhbvm import _jax


def _equation(fn, *args):
    return _jax.body_of(jax.make_jaxpr(fn)(*args)).eqns[-1]


def test_the_parts_of_a_jaxpr():
    table = jnp.arange(3.0)
    traced = jax.make_jaxpr(lambda x: 2.0 * x + table)(np.ones(3))
    jaxpr = _jax.body_of(traced)
    assert isinstance(traced, _jax.ClosedJaxpr) and isinstance(jaxpr, _jax.Jaxpr)
    assert isinstance(jaxpr.eqns[0], _jax.JaxprEqn)
    assert {type(v) for v in jaxpr.eqns[0].invars} == {_jax.Literal, _jax.Var}
    assert [isinstance(v.aval, _jax.ShapedArray) for v in _jax.inputs_of(traced)] == [True, True]
    np.testing.assert_array_equal(_jax.jaxpr_as_fun(traced)(np.ones(3))[0], [2, 3, 4])


def test_equations_inside_others_are_found():
    traced = jax.make_jaxpr(lambda x: lax.cond(x > 0, jax.jit(jnp.sin), jnp.cos, x))(1.0)
    assert _jax.uses(traced, "sin") and not _jax.uses(traced, "tan")


def test_an_equation_can_be_applied_again_and_knows_who_made_it():
    equation = _equation(lambda x: lax.integer_pow(x, 2), 1.0)
    assert (
        _jax.bind(equation, [3.0], y=3) == [27] and _jax.operation_name(equation) == "integer_pow"
    )
    assert any(frame.file_name == __file__ for frame in _jax.frames_of(equation))


def _with_own_batching(fn):
    wrapped = jax.custom_batching.custom_vmap(fn)
    wrapped.def_vmap(lambda size, batched, x: (fn(x), batched[0]))
    return wrapped


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint, _with_own_batching])
def test_a_call_holds_its_jaxpr(wrap):
    equation = _equation(wrap(lambda x: lax.sin(x)), 1.0)
    if _jax.called_by(equation) is None:
        assert equation.primitive.name == "call_hi_primitive"
    else:
        assert _jax.uses(_jax.callee(equation, [1.0])[0], "sin")


def test_the_solver_of_a_linear_solve_and_its_arguments():
    def solution(a, b, inverse):
        return lax.custom_linear_solve(lambda x: a * x, b, lambda _, x: inverse * x)

    equation = _equation(solution, 2.0, 3.0, 0.5)
    traced, arguments = _jax.callee(equation, [2.0, 0.5, 3.0])
    assert _jax.jaxpr_as_fun(traced)(*arguments) == [1.5]


def test_the_inputs_of_loops():
    def scanned(c, x, rows):
        return lax.scan(lambda x, row: (c * x + row, x), x, rows)

    def repeated(limit, c, x):
        return lax.while_loop(lambda x: x < limit, lambda x: c * x, x)

    one = np.float64(1)
    assert _jax.parts_of_scan(_equation(scanned, one, one, np.ones(4)), "abc") == (
        ["a"],
        ["b"],
        ["c"],
    )
    assert _jax.parts_of_while(_equation(repeated, one, one, one), "abc") == (["a"], ["b"], ["c"])


def test_tracing_can_be_told_from_running():
    seen = []

    def note(x):
        seen.append((isinstance(x, _jax.Tracer), _jax.is_outside_transformations()))
        with _jax.eval_context():
            seen.append(float(jnp.sin(0.0)))

    note(1.0)
    jax.jit(note)(1.0)
    assert seen == [(False, True), 0, (True, False), 0]


def test_only_effects_that_are_not_for_debugging_last():
    printing = jax.make_jaxpr(lambda x: jax.debug.print("{}", x))(1.0)
    checking = jax.make_jaxpr(lambda x: _jax.checkify.check(x > 0, "negative"))(1.0)
    assert _jax.has_lasting_effects(checking) and not _jax.has_lasting_effects(printing)
    assert _jax.uses(checking, "check")


def test_a_primitive_can_be_given_its_rules():
    double = _jax.Primitive("test_double")
    double.def_abstract_eval(lambda x: x)
    _jax.ad.deflinear2(double, lambda cotangent, _: [double.bind(cotangent)])
    _jax.batching.defvectorized(double)
    _jax.mlir.register_lowering(
        double, _jax.mlir.lower_fun(lambda x: 2 * x, multiple_results=False)
    )
    assert jax.jit(jax.vmap(jax.grad(double.bind)))(np.ones(2)).tolist() == [2, 2]
    assert hasattr(_jax.batching, "fancy_primitive_batchers") and hasattr(_jax.ad, "Zero")


def test_an_attribute_reaches_the_compiler():
    marked = jax.jit(lambda x: _jax.set_xla_metadata(jnp.sin(x), inlineable="false"))
    assert 'inlineable = "false"' in marked.lower(1.0).as_text()


def test_the_order_of_sorting_puts_nan_last():
    assert _jax.lt_to_p.bind(jnp.asarray(np.inf), jnp.asarray(np.nan))


def test_a_type_says_over_which_axes_it_varies():
    aval = jax.typeof(jnp.ones(2)).update(manual_axis_type=_jax.ManualAxisType())
    assert aval.mat.varying == frozenset()
