"""The names, arguments and numbers of the release. Later ones may add to them, but not change."""

import dataclasses
import inspect
import operator
import re

import pytest

import jhbvm

from .problems import AB, FINE, linear

SIGNATURES = """
HBVM(k, s, *, iteration='auto', quadrature='gauss', linear_solve=None)
Adaptive(rtol=None, atol=None, max_steps=None)
Delay(tau, history=None, *, jump=None, max_periods=None)
Experiment(y0, ts, data, *, observe=None, sigma=None, args=None, t0=0.0, memory=Floor())
Floor(period=1.0, *, lags=0, history=None, at=0.0, update=None, init=None, jump=None,
    max_periods=None)
Samples(times, *, lags=0, history=None, at=0.0, update=None, init=None, jump=None)
SolveError(message, solution=None)
Uniform(steps)
choose_s(f, y0, t1, args=None, *, mesh, t0=0.0, memory=Floor())
fit(f, y0, ts, data, params, *, observe=None, sigma=None, bounds=None, optimizer=None,
    max_evaluations=None, args=None, t0=0.0, memory=Floor(), method=None, mesh=Adaptive(),
    progress=False)
fit_many(f, experiments, params, *, bounds=None, optimizer=None, max_evaluations=None,
    method=None, mesh=Adaptive(), progress=False)
hamiltonian_field(H)
periodic_orbit(f, guess, args=None, *, periods=1, t0=0.0, memory=Floor(), method=None,
    mesh=Adaptive())
solve(f, y0, t1, args=None, *, t0=0.0, memory=Floor(), method=None, mesh=Adaptive(),
    save='samples', dense=False, checkpoint=None, throw=True, progress=False)
step(f, t, y, z, h, args=None, *, method=None)
sweep(fn, batch, *, chunk=None, devices=None, progress=False)
HBVM.spectral(s, **options)
HBVM.tableau(self)
Solution.evaluate(self, t)
Solution.check(self)
plot.energy(sol, H, args=None, ax=None, *, change=False, **style)
plot.fit(result, axes=None, *, labels=None)
plot.phase_portrait(sol, ax=None, *, components=None, **style)
plot.residuals(result, ax=None)
plot.trajectory(sol, ax=None, *, memory=None, labels=None, **style)
"""
STATUSES = """OK NON_FINITE NOT_CONVERGED STEP_TOO_SMALL MAX_STEPS MAX_PERIODS NO_HELD_VALUE
INVALID_INPUT TOLERANCE_TOO_SMALL DELAY_FULL"""
FIELDS = {
    "Solution": "ts ys y1 ok status t_fail stats state",
    "FitResult": "params stderr cov residuals rmse converged message evaluations",
    "Orbit": "y0 ok stable multipliers state",
}


def _written(parameter):
    default = parameter.default
    if default is parameter.empty:
        return "**" * (parameter.kind == parameter.VAR_KEYWORD) + parameter.name
    is_plain = dataclasses.is_dataclass(default) and default == type(default)()
    return f"{parameter.name}={type(default).__name__ + '()' if is_plain else repr(default)}"


@pytest.mark.parametrize("released", re.split(r"\n(?! )", SIGNATURES.strip()))
def test_arguments(released):
    name, listed = re.fullmatch(r"([\w.]+)\((.*)\)", " ".join(released.split())).groups()
    by_position, _, by_keyword = (part.strip(", ") for part in listed.partition("*, "))
    parameters = inspect.signature(operator.attrgetter(name)(jhbvm)).parameters.values()
    positional = [_written(p) for p in parameters if p.kind != p.KEYWORD_ONLY]
    assert ", ".join(positional).startswith(by_position)
    assert set(filter(None, by_keyword.split(", "))) <= set(map(_written, parameters))
    required = [_written(p) for p in parameters if p.default is p.empty]
    assert set(required) <= set(listed.split(", "))
    assert name.split(".")[0] in [*jhbvm.__all__, "plot"]


def test_status_numbers():
    assert [jhbvm.Status[name] for name in STATUSES.split()] == list(range(10))


def test_fields_of_results():
    for name, fields in FIELDS.items():
        assert set(fields.split()) <= {x.name for x in dataclasses.fields(getattr(jhbvm, name))}
    stats = jhbvm.solve(linear, 1.0, 1.0, AB, mesh=FINE).stats
    assert stats._fields[:5] == ("steps", "rejected", "iterations", "evaluations", "factorisations")
    assert jhbvm.step(linear, 0.0, 1.0, 1.0, 0.1, AB)[1]._fields == ("ok", "status", "iterations")
    assert jhbvm.HBVM(1, 1).tableau()._fields == ("a", "b", "c")
