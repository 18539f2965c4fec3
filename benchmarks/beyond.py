"""Algebraic, delay and fractional equations: `python -m benchmarks.beyond [row …]`."""

import contextlib
import functools
import sys
import tempfile
import types
import warnings
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import jitcdde
import numpy as np
from scipy.linalg import null_space
from scipy_dae.integrate import solve_dae

from jhbvm import Adaptive, Delay, Floor, Window, solve, solve_fractional
from tests.amplifier import TRANSISTOR_MASS, TRANSISTOR_START, transistor

from .measure import Entry, compiled, describe, race

ERROR = 1e-8  # Relative, in every component at the end.
TOLERANCES = 10 ** np.arange(-4, -14.1, -0.5)
# From the Bari Test Set for IVP Solvers.
TRANSISTOR_END = [-0.005562145012262709, 3.006522471903042, 2.849958788608128, 2.926422536206241]
TRANSISTOR_END += [2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548]
RATE, GAIN = np.pi / 3**0.5 + 1 / 20, 3**0.5 / (2 * np.pi) - 1 / 25
# f(y, the z of each delay), (τ, whether it is neutral) for each, y0, the history's slope, t1, y1.
# The first two are Enright and Hayashi's E1 and A1.
DELAYED = {
    "neutral": (
        lambda y, z: RATE * y * (1 - z[0] - GAIN * z[1]),
        *([(1.0, False), (1.0, True)], 2.0, 1.0, 40.0, 0.8044138361971296),
    ),
    "Mackey-Glass": (
        lambda y, z: 0.2 * z[0] / (1 + z[0] ** 10) - 0.1 * y,
        *([(14.0, False)], 0.5, 0.0, 500.0, 1.0104431117001424),
    ),
    "incommensurate": (
        lambda y, z: -z[0] - z[1] / 2,
        *([(1.0, False), (2**0.5, False)], 1.0, 0.0, 10.0, -0.694446961540658),
    ),
}


def loosest(name: str, at: Callable[[float], Entry], right: Any) -> list[Entry]:
    """At the first tolerance that reaches the error, or else at the one that comes closest."""
    tried = []
    for tolerance in TOLERANCES:
        entry = at(tolerance)
        error = np.max(np.abs(np.asarray(entry.run()) / right - 1))
        tried.append(
            entry._replace(name=f"{name} {tolerance:.0e}", error=np.nan_to_num(error, nan=1))
        )
        if error <= ERROR:
            break
    return [min(tried, key=lambda entry: entry.error)]


def ours(final: Callable[[Adaptive, Any], Any], y0: Any, tolerance: float) -> Entry:
    return compiled("", functools.partial(final, Adaptive(tolerance, tolerance / 1000)), y0)


def uncompiled(fn: Callable[..., Any], *args: Any) -> Entry:
    return Entry("", np.nan, functools.partial(fn, *args))


def report(title: str, *teams: list[Entry]) -> None:
    results = race(*teams)
    print(f"{title}: each time over ours")
    for result in results:
        print(f"{result.seconds / results[0].seconds:8.2f}{describe(result)}", flush=True)


def with_idas(tolerance: float) -> Entry:
    """In semi-explicit form, compiled to C. If its error test included the algebraic components,
    it would not reach the error."""
    left, sizes, right = np.linalg.svd(TRANSISTOR_MASS)
    t, w = casadi.SX.sym("t"), casadi.SX.sym("w", 8)
    xp = types.SimpleNamespace(exp=casadi.exp, sin=casadi.sin, array=casadi.vcat)
    rows = casadi.DM(left.T) @ transistor(t, casadi.DM(right.T) @ w, xp=xp)
    dae = {"t": t, "x": w[:5], "z": w[5:], "ode": rows[:5] / casadi.DM(sizes[:5]), "alg": rows[5:]}
    options = {"reltol": tolerance, "abstol": tolerance, "suppress_algebraic": True}
    options |= {"max_num_steps": 10**6, "jit": True, "jit_options": {"flags": "-O3"}}
    solver, start = (
        casadi.integrator("amplifier", "idas", dae, 0, 0.2, options),
        right @ TRANSISTOR_START,
    )

    def final() -> Any:
        end = solver(x0=start[:5], z0=start[5:])
        return right.T @ np.append(end["xf"].full(), end["zf"].full())

    return uncompiled(final)


