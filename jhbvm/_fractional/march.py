"""The steps of one period. y is singular at its start, like t^α, so they grow geometrically from
the round-off in t until they are all of one length."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff import loop
from .._autodiff.rules import derivative_only
from .._autodiff.steps import Loop
from .._inspect.features import EXPONENT, PHASE, POLE
from .._integrate.buffers import Buffer
from .._integrate.error_estimate import Tolerance
from .._integrate.finer_rule import with_z_nudged
from .._integrate.period import Control, March, Period, Point
from .._integrate.scales import near_zero
from .._method.equation import Step
from .._method.linalg import eps_of, product
from .._method.method import Method
from .._method.newton import Reuse, nothing_to_reuse
from .._method.polynomial import Piece
from .._status import Status, succeeded, work
from .._switching.corners import error_at_corners, may_have_corners
from .._switching.steepness import excess_of_step
from .._switching.unlocked import MOST_BLUR, Jumps, blur_of, jumps_within, may_jump, nan_if_moving
from .._trees import Record, Tree, choose, read_row, shapes_of, static, zeros
from .fading import Exponentials
from .jacobi import interpolation, rule_of
from .step import FractionalStep, implicit_gamma, solve_step

_EVEN_SHARE = 1 / 3  # As many steps are of one length as this part of those that grow.
_PULSES = frozenset({EXPONENT, PHASE, POLE})


class GradedMesh(Record):
    order: float = static()
    steps: Any  # In each period. It is traced, so that one program serves every count.
    max_steps: int = static()
    tolerance: Tolerance | None  # If it is checked against another mesh.
    exponentials: Exponentials
    t1: Array
    last_period: Array
    nudge: Array | None = None  # See `Trial`.
    divides = False

    def point(self, i: Array, eps: float) -> Array:
        """The i-th, from 0 to 1. It is exponential in i at first, and then linear."""
        reach = -math.log(eps) * (1 + _EVEN_SHARE)
        scaled = jnp.log1p(eps * jnp.expm1(reach * i.astype(float) / self.steps.astype(float)))
        return jnp.where(i == self.steps, 1, scaled / math.log1p(eps * math.expm1(reach)))


class Fading(NamedTuple):
    """y = `base` + Iᵅf, where the modes hold all that is needed of f."""

    base: Array  # y0, and every jump since.
    modes: Array
    y: Array  # At the end of the latest step.

    @classmethod
    def at(cls, y: Array, exponentials: Exponentials) -> "Fading":
        return cls(y, zeros(y, len(exponentials.rates)), y)


class _State(NamedTuple):
    fading: Any
    peak: Any = None
    control: Any = None
    fraction: Any = None
    cursors: Any = None


class _Solved(NamedTuple):
    upper: Array
    gamma: Array
    control: Control
    cursors: dict[str, Array]
    jumps: Jumps | None  # Those in f that it passed over.


class _Route(NamedTuple):
    method: Method
    mesh: GradedMesh
    period: Period


def march(method: Method, mesh: GradedMesh, period: Period, start: March, _: bool) -> March:
    """In place of the driver's own."""
    # t1 moves the end of its period even if that is a sample.
    length = jnp.where(period.length == 0, 1, period.length)
    reach = jnp.where(period.number == mesh.last_period, (mesh.t1 - period.field.start) / length, 0)
    period = period._replace(end=period.end + derivative_only(reach))
    y, old, buffers = start.point.y, start.fading, start.buffers
    fading = Fading(old.base + (y - old.y), old.modes, y)
    cursors = {name: x.cursor for name, x in buffers.items()}
    state = _State(fading, start.point.peak, start.control, start.fraction, cursors)

    rows = {name: x.rows for name, x in buffers.items()}
    solve = functools.partial(_solve, {name: x.spare for name, x in buffers.items()})
    apply = functools.partial(_apply, implicit_gamma(), shapes_of(read_row(rows, 0)))
    moves = _State(Fading._make([True] * 3))
    steps = Loop(_start, jax.jit(solve), apply, moves, mesh.max_steps, method.tuning.native)
    count = jnp.where(start.running, mesh.steps, 0)
    end, rows = loop.run(
        steps, count, state, _Route(method, mesh, with_z_nudged(period, mesh.nudge)), rows
    )
    return start._replace(
        point=Point.at(end.fading.y)._replace(peak=end.peak),
        control=end.control,
        buffers={name: Buffer(end.cursors[name], rows[name]) for name in rows},
        fraction=lax.stop_gradient(end.fraction * period.end),
        fading=end.fading,
    )


def _start(state: _State, route: _Route) -> tuple[None, tuple[Array, Reuse]]:
    y, s = state.fading.y, route.method.scheme.s
    return None, (zeros(y, s), nothing_to_reuse(route.method, s, y))


def _step_to(upper: Array, state: _State, route: _Route) -> tuple[FractionalStep, Array]:
    """Also φ at its end."""
    (method, mesh, period), (base, modes, y) = route, state.fading
    duration = period.end * period.length
    step = Step(period.field, state.fraction * duration, y, (upper - state.fraction) * duration)
    cs = jnp.append(rule_of(mesh.order, method.scheme).nodes, 1).astype(y.dtype)
    recalled = base[None] + mesh.exponentials.recalled(modes, cs * step.h.astype(y.dtype))
    # The fastest modes are left out, which only the very end of the last step would miss.
    recalled = jnp.where(step.h > 0, recalled, y[None])
    return FractionalStep(mesh.order, method, step, recalled[:-1]), recalled[-1]


