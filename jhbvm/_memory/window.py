"""`Window`: z(t) = ∫₀^τ K(u) y(t − u) du, as a delay with some running integrals.

With K a sum of waves, z is made of the *moments* ∫ exp(−iωs) y(s) ds over the window. As that
slides, a step adds to them the integral of its own polynomial, and takes away that of the stored
ones, τ earlier. So they are hidden components of the state, and share its error control and all
its derivatives. At each sample they are replaced by those of the last period alone, which were
summed with nothing taken away, so no error outlives the window.

The kernel's sum of waves is a Fourier extension (Huybrechs, 2010). The kernel need not be periodic,
so the frequencies are closer than those of a Fourier series. Many sums then fit it to round-off,
and least squares picks one that is small and smooth past both ends.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from .._integrate.tolerance import Tolerance
from .._method.legendre import Legendre
from .._method.linalg import eps_of, horner, product, tiny_of
from .._method.method import Method
from .._trees import Tree, static
from .clock import Interval
from .delay import Delayed, StoredSteps
from .protocol import Trace

# For the history. A jump in it cannot hide from nodes that include both ends of each panel.
_PANEL, _LEAST_PANELS = Legendre(17, 16, "lobatto"), 32
# No wave counts as less than this part of the kernel. That keeps its moment accurate at the end of
# each step, for a derivative or a continued solve that needs it.
_LEAST_AMPLITUDE = 1e-9

# The terms of the cosine and the sine in turn, which are exact up to this angle.
_TAYLOR, _SMALL_ANGLE = [(-1) ** (n // 2) / math.factorial(n) for n in range(15)], 0.5
_POINTS_PER_MODE = 6
_HIGHEST, _CROWDING = 4.0, 1.3  # The frequencies reach this many times their number.
_SMOOTHNESS = 3  # A high frequency is penalised by this power of itself.


class Moments(NamedTuple):
    """The components that a window hides in the state. Times count from its latest sample, and a
    complex number is a pair on the leading axis."""

    elapsed: Array
    recent: Array  # The moments of y since that sample.
    whole: Array  # The moments of y over the whole window.

    @staticmethod
    def size(modes: int, components: int) -> int:
        return 1 + 4 * modes * components

    def flat(self) -> Array:
        return jnp.concatenate([x.ravel() for x in self])


class Windowed(Delayed):
    """A delay whose z is made from its moments."""

    tau: Any = None
    kernel: Any = None  # The user's function at first, and after `start` a `Series` in u.
    modes: int = static(default=1)
    first: int = static(default=0)  # Where its moments begin in the state.

    def traced(self, trace: Trace) -> Self:
        return super().traced(trace)._replace(kernel=trace(self.kernel, "kernel", "t"))

    def start(self, method: Method, first: Interval, y0: Array) -> tuple[Self, StoredSteps]:
        new, held = super().start(method, first, y0)
        # The series goes on past τ, so it need not move with that.
        scale = lax.stop_gradient(jnp.asarray(self.tau, y0.dtype))

        def kernel(x: Array) -> Array:
            value = self.kernel(scale * x)
            if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
                raise TypeError("kernel must be real. Use one Window for each of its two parts.")
            return self.layout.flatten_scales(value, "The result of kernel")[: held.z.size]

        series = series_of(kernel, self.modes, held.z) if self.kernel else Series.of_one(held.z)
        return new._replace(kernel=series._replace(frequencies=series.frequencies / scale)), held

    def describe(self, method: Method) -> str:
        return f"Window, modes={self.modes} and s={method.basis.s}"

    def seen(self, z: Tree, y: Array) -> Tree:
        moments = self._moments(y)
        by_age = _turned(moments.whole, self._wave(moments.elapsed))
        return self.layout.unflatten(jnp.sum(self.kernel.amplitudes * by_age, axis=(0, 1)))

    def hidden_rates(self, delayed: Tree, y: Array) -> Array:
        """Return the slopes of the moments, given y(t − τ)."""
        elapsed, size = self._moments(y).elapsed, self.layout.shown
        # Waves are much of the cost, so this shares the one that `seen` needs.
        cosine, sine = self._wave(elapsed)
        now = jnp.stack([cosine, -sine])[:, :, None]
        then = _turned(now, self._wave(jnp.asarray(self.tau, y.dtype)))
        entering = now * y[None, None, :size]
        leaving = then * self.layout.flatten(delayed, "z")[None, None, :size]
        return Moments(jnp.ones_like(elapsed), entering, entering - leaving).flat()

    def restarted(self, y: Array) -> Array:
        """Return the state just after a sample, with the moments of the last period alone."""
        elapsed, recent, _ = self._moments(y)
        whole = _turned(recent, self._wave(elapsed))
        return self.among(y, Moments(jnp.zeros_like(elapsed), jnp.zeros_like(recent), whole))

    def of_history(self, held: StoredSteps) -> tuple[Moments, Array]:
        """Return the moments just before the first sample, and how much of the history they fail to
        resolve."""
        rule, panels, dtype = _PANEL.quadrature, max(_LEAST_PANELS, self.modes), held.z.dtype
        # The history may be anything at t0 itself.
        nodes = (np.arange(panels)[:, None] + rule.nodes) / panels * (1 - 4 * eps_of(held.z))
        times = self.tau * jnp.asarray(nodes, float)
        ys = jax.vmap(jax.vmap(self.history, (0, None)), (0, None))(times, held.z)
        waves = jax.vmap(jax.vmap(self._wave))(-times.astype(dtype))
        tau, projection = jnp.asarray(self.tau, dtype), rule.projection.astype(dtype)
        total = jnp.einsum("k,pkaj,pkm->ajm", projection[0], waves, ys, precision="highest")
        terms = jnp.abs(jnp.einsum("sk,pkm->spm", projection, ys, precision="highest")).sum(axis=1)
        misfit = jnp.max((terms[-1] + terms[-2]) / (terms.sum(axis=0) + tiny_of(ys)))
        return Moments(tau, tau / panels * total, tau / panels * total), misfit

    def tolerated(self, tolerance: Tolerance) -> Moments:
        """Return the absolute error that is allowed in each moment. It is that of y, unless the
        moment counts for little in z."""
        tau, amplitudes = lax.stop_gradient((self.tau, self.kernel.amplitudes))
        tau, sizes = jnp.asarray(tau, amplitudes.dtype), jnp.abs(amplitudes).sum(axis=0)
        shares = sizes / (sizes.max(axis=0, keepdims=True) + tiny_of(sizes))
        atol = tau * tolerance.atol[None, : self.layout.shown] / (shares + _LEAST_AMPLITUDE)
        return Moments(tau * tolerance.rtol, *[jnp.stack([atol, atol])] * 2)

    def among(self, y: Array, moments: Moments) -> Array:
        return lax.dynamic_update_slice(y, moments.flat(), (self.first,))

    def _moments(self, y: Array) -> Moments:
        own = y[self.first : self.first + Moments.size(self.modes, self.layout.shown)]
        return Moments(own[0], *own[1:].reshape(2, 2, self.modes, -1))

    def _wave(self, t: Array) -> Array:
        """Return exp(iωt) for each frequency, for |t| up to τ."""
        if self.modes == 1:  # With no kernel, the only frequency is 0.
            return jnp.array([[1], [0]], t.dtype)
        return _on_circle(self.kernel.frequencies * t, largest=_HIGHEST * self.modes)


def _on_circle(angles: Array, largest: float) -> Array:
    """Return the cosines and sines of angles up to the `largest`, by scaling and squaring. That
    errs by about the rounding of the angles, and unlike XLA's sine it is vectorised."""
    doublings = math.ceil(math.log2(largest / _SMALL_ANGLE))
    small = angles * 2.0**-doublings

    # The pair is exp(iθ) − 1, since adding the 1 would round away the digits of a small angle.
    def doubled(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        real, imaginary = pair
        return real * (2 + real) - imaginary**2, 2 * imaginary * (1 + real)

    first = small**2 * horner(_TAYLOR[2::2], small**2), small * horner(_TAYLOR[1::2], small**2)
    real, imaginary = lax.fori_loop(0, doublings, doubled, first)
    return jnp.stack([1 + real, imaginary])


def _turned(moments: Array, wave: Array) -> Array:
    (real, imaginary), (cosine, sine) = moments, wave[:, :, None]
    return jnp.stack([cosine * real - sine * imaginary, sine * real + cosine * imaginary])


class Series(NamedTuple):
    """A kernel as a sum of cosines and sines."""

    frequencies: Array
    amplitudes: Array  # For the cosines and the sines, each frequency, and each component of y.
    misfit: Array  # The largest relative error in the mean, among the components.

    @classmethod
    def of_one(cls, y: Array) -> "Series":
        amplitudes = jnp.stack([jnp.ones_like(y), jnp.zeros_like(y)])[:, None]
        return cls(jnp.zeros(1, y.dtype), amplitudes, jnp.zeros((), y.dtype))


def series_of(kernel: Callable[[Array], Array], modes: int, y: Array) -> Series:
    """Fit a series to a kernel on [0, 1], which gives a number for each component of y."""
    frequencies, points, weights, waves, left, right = _least_squares(modes, eps_of(y))
    values = jax.vmap(kernel)(jnp.asarray(points, y.dtype))
    # One factor at a time: their product has entries of 1/ε, which would swamp the fit.
    amplitudes = product(right, product(left, values))
    error, size = (product(weights, abs(x)) for x in (product(waves, amplitudes) - values, values))
    misfit = jnp.max(error / (size + tiny_of(size)))
    return Series(jnp.asarray(frequencies, y.dtype), amplitudes.reshape(2, modes, -1), misfit)


@functools.cache
def _least_squares(modes: int, eps: float) -> tuple[np.ndarray, ...]:
    """Return the frequencies, the points, their weights, the waves there, and two factors of the
    pseudo-inverse."""
    frequencies = _HIGHEST * modes * ((np.arange(modes) + 0.5) / modes) ** _CROWDING
    points, weights = special.roots_sh_legendre(_POINTS_PER_MODE * modes)
    angles = np.outer(points, frequencies)
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    rows, columns = np.sqrt(weights), np.tile((1 + frequencies / _HIGHEST) ** -_SMOOTHNESS, 2)
    u, sigma, vt = np.linalg.svd(rows[:, None] * waves * columns, full_matrices=False)
    kept = sigma > min(4 * eps, eps**0.95) * sigma[0]
    left, right = u[:, kept].T * rows, columns[:, None] * vt[kept].T / sigma[kept]
    return frequencies, points, weights[None], waves, left, right
