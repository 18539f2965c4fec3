"""The map G of a step, and the order in which a plain sweep updates the components.

When one half of y′ ignores its own half of y, as q′ = p does, a sweep updates that half first and
uses it at once for the other. That costs no more, and does the work of two sweeps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.closure import Closure, some_columns
from .._tracing.dependence import dependence, union
from .linalg import fast_product, product


class Image(NamedTuple):
    """G(γ) = forcing + projection · f(y + h · integrals · γ). A step itself has no forcing."""

    projection: np.ndarray
    f: Callable[[Array], Array]
    y: Array
    h: Array
    integrals: np.ndarray
    forcing: Array
    leader: int | None  # The half to update first, if there is one.

    def __call__(self, gamma: Array) -> Array:
        return self.forcing + product(self.projection, self.f(self.stages(gamma)))

    def stages(self, gamma: Array) -> Array:
        return self.y + self.h * product(self.integrals, gamma)

    def split(self, gamma: Array) -> list[Array]:
        return [gamma] if self.leader is None else jnp.split(gamma, 2, axis=1)

    def sweep(self, parts: list[Array]) -> list[Array]:
        """G, on each part of a split γ in turn. A solve spends most of its time here."""
        parts, width = list(parts), parts[0].shape[1]
        ys, forcings = self.split(self.y), self.split(self.forcing)

        def stages_of(i: int) -> Array:
            # Merged with f, the product would lose its vector instructions.
            return lax.optimization_barrier(ys[i] + self.h * fast_product(self.integrals, parts[i]))

        order = [0] if self.leader is None else [self.leader, 1 - self.leader]
        for i, other in zip(order, order[::-1], strict=True):
            if i == order[0]:  # A leader's own stages only fill their place.
                stages = [stages_of(other)] * len(parts)
            else:
                stages[other] = stages_of(other)
            slopes = some_columns(self.f, jnp.hstack(stages), slice(i * width, (i + 1) * width))
            parts[i] = forcings[i] + fast_product(self.projection, slopes)
        return parts


def leading_half(f: Closure, size: int) -> int | None:
    """For f(t, y, z): a half of the result that cannot depend on the same half of y."""
    if size % 2:
        return None
    (masks,) = dependence(f, 0, np.repeat([1, 2], size // 2))
    return next(
        (i for i, half in enumerate(np.split(masks, 2)) if not union([half]) >> i & 1), None
    )
