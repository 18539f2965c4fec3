"""The estimate of a derivative's error: the same step again, by the rule of the reference."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.division import Demand
from .._autodiff.steps import Part
from .._method.derivative import Implicit
from .._method.equation import Step, accrued, size_of_times
from .._method.field import Constant, Field
from .._method.legendre import as_legendre
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.polynomial import Piece, increment
from .._method.step import padded
from .._trees import Tree, inexact_part, irregular, merge
from .mesh import Mesh
from .tolerance import for_derivatives

# Of rtol, for each step. A derivative is rougher than y, and with y's share most steps would fail.
_SHARE = 0.01
_NOISE = 0.5  # In ε: that of f, in a step that is nudged.


def demand_of(method: Method, mesh: Mesh, may_lack: bool) -> Demand:
    """Return what is asked of a derivative on this mesh. It ignores atol, which is in the units of
    y."""
    tolerance = mesh.demand
    assert tolerance is not None
    order, retries = as_legendre(method.basis).order, method.newton.retries_shorter
    return Demand(for_derivatives(_SHARE * tolerance.rtol), order, retries, may_lack)


def ends_of(part: Part | None, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the ends of a part of the step from `lower` to `upper`."""
    if part is None:
        return lower, upper
    first, last = (jnp.where(c == 1, upper, lower + c * (upper - lower)) for c in part[:2])
    return first, last


def with_z_nudged(field: Field, nudge: Array | None) -> Field:
    """Return the field with what is held, or what a delay has stored, changed by about this
    relative amount."""
    if nudge is None:
        return field

    def scaled(values: Tree) -> Tree:
        factor, floats = 1 + nudge / 3, inexact_part(values)
        return merge(jax.tree.map(lambda x: x * factor.astype(x.dtype), floats), values)

    def change(node: Tree) -> Tree:
        if isinstance(node, Piece):
            return node._replace(y=scaled(node.y), gamma=scaled(node.gamma))
        return node._replace(z=scaled(node.z)) if isinstance(node, Constant) else node

    held = jax.tree.map(change, field.held, is_leaf=lambda x: isinstance(x, Piece | Constant))
    return field._replace(held=held)


def by_finer_rule(
    differentiable: Implicit, method: Method, step: Step, gamma: Array, stiff: Array, nudge: Array
) -> tuple[Array, Array | None]:
    """Return y at the end of the step, and what any integral gains. Only their derivatives are
    finer, since the reference's equation is linearised about the step's own γ.

    y changes by the relative amount `nudge` on its way in and out, and t by its rounding."""
    method, y = method._replace(basis=as_legendre(method.basis).finer), step.y
    outwards = 1 + nudge * irregular(y.shape, y.dtype, seed=3)
    rounding = jnp.where(nudge == 0, 0, eps_of(y) / 2 * lax.stop_gradient(size_of_times(step)))
    step = step.nudged(nudge)._replace(t=step.t + jnp.sign(step.h) * rounding)
    step = step._replace(field=step.field._replace(noise=_NOISE * jnp.sign(nudge)))
    gamma = differentiable(method, step, padded(gamma), stiff)
    accrual = accrued(method.basis, step, gamma)[0] if step.field.integrand else None
    return (step.y + increment(step, gamma)) * outwards, accrual
