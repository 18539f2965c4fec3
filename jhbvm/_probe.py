"""Error control for derivatives.

At a steady state y has no error at any step size, but its derivatives do. So, when a solve is
differentiated, a tangent in a generic direction is carried along, and its error is controlled too.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ._error_estimate import difference, error_ratio, reference_for
from ._linalg import irregular
from ._step import Solver, Step, differentiable, step_equation
from ._tracing import trees
from ._tracing.trees import Tree

_SHARE = 0.25  # Of the tolerance, for each step.
_LEAST_RTOL = 1e3  # In ε. A tangent is noisier than the state, having no compensated sum.


def seed(y: Array, rtol: Array, atol: Array) -> Array:
    """A change in y of the size that the tolerance takes each component to have."""
    return (jnp.abs(y) + atol / _floored(rtol)) * irregular(y.shape, y.dtype)


def direction(step: Step, probe: Array, probed: tuple[bool, ...], with_held: bool) -> Step:
    """The partial tree of tangents: the probe in y, and a push on z and on f's parameters."""
    nothing = jax.tree.map(lambda _: None, step)
    field = step.field
    captured = [
        leaf if moves else None for leaf, moves in zip(field.f.captured, probed, strict=True)
    ]
    held = trees.inexact_part(field.held) if with_held else nothing.field.held
    captured, held = _pushes((captured, held))
    f = jax.tree.unflatten(jax.tree.structure(field.f), captured)
    return nothing._replace(field=nothing.field._replace(f=f, held=held), y=probe)


def advance(
    solver: Solver,
    step: Step,
    direction: Step,
    gammas: tuple[Array, Array],
    stiff: Array,
    tolerance: Array,
    rtol: Array,
    bound_inside: bool,
) -> tuple[Array, Array]:
    """The probe's error in units of the tolerance, and the probe after the step."""
    finer, probe = reference_for(solver), direction.y

    def increments(step: Step) -> list[Array]:
        pairs = zip((solver, finer), gammas, strict=True)
        return [step.h.astype(probe.dtype) * differentiable(s, step, g, stiff) for s, g in pairs]

    tangents = trees.jvp_along(increments, step, direction)[1]
    following = probe + tangents[0][0]
    # The probe's length is arbitrary: judge it as if it were no longer than the state.
    size = tolerance / jnp.maximum(rtol, jnp.finfo(probe.dtype).eps)
    size *= jnp.maximum(1, jnp.max(jnp.maximum(jnp.abs(probe), jnp.abs(following)) / size))
    error = error_ratio(difference(*tangents), _SHARE * _floored(rtol) * size, size, bound_inside)
    # Where f has no derivative a shorter step cannot help, and the value is still wanted.
    slope = trees.jvp_along(lambda at: step_equation(finer.rule, at)(gammas[1]), step, direction)[1]
    exists = jnp.all(jnp.isfinite(slope))
    return jnp.where(exists, error, 0), jnp.where(exists, following, probe)


def _floored(rtol: Array) -> Array:
    return jnp.maximum(rtol, _LEAST_RTOL * jnp.finfo(rtol.dtype).eps)


def _pushes(values: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(values)
    return structure.unflatten(
        jnp.maximum(jnp.abs(leaf), 1).astype(leaf.dtype) * irregular(leaf.shape, leaf.dtype, i + 2)
        for i, leaf in enumerate(map(jnp.asarray, leaves))
    )
