"""What the plots draw."""

import numpy as np

from jhbvm import Floor, plot, solve

from .problems import FINE, close, minus_z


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
