"""The choice of iteration: by the size of the state, and then by the structure of f."""

from typing import Any

import jax
import numpy as np

from .._step.banded import band_width
from .._step.coefficients import Scheme
from .._step.equation import Solver
from .._step.preconditioners import Blended, BlendedByUser, BlendedOnBand, Newton, Unpreconditioned
from .._tracing import fusion
from .._tracing.closure import Closure
from . import checks
from .layout import Layout
from .method import HBVM

# "auto" inverts the whole sm×sm matrix up to this size. It then costs about one step's sweeps.
_MAX_NEWTON_SIZE = 40
# The blended iteration contracts too slowly past this s, so Newton is worth far more.
_MAX_BLENDED_S, _MAX_NEWTON_SIZE_AT_HIGH_S = 12, 512
# Past this many components "auto" has no dense path, whose memory would be reserved even if unused.
_MAX_AUTO_DENSE = 1500
# A band is reserved too. It beats a dense matrix only if it is a small part of one.
_MAX_WIDTH, _LEAST_SIZE_PER_WIDTH = 32, 32


def resolve_method(method: HBVM | None, layout: Layout) -> tuple[Solver, Any]:
    """The solver for a state of this size, and the user's `linear_solve`."""
    checks.instance(method, "method", HBVM, type(None))
    if method is None:
        method = HBVM(4, 4) if layout.dtype == np.float32 else HBVM(8, 8)
    scheme = Scheme(method.k, method.s, method.quadrature)
    solver = Solver(scheme, _preconditioner(method, layout.size), method.iteration)
    return solver, method.linear_solve


def suited_to(solver: Solver, f: Closure, size: int) -> Solver:
    """The same solver, but with a band for its matrix if f has a narrow one."""
    lacks_matrix = solver.iteration == "auto" and solver.preconditioner == Unpreconditioned()
    # Unless they are fused, as on a CPU, its loops over the rows lose to a dense product.
    has_quick_loops = fusion.is_available() and jax.default_backend() == "cpu"
    if not (lacks_matrix or (solver.preconditioner == Blended() and has_quick_loops)):
        return solver
    width = band_width(f, size)
    is_narrow = width <= min(_MAX_WIDTH, size // _LEAST_SIZE_PER_WIDTH)
    return solver._replace(preconditioner=BlendedOnBand(width)) if is_narrow else solver


def _preconditioner(method: HBVM, size: int) -> Unpreconditioned:
    if method.linear_solve is not None:
        return BlendedByUser()
    if method.iteration == "auto":
        limit = _MAX_NEWTON_SIZE if method.s <= _MAX_BLENDED_S else _MAX_NEWTON_SIZE_AT_HIGH_S
        if method.s * size <= limit:
            return Newton()
        return Blended() if size <= _MAX_AUTO_DENSE else Unpreconditioned()
    if method.iteration == "fixed_point":
        return Unpreconditioned()
    is_newton = method.iteration == "newton"
    checks.dense_size(
        method.s * size if is_newton else size,
        f'iteration="{method.iteration}"',
        'Pass linear_solve, or use iteration="auto".',
    )
    return Newton() if is_newton else Blended()
