"""The paper's three problems, y′ = J(∇H(y) + α∇H(z))."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jhbvm

# The period of Problem 3's orbit at α = 0. The paper's steps are fractions of it.
T = 3.131990057003955


class Problem(NamedTuple):
    H: Any
    alpha: float
    y0: list[float]
    period: float = 1.0

    @property
    def f(self) -> Any:
        return jhbvm.hamiltonian_field(self.H)

    @property
    def args(self) -> dict[str, float]:
        return {"alpha": self.alpha}

    def solve(self, t1: float, method: jhbvm.HBVM, steps: int, **options: Any) -> jhbvm.Solution:
        """With `steps` equal steps in each period."""
        options = {"memory": jhbvm.Floor(self.period), "mesh": jhbvm.Uniform(steps), **options}
        return jhbvm.solve(self.f, self.y0, t1, self.args, method=method, **options)

    def energy(self, sol: jhbvm.Solution) -> np.ndarray:
        return np.asarray(self.H(sol.ys[:, 0], sol.ys[:, 1], None))


def _quartic(q: jax.Array, p: jax.Array, args: Any) -> jax.Array:
    return (q**4 + p**4) / 4


def _pendulum(q: jax.Array, p: jax.Array, args: Any) -> jax.Array:
    return p**2 / 2 - jnp.cos(q)


def _cassini(q: jax.Array, p: jax.Array, args: Any) -> jax.Array:
    return (q**2 + p**2) ** 2 - 10 * (q**2 - p**2)


PROBLEM_1 = Problem(_quartic, 0.01, [2**0.5, 0.0])
PROBLEM_2 = Problem(_pendulum, -1e-5, [0.0, 1.99999])
PROBLEM_3 = Problem(_cassini, 1e-5, [0.0, 1e-6], period=0.31 * T)
