"""The part of Iᵅf that comes from earlier steps, at a cost that does not grow with their number.

The kernel is a mixture of exponentials, t^(α−1)/Γ(α) = (sin πα)/π ∫ λ^(−α) exp(−λt) dλ, and the
trapezoidal rule in log λ takes that to round-off with a few hundred. Each gives a *mode*,
∫ exp(−λ(t − u)) f(u) du, which a step updates from its own γ alone (Jiang et al., 2017).

Across any one step, only a few dozen of them need an exponential. The slower ones are polynomials
there, and the faster ones have forgotten its start.
"""

import functools
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from .._integrate.segment import Point
from .._method.basis import Basis
from .._method.equation import Step
from .._method.linalg import eps_of, horner, product
from .._trees import Tree, static, zeros
from .jacobi import derivatives_at_end, jacobi

# The rates run between these powers of ε, for a span of 1. The shortest step is about ε.
_SLOWEST, _FASTEST = 0.5, -1.6
# Past this λh, a mode forgets the start of a step by its end. Up to it, these nodes are enough.
_FORGETFUL, _SPARE_NODES = 40.0, 24
_SLOW, _SLOW_TERMS = 1 / 16, 9  # Below this λh, so many terms of Taylor's series are exact.


class FractionalStep(Step):
    """A step whose stages are φ + h^α ℐγ, since the past goes on moving y within it."""

    history: Array  # φ at each node.
    power: Array  # h^α

    @property
    def factor(self) -> Array:
        return self.power.astype(self.y.dtype)

    @property
    def origins(self) -> Array:
        return self.history

    @property
    def lead(self) -> Array:
        return self.history - self.y[None]

    def nudged(self, nudge: Array) -> Step:
        return self._replace(history=self.history * (1 + nudge))


class FractionalPoint(Point):
    """y = `base` + Iᵅf, where the modes hold all that is needed of the past of f."""

    base: Array  # y0, and every jump since.
    modes: Array  # A row for each exponential.
    duration: Array  # Of the whole solve, which the exponentials must span.
    order: float = static()

    @classmethod
    def at_t0(cls, point: Point, order: float, duration: Array) -> "FractionalPoint":
        y = point.y
        modes = zeros(y, len(_exponentials(order, eps_of(y))[0]))
        duration = lax.stop_gradient(jnp.where(duration > 0, duration, 1)).astype(y.dtype)
        return cls(y, point.remainder, point.peak, None, y, modes, duration, order)

    def history(self, h: Array, cs: np.ndarray) -> Array:
        """Return φ, which is what y would be without f's help, at these parts of the next step."""
        (rates, weights), h = self._exponentials, h.astype(self.y.dtype)
        x, terms = rates * h, weights[:, None] * self.modes
        first, count = _active(x, _FORGETFUL / cs.min())
        is_slow = jnp.arange(len(x)) < first
        powers = jnp.stack([jnp.where(is_slow, x, 0) ** p for p in range(_SLOW_TERMS)])
        slow = product(_taylor(cs), product(powers, jnp.where(is_slow[:, None], terms, 0)))
        x, terms = (lax.dynamic_slice_in_dim(rows, first, count) for rows in (x, terms))
        active = product(jnp.exp(-jnp.outer(cs.astype(h.dtype), x)), terms)
        recalled = self.base[None] + (slow + active)
        # The fastest modes are left out, which only the very end of the last step would miss.
        return jnp.where(h > 0, recalled, self.y[None])

    def after(self, basis: Basis, step: Step, gamma: Array) -> Self:
        y = self.history(step.h, np.ones(1))[0] + basis.increment(step.h, gamma)
        peak = lax.stop_gradient(jnp.maximum(self.peak, jnp.abs(y)))
        return self._replace(y=y, peak=peak, modes=self._modes_after(step.h.astype(y.dtype), gamma))

    def moved_to(self, y: Array) -> Self:
        return self._replace(y=y, base=self.base + (y - self.y))

    @property
    def moving(self) -> Tree:
        return super().moving._replace(base=True, modes=True, duration=None)

    @property
    def _exponentials(self) -> tuple[Array, Array]:
        """The rates and the weights of the exponentials, scaled to the duration of the solve."""
        rates, weights = (x.astype(self.y.dtype) for x in _exponentials(self.order, eps_of(self.y)))
        return rates / self.duration, weights * self.duration ** (self.order - 1)

    def _modes_after(self, h: Array, gamma: Array) -> Array:
        """Return the modes at the end of a step, which they have decayed over and taken in."""
        ages, projection, derivatives = _tables(self.order, len(gamma))
        x = (self._exponentials[0] * h)[:, None]
        # Each mode gains ∫₀¹ exp(−x(1 − c)) f dc, which is found in the way that suits its x = λh.
        weighted, (first, count) = product(projection, gamma), _active(x, _FORGETFUL)
        by_taylor = horner([*product(_taylor(ages).T, weighted)[:, None]], jnp.minimum(x, _SLOW))
        ratio = _FORGETFUL / jnp.maximum(x, _FORGETFUL)
        by_parts = ratio * horner([*product(derivatives, gamma)[:, None]], ratio)
        gain = jnp.where(x < _FORGETFUL, by_taylor, by_parts)

        active, known = (lax.dynamic_slice_in_dim(rows, first, count) for rows in (x, gain))
        by_quadrature = product(jnp.exp(-active * ages[None].astype(h.dtype)), weighted)
        known = jnp.where(active < _FORGETFUL, by_quadrature, known)
        gain = h * lax.dynamic_update_slice_in_dim(gain, known, first, 0)
        # A slow mode changes little, and exp would round that away.
        return self.modes + (jnp.expm1(-x) * self.modes + gain)


