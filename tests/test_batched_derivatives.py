"""Derivatives taken outside `vmap`, of functions whose branches differ between the members."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jhbvm import HBVM, Adaptive, Floor, Uniform, periodic_orbit, solve, step

from .problems import close, growth, mostly_exhaustive

RATES = np.array([-1.0, -2.0])
OPTIONS = {"method": HBVM(6, 6), "mesh": Uniform(2)}


def _scaled(x, a):
    return lax.cond(a < -1.5, lambda: 2 * x, lambda: x)


def _field(t, y, z, args):
    a, b = args
    return a * y + _scaled(b * z, a)


def _factor(a, b, duration=1.0):
    return growth(duration, a, _scaled(b, a))


def _floor(a, b):
    return solve(_field, 1.0, 2.0, (a, b), **OPTIONS).y1


def _adaptive(a, b):
    return solve(_field, 1.0, 2.0, (a, b), mesh=Adaptive(1e-11, 1e-11)).y1


def _advanced(a, b):
    return solve(_field, 1.0, 1.0, (a, b), memory=Floor(at=1), **OPTIONS).y1


def _advanced_closed_form(a, b):
    return jnp.exp(a) / (1 + jnp.exp(a) - _factor(a, b))


def _update_and_jump(a, b):
    memory = Floor(
        update=lambda n, t, y, z, args: _scaled(b * y, a), jump=lambda n, t, y, args: _scaled(y, a)
    )
    return solve(lambda t, y, z, args: a * y + z, 1.0, 1.0, memory=memory, **OPTIONS).y1


def _saved_time(a, b):
    return solve(_field, 1.0, 1.0, (a, b), save=[0.3], **OPTIONS).ys[0]


def _step(a, b):
    return step(_field, 0.0, 1.0, 1.0, 0.3, (a, b), method=OPTIONS["method"])[0]


def _orbit(a, b):
    return periodic_orbit(lambda *x: _field(*x) - a, 1.0, (a, b), **OPTIONS).y0


def _batch_total(member):
    return lambda b: jax.vmap(member, (0, None))(RATES, b).sum()


@pytest.mark.parametrize(
    ("member", "closed_form"),
    mostly_exhaustive(
        (_floor, lambda a, b: _factor(a, b) ** 2),
        (_adaptive, lambda a, b: _factor(a, b) ** 2),
        (_advanced, _advanced_closed_form),
        (_update_and_jump, lambda a, b: _scaled(_factor(a, b), a)),
        (_saved_time, lambda a, b: _factor(a, b, 0.3)),
        (_step, lambda a, b: _factor(a, b, 0.3)),
        (_orbit, lambda a, b: a / (a + _scaled(b, a))),
    ),
)
def test_gradient_of_a_batch(member, closed_form):
    close(jax.jit(jax.grad(_batch_total(member)))(0.3), jax.grad(_batch_total(closed_form))(0.3))


@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("member", "closed_form"),
    [(_floor, lambda a, b: _factor(a, b) ** 2), (_step, lambda a, b: _factor(a, b, 0.3))],
)
@pytest.mark.exhaustive
def test_gradient_of_a_batch_of_derivatives(member, closed_form, inner):
    close(*(jax.jit(jax.grad(_batch_total(inner(fn))))(0.3) for fn in (member, closed_form)))
