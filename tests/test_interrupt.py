"""Long eager calls run in instalments, so that Ctrl-C stops them."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import Delay, Floor, Status, _interrupt, solve, sweep
from jhbvm._results import instalments

from .problems import AB, FINE, ROOT, close, linear, linear_solution, mostly_exhaustive


def _in_small_instalments(monkeypatch):
    """Each is then one period, or one round. Returns a list with an entry for each pause."""
    pauses = []
    monkeypatch.setattr(instalments, "_FIRST_EFFORT", 1.0)
    monkeypatch.setattr(_interrupt, "next_budget", lambda *_: pauses.append(None) or 1.0)
    return pauses


def _stiff_later(t, y, z, args):
    return jnp.where(t < 3, -1.0, -500.0) * (y - z / 2)


@pytest.mark.parametrize(
    ("f", "options"),
    mostly_exhaustive(
        (linear, {"save": [0.5, 4.25, 2.0], "dense": True}),
        (linear, {"memory": Delay(1.0), "mesh": FINE, "save": "steps"}),
        (_stiff_later, {"memory": Floor(lags=1), "mesh": FINE}),
        quick=1,
    ),
)
def test_pausing_changes_no_bit(monkeypatch, f, options):
    whole = solve(f, 1.0, 5.5, AB, **options)
    pauses = _in_small_instalments(monkeypatch)
    jax.tree.map(np.testing.assert_array_equal, solve(f, 1.0, 5.5, AB, **options), whole)
    assert len(pauses) == 5


@pytest.mark.exhaustive
def test_instalments_with_a_bar_and_with_too_few_periods(monkeypatch, capsys):
    _in_small_instalments(monkeypatch)
    memory = Floor(max_periods=3)
    sol = solve(linear, 1.0, 5.0, AB, memory=memory, mesh=FINE, throw=False, progress=True)
    close(sol.ys[:4], linear_solution(np.arange(4)))
    shown = capsys.readouterr().err
    assert sol.status == Status.MAX_PERIODS and "60%" in shown and shown.count("\n") == 1


def test_a_sweep_in_instalments(monkeypatch):
    pauses, xs = _in_small_instalments(monkeypatch), np.arange(23.0)
    close(sweep(lambda x: {"square": x**2}, xs, chunk=3)["square"], xs**2)
    assert len(pauses) == 4


# Each call would take far longer than the test waits.
PROGRAM = """
import re, signal, jax, jax.numpy as jnp, jhbvm
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
jax.config.update("jax_enable_x64", True)
def f(t, y, z, a):
    return a * jnp.cos(t) * y
def final(a, t1=1e6, steps=2**14, **options):
    options |= dict(method=jhbvm.HBVM(1, 1), mesh=jhbvm.Uniform(steps), save="end")
    return jhbvm.solve(f, 1.0, t1, a, **options).y1
def compiled(event, duration, fun_name="", **details):
    if "backend_compile" in event and re.search("solve|sweep", fun_name):
        print("compiled", flush=True)
jax.monitoring.register_event_duration_secs_listener(compiled)
try:
    {}
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize(
    "call",
    mostly_exhaustive(
        "final(0.5, steps=2**30, t1=50.0)",
        "final(0.5)",
        "final(0.5, t1=1e5, progress=True)",
        "jhbvm.sweep(lambda a: final(a, 1e5), jnp.ones(3))",
        "jhbvm.fit(f, 1.0, [1e6], [1.0], 0.5, method=jhbvm.HBVM(1, 1), mesh=jhbvm.Uniform(2**14))",
    ),
    ids=["steps", "periods", "progress", "sweep", "fit"],
)
def test_ctrl_c_ends_the_program(call):
    command = [sys.executable, "-c", PROGRAM.format(call)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "compiled\n"
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0 and "interrupted" in process.stdout.read()
        finally:
            process.kill()
