"""The method, as users name it, and the one that they get by default."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .. import _accelerate as accelerate
from .._inspect.closure import Closure
from .._inspect.dependence import band_width
from .._layout import Layout
from .._method.basis import Basis
from .._method.legendre import Legendre
from .._method.method import Method
from .._method.newton import Newton
from .._method.preconditioners import (
    Blended,
    BlendedByUser,
    BlendedOnBand,
    Preconditioner,
    Simplified,
)
from .._method.trigonometric import MOST_RADIANS, Trigonometric
from .._trees import is_traced, module_for
from . import checks

# The s of the default method, for an rtol above each of these. A higher order would take steps so
# long that they need a Jacobian.
_LOWER_ORDERS = ((3e-5, 4), (3e-8, 6))
HIGHEST_DEFAULT_S = 8

# "auto" inverts the whole sm×sm matrix up to this size. It then costs about one step's iterations.
_MAX_NEWTON_SIZE = 40
# The blended iteration contracts too slowly past this s, so Newton is worth far more.
_MAX_BLENDED_S, _MAX_NEWTON_SIZE_AT_HIGH_S = 12, 512
# Past this many components "auto" has no dense path, whose memory would be reserved even if unused.
_MAX_AUTO_DENSE = 1500
# A band is reserved too. It beats a dense matrix only if it is a small part of one.
_MAX_WIDTH, _LEAST_SIZE_PER_WIDTH = 32, 32


class Tableau(NamedTuple):
    """The Butcher tableau of a Runge-Kutta method."""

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
        frequency: ω. If given, cos ωt and sin ωt take the place of the two highest polynomials, so
            that an oscillation of that frequency is integrated exactly. It needs s ≥ 2 and a
            `Uniform` mesh, with no `Delay`, `Window`, `Event` or `dense`.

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
    frequency: Any = None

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
        if self.frequency is not None:
            frequency = checks.reals(self.frequency, "frequency", 0)
            checks.holds(checks.is_finite, "frequency must be finite, but is {}.", frequency)
            checks.integer(self.s, "With frequency, s", 2, checks.MAX_S)
            checks.one_of(self.quadrature, "With frequency, quadrature", "gauss")

    @classmethod
    def spectral(cls, s: int, **options: Any) -> "HBVM":
        """Return the paper's spectral method, with k = max(20, s + 2). `choose_s` finds s.

        >>> jhbvm.HBVM.spectral(20).k
        22
        """
        return cls(max(20, checks.integer(s, "s", 1, checks.MAX_S) + 2), s, **options)

    def tableau(self) -> Tableau:
        """Return the Butcher tableau (a, b, c) of the equivalent k-stage Runge-Kutta method.

        >>> a, b, c = jhbvm.HBVM(1, 1).tableau()
        >>> print(a, b, c)
        [[0.5]] [1.] [0.5]
        """
        if self.frequency is not None:
            raise ValueError("With frequency, the tableau depends on the step. Drop frequency.")
        tables = Legendre(self.k, self.s, self.quadrature).quadrature
        return Tableau(*map(np.array, (tables.butcher, tables.projection[0], tables.nodes)))


def check_method(
    method: HBVM | None, layout: Layout, rtol: Any = None, has_constraints: bool = False
) -> tuple[Method, Any]:
    """Return the driver's form of a method, for a state of this size, and the user's
    `linear_solve`."""
    checks.instance(method, "method", HBVM, type(None))
    if method is None:
        method = _default_method(layout, rtol, "radau" if has_constraints else "gauss")
    chosen = preconditioner_for(method.iteration, method.s, layout.size, method.linear_solve)
    if has_constraints and chosen == Preconditioner():
        chosen = Blended()  # However large it is, it cannot do without a Jacobian.
    basis, tuning = _basis_of(method), accelerate.tuning()
    checked = Method(basis, method.iteration, Newton(chosen), tuning, has_constraints)
    return checked, method.linear_solve


def _basis_of(method: HBVM) -> Basis:
    """Return the basis that the user's method asks for."""
    if method.frequency is None:
        return Legendre(method.k, method.s, method.quadrature)
    frequency = checks.reals(method.frequency, "frequency", 0)
    return Trigonometric(method.k, method.s, module_for(frequency).asarray(frequency, float))


def require_polynomials(method: Method, feature: str) -> None:
    """Refuse a `feature` that estimates errors from a step's polynomial, or reads y from it."""
    if isinstance(method.basis, Trigonometric):
        raise ValueError(
            f"frequency cannot be combined with {feature}. Without frequency, a larger s does as "
            "well."
        )


def turns_are_few(method: Method, h: Any) -> Array | bool:
    """Check that no step of length h is too long for the method's frequency. See `checks.holds`."""
    if not isinstance(method.basis, Trigonometric):
        return True
    message = f"frequency = {{}} times the step {{}} is past the limit of {MOST_RADIANS:g}. "
    return checks.holds(
        lambda frequency, h: abs(frequency * h) <= MOST_RADIANS,
        message + "Take more steps.",
        method.basis.frequency,
        h,
    )


def _default_method(layout: Layout, rtol: Any, quadrature: str) -> HBVM:
    """Return HBVM(s, s), with the s that suits the dtype and any known rtol."""
    highest = 4 if layout.dtype == np.float32 else HIGHEST_DEFAULT_S
    rtol = None if rtol is None or is_traced(rtol) else float(rtol)
    s = min([highest, *(s for least, s in _LOWER_ORDERS if rtol is not None and rtol > least)])
    return HBVM(s, s, quadrature=quadrature)


def preconditioner_for(iteration: str, s: int, size: int, linear_solve: Any) -> Preconditioner:
    """Return what a stiff step falls back on, for the iteration that was asked for and a state of
    this size."""
    if linear_solve is not None:
        return BlendedByUser()
    if iteration == "auto":
        limit = _MAX_NEWTON_SIZE if s <= _MAX_BLENDED_S else _MAX_NEWTON_SIZE_AT_HIGH_S
        if s * size <= limit:
            return Simplified()
        return Blended() if size <= _MAX_AUTO_DENSE else Preconditioner()
    if iteration == "fixed_point":
        return Preconditioner()
    is_newton = iteration == "newton"
    purpose = f'iteration="{iteration}"'
    remedy = 'Pass linear_solve, or use iteration="auto".'
    checks.dense_size(s * size if is_newton else size, purpose, remedy)
    return Simplified() if is_newton else Blended()


def suited_to(method: Method, f: Closure, size: int) -> Method:
    """Return the method with a band for its matrix if f has a narrow one, and with its accelerators
    suited to f."""
    chosen, dense = method.newton.preconditioner, None
    lacks_matrix = method.iteration == "auto" and chosen == Preconditioner()
    # A band's loops over the rows beat a dense product only where they are fused.
    may_fuse = chosen == Blended() and isinstance(method.tuning, accelerate.Accelerated)
    if (lacks_matrix or may_fuse) and not method.has_constraints:
        width = band_width(f, size)
        if width <= min(_MAX_WIDTH, size // _LEAST_SIZE_PER_WIDTH):
            method = method.with_newton(preconditioner=BlendedOnBand(width, method.tuning.native))
            dense = chosen if may_fuse else None
    return accelerate.tuned_to(method, f, size, dense)
