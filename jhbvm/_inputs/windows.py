"""The hidden part of the state that each `Window` needs: its first value, and its tolerance."""

import jax.numpy as jnp
from jax import Array

from .._driver.records import Problem
from .._integrate.adaptive import AdaptiveMesh
from .._integrate.mesh import Mesh
from .._integrate.tolerance import Borrowed, Tolerance
from .._memory.protocol import Held
from .._memory.window import Moments, Windowed
from .._method.linalg import eps_of
from .mesh import tolerance_of

_ROUNDING_OF_FIT = 256  # In ε.


def with_moments(
    problem: Problem, mesh: Mesh, held: tuple[Held, ...], y: Array
) -> tuple[Mesh, Array, Array]:
    """The mesh, y0, and whether a kernel or a history is too rough for the tolerance."""
    rtol = jnp.maximum(tolerance_of(mesh, y.dtype).rtol, _ROUNDING_OF_FIT * eps_of(y))
    is_rough = jnp.asarray(False)
    for window, own in problem.memory.each(held):
        if not isinstance(window, Windowed):
            continue
        moments, misfit = window.of_history(own)
        y = window.among(y, moments)
        is_rough |= jnp.maximum(misfit, window.kernel.misfit) > rtol
        if isinstance(mesh, AdaptiveMesh):
            mesh = _with_tolerance_of(window, mesh, y)
    return mesh, y, is_rough


def _with_tolerance_of(window: Windowed, mesh: AdaptiveMesh, y: Array) -> AdaptiveMesh:
    if (atol := mesh.tolerance.atol) is not None:
        atol = window.among(atol, window.tolerated(mesh.tolerance))
        return mesh._replace(tolerance=mesh.tolerance._replace(atol=atol))
    weights = window.tolerated(Tolerance(jnp.zeros((), y.dtype), jnp.ones_like(y)))
    own = jnp.broadcast_to(jnp.arange(window.layout.shown), weights.whole.shape)
    sources = Moments(jnp.zeros((), int), own, own)
    old = mesh.borrowed or Borrowed(jnp.zeros(y.shape, int), jnp.zeros_like(y))
    return mesh._replace(borrowed=Borrowed(*map(window.among, old, (sources, weights))))
