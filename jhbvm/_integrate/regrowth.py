"""A component that has decayed below its absolute tolerance has no correct digits. That does no
harm if it stays small, or if something else drives it up again. But if it grows by itself, its
error grows with it, and the solve must fail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._autodiff.control import only_if
from .._method.equation import Step
from .._method.field import Field
from .._method.linalg import eps_of, finite_or_zero, tiny_of
from .._method.polynomial import Piece
from .._trees import Tree
from .tolerance import depth_of

_MOST_TOLERANCES = 30  # A step that errs by more than this many rtol of a component has lost it.
_MOST_GAIN = 1e3


class Lost(NamedTuple):
    """The components that have lost their relative accuracy, and have been tiny ever since."""

    surface: Array  # The size at which each would matter again. It is 0 for one that is not lost.
    gain: Array  # The logarithm of the factor by which they have grown by themselves.
    held: tuple[Tree, ...]  # For each memory that samples, which entries of z are made of them.

    def among(self, y: Array) -> Array:
        """Return which components of y are still lost."""
        return jnp.abs(y) < self.surface

    @property
    def is_amplified(self) -> Array:
        return jnp.exp(self.gain) > _MOST_GAIN


class Regrowth(NamedTuple):
    """What one step has done to the components that are lost."""

    lost: Lost  # What is lost after the step.
    exponent: Array  # h times their rate of growth. A step that is too long for that hides it.
    has_surfaced: Array  # Whether one has grown by itself until it matters.


def regrowth(old: Lost, step: Step, y: Array, peak: Array, error: Array, rtol: Array) -> Regrowth:
    """Follow the lost components across a step that ends at y, with this `error` in each
    component."""
    depth, size, were_lost = depth_of(y) * peak, jnp.abs(y), old.among(step.y)
    is_inaccurate = (error > _MOST_TOLERANCES * rtol * size) & (jnp.abs(step.y) + size < depth)
    surface = jnp.where(were_lost, old.surface, jnp.where(is_inaccurate, depth, 0))
    which, units = surface > 0, jnp.where(surface > 0, surface / depth_of(y), 1)

    def measure(_: Tree) -> Tree:
        """Return their rate of growth, their gain, and the components that they seed. For that, f
        is split into what they make of it and the rest."""
        before, after = (jnp.where(which, x / units, 0) for x in (step.y, y))
        length, small = _norm(after) + tiny_of(y), eps_of(y) ** 0.5
        direction, h = after / length, step.h.astype(y.dtype)
        ts, ys = jnp.full(2, step.t + 0.999 * step.h), jnp.stack([y, y + small * direction * units])
        slope, moved = h * step.field.f.map(step.field.__call__, ts, ys) / units[None]
        response = (moved - slope) / small
        forcing = _norm(jnp.where(which, slope - length * response, 0))
        if (field := _without_their_past(step.field, which, old.held)) is not None:
            alone = field(ts[0], jnp.where(which, 0, y))
            forcing = jnp.fmin(forcing, _norm(jnp.where(which, h * alone / units, 0)))
        # What is driven in from outside also dilutes the error that was there.
        start, whole = _norm(before) + tiny_of(y), _norm(before) + 2 * forcing + tiny_of(y)
        gain = jnp.log(length / whole) + jnp.log(start / whole)
        exponent = jnp.sum(jnp.where(which, direction * response, 0))
        # A new component that they have seeded is lost too, up to what they could have made of it.
        fed = jnp.maximum(length, start) * jnp.abs(response)
        is_seeded = ~which & (size > 2 * peak) & (_MOST_GAIN * fed > size)
        seeded = jnp.where(is_seeded, depth_of(y) * jnp.abs(response), 0)
        return finite_or_zero(exponent), finite_or_zero(gain), finite_or_zero(seeded)

    zero = jnp.zeros_like(old.gain)
    exponent, gain, seeded = only_if(which.any(), measure, (zero, zero, jnp.zeros_like(y)))
    gain = jnp.where(were_lost.any(), jnp.maximum(old.gain + gain, 0), 0)
    lost = Lost(surface + seeded, gain, old.held)
    return Regrowth(lost, exponent, jnp.any(which & (size >= surface)) & lost.is_amplified)


def doubled(which: Tree, values: Tree) -> Tree:
    """Return the values with some entries doubled. A result that then changes by much is made of
    those entries."""

    def double(own: Array, x: Array) -> Array:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(jnp.broadcast_to(own, x.shape), 2 * x, x) if is_float else x

    return values if which is None else jax.tree.map(double, which, values)


def made_of(results: Tree, from_doubled: Tree) -> Tree:
    """Return which entries of some results change by much when the lost inputs are `doubled`."""

    def is_changed(x: Array, other: Array) -> Array:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return 4 * jnp.abs(other - x) > jnp.abs(x) if is_float else jnp.zeros(x.shape, bool)

    return jax.tree.map(is_changed, results, from_doubled)


def across_jump(old: Lost, before: Array, after: Array, which: Array) -> tuple[Lost, Array]:
    """Return what is lost after a jump, and whether some of it matters again. `which` are the
    components that the jump made of lost ones."""
    were_lost, size = old.among(before), jnp.abs(after)
    start = _norm(jnp.where(were_lost, before / old.surface, 0)) + tiny_of(before)
    surface = jnp.where(which, jnp.where(were_lost, old.surface, size / start), 0)
    gain = finite_or_zero(jnp.log(_norm(jnp.where(which, after / surface, 0)) / start))
    lost = Lost(surface, jnp.maximum(old.gain + gain, 0), old.held)
    return lost, jnp.any(which & (size >= surface)) & lost.is_amplified


def _without_their_past(field: Field, which: Array, held: tuple[Tree, ...]) -> Field | None:
    """Return the field with zeros for what is held of the lost components, since that is their own
    doing too. Returns None if nothing is held."""

    def is_piece(node: Tree) -> bool:
        return isinstance(node, Piece)

    def cleared(node: Tree) -> Tree:
        if not is_piece(node):
            return node
        kept = (~which[: node.y.shape[-1]]).astype(node.y.dtype)
        return node._replace(y=node.y * kept[None], gamma=node.gamma * kept[None, None])

    def without(source: Tree, own: Tree) -> Tree:
        if own is None:
            return jax.tree.map(cleared, source, is_leaf=is_piece)
        z = jax.tree.map(lambda own, x: jnp.where(own, jnp.zeros_like(x), x), own, source.z)
        return source._replace(z=z)

    parts = tuple(map(without, field.held.parts, held))
    return field._replace(held=field.held._replace(parts=parts)) if parts else None


def _norm(x: Array) -> Array:
    """Return the Euclidean norm of numbers so small that their squares would underflow."""
    largest = jnp.abs(x).max() + tiny_of(x)
    return largest * jnp.sqrt(jnp.sum((x / largest) ** 2))
