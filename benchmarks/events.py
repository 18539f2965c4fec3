"""A bouncing ball, against SciPy and diffrax: `python -m benchmarks.events [row …]`."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from scipy.integrate import solve_ivp

from jhbvm import HBVM, Event, solve

from .measure import Entry, compiled, describe, race

GRAVITY, BOUNCES, ERROR = 9.81, 1000, 1e-8
FALL = (2 / GRAVITY) ** 0.5


def restitution(bounces: int) -> float:
    return 1 - 1 / bounces


def last_bounce(e: Any, bounces: int) -> Any:
    return FALL * (2 * (1 - e**bounces) / (1 - e) - 1)


def end_of(bounces: int) -> float:
    """A third of the way through the flight that follows."""
    e = restitution(bounces)
    return last_bounce(e, bounces) + 2 * FALL * e**bounces / 3


def exact(e: Any, bounces: int = BOUNCES) -> Any:
    since = end_of(bounces) - last_bounce(e, bounces)
    return GRAVITY * since * (FALL * e**bounces - since / 2)


def ball(t: Any, y: Any, *_: Any) -> Any:
    return jnp.array([y[1], -GRAVITY])


def ours(method: HBVM | None, bounces: int, e: Any) -> Any:
    memory = Event(
        lambda t, y, z, e: y[0],
        direction=-1,
        jump=lambda n, t, y, e: [y[0], -e * y[1]],
        max_events=bounces,
    )
    options: Any = {"memory": memory, "method": method, "save": "end"}
    return solve(ball, [1.0, 0.0], end_of(bounces), e, **options).y1[0]


def with_diffrax(solver: Any, first_step: float, e: Any) -> Any:
    """Restarted in a compiled scan, which is told the number of bounces."""
    finder = optimistix.Newton(1e-10, 1e-10)
    event = diffrax.Event(lambda t, y, args, **_: y[0], finder, direction=False)
    controller = diffrax.PIDController(1e-9, 1e-12, dtmax=first_step)

    def fly(start: Any, _: None) -> Any:
        options = {"event": event, "stepsize_controller": controller, "max_steps": 16}
        term, t1 = diffrax.ODETerm(ball), end_of(BOUNCES)
        sol = diffrax.diffeqsolve(term, solver, start[0], t1, first_step, start[1], **options)
        return (sol.ts[0], jnp.array([1e-300, -e * sol.ys[0, 1]])), sol.ys[0, 0]

    return jax.lax.scan(fly, (jnp.zeros(()), jnp.array([1.0, 0.0])), length=BOUNCES + 1)[1][-1]


def with_scipy(first_step: float, e: float) -> float:
    def height(t: float, y: Any) -> float:
        return y[0]

    height.terminal, height.direction = True, -1  # type: ignore[attr-defined]
    t, y, t1 = 0.0, [1.0, 0.0], end_of(BOUNCES)
    while True:
        options = {"events": height, "first_step": min(first_step, t1 - t), "max_step": first_step}
        sol = solve_ivp(lambda t, y: [y[1], -GRAVITY], (t, t1), y, "RK23", rtol=1e-9, **options)
        if sol.status == 0:
            return sol.y[0, -1]
        t, y = sol.t[-1], [1e-300, -e * sol.y[1, -1]]


def by_differences(fn: Callable[[float], float], e: float) -> float:
    return (fn(e + 1e-9) - fn(e - 1e-9)) / 2e-9


def peers(transform: Callable[[Any], Any]) -> Iterator[tuple[str, Callable[[Any], Any]]]:
    """The solvers integrate a parabola exactly, so only their root finders limit the step."""
    for solver in (diffrax.Tsit5(), diffrax.Bosh3()):
        for step in (0.3, 0.5, 1.0):
            name = f"diffrax {type(solver).__name__} {step}"
            yield name, transform(functools.partial(with_diffrax, solver, step))


def contest(is_gradient: bool) -> None:
    transform: Any = jax.grad if is_gradient else lambda fn: fn
    e = restitution(BOUNCES)
    right = transform(exact)(e)

    def entry(name: str, fn: Callable[[Any], Any]) -> Entry:
        found = compiled(name, fn, e)
        return found._replace(error=float(abs(found.run() / right - 1)))

    teams = [
        [entry(name, transform(functools.partial(ours, method, BOUNCES)))]
        for name, method in [("jhbvm, defaults", None), ("jhbvm, HBVM(2, 2)", HBVM(2, 2))]
    ]
    assert all(team[0].error < ERROR for team in teams)
    teams.append([x for x in (entry(*peer) for peer in peers(transform)) if x.error < ERROR])
    run = functools.partial(with_scipy, 1.0)
    run = functools.partial(by_differences, run, e) if is_gradient else functools.partial(run, e)
    teams.append(
        [Entry("SciPy RK23" + is_gradient * ", by differences", abs(run() / right - 1), run)]
    )
    results = race(*teams)
    best = min(x.seconds for x in results[2:])
    ratios = " and ".join(f"{best / x.seconds:.1f}" for x in results[:2])
    print(
        f"{BOUNCES:,} bounces{is_gradient * ', gradient'}: {ratios} times the faster peer (target 5)"
    )
    print(*map(describe, results), sep="\n", flush=True)


def growth() -> None:
    for title, transform in [("value", lambda fn: fn), ("gradient", jax.grad)]:
        teams = []
        for bounces in (1000, 10_000, 100_000):
            e, right = restitution(bounces), transform(functools.partial(exact, bounces=bounces))
            found = compiled(f"{bounces:,}", transform(functools.partial(ours, None, bounces)), e)
            teams.append([found._replace(error=float(abs(found.run() / right(e) - 1)))])
        print(f"Bounces, {title}", *map(describe, race(*teams)), sep="\n", flush=True)


ROWS = {"value": lambda: contest(False), "gradient": lambda: contest(True), "growth": growth}

if __name__ == "__main__":
    for row in sys.argv[1:] or ROWS:
        ROWS[row]()
