"""Fit the absorption and elimination of an oral drug, which vary between subjects.

Usage: python population.py [study.csv]

The file has a header, and a row for each dose or reading, with the columns: subject, time, dose and
observation. Leave a cell empty where there is none. If every row of a subject has the same dose,
that is taken as one dose at time 0. Without a file, a study is simulated.
"""

import csv
import sys

import jax
import jax.numpy as jnp
import numpy as np
from csv_columns import MISSING, numbers, read_columns

import jhbvm

jax.config.update("jax_enable_x64", True)

TITLES = {
    "subject": r"(subj(ect)?|patient)(id|no|number)?|id",
    "time": r"t|time.*",
    "dose": r"(dose|amt|amount)([mun]?g.*|µg.*)?",
    "observation": r"dv|cp|(obs|conc).*",
}


def body(t, y, z, p):
    absorbed = jnp.exp(p["log_ka"]) * y["gut"]
    cleared = jnp.exp(p["log_clearance"] - p["log_volume"]) * y["blood"]
    return {"gut": -absorbed, "blood": absorbed - cleared}


def concentration(y, p):
    return y["blood"] / jnp.exp(p["log_volume"])


def simulate():
    """Twenty subjects with three doses each, from the closed form."""
    rng, rows, times = np.random.default_rng(0), [], np.array([0.0, 12, 24])
    for subject in range(1, 21):
        ka, clearance, volume = np.exp(rng.normal(np.log([1.5, 3, 30]), [0.5, 0.25, 0.15]))
        ts = np.array([0.5, 1, 2, 6, 11, 25, 30, 44]) * rng.uniform(0.9, 1.05, 8)
        elapsed, ke = np.maximum(ts[:, None] - times, 0), clearance / volume
        clean = 300 / volume * ka / (ka - ke) * (np.exp(-ke * elapsed) - np.exp(-ka * elapsed))
        readings = clean.sum(axis=1) + rng.normal(0, 0.4, 8)
        rows += [(subject, t, 300, np.nan) for t in times]
        rows += [(subject, t, 0, reading) for t, reading in zip(ts, readings, strict=True)]
    subjects, *columns = np.transpose(rows)
    return subjects.astype(int), *columns


def read(path):
    columns = read_columns(path, TITLES)
    subjects = columns["subject"]
    for i, subject in enumerate(subjects):
        if subject.lower() in MISSING:
            raise ValueError(f"subject in data row {i + 1} is missing. Give it in every row.")
    ts, doses = numbers(columns, "time"), np.nan_to_num(numbers(columns, "dose", True))
    readings = numbers(columns, "observation", True)
    if not (doses.any() and np.nan_to_num(readings).any()):
        raise ValueError("it needs both doses and observations")
    if (ts < 0).any() or (doses < 0).any():
        raise ValueError(
            f"data row {np.argmax((ts < 0) | (doses < 0)) + 1} has a negative time or dose"
        )
    if len(set(subjects)) < 2:
        raise ValueError("it needs at least two subjects")
    return np.array(subjects), ts, doses, readings


def is_one_dose(doses):
    """It is then a property of the subject, which each row repeats."""
    return len(doses) > 1 and doses.min() == doses.max() > 0


def experiment(ts, doses, readings):
    if is_one_dose(doses):
        times, amounts = [0.0], doses[:1]
    else:
        order = [i for i in np.argsort(ts, kind="stable") if doses[i] > 0]
        times, amounts = [0.0, *ts[order]], np.append(0, doses[order])
        readings = np.where(
            (doses > 0) & (readings == 0), np.nan, readings
        )  # It only fills a cell.
    memory = jhbvm.Samples(times, impulses={"gut": amounts, "blood": 0 * amounts})
    return jhbvm.Experiment(
        {"gut": 0, "blood": 0}, ts, readings, memory=memory, observe=concentration
    )


def estimate(subjects, ts, doses, readings):
    """The guess takes its units from the data."""
    rows = [subjects == name for name in dict.fromkeys(subjects)]
    if count := sum(is_one_dose(doses[own]) for own in rows):
        print(f"{count} subjects have the same dose in every row. It is taken once, at time 0.")
    experiments = [experiment(ts[own], doses[own], readings[own]) for own in rows]
    volume, rate = doses.max() / np.nanmax(readings), 2 / ts.max()
    guess = {"log_ka": 20 * rate, "log_clearance": rate * volume, "log_volume": volume}
    guess = {name: np.log(value) for name, value in guess.items()}
    return jhbvm.fit_many(body, experiments, guess, random=dict.fromkeys(guess, 0.3))


if __name__ == "__main__":
    if not sys.argv[1:]:
        print("No file was given, so this is a simulated study.")
    try:
        table = read(sys.argv[1]) if sys.argv[1:] else simulate()
    except (OSError, ValueError, csv.Error) as error:
        sys.exit(f"Cannot use {sys.argv[1]}: {error}")
    result = estimate(*table)
    print(result)
    figure = jhbvm.plot.fit(result)[0].figure
    for panel, name in zip(figure.axes[:-1], dict.fromkeys(table[0]), strict=False):
        panel.set_title(f"subject {name}", fontsize="small")
    figure.savefig("population.png")
