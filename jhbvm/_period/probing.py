"""Error control for derivatives.

At a steady state y has no error at any step size, but its derivatives do. So, when a solve is
differentiated, a tangent in a generic direction is carried along, and its error is controlled too.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._step.equation import Step
from .._step.linalg import irregular
from .._step.noise import size_of
from .._step.tangent import Linearised
from .._tracing import trees
from .._tracing.trees import Tree

_SHARE = 0.25  # Of the tolerance, for each step.
_AIM = 0.01  # Of the tolerance. Its iteration need go no further.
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
    linear: Linearised, direction: Step, tolerance: Array, rtol: Array, bound_inside: bool
) -> tuple[Array, Array]:
    """The probe's error in units of the tolerance, and the probe after the step.

    `linear` has one coefficient more than the method. Where they decay geometrically, dropping it
    leaves an error of its square over their sum.
    """
    probe, h = direction.y, linear.step.h.astype(direction.y.dtype)
    size = tolerance / jnp.maximum(rtol, jnp.finfo(probe.dtype).eps)
    forcing = linear.forcing(direction)
    terms = h * linear.solve(
        forcing, aim=_AIM * _floored(rtol) * size / jnp.where(h == 0, 1, jnp.abs(h))
    )
    following = probe + terms[0]
    # The probe's length is arbitrary: judge it as if it were no longer than the state.
    size *= jnp.maximum(1, jnp.max(jnp.maximum(jnp.abs(probe), jnp.abs(following)) / size))
    last = jnp.abs(terms[-1])
    gap = last if bound_inside else last * (last / (size_of(terms) + jnp.finfo(last.dtype).tiny))
    error = jnp.max(gap / (_SHARE * _floored(rtol) * size))
    # Where f has no derivative a shorter step cannot help, and the value is still wanted.
    exists = jnp.all(jnp.isfinite(forcing))
    return jnp.where(exists, error, 0), jnp.where(exists, following, probe)


def _floored(rtol: Array) -> Array:
    return jnp.maximum(rtol, _LEAST_RTOL * jnp.finfo(rtol.dtype).eps)


def _pushes(values: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(
        structure,
        [
            jnp.maximum(jnp.abs(leaf), 1).astype(leaf.dtype)
            * irregular(leaf.shape, leaf.dtype, i + 2)
            for i, leaf in enumerate(map(jnp.asarray, leaves))
        ],
    )
