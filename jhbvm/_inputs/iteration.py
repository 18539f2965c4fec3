"""What a stiff step falls back on: the iteration that suits the size and structure of f."""

from typing import Any

from .. import _accelerate as accelerate
from .._inspect.closure import Closure
from .._inspect.dependence import band_width
from .._method.method import Method
from .._method.preconditioners import (
    Blended,
    BlendedByUser,
    BlendedOnBand,
    Preconditioner,
    Simplified,
)
from . import checks

# "auto" inverts the whole sm×sm matrix up to this size. It then costs about one step's iterations.
_MAX_NEWTON_SIZE = 40
# The blended iteration contracts too slowly past this s, so Newton is worth far more.
_MAX_BLENDED_S, _MAX_NEWTON_SIZE_AT_HIGH_S = 12, 512
# Past this many components "auto" has no dense path, whose memory would be reserved even if unused.
_MAX_AUTO_DENSE = 1500
# A band is reserved too. It beats a dense matrix only if it is a small part of one.
_MAX_WIDTH, _LEAST_SIZE_PER_WIDTH = 32, 32


def preconditioner_for(iteration: str, s: int, size: int, linear_solve: Any) -> Preconditioner:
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
    """The same method, but with a band for its matrix if f has a narrow one."""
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
