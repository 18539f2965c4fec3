"""Where steps fall, and how much room a derivative keeps for its record of them."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._driver.records import Solver
from .._integrate.adaptive import AdaptiveMesh, Budget
from .._integrate.mesh import Mesh
from .._integrate.tolerance import Tolerance
from .._integrate.uniform import UniformMesh
from .._layout import Layout, as_arrays
from .._method.linalg import eps_of, eps_of_time
from .._trees import Tree, is_traced, merge
from . import checks
from .times import Schedule

AnyMesh = TypeVar("AnyMesh", bound=Mesh)

_DEFAULT_TOLERANCES: dict[str, Any] = {"float64": (1e-9, 1e-12), "float32": (1e-5, 1e-7)}
_LEAST_RTOL = 4  # In ε. Rounding alone makes an error of about this.
_LEAST_STEP = 32  # In ε of the period. Mesh points closer than this cannot be told apart.
# A derivative reserves two bytes for each step that it may take. A `max_steps` that was raised just
# to be safe reserves no more than this many steps in all.
_MOST_RECORDED = 2**26
_LEAST_BETWEEN_CUTS = 512
# With no `max_steps`, a solve may take this many attempts in all, spread over its span, and run
# ahead of that pace by the usual number. One that could never finish thus fails at once.
_MOST_STEPS, USUAL_STEPS = 2**24, 4096

# In steps. A scan copies the record of each segment, so several get less in all than one does.
_FOR_ONE_SEGMENT, _FOR_SEVERAL, _FOR_A_BATCH = 2**18, 2**16, 2**21


@dataclasses.dataclass(frozen=True)
class Uniform:
    """`steps` equal steps in each period, with no error control.

    A partial last period keeps the step size, and only its last step is cut short.

    >>> sol = jhbvm.solve(lambda t, y, z, args: -z, 1.0, 0.6, mesh=jhbvm.Uniform(4), save="steps")
    >>> print(sol.ts)
    [0.   0.25 0.5  0.6 ]
    """

    steps: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checks.integer(self.steps, "steps", 1))


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """Steps chosen by error control, landing on every sample.

    Args:
        rtol: The relative tolerance. By default 1e-9, or 1e-5 in float32.
        atol: The absolute tolerance, one number or shaped like y0. By default each component
            has its own, in proportion to the size that it has had, so that no units matter.
        max_steps: The most steps, accepted or rejected, from one sample or event to the next.
            By default any number, so long as they make progress.
        dt_max: The longest step, so that none passes over a pulse that a callback hides.

    >>> sol = jhbvm.solve(lambda t, y, z, args: -y, 1.0, 1.0, mesh=jhbvm.Adaptive(rtol=1e-12))
    >>> print(f"{sol.y1:.12f}")
    0.367879441171
    """

    rtol: Any = None
    atol: Any = None
    max_steps: int | None = None
    dt_max: Any = None

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            object.__setattr__(self, "max_steps", checks.integer(self.max_steps, "max_steps", 1))
        _tolerances_are_valid(self.rtol, self.atol)
        _is_valid_bound(self.dt_max)


class WithoutNewton(Adaptive):
    """Shortens a step whose fixed-point iteration fails. That is half as much to compile, but the
    caller must watch for stiffness, and for a derivative that is NaN."""


def _is_valid_bound(dt_max: Any) -> Array | bool:
    """Refuse a `dt_max` that is not positive. For a traced one, return whether it is."""
    message = "dt_max must be positive, but is {}."
    return dt_max is None or checks.holds(
        lambda x: x > 0, message, checks.reals(dt_max, "dt_max", 0)
    )


def _tolerances_are_valid(rtol: Any, atol: Any) -> Array | bool:
    """Check rtol and atol. See `checks.holds`."""
    rtol = 1.0 if rtol is None else checks.reals(rtol, "rtol", 0)
    entries = [("rtol", rtol), *(("atol", x) for x in jax.tree.leaves(as_arrays(atol, "atol")))]
    valid: Array | bool = True
    for name, value in entries:
        message = f"{name} must be finite and not negative, but is {{}}."
        valid &= checks.holds(lambda x: (x >= 0) & checks.is_finite(x), message, value)
        message = "rtol and atol are both zero. Make one of them positive."
        if name == "atol":
            valid &= checks.holds(lambda r, a: r + a > 0, message, rtol, value)
    return valid


def check_mesh(
    mesh: Any, layout: Layout, times: Schedule, has_delay: bool
) -> tuple[Mesh, Array | bool]:
    """Return the driver's form of a mesh, and whether what is traced in it is valid.
    `flat_tolerances` completes it."""
    checks.instance(mesh, "mesh", Uniform, Adaptive)
    if isinstance(mesh, Uniform):
        most = int(1 / (_LEAST_STEP * eps_of_time()))
        steps = checks.integer(mesh.steps, "Without jax_enable_x64, steps", 1, most)
        count: Any = np.asarray(steps, float)
        return UniformMesh(steps, count, is_cut=times.cuts > 0), True
    rtol = _DEFAULT_TOLERANCES[layout.dtype.name][0]
    rtol = checks.reals(rtol if mesh.rtol is None else mesh.rtol, "rtol", 0)
    atol = as_arrays(mesh.atol, "atol")
    least = _LEAST_RTOL * float(np.finfo(layout.dtype).eps)
    remedy = ", or use float64 with jax_enable_x64" if layout.dtype == np.float32 else ""
    message = f"rtol = {{}} cannot be reached in {layout.dtype}, where the least is {least:.1e}. "
    message += f"Raise it{remedy}."
    valid = checks.holds(lambda x: (x == 0) | (x >= least), message, rtol)
    longest = None if mesh.dt_max is None else checks.reals(mesh.dt_max, "dt_max", 0)
    refund: Any = np.asarray(0 if mesh.max_steps else _MOST_STEPS / times.periods, float)
    is_default = mesh.rtol is None and mesh.atol is None
    valid &= (is_default or _tolerances_are_valid(rtol, atol)) & _is_valid_bound(longest)
    checked = AdaptiveMesh(
        tolerance=Tolerance(rtol, atol),
        budget=Budget(mesh.max_steps or USUAL_STEPS, mesh.max_steps is not None, refund),
        capacity=_room_in_record(mesh, times),
        bounds_inside=has_delay,
        longest=longest,
    )
    return checked, valid


def _room_in_record(mesh: Adaptive, times: Schedule) -> int:
    """Return how many steps of one segment a derivative may have to replay."""
    most = _MOST_RECORDED >> (times.periods + times.cuts).bit_length()
    most = max(most, _LEAST_BETWEEN_CUTS if times.cuts else USUAL_STEPS)
    return min(mesh.max_steps or USUAL_STEPS, most)


def tolerance_of(mesh: Mesh, dtype: np.dtype) -> Tolerance:
    """Return the tolerance for a check of the input, which a uniform mesh makes too. No result
    depends on its atol."""
    usual = Tolerance(*(jnp.asarray(x, dtype) for x in _DEFAULT_TOLERANCES[dtype.name]))
    return merge(mesh.tolerance, usual) if isinstance(mesh, AdaptiveMesh) else usual


def flat_tolerances(mesh: AnyMesh, layout: Layout) -> AnyMesh:
    """Return the mesh with its tolerances as arrays for a flat state, with no derivatives."""
    if not isinstance(mesh, AdaptiveMesh):
        return mesh
    rtol, atol = lax.stop_gradient(mesh.tolerance)
    rtol = jnp.asarray(rtol, layout.dtype)
    if atol is None:  # There is then nothing but rtol to go by.
        least = max(_DEFAULT_TOLERANCES[layout.dtype.name][1], _LEAST_RTOL * eps_of(rtol))
        rtol = jnp.where(rtol == 0, least, rtol)
    else:
        atol = layout.flatten_scales(atol, "atol")
    longest = None if mesh.longest is None else lax.stop_gradient(jnp.asarray(mesh.longest, float))
    return mesh._replace(
        tolerance=Tolerance(rtol, atol),
        longest=longest,
        budget=mesh.budget._replace(refund=jnp.asarray(mesh.budget.refund, float)),
    )


def with_room_for_a_long_run(solver: Solver, arguments: Tree) -> Solver:
    """Return the solver with more room in a derivative's record, if the user gave no `max_steps`.

    The shape of that record is fixed before any step is taken. A solve with few segments may be one
    long run, so it gets more for each, unless a batch would multiply that.
    """
    mesh = solver.mesh
    if not isinstance(mesh, AdaptiveMesh) or mesh.budget.is_asked or not is_traced(arguments):
        return solver
    whole = _FOR_ONE_SEGMENT if solver.segments == 1 else _FOR_SEVERAL
    if (room := whole >> (solver.segments - 1).bit_length()) > mesh.capacity:
        room = min(room, _FOR_A_BATCH >> (_members(arguments) - 1).bit_length())
    return solver._replace(mesh=mesh._replace(capacity=max(mesh.capacity, room)))


def _members(arguments: Tree) -> int:
    """Return the size of the batch that the `vmap`s around this call make. One with a `jit` inside
    it cannot be seen."""
    members = 1

    @jax.custom_batching.custom_vmap
    def look(*_: Array) -> Array:
        return jnp.zeros(())

    @look.def_vmap
    def count(size: int, is_batched: Tree, *leaves: Array) -> tuple[Array, bool]:
        nonlocal members
        members *= _FOR_A_BATCH if jax.export.is_symbolic_dim(size) else size
        return look(*leaves), False

    look(*lax.stop_gradient([x for x in jax.tree.leaves(arguments) if is_traced(x)]))
    return members
