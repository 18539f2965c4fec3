"""A basis: the s functions P_j on [0, 1] in which a step expands y′.

The equation of a step is the same for every basis, and only its tables differ. A new basis is a
subclass of `Basis` in a file of its own, as `legendre.py` and `trigonometric.py` are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._trees import Numbers, Record, static
from .linalg import right_inverse


class Tables(NamedTuple):
    """The constants of HBVM(k,s), in the notation of the paper's §5. They are traced if they
    depend on the length of the step."""

    nodes: Numbers  # c, the k nodes of the quadrature.
    integrals: Numbers  # ℐ = [∫₀^cᵢ P_j], k×s.
    projection: Numbers  # 𝒫ᵀΩ, s×k, which takes the slopes at the nodes to γ.
    values: Numbers  # A right inverse of the projection, k×s.
    butcher: Numbers  # ℐ𝒫ᵀΩ, k×k.
    middle: Numbers  # The integrals of the P_j up to the middle of the step.
    x: Numbers  # X = 𝒫ᵀΩℐ, s×s.
    rho: Numbers  # ρ = min |eig X|, the parameter of the blended iteration.
    blend: Numbers  # ρX⁻¹.
    radius: Numbers  # max |eig X|. Fixed-point iteration contracts by h‖J‖ times this.

    @classmethod
    def of(cls, nodes: Any, integrals: Any, projection: Any, butcher: Any, middle: Any) -> "Tables":
        """Work out the other tables from these, which must be NumPy arrays."""
        x = projection @ integrals
        moduli = np.abs(np.linalg.eigvals(x))
        return cls(
            nodes=nodes,
            integrals=integrals,
            projection=projection,
            values=np.linalg.pinv(projection),
            butcher=butcher,
            middle=middle,
            x=x,
            rho=moduli.min(),
            blend=moduli.min() * np.linalg.inv(x),
            radius=moduli.max(),
        )

    def for_adjoint(self) -> "Tables":
        """Return the tables of the adjoint equation, in which ℐ and 𝒫ᵀΩ trade places."""
        projection = self.integrals.T
        invert: Any = right_inverse if isinstance(projection, Array) else np.linalg.pinv
        return self._replace(
            integrals=self.projection.T,
            projection=projection,
            values=invert(projection),
            butcher=self.butcher.T,
            x=self.x.T,
            blend=self.blend.T,
        )


class Basis(Record):
    """The functions that y′ is expanded in, with the quadrature that finds their coefficients γ."""

    k: int = static()  # The number of nodes.
    s: int = static()  # The number of functions.

    def tables(self, h: Array) -> Tables:
        """Return the tables for a step of length h."""
        raise NotImplementedError

    def increment(self, h: Array, gamma: Array) -> Array:
        """Return what a step with these coefficients adds to y."""
        raise NotImplementedError

    def polynomial(self, h: Array, gamma: Array, lead: Array | None) -> Array:
        """Return y′ along the step in Legendre's polynomials, the form in which steps are searched
        and stored. If the past adds to y within the step, `lead` has what it adds at each node."""
        raise NotImplementedError

    @property
    def quadrature(self) -> Tables:
        """The tables whose nodes and first row of weights integrate a function over a step."""
        raise NotImplementedError

    def guide(self, gamma: Array, is_stiff: Array) -> Array:
        """Return the leading coefficients of a step, from which those of the next are guessed.
        After a stiff step they are zero, since its y′ may swing from one sign to the other."""
        return jnp.where(is_stiff, 0, gamma[:1])

    def with_nodes_in_multiples_of(self, count: int) -> "Basis":
        """Return an equivalent basis with spare nodes to fill a CPU's vectors, if there is one."""
        return self