def with_radau(tolerance: float) -> Entry:
    """It needs a consistent y′, and calls f in Python."""
    y0, mass = TRANSISTOR_START, TRANSISTOR_MASS
    in_t, in_y = map(np.asarray, jax.jacfwd(transistor, (0, 1))(0.0, y0))
    constraints = null_space(mass.T).T
    rows = np.vstack([mass, constraints @ in_y])
    slope = np.linalg.lstsq(rows, np.append(transistor(0.0, y0), -constraints @ in_t))[0]

    def residual(t: float, y: Any, slope: Any) -> Any:
        return mass @ slope - transistor(t, y, xp=np)

    options = {"method": "Radau", "stages": 7, "rtol": tolerance, "atol": tolerance}
    return uncompiled(lambda: solve_dae(residual, (0, 0.2), y0, slope, **options).y[:, -1])


def algebraic() -> None:
    def final(mesh: Adaptive, y0: Any) -> Any:
        return solve(transistor, y0, 0.2, memory=None, mass=TRANSISTOR_MASS, mesh=mesh).y1

    report(
        "The transistor amplifier",
        loosest("jhbvm", functools.partial(ours, final, TRANSISTOR_START), TRANSISTOR_END),
        loosest("CasADi's IDAS", with_idas, TRANSISTOR_END),
        loosest("scipy_dae's Radau", with_radau, TRANSISTOR_END),
    )


def with_jitcdde(f: Any, delays: Any, y0: float, slope: float, t1: float) -> Callable[..., Any]:
    """It is compiled to C once, and that is not timed."""
    z = [
        (jitcdde.dy if is_neutral else jitcdde.y)(0, jitcdde.t - tau) for tau, is_neutral in delays
    ]
    taus = sorted({tau for tau, _ in delays})
    solver = jitcdde.jitcdde([f(jitcdde.y(0), z)], delays=taus, max_delay=taus[-1], verbose=False)
    solver.compile_C()

    def final(lands: bool, tolerance: float) -> Any:
        solver.purge_past()
        for t in -taus[-1], 0.0:
            solver.add_past_point(t, [y0 + slope * t], [slope])
        limits = {"first_step": 1e-3, "min_step": 1e-17, "max_step": taus[0]}
        solver.set_integration_parameters(rtol=tolerance, atol=tolerance / 1000, **limits)
        try:
            if lands:
                solver.step_on_discontinuities(propagations=3)
            else:
                solver.adjust_diff(1e-10)
            return solver.integrate(t1)[0]
        except jitcdde.UnsuccessfulIntegration:
            return np.nan

    return final


def delayed(name: str) -> None:
    f, delays, y0, slope, t1, right = DELAYED[name]
    history = (lambda t: y0 + slope * t) if slope else y0
    memory = tuple(Delay(tau, history, derivative=is_neutral) for tau, is_neutral in delays)

    def final(mesh: Adaptive, y0: Any) -> Any:
        return solve(lambda t, y, z, _: f(y, z), y0, t1, memory=memory, mesh=mesh, save="end").y1

    peer = with_jitcdde(f, delays, y0, slope, t1)
    ways = [
        loosest(f"jitcdde, {way}", functools.partial(uncompiled, peer, lands), right)[0]
        for lands, way in [(True, "on breaks"), (False, "adjust_diff")]
    ]
    best = [x for x in ways if x.error <= ERROR] or [min(ways, key=lambda x: x.error)]
    report(name, loosest("jhbvm", functools.partial(ours, final, y0), right), best)


def growth() -> None:
    def windowed(kernel: Any, periods: int, rate: Any) -> Any:
        memory = Window(1.0, kernel=kernel)
        return solve(
            lambda t, y, z, _: jnp.cos(t) - z, 1.0, periods, rate, memory=memory, save="end"
        ).y1

    def fractional(periods: int, rate: Any) -> Any:
        options: Any = {"order": 0.6, "memory": Floor(), "save": "end"}
        return solve_fractional(lambda t, y, z, a: z / 2 - a * y, 1.0, periods, rate, **options).y1

    for title, fn in [
        ("Window", functools.partial(windowed, None)),
        ("Window with a kernel", functools.partial(windowed, lambda u, a: jnp.exp(-a * u))),
        ("solve_fractional", fractional),
    ]:
        teams = [[compiled(f"{n:,}", functools.partial(fn, n), 1.0)] for n in (10, 100, 1000)]
        assert all(np.isfinite(entry.run()) for (entry,) in teams)
        print(f"Periods of {title}", *map(describe, race(*teams)), sep="\n", flush=True)


ROWS = {name: functools.partial(delayed, name) for name in DELAYED}
ROWS |= {"algebraic": algebraic, "growth": growth}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The target time")
    with contextlib.chdir(tempfile.gettempdir()):  # The peers build their C code where they are.
        for row in sys.argv[1:] or ROWS:
            ROWS[row]()
