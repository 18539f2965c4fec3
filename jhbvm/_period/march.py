"""March across one period, on any mesh.

Mesh points are fractions of the period and have no derivative. The period's length and the
fractions at which the march begins and ends do, so the mesh moves with them.
"""

import functools
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._status import Stats, no_work, succeeded
from .._step.equation import Field, Outcome, Solver, Step, increment
from .._step.polynomial import Piece
from .._step.tangent import differentiable
from .._tracing import trees
from .._tracing.loop import loop
from .._tracing.trees import Tree
from .._tracing.trip import Body, Decision
from .sinks import Filer, Sink, spare_row


class Sum(NamedTuple):
    """A state, and what rounding has left out of it."""

    y: Array
    remainder: Array


class Course(NamedTuple):
    """How the solve is going. This passes from one period to the next."""

    status: Array
    stats: Stats
    stiff: Array  # Whether the latest step needed a Jacobian.
    pace: Array  # The step size to try next, or 0 for no opinion.
    peak: Array  # The largest that each component has been.


def fresh_course(y: Array) -> Course:
    zero = jnp.zeros((), int)
    return Course(zero, no_work(), jnp.asarray(False), jnp.zeros((), float), jnp.zeros_like(y))


class Attempt(NamedTuple):
    """A step that is not accepted is tried again, unless its status is a failure."""

    outcome: Outcome
    accepted: Array
    stiff: Array
    pace: Array
    choice: Array  # As a hint, it makes the mesh accept or reject, and set the pace, as it did now.


class Mesh(Protocol):
    """Where steps fall. `scratch` is whatever it needs to remember within a period."""

    has_choices: ClassVar[bool]

    @property
    def max_steps(self) -> int: ...

    def tolerable(self, y: Array, course: Course) -> Array:
        """How far from converged a step may be, if its iteration can do no better."""

    def start(self, solver: Solver, period: "Period", y: Array) -> Tree: ...

    def next_point(self, scratch: Tree, course: Course, period: "Period", at: Array) -> Array: ...

    def attempt(
        self,
        solver: Solver,
        scratch: Tree,
        course: Course,
        period: "Period",
        step: Step,
        hint: Array,
        wanted: Array,
    ) -> tuple[Tree, Attempt]: ...


class Period(NamedTuple):
    field: Field
    mesh: Mesh
    number: Array
    offset: Array  # From the origin of the grid to the start of the period.
    length: Array
    begin: Array
    end: Array
    slack: Array  # Times this close to the end belong to this period.
    filers: dict[str, Filer]


class March(NamedTuple):
    course: Course
    reached: Array
    running: Array
    cursors: dict[str, Array]
    checksum: Array


class _Record(NamedTuple):
    lower: Array
    upper: Array
    gamma: Array
    stiff: Array


def march(
    solver: Solver, period: Period, y: Sum, course: Course, sinks: dict[str, Sink], wanted: Array
) -> tuple[Sum, March, dict[str, Sink]]:
    """Step from `period.begin` until `period.end` or a failure, and return the last good state."""
    with_gamma = {k: s.rows.gamma is not None for k, s in sinks.items() if s.rows is not None}
    body = Body(
        start=lambda _, x, period: period.mesh.start(solver, period, x.y),
        running=lambda march: march.running,
        # Traced once, for the march and for its derivatives.
        decide=jax.jit(
            functools.partial(_decide, solver, {k: spare_row(s) for k, s in sinks.items()})
        ),
        apply=functools.partial(_apply, solver, with_gamma),
        fingerprint=lambda march: march.checksum,
        has_choices=period.mesh.has_choices,
        max_trips=period.mesh.max_steps,
    )
    start = March(
        course=course,
        reached=lax.stop_gradient(period.begin),
        running=wanted & succeeded(course.status),
        cursors={name: sink.cursor for name, sink in sinks.items()},
        checksum=jnp.zeros((), float),
    )
    end, y, rows = loop(body, start, y, period, {name: sinks[name].rows for name in with_gamma})
    return y, end, {name: Sink(end.cursors[name], rows.get(name)) for name in sinks}


def _step_between(period: Period, y: Array, lower: Array, upper: Array) -> Step:
    # Equal in value, but the ends of the march carry derivatives.
    lower = jnp.where(lower == period.begin, period.begin, lower)
    upper = jnp.where(upper == period.end, period.end, upper)
    return Step(period.field, t=lower * period.length, y=y, h=(upper - lower) * period.length)


def _decide(
    solver: Solver,
    spares: dict[str, int],
    old: March,
    scratch: Tree,
    x: Sum,
    period: Period,
    hint: Array,
) -> tuple[March, Tree, Decision]:
    course = old.course._replace(peak=jnp.maximum(old.course.peak, jnp.abs(x.y)))
    upper = period.mesh.next_point(scratch, course, period, old.reached)
    # A member of a batch that only waits for the others must not keep trying its last step.
    upper = jnp.where(old.running, upper, old.reached)
    step = _step_between(period, x.y, old.reached, upper)
    scratch, attempt = period.mesh.attempt(solver, scratch, course, period, step, hint, old.running)
    accepted, status, is_last = attempt.accepted, attempt.outcome.status, upper == period.end
    work = attempt.outcome.work._replace(
        steps=(accepted & (step.h != 0)).astype(int), rejected=(~accepted).astype(int)
    )
    reached = jnp.abs(period.offset + upper * period.length) + jnp.where(is_last, period.slack, 0)
    filed = {k: period.filers[k](old.cursors[k], spares[k], reached, step.h) for k in spares}
    new = March(
        course=course._replace(
            status=status,
            stats=trees.add(course.stats, work),
            stiff=jnp.where(accepted, attempt.stiff, course.stiff),
            pace=attempt.pace,
        ),
        reached=jnp.where(accepted, upper, old.reached),
        running=succeeded(status) & ~(accepted & is_last),
        cursors=trees.choose(
            accepted, {k: cursor for k, (cursor, _) in filed.items()}, old.cursors
        ),
        checksum=old.checksum + jnp.where(accepted, upper, 0),
    )
    record = _Record(old.reached, upper, attempt.outcome.gamma, attempt.stiff)
    slots = {name: slot for name, (_, slot) in filed.items() if slot is not None}
    return new, scratch, Decision(record, accepted, attempt.choice, slots)


def _apply(
    solver: Solver, with_gamma: dict[str, bool], record: _Record, x: Sum, period: Period
) -> tuple[Sum, dict[str, Piece]]:
    step = _step_between(period, x.y, record.lower, record.upper)
    gamma = differentiable(solver, step, record.gamma, record.stiff)
    pieces = {
        name: Piece(period.number, step.t, step.h, step.y, gamma if wanted else None)
        for name, wanted in with_gamma.items()
    }
    return _compensated_add(x, increment(step, gamma)), pieces


def _compensated_add(x: Sum, term: Array) -> Sum:
    """Kahan's summation, so that rounding errors do not pile up over millions of steps."""
    term = term + lax.stop_gradient(x.remainder)
    y = x.y + term
    return Sum(y, lax.stop_gradient(term - (y - x.y)))
