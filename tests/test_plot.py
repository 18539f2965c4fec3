"""What the plots draw."""

import numpy as np
import pytest

from jhbvm import Event, Floor, plot, solve

from .problems import FINE, close, minus_y, minus_z


def test_the_held_value_is_a_staircase():
    memory = Floor(0.5, lags=1)
    sol = solve(minus_z, 1.0, 1.25, memory=memory, mesh=FINE, save="steps")
    ts, held = plot.trajectory(sol, memory=memory).lines[1].get_data()
    close(ts, [0, 0.5, 0.5, 1, 1, 1.25])
    np.testing.assert_allclose(held, [np.nan, np.nan, 1, 1, 0.5, 0.5])


def test_energy_and_phase_portrait():
    sol = solve(minus_z, [1.0, 2.0], 0.5, mesh=FINE, save="steps")
    close(plot.phase_portrait(sol).lines[0].get_ydata(), [2, 1.5, 1])
    close(plot.energy(sol, lambda q, p, args: q * p).lines[0].get_ydata(), [2, 1.125, 0.5])
    close(
        plot.energy(sol, lambda q, p, args: q * p, change=True).lines[0].get_ydata(), [0.875, 0.625]
    )


@pytest.mark.exhaustive
def test_outputs_and_events():
    memory = Event(lambda t, y, z, args: z - y - 0.25)
    sol = solve(minus_y, 1.0, 1.0, memory=memory, output=lambda t, y, z, _: {"u": -z, "v": t})
    ax = plot.trajectory(sol, memory=memory)
    _, held, u, v = ax.lines
    assert [(x.get_label(), x.get_drawstyle()) for x in (u, v)] == [
        ("u", "steps-post"),
        ("v", "default"),
    ]
    close(held.get_ydata(), [1, 1, 0.75, 0.75, 0.5, 0.5])
    close([x[0, 0] for x in ax.collections[0].get_segments()], -np.log([0.75, 0.5]))
    assert len(plot.trajectory(sol, outputs=False, events=False).lines) == 1
