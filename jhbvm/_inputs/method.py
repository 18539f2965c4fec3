"""How a step is taken: the method, and the iteration that suits the size and structure of f."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _accelerate as accelerate
from .._inspect.closure import Closure
from .._inspect.dependence import band_width
from .._layout import Layout
from .._method.coefficients import Scheme, coefficients
from .._method.method import Method
from .._method.preconditioners import Blended, BlendedByUser, BlendedOnBand, Newton, Preconditioner
from . import checks

# "auto" inverts the whole sm×sm matrix up to this size. It then costs about one step's iterations.
_MAX_NEWTON_SIZE = 40
# The blended iteration contracts too slowly past this s, so Newton is worth far more.
_MAX_BLENDED_S, _MAX_NEWTON_SIZE_AT_HIGH_S = 12, 512
# Past this many components "auto" has no dense path, whose memory would be reserved even if unused.
_MAX_AUTO_DENSE = 1500
# A band is reserved too. It beats a dense matrix only if it is a small part of one.
_MAX_WIDTH, _LEAST_SIZE_PER_WIDTH = 32, 32


class Tableau(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray


@dataclasses.dataclass(frozen=True)
class HBVM:
    """The Hamiltonian Boundary Value Method with k nodes and s coefficients, of order 2s.

    It conserves a polynomial Hamiltonian of degree up to 2k/s. HBVM(s, s) is Gauss collocation.

    Args:
        k: The number of quadrature nodes, at least s.
        s: The number of Legendre coefficients, from 1 to 64.
        iteration: "fixed_point", "newton", "blended", or "auto", which pays for a Jacobian only
            on steps that need one.
        quadrature: "gauss", or "radau" for very stiff problems, with k = s and order 2s − 1.
        linear_solve: `linear_solve(t, y, z, args, c, v)` returns (I − c ∂f/∂y)⁻¹v, for the blended
            iteration on large systems. It must be linear in v and transposable.

    >>> method = jhbvm.HBVM(4, 2)
    >>> print(f"{jhbvm.solve(lambda t, y, z, args: -y, 1.0, 1.0, method=method).y1:.8f}")
    0.36787944
    """

    k: int
    s: int
    _: dataclasses.KW_ONLY
    iteration: str = "auto"
    quadrature: str = "gauss"
    linear_solve: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", checks.integer(self.s, "s", 1, checks.MAX_S))
        object.__setattr__(self, "k", checks.integer(self.k, "k", 1, checks.MAX_K))
        checks.one_of(self.iteration, "iteration", "auto", "fixed_point", "newton", "blended")
        checks.one_of(self.quadrature, "quadrature", "gauss", "radau")
        if self.k < self.s:
            raise ValueError(f"k must be at least s, but k = {self.k} and s = {self.s}. Raise k.")
        if self.quadrature == "radau" and self.k != self.s:
            raise ValueError(f'quadrature="radau" needs k = s, but k = {self.k} and s = {self.s}.')
        if self.linear_solve is not None:
            checks.function(self.linear_solve, "linear_solve", "t, y, z, args, c, v")
            checks.one_of(self.iteration, "With linear_solve, iteration", "auto", "blended")

    @classmethod
    def spectral(cls, s: int, **options: Any) -> "HBVM":
        """The paper's spectral method, with k = max(20, s + 2). `choose_s` finds s.

        >>> jhbvm.HBVM.spectral(20).k
        22
        """
        return cls(max(20, checks.integer(s, "s", 1, checks.MAX_S) + 2), s, **options)

    def tableau(self) -> Tableau:
        """The Butcher tableau (a, b, c) of the equivalent k-stage Runge-Kutta method.

        >>> a, b, c = jhbvm.HBVM(1, 1).tableau()
        >>> print(a, b, c)
        [[0.5]] [1.] [0.5]
        """
        rule = coefficients(Scheme(self.k, self.s, self.quadrature))
        return Tableau(rule.butcher.copy(), rule.projection[0].copy(), rule.nodes.copy())


def check_method(method: HBVM | None, layout: Layout) -> tuple[Method, Any]:
    """The method for a state of this size, and the user's `linear_solve`."""
    checks.instance(method, "method", HBVM, type(None))
    if method is None:
        method = HBVM(4, 4) if layout.dtype == np.float32 else HBVM(8, 8)
    scheme = Scheme(method.k, method.s, method.quadrature)
    chosen = _preconditioner(method, layout.size)
    return Method(scheme, method.iteration, chosen, accelerate.tuning()), method.linear_solve


def suited_to(method: Method, f: Closure, size: int) -> Method:
    """The same method, but with a band for its matrix if f has a narrow one."""
    chosen, dense = method.preconditioner, None
    lacks_matrix = method.iteration == "auto" and chosen == Preconditioner()
    # A band's loops over the rows beat a dense product only where they are fused.
    may_fuse = chosen == Blended() and isinstance(method.tuning, accelerate.Accelerated)
    if lacks_matrix or may_fuse:
        width = band_width(f, size)
        if width <= min(_MAX_WIDTH, size // _LEAST_SIZE_PER_WIDTH):
            method = method._replace(preconditioner=BlendedOnBand(width, method.tuning.native))
            dense = chosen if may_fuse else None
    return accelerate.tuned_to(method, f, size, dense)


def _preconditioner(method: HBVM, size: int) -> Preconditioner:
    if method.linear_solve is not None:
        return BlendedByUser()
    if method.iteration == "auto":
        limit = _MAX_NEWTON_SIZE if method.s <= _MAX_BLENDED_S else _MAX_NEWTON_SIZE_AT_HIGH_S
        if method.s * size <= limit:
            return Newton()
        return Blended() if size <= _MAX_AUTO_DENSE else Preconditioner()
    if method.iteration == "fixed_point":
        return Preconditioner()
    is_newton = method.iteration == "newton"
    purpose = f'iteration="{method.iteration}"'
    remedy = 'Pass linear_solve, or use iteration="auto".'
    checks.dense_size(method.s * size if is_newton else size, purpose, remedy)
    return Newton() if is_newton else Blended()
