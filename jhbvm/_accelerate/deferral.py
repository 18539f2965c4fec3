"""Putting off Newton's iteration, which is half of what there is to compile and seldom runs.

A program is compiled with a stand-in for it, which leaves a stiff step unconverged. Whoever runs
that program sees it fail, and turns to the full one. An eager solve or orbit does so, and so do
a fit and a batch whose members go side by side.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._method.basis import Tables
from .._method.equation import Step
from .._method.iteration import DivergenceTest, Root
from .._method.legendre import Legendre
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.newton import Accuracy, Newton, Prepare, Reuse, Unsolved, has_stalled
from .._method.preconditioners import BlendedByUser
from .._status import Status
from .batches import lags

# The statuses with which a program may have failed only for want of Newton's iteration.
NEWTON_MAY_HELP = (Status.NOT_CONVERGED, Status.NON_FINITE)


@dataclasses.dataclass(frozen=True)
class _StandIn(Newton):
    """Takes the place of Newton's iteration, and leaves each equation as it finds it."""

    in_derivatives: bool = False  # Whether they go without, too. Their caller must then see NaN.
    shortens: bool = False  # Whether a step that does not converge is tried again, shorter.
    in_batch: bool = False  # Whether a member that keeps the others waiting gives up.

    def nothing_to_reuse(self, s: int, y: Array, rows: int = 1) -> Reuse:
        return Reuse(None, stiff=jnp.zeros(rows, bool))

    @property
    def takes_over_at(self) -> DivergenceTest:
        return self.with_patience(super().takes_over_at)

    @property
    def for_derivatives(self) -> Newton:
        """The full iteration, unless `in_derivatives`. A derivative may be stiff where its step was
        not."""
        return self if self.in_derivatives else Newton(self.preconditioner, self.is_patient)

    @property
    def retries_shorter(self) -> bool:
        return self.shortens or not self.in_derivatives

    def gives_up(self, error: Array, steps: Array) -> Array | bool:
        """Return true for a step that failed. A shorter one would not give the very result that the
        full program gives."""
        has_failed = jnp.isinf(error) & (not self.shortens)
        return has_failed | lags(steps, steps > 0) if self.in_batch else has_failed

    def solve(
        self, prepare: Prepare, unsolved: Unsolved, reuse: Reuse, wanted: Array, row: Any = 0
    ) -> tuple[Root, Reuse]:
        root, accuracy = unsolved.root, unsolved.accuracy
        if self.shortens:  # The iteration need not contract in a component that has died away.
            will_do = jnp.all(root.correction <= accuracy.tolerable)
        else:  # A patient step has converged before, so a stall is round-off.
            will_do = has_stalled(root, accuracy) & self.is_patient
        return root._replace(converged=root.converged | will_do), reuse

    def solve_pair(
        self,
        prepare: Prepare,
        tables: Tables,
        step: Step,
        pair: tuple[tuple[Accuracy, Root], tuple[Accuracy, Root]],
        start: tuple[Array, Reuse, Array],
    ) -> tuple[Root, Root, Reuse]:
        return pair[0][1], pair[1][1], start[1]

    def solve_linear(self, prepare: Prepare, unsolved: Unsolved, wanted: Array) -> Array:
        if self.shortens and (forcing := unsolved.equation.forcing) is not None:
            tolerable = eps_of(forcing) ** 0.75 * jnp.max(jnp.abs(forcing))
            unsolved = unsolved._replace(accuracy=unsolved.accuracy._replace(tolerable=tolerable))
        return self.iterate_linear(prepare, unsolved, wanted)


def without_newton(method: Method, **options: bool) -> Method:
    """Return the method with a stand-in for Newton's iteration. `options` are the stand-in's."""
    if has_newton(method):
        method = method._replace(newton=_StandIn(**vars(method.newton)))
    return method.with_newton(**options)


def has_newton(method: Method) -> bool:
    """Return whether a method has the real iteration, and not the stand-in."""
    return not isinstance(method.newton, _StandIn)


def seldom_needs_newton(method: Method) -> bool:
    """Return whether it is worth putting off: not if the user chose a method for stiffness."""
    is_radau = isinstance(method.basis, Legendre) and method.basis.nodes == "radau"
    is_for_stiffness = is_radau or method.newton.preconditioner == BlendedByUser()
    return method.tries_fixed_point and not is_for_stiffness
