"""The method, as users name it, and the one that they get by default."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _accelerate as accelerate
from .._layout import Layout
from .._method.coefficients import Scheme, coefficients
from .._method.method import Method
from .._method.preconditioners import Blended, Preconditioner
from .._trees import is_traced
from . import checks
from .iteration import preconditioner_for

# The s of the default method, for an rtol above each of these. A higher order would take steps so
# long that they need a Jacobian.
_LOWER_ORDERS = ((3e-5, 4), (3e-8, 6))
HIGHEST_DEFAULT_S = 8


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


def check_method(
    method: HBVM | None, layout: Layout, rtol: Any = None, has_constraints: bool = False
) -> tuple[Method, Any]:
    """The method for a state of this size, and the user's `linear_solve`."""
    checks.instance(method, "method", HBVM, type(None))
    if method is None:
        method = _default_method(layout, rtol, "radau" if has_constraints else "gauss")
    scheme = Scheme(method.k, method.s, method.quadrature)
    chosen = preconditioner_for(method.iteration, method.s, layout.size, method.linear_solve)
    if has_constraints and chosen == Preconditioner():
        chosen = Blended()  # However large it is, it cannot do without a Jacobian.
    checked = Method(scheme, method.iteration, chosen, accelerate.tuning())
    return checked._replace(has_constraints=has_constraints), method.linear_solve


def _default_method(layout: Layout, rtol: Any, quadrature: str) -> HBVM:
    highest = 4 if layout.dtype == np.float32 else HIGHEST_DEFAULT_S
    rtol = None if rtol is None or is_traced(rtol) else float(rtol)
    s = min([highest, *(s for least, s in _LOWER_ORDERS if rtol is not None and rtol > least)])
    return HBVM(s, s, quadrature=quadrature)
