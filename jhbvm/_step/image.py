"""The map G of a step, and the order in which a plain sweep updates the components.

When one half of y′ ignores its own half of y, as q′ = p does, a sweep updates that half first and
uses it at once for the other. That costs no more, and does the work of two sweeps.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.closure import Closure, some_columns
from .._tracing.dependence import dependence, union
from .._tracing.fusion import stored
from .linalg import fast_product, product

Sweep = Callable[[list[Array]], list[Array]]


class Sweeps(NamedTuple):
    """An iteration for γ, on an array that stands for it and whose columns are in parts."""

    first: list[Array]
    sweep: Sweep
    gamma: Callable[[list[Array]], Array]
    weight: float  # Turns the sum over a column into the size of γ.
    roundings: float  # How many roundings of that size a column changes by, once it has converged.
    is_short: bool  # Whether it is worth compiling twice, to save a loop.


def on_gamma(parts: list[Array], sweep: Sweep, is_short: bool) -> Sweeps:
    roundings = len(parts[0]) ** 0.5  # Each row brings its own.
    return Sweeps(parts, sweep, jnp.hstack, 1.0, roundings, is_short)


class Image(NamedTuple):
    """G(γ) = forcing + projection · f(y + h · integrals · γ). A step itself has no forcing."""

    projection: np.ndarray
    f: Callable[[Array], Array]
    y: Array
    h: Array
    integrals: np.ndarray
    butcher: np.ndarray  # integrals · projection
    forcing: Array
    leader: int | None  # The half to update first, if there is one.

    def __call__(self, gamma: Array) -> Array:
        return self.forcing + product(self.projection, self.f(self.stages(gamma)))

    def stages(self, gamma: Array) -> Array:
        return self.y + self.h * product(self.integrals, gamma)

    def sweeps(self, guess: Array) -> Sweeps:
        """γ ← G(γ). Unless k is far above s, γ is kept as the slopes that it is projected from, so
        that one product with the Butcher matrix does for two."""
        s, k = self.projection.shape
        if k > 2 * s:
            sweep = self._sweep(self.y, self.integrals, self._project)
            return on_gamma(self._split(guess), sweep, is_short=True)
        start = self.stages(jnp.broadcast_to(self.forcing, guess.shape))
        return Sweeps(
            first=self._split(product(np.linalg.pinv(self.projection), guess - self.forcing)),
            sweep=self._sweep(start, self.butcher, lambda _, slopes: slopes),
            gamma=lambda parts: self.forcing + product(self.projection, jnp.hstack(parts)),
            weight=float(np.mean(np.abs(self.projection[0]))),
            roundings=1.0,
            is_short=True,
        )

    def _sweep(
        self, start: Array, matrix: np.ndarray, finish: Callable[[int, Array], Array]
    ) -> Sweep:
        """x ← finish(f(start + h · matrix · x)), part by part. Most of the time goes here."""
        order = [0] if self.leader is None else [self.leader, 1 - self.leader]
        starts = self._split(start)
        width = starts[0].shape[1]

        def stages_of(i: int, part: Array) -> Array:
            return starts[i] + self.h * fast_product(matrix, part)

        def update(i: int, *stages: Array) -> Array:
            columns = slice(i * width, (i + 1) * width)
            return finish(i, some_columns(self.f, jnp.hstack(stages), columns))

        def sweep(parts: list[Array]) -> list[Array]:
            parts, stages = list(parts), {}
            for i, other in zip(order, order[::-1], strict=True):
                keep = stored if width > 1 else operator.call  # f may read a column many times.
                stages[other] = keep(functools.partial(stages_of, other), parts[other])
                # A leader's own stages only fill their place.
                known = [stages.get(j, stages[other]) for j in range(len(parts))]
                parts[i] = stored(functools.partial(update, i), *known)
            return parts

        return sweep

    def _project(self, i: int, slopes: Array) -> Array:
        return self._split(self.forcing)[i] + fast_product(self.projection, slopes)

    def _split(self, x: Array) -> list[Array]:
        return [x] if self.leader is None else jnp.split(x, 2, axis=1)


def leading_half(f: Closure, size: int) -> int | None:
    """For f(t, y, z): a half of the result that cannot depend on the same half of y."""
    if size % 2:
        return None
    (masks,) = dependence(f, 0, np.repeat([1, 2], size // 2))
    return next(
        (i for i, half in enumerate(np.split(masks, 2)) if not union([half]) >> i & 1), None
    )
