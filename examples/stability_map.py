"""Which gains and sample periods balance a pendulum? A million trajectories, by `sweep`.

Usage: python stability_map.py [points on each axis]
"""

import sys

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jhbvm

PERIODS = 30


def pendulum(t, y, z, gain):
    return [y[1], jnp.sin(y[0]) - gain * (z[0] + z[1])]


def growth(knobs):
    """The factor by which a small disturbance grows in each period."""
    gain, period = knobs
    options = {"memory": jhbvm.Floor(period, max_periods=PERIODS), "save": "end"}
    scheme = {"method": jhbvm.HBVM(3, 3), "mesh": jhbvm.Uniform(1)}
    sol = jhbvm.solve(pendulum, [1e-6, 0.0], PERIODS * period, gain, **options, **scheme)
    return (jnp.abs(sol.y1).sum() / 1e-6) ** (1 / PERIODS)


points = int(sys.argv[1]) if sys.argv[1:] else 1000
gains, periods = np.meshgrid(np.linspace(0.2, 8, points), np.linspace(0.05, 1.2, points))
factors = jhbvm.sweep(growth, (gains.ravel(), periods.ravel()), progress=True).reshape(gains.shape)
print(f"{np.mean(factors < 1):.1%} of {factors.size:,} loops are stable")

image = pyplot.pcolormesh(gains, periods, factors, cmap="RdBu_r", vmin=0.4, vmax=1.6)
pyplot.colorbar(image, label="growth in one period")
pyplot.gca().set(xlabel="gain", ylabel="sample period")
pyplot.savefig("stability_map.png", dpi=120)
