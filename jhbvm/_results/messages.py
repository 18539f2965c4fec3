"""Each status in words, with its remedy."""

from typing import NamedTuple

from .._arguments.memory import Memory
from .._arguments.mesh import Adaptive, Uniform
from .._status import Status
from .._step.equation import Solver
from .._step.preconditioners import Unpreconditioned


class Limits(NamedTuple):
    max_steps: int | None
    max_periods: int | None


class Settings(NamedTuple):
    """What a message needs to know about the call."""

    limits: Limits
    is_gauss: bool
    has_jacobian: bool


def limits_of(memory: Memory, mesh: Uniform | Adaptive) -> Limits:
    return Limits(getattr(mesh, "max_steps", None), getattr(memory, "max_periods", None))


def settings_of(solver: Solver, limits: Limits) -> Settings:
    has_jacobian = solver.preconditioner != Unpreconditioned()
    return Settings(limits, solver.scheme.nodes == "gauss", has_jacobian)


_EXPLANATIONS = {
    Status.NON_FINITE: (
        "a value became non-finite (NaN or infinite). Check y0 and args, and whether the solution "
        "blows up or leaves the domain of f there."
    ),
    Status.NOT_CONVERGED: (
        "the iteration of a step did not converge. Take more steps, or use Adaptive(). If neither "
        "helps, the solution may blow up there."
    ),
    Status.STEP_TOO_SMALL: (
        "the step size shrank to the round-off in t. The solution probably blows up there, or f is "
        "singular. If not, loosen rtol and atol."
    ),
    Status.MAX_STEPS: (
        "one period took max_steps = {max_steps} steps. Raise max_steps in Adaptive(…), or loosen "
        "rtol and atol."
    ),
    Status.MAX_PERIODS: "t1 is more than max_periods = {max_periods} periods away. Raise that.",
    Status.NO_HELD_VALUE: (
        "no value was found for the advanced argument. With this at, the equation for z may have "
        "no solution, or many. Lower at, or shorten the period."
    ),
    Status.INVALID_INPUT: (
        "a traced argument is invalid. Times must be finite and in order, a period positive, at "
        "from 0 to 1, save times within the span, and tolerances reachable. Call solve outside "
        "jit and vmap to have the argument named."
    ),
    Status.TOLERANCE_TOO_SMALL: (
        "the tolerance is below the round-off in y. Raise rtol or atol, or use float64 with "
        "jax_enable_x64."
    ),
    Status.DELAY_FULL: (
        "the solve was stopped and resumed too often within one delay. Stop on mesh points, or use "
        "Adaptive with a larger max_steps."
    ),
}
_STRUGGLES = (Status.NOT_CONVERGED, Status.STEP_TOO_SMALL, Status.MAX_STEPS)


def explain(status: Status, t_fail: float, was_stiff: bool, settings: Settings) -> str:
    if status == Status.OK:
        return "The solve succeeded."
    reason = _EXPLANATIONS[status].format(**settings.limits._asdict())
    text = f"The solve failed at t = {t_fail:.10g}: {reason}"
    if status in _STRUGGLES and not settings.has_jacobian:
        text += (
            ' No Jacobian was used: if the problem is stiff, use iteration="blended", with '
            "linear_solve for a large system."
        )
    elif status in _STRUGGLES and was_stiff and settings.is_gauss:
        text += (
            " The problem is stiff, and Gauss nodes do not damp stiff modes: try "
            'HBVM(s, s, quadrature="radau").'
        )
    return text
