"""Error control for derivatives.

At a steady state y has no error at any step size, but its derivatives do. So, when a solve is
differentiated, a probe is carried along: a tangent in a generic direction, whose error is
controlled too.
"""

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from .._method.derivative import Linearisation, forcing_along, solve_linearised
from .._method.equation import Field, Step, accrued, increment
from .._method.linalg import eps_of, size_of, tiny_of
from .._method.method import Method
from .._trees import Tree, inexact_part, irregular, jvp_along
from .error_estimate import Tolerance, reference_for

_SHARE = 0.25  # Of the tolerance, for each step.
_HIGH_S = 6
_ACCURACY = 0.01  # Of the tolerance. Its iteration need go no further.
_LEAST_RTOL = 1e3  # In ε. A tangent is noisier than the state, having no compensated sum.


def first_tangent(y: Array, tolerance: Tolerance) -> Array:
    """A change in y of the size that the tolerance takes each component to have."""
    return (jnp.abs(y) + tolerance.atol / floored(tolerance.rtol)) * irregular(y.shape, y.dtype)


def parameters(field: Field) -> list[Array]:
    return field.f.captured + (field.integrand.captured if field.integrand else [])


def direction(step: Step, probe: Array, probed: tuple[bool, ...], with_held: bool) -> Step:
    """The partial tree of tangents: the probe in y, and a push on z and on the parameters."""
    field, nothing = step.field, jax.tree.map(lambda _: None, step)
    captured = [x if moves else None for x, moves in zip(parameters(field), probed, strict=True)]
    held = inexact_part(field.held) if with_held else nothing.field.held
    (captured, held), count = pushes((captured, held)), len(field.f.captured)
    f, integrand = nothing.field.f._replace(captured=captured[:count]), nothing.field.integrand
    integrand = integrand and integrand._replace(captured=captured[count:])
    moving = nothing._replace(
        field=nothing.field._replace(f=f, held=held, integrand=integrand), y=probe
    )
    if field.mass is None:
        return moving
    # The constraints hold for a tangent too.
    return moving._replace(y=jvp_along(lambda x: x.field.consistent(x.t, x.y).y, step, moving)[1])


def advance(
    method: Method, at: Linearisation, direction: Step, tolerance: Tolerance, bound_inside: bool
) -> tuple[Array, Array]:
    """The probe's error in units of the tolerance, and the probe after the step.

    It is taken `at` the reference, which has a coefficient to spare. Where they decay
    geometrically, dropping it errs by its square over their sum.
    """
    method = method._replace(scheme=reference_for(method.scheme))
    probe, h, rtol = direction.y, at.step.h.astype(at.gamma.dtype), tolerance.rtol
    size = jnp.maximum(jnp.abs(at.step.y), jnp.abs(at.step.y + increment(at.step, at.gamma)))
    size = tolerance.at(size) / jnp.maximum(rtol, eps_of(probe))
    forcing = forcing_along(method.scheme, at.step, at.gamma, direction)
    negligible = _ACCURACY * floored(rtol) * size / jnp.where(h == 0, 1, jnp.abs(h))
    moved = solve_linearised(method, at._replace(negligible=negligible), forcing)
    terms = h * moved
    following = probe + terms[0]
    # The probe's length is arbitrary: judge it as if it were no longer than the state.
    size *= jnp.maximum(1, jnp.max(jnp.maximum(jnp.abs(probe), jnp.abs(following)) / size))
    last, total = jnp.abs(terms[-1]), size_of(terms) + tiny_of(terms)
    # The last coefficient may be small by accident, so it is also predicted from the one before.
    # The prediction is too large for most solutions, which at a low order would cost many steps.
    if len(terms) > _HIGH_S:
        before = jnp.abs(terms[-2])
        last = jnp.maximum(last, before * (before / total) ** (1 / (len(terms) - 2)))
    gap = last if bound_inside else last * (last / total)
    error = jnp.max(gap / (_SHARE * floored(rtol) * size))
    if at.step.field.integrand is not None:
        own, terms = jvp_along(lambda x: accrued(method.rule, *x), at[:2], (direction, moved))
        size = size_of(own) + size_of(terms) + tolerance.at(0 * rtol).min() / floored(rtol)
        error = jnp.fmax(error, jnp.max((terms[-1] / size) ** 2) / (_SHARE * floored(rtol)))
    # Where f has no derivative a shorter step cannot help, and the value is still wanted.
    exists = jnp.all(jnp.isfinite(forcing))
    return jnp.where(exists, error, 0), jnp.where(exists, following, probe)


def floored(rtol: Array) -> Array:
    return jnp.maximum(rtol, _LEAST_RTOL * eps_of(rtol))


def pushes(values: Tree) -> Tree:
    seeds = itertools.count(2)

    def push(x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), 1).astype(x.dtype) * irregular(x.shape, x.dtype, next(seeds))

    return jax.tree.map(lambda x: push(jnp.asarray(x)), values)