def _solve(
    spares: dict[str, int],
    i: Array,
    cursor: None,
    warm: Tree,
    part: None,
    state: _State,
    route: _Route,
    wanted: Array,
) -> Tree:
    (guess, reuse), old, period = warm, state.control, route.period
    wanted &= succeeded(old.status)
    upper = route.mesh.point(i + 1, eps_of(guess))
    at = _step_to(upper, state, route)[0]
    root, reuse = solve_step(at, state.peak, guess, reuse, wanted)
    status, gamma = root.status, jnp.where(wanted & succeeded(root.status), root.gamma, 0)
    jumps = _jumps(at, gamma, period, upper == 1, wanted & succeeded(status))
    if route.mesh.tolerance is not None:
        rtol, atol = route.mesh.tolerance
        atol = near_zero(rtol, state.peak) if atol is None else atol
        hides_pulse = _hides_pulse(at, gamma, period, Tolerance(rtol, atol))
        status = jnp.where(succeeded(status) & hides_pulse, int(Status.NOT_CONVERGED), status)
        status, reach = _stopped_by(jumps, at, status)
        old = old._replace(step_size=jnp.where(wanted, reach, old.step_size))
    is_good = wanted & succeeded(status)
    spent = old.work + root.work + work(steps=is_good & (at.step.h > 0))
    control = choose(wanted, old._replace(status=status, work=spent, stiff=reuse.stiff[0]), old)
    cursors, slots = {}, {}
    for name, rule in period.save_rules.items():
        saved = rule(state.cursors[name], spares[name], period, upper * period.end, at.step.h)
        cursors[name], slots[name] = choose(is_good, saved, (state.cursors[name], spares[name]))
    guess = jnp.zeros_like(gamma).at[0].set(gamma[0])
    return None, (guess, reuse), _Solved(upper, gamma, control, cursors, jumps), slots


def _jumps(at: FractionalStep, gamma: Array, period: Period, is_last: Array, wanted: Array) -> Tree:
    """Those of f in this step, but for any at a sample."""
    if not may_jump(period.field):
        return None
    blur = blur_of(at.step)
    last, wanted = jnp.where(is_last, 1 - blur, 1), wanted & (blur < MOST_BLUR)
    return jumps_within(
        at.step, _interpolated(at, gamma), period.length, (0 * last, 0 * last, last), wanted
    )


def _hides_pulse(at: FractionalStep, gamma: Array, period: Period, tolerance: Tolerance) -> Array:
    """A pulse might hide from the nodes of two meshes, so their agreeing does not rule it out."""
    features = set(period.field.switches.features) if period.field.switches else set()
    where, is_hidden = (at.step, _interpolated(at, gamma), period.length), jnp.asarray(False)
    if _PULSES & features:
        is_hidden |= excess_of_step(*where, jnp.zeros((), gamma.dtype), _PULSES)[0] > 1
    if may_have_corners(period.field):
        is_hidden |= error_at_corners(*where, *tolerance, wanted=~is_hidden) > 1
    return is_hidden


def _stopped_by(jumps: Jumps | None, at: FractionalStep, status: Array) -> tuple[Array, Array]:
    """No number of steps resolves a jump. Also the length of a step that ends just before it."""
    if jumps is None:
        return status, jnp.zeros(())
    reach = jnp.where(jumps.any(), jumps.around[0] * at.step.h, 0)
    return jnp.where(jumps.any(), int(Status.INACCURATE), status), reach


def _apply(
    differentiable: Callable,
    likes: dict[str, Piece],
    solved: _Solved,
    state: _State,
    route: _Route,
    nudge: None,
) -> tuple[_State, dict[str, Piece], None]:
    mesh, old = route.mesh, state.fading

    def take() -> tuple[Fading, dict[str, Piece]]:
        at, recalled = _step_to(solved.upper, state, route)
        gamma = differentiable(_nudged(at, mesh.nudge), solved.gamma, solved.control.stiff)
        if solved.jumps is not None:
            gamma = nan_if_moving(at.step, _interpolated(at, gamma), solved.jumps, gamma)
        y = recalled + at.power / math.gamma(mesh.order + 1) * gamma[0]
        h = at.step.h.astype(y.dtype)
        modes = mesh.exponentials.after_step(mesh.order, old.modes, h, gamma)
        slopes = _interpolated(at, gamma)
        pieces = {name: route.period.piece(name, x, at.step, slopes) for name, x in likes.items()}
        return Fading(old.base, modes, y), pieces

    is_good = succeeded(solved.control.status)
    fading, pieces = lax.cond(is_good, take, lambda: (old, zeros(likes)))
    peak = lax.stop_gradient(jnp.maximum(state.peak, jnp.abs(fading.y)))
    fraction = jnp.where(is_good, solved.upper, state.fraction)
    return _State(fading, peak, solved.control, fraction, solved.cursors), pieces, None


def _nudged(at: FractionalStep, nudge: Array | None) -> FractionalStep:
    if nudge is None:
        return at
    return at._replace(recalled=at.recalled * (1 + nudge))


def _interpolated(at: FractionalStep, gamma: Array) -> Array:
    """The Legendre coefficients of y′, for the polynomial through the stages."""
    h, changes = at.step.h.astype(gamma.dtype), at.stages(gamma) - at.step.y[None]
    return product(interpolation(at.order, at.method.scheme), changes) / jnp.where(h == 0, 1, h)
