"""Figures 1–4, with the reference HBVM(22,20) as a last column."""

import dataclasses

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from jhbvm import Solution, plot

from .experiments import Runs, relative_error
from .problems import PROBLEM_1, PROBLEM_2, PROBLEM_3

THIN = {"linewidth": 0.6}
DOTS = {"linestyle": "", "marker": ","}


def _grid(runs: Runs) -> tuple[Figure, zip]:
    size = (3.6 * len(runs), 8)
    figure, axes = pyplot.subplots(3, len(runs), figsize=size, layout="constrained")
    for ax, (k, s) in zip(axes[0], runs, strict=True):
        ax.set_title(f"HBVM({k},{s})")
    return figure, zip(axes.T, runs.items(), strict=True)


def _rows(sol: Solution, rows: slice) -> Solution:
    return dataclasses.replace(sol, ts=sol.ts[rows], ys=sol.ys[rows])


def figure_1(runs: Runs) -> Figure:
    figure, columns = _grid(runs)
    for (top, middle, bottom), (_, sol) in columns:
        plot.energy(sol, PROBLEM_1.H, ax=top, **DOTS)
        plot.energy(sol, PROBLEM_1.H, ax=middle, change=True, **DOTS)
        for ax in (top, middle):
            ax.set_xticks([0, 50_000, 100_000])
        plot.phase_portrait(sol, bottom, **DOTS)
        two_periods = _rows(sol, slice(50 * 9_998, 50 * 10_000 + 1))
        plot.phase_portrait(two_periods, bottom, linestyle="", marker="+", color="black")
    return figure


def figure_2(held: Runs, delayed: Runs) -> Figure:
    figure, columns = _grid(held)
    for (top, middle, bottom), (method, sol) in columns:
        for run, color, label in [(sol, "C0", "y(⌊t⌋)"), (delayed[method], "black", "y(t − 1)")]:
            plot.energy(run, PROBLEM_2.H, ax=top, color=color, label=label, **THIN)
            plot.phase_portrait(run, middle, color=color, **THIN)
        top.legend(loc="lower left")
        plot.trajectory(sol, bottom, labels=["q", "p"], **THIN)
    return figure


def figure_3(held: Runs) -> Figure:
    figure, axes = pyplot.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for ax, k in zip(axes, (2, 10), strict=True):
        ax.semilogy(held[k, 2].ts[1:], relative_error(held, k)[1:], **THIN)
        ax.set(title=f"HBVM({k},2)", xlabel="t")
    axes[0].set_ylabel("relative error in H")
    return figure


def figure_4(runs: Runs) -> Figure:
    figure, columns = _grid(runs)
    for (top, middle, bottom), (_, sol) in columns:
        top.semilogy(sol.ts, np.abs(PROBLEM_3.energy(sol)), **DOTS)
        top.set(xlabel="t", ylabel="|H|")
        plot.energy(sol, PROBLEM_3.H, ax=middle, change=True, **DOTS)
        plot.phase_portrait(_rows(sol, slice(-156, None)), bottom, linestyle="", marker=".")
    return figure
