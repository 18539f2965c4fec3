"""A bouncing ball, against SciPy and diffrax: `python -m benchmarks.events [row …]`."""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from scipy.integrate import solve_ivp

from jhbvm import HBVM, Adaptive, Event, solve

from .measure import Entry, compiled, describe, race

GRAVITY, BOUNCES, ERROR = 9.81, 1000, 1e-8
FALL = (2 / GRAVITY) ** 0.5
TUNED = {"method": HBVM(2, 2, iteration="fixed_point"), "mesh": Adaptive(max_steps=16)}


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


def ours(settings: dict[str, Any], bounces: int, e: Any) -> Any:
    memory = Event(
        lambda t, y, z, e: y[0],
        direction=-1,
        jump=lambda n, t, y, e: [y[0], -e * y[1]],
        max_events=bounces,
    )
    options: Any = {"memory": memory, "save": "end", **settings}
    return solve(ball, [1.0, 0.0], end_of(bounces), e, **options).y1[0]


def flight(solver: Any, step: float | None, e: Any, start: Any) -> Any:
    """From one bounce to the next. With no `step`, diffrax chooses them all."""
    finder = optimistix.Newton(1e-10, 1e-10)
    event = diffrax.Event(lambda t, y, args, **_: y[0], finder, direction=False)
    controller = diffrax.PIDController(1e-9, 1e-12, dtmax=step)
    options = {"event": event, "stepsize_controller": controller, "max_steps": 16}
    term, t1 = diffrax.ODETerm(ball), end_of(BOUNCES)
    sol = diffrax.diffeqsolve(term, solver, start[0], t1, step, start[1], **options)
    return (sol.ts[0], jnp.array([1e-300, -e * sol.ys[0, 1]])), sol.ys[0, 0]


def in_a_scan(solver: Any, step: float | None, e: Any) -> Any:
    """It is told the number of bounces."""
    start = jnp.zeros(()), jnp.array([1.0, 0.0])
    return jax.lax.scan(lambda x, _: flight(solver, step, e, x), start, length=BOUNCES + 1)[1][-1]


def in_python(fly: Callable[..., Any], e: Any) -> Any:
    start = jnp.zeros(()), jnp.array([1.0, 0.0])
    while start[0] < end_of(BOUNCES):
        start, height = fly(e, start)
    return height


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


def contest(is_gradient: bool) -> None:
    transform: Any = jax.grad if is_gradient else lambda fn: fn
    e, solvers = restitution(BOUNCES), (diffrax.Tsit5(), diffrax.Bosh3())
    right = transform(exact)(e)

    def entry(name: str, fn: Callable[..., Any], *settings: Any) -> Entry:
        found = compiled(name, transform(functools.partial(fn, *settings)), e)
        return found._replace(error=float(abs(found.run() / right - 1)))

    def uncompiled(name: str, fn: Callable[[Any], Any]) -> Entry:
        return Entry(name, float(abs(fn(e) / right - 1)), functools.partial(fn, e))

    def scans(*steps: float | None) -> list[Entry]:
        """Both solvers integrate a parabola exactly, and a step of 1 holds any whole flight."""
        pairs = itertools.product(solvers, steps)
        each = [entry(f"diffrax {type(x).__name__}, step {h}", in_a_scan, x, h) for x, h in pairs]
        return [x for x in each if x.error < ERROR]

    scipy = functools.partial(with_scipy, 1.0)
    fly = jax.jit(functools.partial(flight, solvers[1], 1.0))
    teams = [
        [entry("jhbvm, defaults", ours, {}, BOUNCES)],
        [entry("jhbvm, tuned", ours, TUNED, BOUNCES)],
        scans(None),
        scans(0.5, 1.0),
        [uncompiled("diffrax, restarted in Python", transform(functools.partial(in_python, fly)))],
        [
            uncompiled(
                "SciPy RK23", functools.partial(by_differences, scipy) if is_gradient else scipy
            )
        ],
    ]
    assert all(team[0].error < ERROR for team in teams[:2])
    results = race(*filter(None, teams))
    print(f"{BOUNCES:,} bounces{is_gradient * ', gradient'}: each time over ours with the defaults")
    for result in results:
        print(f"{result.seconds / results[0].seconds:8.2f}{describe(result)}", flush=True)


def growth() -> None:
    for title, transform in [("value", lambda fn: fn), ("gradient", jax.grad)]:
        teams = []
        for bounces in (1000, 10_000, 100_000):
            e, right = restitution(bounces), transform(functools.partial(exact, bounces=bounces))
            found = compiled(f"{bounces:,}", transform(functools.partial(ours, {}, bounces)), e)
            teams.append([found._replace(error=float(abs(found.run() / right(e) - 1)))])
        print(f"Bounces, {title}", *map(describe, race(*teams)), sep="\n", flush=True)


ROWS = {"value": lambda: contest(False), "gradient": lambda: contest(True), "growth": growth}

if __name__ == "__main__":
    for row in sys.argv[1:] or ROWS:
        ROWS[row]()
