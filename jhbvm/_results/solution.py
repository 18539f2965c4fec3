"""The result of a solve."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs import checks
from .._inputs.state import State
from .._layout import Layout
from .._status import Stats, Status
from .._trees import Record, Tree, is_traced, static
from .dense import Dense, interpolate, require_inside
from .messages import Outcome, Settings, explain

_REFUSALS = Status.OUT_OF_BOUNDS, Status.TIME_UNRESOLVED, Status.INCONSISTENT, Status.HIGH_INDEX


class SolveError(RuntimeError):
    """A solve failed. `solution` holds the rows up to the failure.

    >>> try:
    ...     jhbvm.solve(lambda t, y, z, args: y**2, 1.0, 2.0, memory=None, save=[0.5, 1.5])
    ... except jhbvm.SolveError as error:
    ...     print(error.solution.ys)
    [ 2. nan]
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class RefusalError(SolveError, ValueError):
    """An argument is wrong, but it took the solve to find that out."""


class Solution(Record):
    """What `solve` returns. It is a pytree, so it can come out of `jit`, `vmap` and `sweep`.

    Attributes:
        ts: The saved times.
        ys: The states at those times, with a leading time axis on each leaf.
        y1: The state at `t_end`.
        ok: Whether the solve succeeded. If not, values past `t_fail` are NaN.
        status: An integer from `Status`.
        t_fail: The last good time, or inf on success.
        stats: `.steps`, `.rejected`, `.iterations`, `.evaluations` and `.factorisations`.
        t_end: t1, or the time of a terminal event.
        event_times: The crossings of each `Event`, in the structure of `memory`.
        outputs: What `output` gives at each saved time, with a leading time axis on each leaf.
        integral: That of `integral`, from the start of this solve to `t_end`.
        state: Pass it as `y0` to continue. `solve_fractional` has none.

    >>> sol = jhbvm.solve(lambda t, y, z, args: -0.5 * z, 1.0, 2.0)
    >>> print(sol.ts, sol.ys, sol.ok)
    [0. 1. 2.] [1.   0.5  0.25] True
    """

    ts: Array
    ys: Tree
    y1: Tree
    ok: Array
    status: Array
    t_fail: Array
    stats: Stats
    t_end: Array
    event_times: Tree
    outputs: Tree
    integral: Tree
    state: State = dataclasses.field(repr=False)
    _dense: Dense | None = dataclasses.field(repr=False)
    _was_stiff: Array = dataclasses.field(repr=False)
    _figures: Array = dataclasses.field(repr=False)
    _layout: Layout = static(repr=False)
    _settings: Settings = static(repr=False)
    _side: str = static(repr=False)
    # Which entries of the outputs stay constant between samples.
    _held: tuple[tuple[bool, ...], ...] = static(repr=False)

    @property
    def _outcome(self) -> Outcome:
        return Outcome(self.status, self.t_fail, self._was_stiff, self._figures)

    @property
    def message(self) -> str:
        """The status in words, with the remedy. For a batch, that of its first failure."""
        if checks.known(self.status) is None:
            raise TypeError("message and check() need values: use them outside jit and vmap.")
        outcomes = jax.tree.map(checks.known, self._outcome)
        failures = np.argwhere(outcomes.status != Status.OK)
        if len(failures) == 0:
            return "The solve succeeded."
        first = tuple(int(i) for i in failures[0])
        text = explain(jax.tree.map(lambda x: x[first], outcomes), self._settings)
        if not first:
            return text
        count = f"{len(failures)} of {outcomes.status.size} members"
        return f"{count} failed, the first at index {list(first)}. {text}"

    def check(self) -> "Solution":
        """Raise `SolveError` if any member failed. Otherwise return this solution.

        >>> solve = jax.vmap(lambda y0: jhbvm.solve(lambda t, y, z, args: -z / 2, y0, 1.0))
        >>> print(solve(jnp.array([1.0, 2.0])).check().y1)
        [0.5 1. ]
        """
        message = self.message
        if not np.all(self.ok):
            is_refusal = np.isin(self.status, _REFUSALS).any()
            raise (RefusalError if is_refusal else SolveError)(message, self)
        return self

    def evaluate(self, t: Any) -> Tree:
        """Return the piecewise polynomial at one time or several. It needs `dense=True`.

        Its order is s + 1, so it can miss the tolerance that `save=times` meets.

        >>> sol = jhbvm.solve(lambda t, y, z, args: -z, 1.0, 1.0, dense=True)
        >>> print(sol.evaluate([0.25, 0.5]))
        [0.75 0.5 ]
        """
        if self._dense is None:
            raise ValueError("evaluate needs the steps. Pass dense=True to solve.")
        if jnp.ndim(self.ok):
            return jax.vmap(lambda member: member.evaluate(t))(self)
        ts = checks.reals(t, "t")
        if not is_traced((ts, self._dense)):
            require_inside(self._dense.span, np.ravel(ts))
        flat = interpolate(self._dense, jnp.ravel(ts))
        return self._layout.unflatten(flat.reshape(*ts.shape, self._layout.size))
