"""Each status in words, with its remedy."""

from typing import NamedTuple

from jax import Array

from .._driver.records import Solver
from .._integrate.adaptive import AdaptiveMesh
from .._method.legendre import Legendre
from .._method.preconditioners import Preconditioner
from .._status import Status


class Outcome(NamedTuple):
    """What a message needs to know about how a solve ended."""

    status: Array
    t_fail: Array
    was_stiff: Array
    figures: Array  # The numbers that the message quotes.


class Settings(NamedTuple):
    """What a message needs to know about the call."""

    max_steps: int
    max_periods: int | None
    is_gauss: bool
    has_jacobian: bool


def settings_of(solver: Solver, max_periods: int | None) -> Settings:
    """Return what a message needs to know about a solver."""
    mesh, basis = solver.mesh, solver.method.basis
    return Settings(
        max_steps=mesh.budget.max_steps if isinstance(mesh, AdaptiveMesh) else mesh.capacity,
        max_periods=max_periods,
        is_gauss=isinstance(basis, Legendre) and basis.nodes == "gauss",
        has_jacobian=solver.method.newton.preconditioner != Preconditioner(),
    )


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
        "one period took max_steps = {max_steps} steps, or by default that many with hardly any "
        "progress. Raise max_steps in Adaptive(…), or loosen rtol and atol."
    ),
    Status.MAX_PERIODS: "t1 is more than max_periods = {max_periods} periods away. Raise that.",
    Status.NO_HELD_VALUE: (
        "no value was found for the advanced argument. With this at, the equation for z may have "
        "no solution, or many. Lower at, or shorten the period."
    ),
    Status.INVALID_INPUT: (
        "a traced argument is invalid. Times must be finite and in order, a period positive, at "
        "from 0 to 1, a latency within its interval, save times within the span, tolerances "
        "reachable, and mass finite and suited to the method. Call solve outside jit and vmap to "
        "have the argument named."
    ),
    Status.TOLERANCE_TOO_SMALL: (
        "the tolerance is below the round-off in y. Raise rtol or atol, or use float64 with "
        "jax_enable_x64."
    ),
    Status.DELAY_FULL: (
        "one delay held too many steps, samples or events, or the solve was stopped and resumed "
        "too often within it. Stop on mesh points, or use Adaptive with a larger max_steps."
    ),
    Status.RECORD_FULL: (
        "one period took more steps or switches than a derivative of so many periods and events "
        "can record. Raise max_steps in Adaptive(…), solve in parts joined by sol.state, or loosen "
        "rtol and atol."
    ),
    Status.OUT_OF_BOUNDS: (
        "update or jump read index {figures[0]:.0f} of a table of size {figures[1]:.0f}, which is "
        "out of bounds. A sample at t1 counts too. Lengthen the table, or say what lies past its "
        'end, as in table.at[n].get(mode="clip").'
    ),
    Status.TIME_UNRESOLVED: (
        "the equation depends on t, which is too large for the dtype of y to resolve. Count time "
        "from nearer the start, or use float64 with jax_enable_x64."
    ),
    Status.SLIDING: (
        "the solution is sliding along a switch in f: the field points towards it from both sides. "
        "Smooth the switch, as with tanh, or give it hysteresis with an Event."
    ),
    Status.EVENTS_ACCUMULATE: (
        "events accumulate there, as the bounces of a ball do when it comes to rest. End the solve "
        "before then with a terminal Event, or have jump and update put the system at rest."
    ),
    Status.MAX_EVENTS: (
        "an Event fired more than max_events times. Raise that, unless the events accumulate."
    ),
    Status.SAVE_FULL: (
        'there were more steps than save="steps" or dense has room for. Raise max_steps in '
        "Adaptive(…), or max_events."
    ),
    Status.INCONSISTENT: (
        "y0 is inconsistent: it leaves a residual of {figures[0]:.3g} in the algebraic equations "
        "of the singular mass matrix. Solve them for y0, or loosen rtol and atol."
    ),
    Status.HIGH_INDEX: (
        "the algebraic equations do not determine the rest of y, so the index is above 1 there. "
        "Reduce the index, by differentiating the constraints until they do."
    ),
    Status.NO_CONSISTENT_STATE: (
        "after a sample or a switch, no state with the same M·y was found that meets the algebraic "
        "equations. Check that they have a solution for the new z."
    ),
    Status.ROUGH_WINDOW: (
        "the kernel or the history of a Window is not smooth enough to be resolved to rtol. Raise "
        "modes, loosen rtol, or write a kernel that has pieces as a sum of several Windows."
    ),
    Status.REGROWN: (
        "a component decayed so far below its peak that it lost its accuracy, and has now grown "
        "back by itself. Pass an atol in Adaptive(…) that is far below its least value, or solve "
        "for its logarithm."
    ),
    Status.INACCURATE: (
        "past there, f jumps, or {max_steps} steps in each period do not reach the tolerance. "
        "The solution may blow up. If f jumps or kinks, put a sample at that time. Otherwise raise "
        "max_steps in Adaptive(…), or loosen rtol and atol."
    ),
}
_STRUGGLES = (Status.NOT_CONVERGED, Status.STEP_TOO_SMALL, Status.MAX_STEPS)


def explain(failure: Outcome, settings: Settings) -> str:
    """Return the message for one failure, with its remedy."""
    status = Status(int(failure.status))
    reason = _EXPLANATIONS[status].format(**settings._asdict(), **failure._asdict())
    text = f"The solve failed at t = {failure.t_fail:.10g}: {reason}"
    if status in _STRUGGLES and not settings.has_jacobian:
        text += (
            ' No Jacobian was used: if the problem is stiff, use iteration="blended", with '
            "linear_solve for a large system."
        )
    elif status in _STRUGGLES and failure.was_stiff and settings.is_gauss:
        text += (
            " The problem is stiff, and Gauss nodes do not damp stiff modes: try "
            'HBVM(s, s, quadrature="radau").'
        )
    return text
