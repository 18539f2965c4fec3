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
    parameter: Any
    y0: Any  # A tuple, or for a batch a tuple of them.
    period: float
    periods: int
    error: float  # The largest that is allowed at a sample.
    jacobian: Callable[..., Any] | None = None  # (y, c), if the problem is stiff.
    save: str = "samples"
    dtype: type = np.float64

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


class Weights(NamedTuple):
    """Of a network from (y, z) to y′, with two hidden layers."""

    of_y: Any
    of_z: Any
    first_bias: Any
    middle: Any
    second_bias: Any
    last: Any

    def __hash__(self) -> int:
        return id(self)


def _network(xp: Any, y: Any, c: Any) -> Any:
    offset, weights = c
    hidden = xp.tanh(xp.tanh(y @ weights.of_y + offset) @ weights.middle + weights.second_bias)
    return hidden @ weights.last


def network(members: int, width: int) -> Workload:
    def drawn(inputs: int, *shape: int) -> np.ndarray:
        return (random.normal(size=shape) / inputs**0.5).astype(np.float32)

    def held(xp: Any, z: Any, weights: Weights) -> Any:
        return z @ weights.of_z + weights.first_bias, weights

    random = np.random.default_rng(0)
    first = drawn(4, 2, width), drawn(4, 2, width), drawn(4, width)
    later = drawn(width, width, width), drawn(width, width), drawn(width, width, 2)
    starts = tuple(map(tuple, drawn(1, members, 2).tolist()))
    return Workload(
        _network, held, Weights(*first, *later), starts, 1.0, 10, 1e-4, dtype=np.float32
    )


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
CHAIN, HEAT, NETWORK = chain(32), heat(127), network(64, 64)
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
    if np.ndim(work.y0) == 2:
        return np.stack([reference(work._replace(y0=y0)) for y0 in work.y0])
    return with_scipy(work, *(("Radau", 1e-10) if work.jacobian else ("DOP853", 3e-14)))
