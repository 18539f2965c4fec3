"""A component that has decayed below its absolute tolerance has no correct digits. That does no
harm if it stays small, or if something else drives it up again. But if it grows by itself, its
error grows with it, and the solve must fail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._autodiff.control import only_if
from .._method.equation import Field, Step
from .._method.linalg import eps_of, finite_or_zero, tiny_of
from .._method.polynomial import Piece
from .._trees import Tree
from .scales import depth_of

_MOST_TOLERANCES = 30  # A step that errs by more than this many rtol of a component has lost it.
_MOST_GAIN = 1e3


class Lost(NamedTuple):
    """The components that have lost their relative accuracy, and have been tiny ever since."""

    which: Array
    gain: Array  # The logarithm of the factor by which they have grown by themselves.

    @classmethod
    def none(cls, y: Array) -> "Lost":
        return cls(jnp.zeros(y.shape, bool), jnp.zeros((), y.dtype))


class Regrowth(NamedTuple):
    lost: Lost  # After the step.
    exponent: Array  # h times their rate of growth. A step that is too long for that hides it.
    has_surfaced: Array  # Whether one has grown by itself until it matters.


def regrowth(old: Lost, step: Step, y: Array, peak: Array, error: Array, rtol: Array) -> Regrowth:
    """For a step that ends at y, with this `error` in each component."""
    surface, size = depth_of(y) * peak, jnp.abs(y)
    is_inaccurate = (error > _MOST_TOLERANCES * rtol * size) & (jnp.abs(step.y) + size < surface)
    were_lost = old.which & (jnp.abs(step.y) < surface)
    which = were_lost | is_inaccurate

    def measure(_: tuple[Array, Array]) -> tuple[Array, Array]:
        """In units of the peaks, f is split into what those components make of it, and the rest."""
        units = jnp.where(which, peak, 1)
        before, after = (jnp.where(which, x / units, 0) for x in (step.y, y))
        length, small = _norm(after) + tiny_of(y), eps_of(y) ** 0.5
        direction, h = after / length, step.h.astype(y.dtype)
        ts, ys = jnp.full(2, step.t + 0.999 * step.h), jnp.stack([y, y + small * direction * units])
        slope, moved = jnp.where(which[None], h * step.field.f.map(step.field.__call__, ts, ys), 0)
        response = (moved - slope) / units / small
        forcing = _norm(slope / units - length * response)
        if (field := _without_their_past(step.field, which)) is not None:
            alone = field(ts[0], jnp.where(which, 0, y))
            forcing = jnp.fmin(forcing, _norm(jnp.where(which, h * alone / units, 0)))
        gain = jnp.log(length / (_norm(before) + 2 * forcing + tiny_of(y)))
        return finite_or_zero(jnp.sum(direction * response)), finite_or_zero(gain)

    zero = jnp.zeros_like(old.gain)
    exponent, gain = only_if(which.any(), measure, (zero, zero))
    gain = jnp.where(were_lost.any(), jnp.maximum(old.gain + gain, 0), 0)
    has_surfaced = jnp.any(which & (size >= surface)) & (jnp.exp(gain) > _MOST_GAIN)
    return Regrowth(Lost(which, gain), exponent, has_surfaced)


def _without_their_past(field: Field, which: Array) -> Field | None:
    """What a delay reads of those components is their own doing too. None if there is no delay."""

    def is_piece(node: Tree) -> bool:
        return isinstance(node, Piece)

    def cleared(node: Tree) -> Tree:
        if not is_piece(node):
            return node
        kept = (~which[: node.y.shape[-1]]).astype(node.y.dtype)
        return node._replace(y=node.y * kept[None], gamma=node.gamma * kept[None, None])

    if not any(map(is_piece, jax.tree.leaves(field.held, is_leaf=is_piece))):
        return None
    return field._replace(held=jax.tree.map(cleared, field.held, is_leaf=is_piece))


def _norm(x: Array) -> Array:
    """The squares of such small numbers would underflow."""
    largest = jnp.abs(x).max() + tiny_of(x)
    return largest * jnp.sqrt(jnp.sum((x / largest) ** 2))
