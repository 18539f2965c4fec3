"""The benchmark problems, each split as y′ = flow(y, held(z)).

The split lets every peer compute what depends on z once in a period, as a careful user would.
`xp` is `numpy` or `jax.numpy`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags


class Workload(NamedTuple):
    flow: Callable[..., Any]  # (xp, y, c)
    held: Callable[..., Any]  # (xp, z, parameter) -> c
    parameter: float
    y0: tuple[float, ...]
    period: float
    periods: int
    error: float  # The largest that is allowed at a sample.
    jacobian: Callable[..., Any] | None = None  # (y, c), if the problem is stiff.
    save: str = "samples"

    @property
    def t1(self) -> float:
        return self.period * self.periods

    def f(self, t: Any, y: Any, z: Any, parameter: Any) -> Any:
        return self.flow(jnp, y, self.held(jnp, z, parameter))


def _quartic(xp: Any, y: Any, c: Any) -> Any:
    return xp.array([y[1] ** 3, -(y[0] ** 3)]) + c


def _chain(xp: Any, y: Any, c: Any) -> Any:
    q, p = xp.split(y, 2)
    stretch = xp.diff(xp.pad(q, 1))
    return xp.concatenate([p, xp.diff(stretch + stretch**3)]) + c


def _heat(xp: Any, u: Any, c: Any) -> Any:
    return 0.1 * (len(u) + 1) ** 2 * xp.diff(xp.pad(u, 1), 2) + c * u


def _heat_jacobian(u: Any, c: Any) -> Any:
    off = 0.1 * (len(u) + 1) ** 2
    return diags([off, c - 2 * off, off], [-1, 0, 1], shape=(len(u), len(u)), format="csc")


def _heat_by_convolution(xp: Any, u: Any, c: Any) -> Any:
    return 0.1 * (len(u) + 1) ** 2 * xp.convolve(u, xp.array([1.0, -2, 1]), "same") + c * u


def heat(points: int) -> Workload:
    x = np.arange(1, points + 1) / (points + 1)
    start = tuple(0.5 * np.sin(np.pi * x))
    return Workload(_heat, lambda xp, z, r: r * (1 - z), 4.0, start, 0.5, 20, 1e-6, _heat_jacobian)


def chain(masses: int) -> Workload:
    x = np.arange(1, masses + 1) / 33
    start = (*(np.sin(np.pi * x) + 0.3 * np.sin(7 * np.pi * x)), *(0 * x))
    return Workload(_chain, lambda xp, z, a: a * _chain(xp, z, 0), -0.01, start, 1.0, 100, 1e-8)


QUARTIC = Workload(
    _quartic,
    lambda xp, z, a: a * _quartic(xp, z, 0),
    0.01,
    (2**0.5, 0.0),
    1.0,
    100,
    1e-9,
    save="end",
)
CONTROL = Workload(
    flow=lambda xp, y, c: xp.array([y[1], c - xp.sin(y[0])]),
    held=lambda xp, z, gain: gain * xp.tanh(z[1]) * xp.cos(z[0]),
    parameter=0.3,
    y0=(1.0, 0.0),
    period=0.05,
    periods=2000,
    error=1e-8,
)
CHAIN, HEAT = chain(32), heat(127)
DENSE_HEAT = HEAT._replace(flow=_heat_by_convolution)  # jhbvm does not see its band.


def with_scipy(work: Workload, method: str, tolerance: float) -> np.ndarray:
    options = {"jac": lambda t, y, c: work.jacobian(y, c)} if method == "Radau" else {}
    ys = [np.array(work.y0)]
    for _ in range(work.periods):
        sol = solve_ivp(
            lambda t, y, c: work.flow(np, y, c),
            (0, work.period),
            ys[-1],
            method,
            args=(work.held(np, ys[-1], work.parameter),),
            rtol=tolerance,
            atol=tolerance,
            **options,
        )
        ys.append(sol.y[:, -1])
    return np.array(ys[1:])


@functools.cache
def reference(work: Workload) -> np.ndarray:
    """The last samples."""
    if work == QUARTIC:  # Too sensitive for SciPy. This is good to about 1e-10.
        return np.array([[0.9921114634126185, 2.632504160034033]])
    return with_scipy(work, *(("Radau", 1e-10) if work.jacobian else ("DOP853", 3e-14)))
