"""The choice of s for the spectral method, from the decay of the Legendre coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import checks
from .._inputs.memory import AnyMemory, Floor
from .._inputs.mesh import Uniform
from .._inputs.method import HBVM
from .._results.dense import Dense
from .._solve import solve

_TRIALS = (16, 32, checks.MAX_S)
# In ε. Computed coefficients level off at up to about nine.
_NEGLIGIBLE = 16
# Symmetry can make every other coefficient vanish, so one small one proves nothing.
_LEAST_TAIL = 3


def choose_s(
    f: Callable[[Any, Any, Any, Any], Any],
    y0: Any,
    t1: Any,
    args: Any = None,
    *,
    mesh: Uniform,
    t0: Any = 0.0,
    memory: AnyMemory = Floor(),
) -> int:
    """Return the least s at which `HBVM.spectral(s)` drops only round-off, on every step up to t1.

    The arguments are those of `solve`, which it calls with ever more coefficients. It needs their
    values, so call it outside `jit`.

    >>> jhbvm.choose_s(lambda t, y, z, args: 3 * t**2, 0.0, 2.0, mesh=jhbvm.Uniform(1))
    3
    """
    checks.instance(mesh, "mesh", Uniform)
    options = {"t0": t0, "memory": memory, "mesh": mesh, "save": "end", "dense": True}
    for s in _TRIALS:
        sol = solve(f, y0, t1, args, method=HBVM.spectral(s), throw=False, **options)
        if checks.known(sol.ok) is None:
            raise TypeError("choose_s needs values: call it outside jit and vmap.")
        assert sol._dense is not None
        if sol.ok and (needed := _significant(sol._dense)) <= s - _LEAST_TAIL:
            return needed
    sol.check()
    raise ValueError(
        f"With mesh={mesh}, {s} coefficients do not reach round-off. Take more steps, and "
        "declare as samples any times at which f is not smooth."
    )


def _significant(dense: Dense) -> int:
    """Return how many coefficients stand above round-off, in the step that has most."""
    pieces, filled = dense.pieces, int(dense.filled)
    h, y, gamma = (np.asarray(x)[:filled] for x in (pieces.h, pieces.y, pieces.gamma))
    terms = np.abs(h[:, None] * np.abs(gamma).max(axis=2))
    rounding = np.finfo(y.dtype).eps * (_NEGLIGIBLE * terms.max(axis=1) + np.abs(y).max(axis=1))
    return int(np.nonzero(terms > rounding[:, None])[1].max(initial=0)) + 1
