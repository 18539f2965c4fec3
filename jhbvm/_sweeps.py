"""The map G of a step, and the order in which a plain sweep updates the components.

When one half of y′ ignores its own half of y, as q′ = p does, a sweep updates that half first and
uses it at once for the other. That costs no more, and does the work of two sweeps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._tracing.closure import Closure, some_columns
from ._tracing.dependence import dependence, union

_ALL = slice(None)


class Image(NamedTuple):
    """G(γ) = project(f(stages(γ))). Only f mixes components, so the others take any columns."""

    stages: Callable[[Array, slice], Array]
    f: Callable[[Array], Array]
    project: Callable[[Array, slice], Array]
    leader: int | None  # The half to update first, if there is one.

    def __call__(self, gamma: Array) -> Array:
        return self.project(self.f(self._stages(gamma, _ALL)), _ALL)

    def split(self, gamma: Array) -> list[Array]:
        return [gamma] if self.leader is None else jnp.split(gamma, 2, axis=1)

    def sweep(self, parts: list[Array]) -> list[Array]:
        if self.leader is None:
            return [self(parts[0])]
        parts, half = list(parts), parts[0].shape[1]
        columns = [slice(None, half), slice(half, None)]
        order = (self.leader, 1 - self.leader)
        stages = [self._stages(parts[order[1]], columns[order[1]])] * 2  # One only fills a place.
        for i in order:
            parts[i] = self.project(some_columns(self.f, jnp.hstack(stages), columns[i]), columns[i])
            stages[i] = self._stages(parts[i], columns[i])
        return parts

    def _stages(self, gamma: Array, columns: slice) -> Array:
        # Merged with f, the product would lose its vector instructions.
        return lax.optimization_barrier(self.stages(gamma, columns))


def leading_half(f: Closure, size: int) -> int | None:
    """For f(t, y, z): a half of the result that cannot depend on the same half of y."""
    if size % 2:
        return None
    (masks,) = dependence(f, 0, np.repeat([1, 2], size // 2))
    return next((i for i, half in enumerate(np.split(masks, 2)) if not union([half]) >> i & 1), None)
