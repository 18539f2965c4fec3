"""The estimate of a derivative's error: the same step again, by the rule of the reference."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.division import Demand
from .._autodiff.steps import Part
from .._method.equation import Constant, Step, accrued, increment, size_of_times
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.polynomial import Piece
from .._trees import Tree, inexact_part, irregular, merge
from .error_estimate import Tolerance, order_of, reference_for
from .period import Period

# Of rtol, for each step. A derivative is rougher than y, and with y's share most steps would fail.
_SHARE = 0.01
_LEAST_TOLERANCE = 64  # In ε. A derivative is noisier than y, having no compensated sum.
_NOISE = 0.5  # In ε: that of f, in a step that is nudged.


def demand_of(method: Method, tolerance: Tolerance, may_lack: bool) -> Demand:
    """An absolute tolerance is in the units of y, which a derivative does not have."""
    least = _LEAST_TOLERANCE * eps_of(tolerance.rtol)
    retries = method.shortens or not method.provisional
    return Demand(
        jnp.maximum(_SHARE * tolerance.rtol, least), order_of(method.scheme), retries, may_lack
    )


def ends_of(part: Part | None, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Those of a part of the step from `lower` to `upper`."""
    if part is None:
        return lower, upper
    first, last = (jnp.where(c == 1, upper, lower + c * (upper - lower)) for c in part[:2])
    return first, last


def with_z_nudged(period: Period, nudge: Array | None) -> Period:
    """With what is held, or what a delay has stored, changed by about this relative amount."""
    if nudge is None:
        return period

    def scaled(values: Tree) -> Tree:
        factor, floats = 1 + nudge / 3, inexact_part(values)
        return merge(jax.tree.map(lambda x: x * factor.astype(x.dtype), floats), values)

    def change(node: Tree) -> Tree:
        if isinstance(node, Piece):
            return node._replace(y=scaled(node.y), gamma=scaled(node.gamma))
        return node._replace(z=scaled(node.z)) if isinstance(node, Constant) else node

    held = jax.tree.map(
        change, period.field.held, is_leaf=lambda x: isinstance(x, Piece | Constant)
    )
    return period._replace(field=period.field._replace(held=held))


def with_y_nudged(step: Step, nudge: Array | None) -> Step:
    if nudge is None:
        return step
    return step._replace(y=step.y * (1 + nudge * irregular(step.y.shape, nudge.dtype, seed=2)))


def by_finer_rule(
    differentiable: Callable, method: Method, step: Step, gamma: Array, stiff: Array, nudge: Array
) -> tuple[Array, Array | None]:
    """y at the end of the step, and what any integral gains. Only their derivatives are finer: the
    reference's equation is linearised about the step's own γ.

    y changes by the relative amount `nudge` on its way in and out, and t by its rounding."""
    method, y = method._replace(scheme=reference_for(method.scheme)), step.y
    outwards = 1 + nudge * irregular(y.shape, y.dtype, seed=3)
    rounding = jnp.where(nudge == 0, 0, eps_of(y) / 2 * lax.stop_gradient(size_of_times(step)))
    step = with_y_nudged(step, nudge)._replace(t=step.t + jnp.sign(step.h) * rounding)
    step = step._replace(field=step.field._replace(noise=_NOISE * jnp.sign(nudge)))
    gamma = differentiable(method, step, jnp.pad(gamma, ((0, 1), (0, 0))), stiff)
    accrual = accrued(method.rule, step, gamma)[0] if step.field.integrand else None
    return (step.y + increment(step, gamma)) * outwards, accrual
