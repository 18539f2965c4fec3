"""The record of an adaptive march: all that a derivative needs to take the very same steps.

Each step is one of n equal parts of the rest of its period, so n tells where it ends. n is kept to
its leading 16 bits. From those to the mesh point there is no product for a compiler to contract
with a sum, so every pass finds the same point, bit for bit.

A step that ends on a crossing, or that changes the levels of the switches, gets a `Mark` as well.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._inspect.sites import FREE


class Mark(NamedTuple):
    """What a replay needs to know of a step, besides its code."""

    step: Array  # The number of the step, counted from 1.
    upper: Array  # The fraction of the period at which it ends.
    levels: Array  # The levels of the switches, which hold until the next mark.
    is_free: Array  # Whether the switches are let go instead, until the next mark.
    flipped: Array  # The switch that was crossed just before it, or −1.
    is_first: Array  # Whether that flip is the first of those at its time.
    is_jump: Array  # Whether it made f jump, and not only kink.

    @classmethod
    def none(cls, switches: int) -> "Mark":
        zero, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        return cls(zero, jnp.zeros(()), jnp.full(switches, FREE), no, zero - 1, no, no)

    def packed(self, in_bytes: bool) -> "Mark":
        """Return the mark as the record keeps it. Levels are doubled, since `FREE` is half way
        between two."""
        return self._replace(levels=(2 * self.levels).astype(jnp.int8 if in_bytes else float))

    def unpacked(self) -> "Mark":
        return self._replace(levels=self.levels.astype(float) / 2)

    @property
    def in_force(self) -> Array:
        return jnp.where(self.is_free, FREE, self.levels)

    def differs_from(self, other: "Mark") -> Array:
        has_changed = jnp.any(self.levels != other.levels) & ~self.is_free
        return has_changed | (self.is_free != other.is_free) | (self.flipped >= 0)


def encode(parts: Array) -> Array:
    """Return the code for a step that is one of so many parts, rounded up. Whole numbers up to 64
    are exact, and larger ones are within 3%."""
    unsigned, shift = _bits_of(parts.dtype)
    bits = lax.bitcast_convert_type(parts, unsigned)
    return ((bits + unsigned.type((1 << shift) - 1)) >> shift).astype(jnp.uint16)


def end_of_step(code: Array, fraction: Array, end: Array, nudge: Array | None = None) -> Array:
    """Return where the step with this code ends. A `nudge` lengthens it by that relative amount, so
    that all the roundings in it change."""
    unsigned, shift = _bits_of(fraction.dtype)
    parts = lax.bitcast_convert_type(code.astype(unsigned) << shift, fraction.dtype)
    nudged = parts if nudge is None else parts * (1 - nudge.astype(parts.dtype))
    return jnp.where(parts > 1, fraction + (end - fraction) / nudged, end)


def _bits_of(dtype: jnp.dtype) -> tuple[jnp.dtype, int]:
    """Return the integer type as wide as a float, and how many bits to drop to leave 16 after the
    sign."""
    width = jnp.finfo(dtype).bits
    return jnp.dtype(f"uint{width}"), width - 17
