"""The choice of iteration: by the size of the state, and then by the structure of f."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .. import _accelerate as accelerate
from .._inspect.closure import Closure
from .._inspect.dependence import band_width
from .._layout import Layout
from .._method.coefficients import Scheme
from .._method.method import Method
from .._method.preconditioners import Blended, BlendedByUser, BlendedOnBand, Newton, Preconditioner
from . import checks
from .method import HBVM

# "auto" inverts the whole sm×sm matrix up to this size. It then costs about one step's iterations.
_MAX_NEWTON_SIZE = 40
# The blended iteration contracts too slowly past this s, so Newton is worth far more.
_MAX_BLENDED_S, _MAX_NEWTON_SIZE_AT_HIGH_S = 12, 512
# Past this many components "auto" has no dense path, whose memory would be reserved even if unused.
_MAX_AUTO_DENSE = 1500
# A band is reserved too. It beats a dense matrix only if it is a small part of one.
_MAX_WIDTH, _LEAST_SIZE_PER_WIDTH = 32, 32


def check_method(method: HBVM | None, layout: Layout) -> tuple[Method, Any]:
    """The method for a state of this size, and the user's `linear_solve`."""
    checks.instance(method, "method", HBVM, type(None))
    if method is None:
        method = HBVM(4, 4) if layout.dtype == np.float32 else HBVM(8, 8)
    checked = Method(
        scheme=Scheme(method.k, method.s, method.quadrature),
        iteration=method.iteration,
        preconditioner=_preconditioner(method, layout.size),
        tuning=accelerate.tuning(),
    )
    return checked, method.linear_solve


def suited_to(method: Method, f: Closure, size: int) -> Method:
    """The same method, but with a band for its matrix if f has a narrow one."""
    method, chosen = accelerate.tuned_to(method, f, size), method.preconditioner
    lacks_matrix = method.iteration == "auto" and chosen == Preconditioner()
    # Unless they are fused, as on a CPU, a band's loops over the rows lose to a dense product.
    is_fused = isinstance(method.tuning, accelerate.Accelerated) and jax.default_backend() == "cpu"
    if not (lacks_matrix or (chosen == Blended() and is_fused)):
        return method
    width = band_width(f, size)
    if width > min(_MAX_WIDTH, size // _LEAST_SIZE_PER_WIDTH):
        return method
    return dataclasses.replace(method, preconditioner=BlendedOnBand(width, method.tuning.native))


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
    checks.dense_size(
        method.s * size if is_newton else size,
        f'iteration="{method.iteration}"',
        'Pass linear_solve, or use iteration="auto".',
    )
    return Newton() if is_newton else Blended()
