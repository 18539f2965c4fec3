"""Fit a thermal model to a step test of a TCLab, a board with two heaters and two sensors.

Usage: python heaters.py [measurements.csv]

The file has a header, and then the columns: time in seconds, heater 1 and heater 2 in percent,
temperature 1 and temperature 2 in °C. Without one, a step test is simulated.
"""

import csv
import sys

import jax
import jax.numpy as jnp
import numpy as np
from csv_columns import numbers, read_columns

import jhbvm

jax.config.update("jax_enable_x64", True)

GUESS = {"g1": 0.004, "g2": 0.002, "loss": 0.005, "coupling": 0.002, "lag": 20.0, "ambient": 23.0}
TITLES = {
    "time": r"t(ime.*|s|sec)?",
    **{f"heater {i}": rf"(heater|[hqu]){i}(\D.*)?" for i in (1, 2)},
    **{f"temperature {i}": rf"(temperature|temp|t){i}(\D.*)?" for i in (1, 2)},
}
SCHEME = {"method": jhbvm.HBVM(4, 4), "mesh": jhbvm.Adaptive(rtol=1e-8)}


def board(t, y, power, p):
    heater, sensor = y["heater"], y["sensor"]
    gained = jnp.array([p["g1"], p["g2"]]) * power
    lost = p["loss"] * (heater - p["ambient"]) + p["coupling"] * (heater - heater[::-1])
    return {"heater": gained - lost, "sensor": (heater - sensor) / p["lag"]}


def held_powers(ts, powers):
    """Each row's heater settings last until the next row."""
    return jhbvm.Samples(ts, update=lambda n, t, y, z, p: jnp.asarray(powers)[n])


def simulate():
    ts = np.arange(0.0, 600, 3)
    powers = np.stack([80.0 * ((ts > 10) & (ts < 400)), 60.0 * (ts > 200)], axis=1)
    true = {**GUESS, "g1": 0.0035, "g2": 0.0015, "lag": 18.0, "ambient": 21.0}
    y0 = {"heater": [21, 21], "sensor": [21, 21]}
    sol = jhbvm.solve(board, y0, ts[-1], true, memory=held_powers(ts, powers), **SCHEME)
    noise = 0.1 * np.random.default_rng(0).standard_normal(powers.shape) * (ts > 0)[:, None]
    return ts, powers, sol.ys["sensor"] + noise


def read(path):
    columns = read_columns(path, TITLES)
    if len(columns["time"]) < 4:
        raise ValueError("it has fewer than four rows of measurements")
    is_later = np.arange(len(columns["time"])) > 0  # Only a later reading may be missing.
    values = np.transpose([numbers(columns, x, is_later & x.startswith("temp")) for x in TITLES])
    if (stalls := np.diff(values[:, 0]) <= 0).any():
        raise ValueError(f"time does not increase at data row {stalls.argmax() + 2}")
    return values[:, 0], values[:, 1:3], values[:, 3:]


def estimate(ts, powers, temperatures):
    y0 = {"heater": temperatures[0], "sensor": temperatures[0]}
    options = {
        "t0": ts[0],
        "memory": held_powers(ts, powers),
        "bounds": (dict.fromkeys(GUESS, 0) | {"ambient": None}, None),
    }
    return jhbvm.fit(
        board, y0, ts, temperatures, GUESS, observe=lambda y, p: y["sensor"], **options, **SCHEME
    )


if __name__ == "__main__":
    if not sys.argv[1:]:
        print("No file was given, so this is a simulated step test.")
    try:
        measurements = read(sys.argv[1]) if sys.argv[1:] else simulate()
    except (OSError, ValueError, csv.Error) as error:
        sys.exit(f"Cannot use {sys.argv[1]}: {error}")
    result = estimate(*measurements)
    print(result)
    jhbvm.plot.fit(result, labels=["sensor 1", "sensor 2"])[0].figure.savefig("heaters.png")