def _active(x: Array, fastest: float) -> tuple[Array, int]:
    """Return the first and the number of a run of modes that has every λh from `_SLOW` up to the
    `fastest`. x has the λh of them all."""
    count = min(len(x), math.ceil(math.log(fastest / _SLOW) / _spacing(eps_of(x))))
    return jnp.minimum(jnp.sum(x < _SLOW, dtype=int), len(x) - count), count


def _taylor(cs: np.ndarray) -> np.ndarray:
    """Return the coefficients of exp(−cx) in powers of x, with a row for each c."""
    powers = np.arange(_SLOW_TERMS)
    return (-cs[:, None]) ** powers / special.factorial(powers)


def _spacing(eps: float) -> float:
    """Return the step in log λ at which the trapezoidal rule errs by ε."""
    return -(np.pi**2) / math.log(eps)


@functools.cache
def _exponentials(order: float, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates and the weights of the exponentials that make the kernel, for a span of
    1."""
    spacing, digits = _spacing(eps), math.log(eps)
    rates = np.exp(np.arange(_SLOWEST * digits, _FASTEST * digits, spacing))
    # The slower ones are two geometric series, and one mode with the same mean stands for them all.
    total, moment = (rates[0] ** p / math.expm1(p * spacing) for p in (1 - order, 2 - order))
    scale = math.sin(np.pi * min(order, 1 - order)) / np.pi * spacing
    return np.append(moment / total, rates), scale * np.append(total, rates ** (1 - order))


@functools.cache
def _tables(order: float, s: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what it takes to find ∫₀¹ exp(−x(1 − c)) P_j(c) dc: 1 − c and the weighted P_j at
    Gauss's nodes, and the terms of integration by parts."""
    nodes, weights = special.roots_sh_legendre(_SPARE_NODES + s // 2)
    signs = -((-1 / _FORGETFUL) ** np.arange(1.0, s + 1))
    projection = weights[:, None] * jacobi(order, nodes, s)
    return 1 - nodes, projection, signs[:, None] * derivatives_at_end(order, s)
