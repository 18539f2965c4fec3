"""Pictures of solutions and fits. Each function draws on the `Axes` given, or on a new one."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ._fitting.refits import Profile
from ._fitting.result import MOST_PANELS, Curves, FitResult
from ._hamiltonian import energy as _energy_of
from ._inputs import checks
from ._inputs.memory import AnyMemory, Delay, Event, Floor, Window, at_of, parts_of, spacing_of
from ._results.solution import Solution

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError('jhbvm.plot needs matplotlib: pip install "jhbvm[plot]"') from error

__all__ = ["energy", "fit", "phase_portrait", "profile", "residuals", "trajectory"]


def trajectory(
    sol: Solution,
    ax: Axes | None = None,
    *,
    memory: AnyMemory = None,
    labels: Sequence[str] | None = None,
    outputs: bool = True,
    events: bool = True,
    **style: Any,
) -> Axes:
    """Plot each component against time, with any outputs, and a dotted line at each event.

    An output that is held is drawn as stairs. Given the solve's `memory`, the held readings are
    drawn too, dashed. They are interpolated in the saved rows, so save the steps or many times.

    >>> sol = jhbvm.solve(lambda t, y, z, args: -z / 2, 1.0, 3.0, save="steps")
    >>> len(jhbvm.plot.trajectory(sol, memory=jhbvm.Floor()).lines)
    2
    """
    ax, (ts, ys), (parts, structure) = _axes(ax), _rows(sol), parts_of(memory)
    has_events = any(isinstance(part, Event) for part in parts)
    crossings = structure.flatten_up_to(sol.event_times) if has_events else [None] * len(parts)
    readings = [x for pair in zip(parts, crossings, strict=True) for x in _readings(*pair, ts)]
    labels = labels or (["y"] if ys.shape[1] == 1 else [f"y[{i}]" for i in range(ys.shape[1])])
    for y, label in zip(ys.T, labels, strict=True):
        (line,) = ax.plot(ts, y, label=label, **style)
        for held_ts, read_ts in readings:
            held = np.interp(read_ts, ts, y, left=np.nan, right=np.nan)
            ax.plot(held_ts, held, "--", color=line.get_color(), lw=1, label=f"{label}, held")
    curves = list(_outputs(sol)) if outputs else []
    for label, values, drawstyle in curves:
        ax.plot(ts, values, **{"label": label, "drawstyle": drawstyle, **style})
    times = np.concatenate([[], *jax.tree.leaves(sol.event_times)]) if events else np.zeros(0)
    if np.isfinite(times).any():
        options: Any = {"transform": ax.get_xaxis_transform(), "label": "events", "zorder": 0}
        ax.vlines(times[np.isfinite(times)], 0, 1, "grey", "dotted", lw=0.8, **options)
    ax.set_xlabel("t")
    if len(labels) + len(curves) <= 6:
        ax.legend(loc="upper right")
    return ax


def phase_portrait(
    sol: Solution,
    ax: Axes | None = None,
    *,
    components: tuple[int, int] | None = None,
    **style: Any,
) -> Axes:
    """Plot one component against another: by default the first q and p of y = [q…, p…].

    >>> sol = jhbvm.solve(lambda t, y, z, args: [y[1], -z[0]], [1.0, 0.0], 3.0, save="steps")
    >>> jhbvm.plot.phase_portrait(sol).get_xlabel()
    'q'
    """
    ax, (_, ys) = _axes(ax), _rows(sol)
    if ys.shape[1] < 2:
        raise ValueError("A phase portrait needs two components, but sol has one. Use trajectory.")
    first, second = components or (0, ys.shape[1] // 2)
    ax.plot(ys[:, first], ys[:, second], **style)
    names = ("q", "p") if components is None else (f"y[{first}]", f"y[{second}]")
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def energy(
    sol: Solution,
    H: Callable[[Any, Any, Any], Any],
    args: Any = None,
    ax: Axes | None = None,
    *,
    change: bool = False,
    **style: Any,
) -> Axes:
    """Plot `H(q, p, args)` against time, or with `change`, the size of its change from row to row.

    >>> sol = jhbvm.solve(lambda t, y, z, args: [y[1], -z[0]], [1.0, 0.0], 3.0, save="steps")
    >>> jhbvm.plot.energy(sol, lambda q, p, args: (q**2 + p**2) / 2).get_ylabel()
    'H'
    """
    checks.function(H, "H", "q, p, args")
    ax, (ts, ys) = _axes(ax), _rows(sol)
    values = np.asarray(jax.vmap(lambda y: _energy_of(H, y, args))(ys))
    if change:
        ax.semilogy(ts[1:], np.abs(np.diff(values)), **style)
    else:
        ax.plot(ts, values, **style)
    ax.set(xlabel="t", ylabel="|ΔH|" if change else "H")
    return ax


def fit(
    result: FitResult, axes: Sequence[Axes] | None = None, *, labels: Sequence[str] | None = None
) -> Sequence[Axes]:
    """Plot the data and the fitted model with its 95% band, and below them the residuals.

    Each of the first twelve experiments gets a panel. Given `axes`, the last is for the residuals
    and the others are the panels: if there is only one, all experiments share it. `labels` has a
    name for each column of the data, or for each of each experiment. It returns the first panel
    and the residuals' `Axes`.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2, 3], [0.71, 0.48, 0.35], 0.1)
    >>> above, below = jhbvm.plot.fit(result)
    >>> below.get_ylabel()
    'data − model'
    """
    checks.instance(result, "result", FitResult)
    *panels, below = _panels(len(result._curves)) if axes is None else np.ravel(np.array(axes))
    names, is_shared = itertools.cycle(labels or [None]), len(panels) == 1
    colours = (f"C{i}" for i in itertools.count())
    for i, (ax, curves) in enumerate(zip(itertools.cycle(panels), result._curves)):
        if not is_shared and i == len(panels):
            break
        for j in range(curves.data.shape[1]):
            _draw_column(ax, curves, j, next(colours) if is_shared else f"C{j}", next(names))
        if not is_shared:
            ax.set_title(f"experiment {i}", fontsize="small")
        if labels and not is_shared and (i == 0 or len(labels) > curves.data.shape[1]):
            ax.legend(fontsize="small")
    panels[0].set_ylabel("data and model")
    if labels and is_shared:  # Above the axes, since data may fill them.
        options: Any = {"bbox_to_anchor": (1, 1), "ncols": min(len(labels), 6), "frameon": False}
        panels[0].legend(loc="lower right", **options)
    return panels[0], _draw_residuals(below, result._curves, by_column=not is_shared)


def residuals(result: FitResult, ax: Axes | None = None) -> Axes:
    """Plot the residuals of a fit against time.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2, 3], [0.71, 0.48, 0.35], 0.1)
    >>> jhbvm.plot.residuals(result).get_xlabel()
    't'
    """
    checks.instance(result, "result", FitResult)
    return _draw_residuals(_axes(ax), result._curves, by_column=False)


def profile(profile: Profile, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot what `FitResult.profile` returns, with its cut and its interval.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2, 3], [0.71, 0.48, 0.35], 0.1)
    >>> jhbvm.plot.profile(result.profile("params")).get_ylabel()
    'profile log-likelihood'
    """
    if not isinstance(profile, Profile):
        raise TypeError(f"profile must be result.profile(name), but is a {type(profile).__name__}.")
    ax, (values, loglik, interval, name, level, cut) = _axes(ax), profile
    (line,) = ax.plot(values, loglik, **{"marker": ".", **style})
    ax.axhline(cut, color="grey", linestyle="dashed", linewidth=0.8)
    label = f"{100 * level:g}% interval: {interval[0]:.4g} to {interval[1]:.4g}"
    ends = np.clip(interval, values[0], values[-1])
    ax.axvspan(*ends, color=line.get_color(), alpha=0.15, linewidth=0, label=label)
    ax.set(xlabel=name, ylabel="profile log-likelihood")
    ax.legend(loc="lower center")
    return ax


def _panels(experiments: int) -> list[Axes]:
    """Make a figure, and return an axes for each experiment and then one for the residuals."""
    if experiments == 1:
        return list(pyplot.subplots(2, sharex=True, height_ratios=(2, 1), layout="constrained")[1])
    count = min(experiments, MOST_PANELS)
    rows = -(-count // 4)
    columns = -(-count // rows)
    figure = pyplot.figure(
        figsize=(max(6.4, 2.6 * columns), 2.2 * (rows + 1)), layout="constrained"
    )
    grid = figure.add_gridspec(rows + 1, columns)
    if count < experiments:
        figure.suptitle(f"The first {count} of {experiments} experiments, and all the residuals")
    return [
        figure.add_subplot(cell) for cell in (*map(grid.__getitem__, range(count)), grid[-1, :])
    ]


def _draw_column(ax: Axes, curves: Curves, j: int, colour: str, label: str | None) -> None:
    """Draw the j-th observed quantity: its data, the model, and the band around that."""
    model, margin = curves.model[:, j], curves.margin[:, j]
    ax.plot(curves.fine_ts, model, color=colour, label=label)
    ax.plot(curves.ts, curves.data[:, j], ".", color=colour, markersize=4)
    ax.fill_between(curves.fine_ts, model - margin, model + margin, color=colour, alpha=0.2, lw=0)


def _draw_residuals(ax: Axes, experiments: list[Curves], by_column: bool) -> Axes:
    """Draw the residuals of every experiment, and return the axes."""
    for curves in experiments:
        if by_column:  # Start the colours again.
            ax.set_prop_cycle(None)
        ax.plot(curves.ts, curves.residuals, ".", markersize=4)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(xlabel="t", ylabel="data − model")
    return ax


def _axes(ax: Axes | None) -> Axes:
    checks.instance(ax, "ax", Axes, type(None))
    return ax or pyplot.subplots(layout="constrained")[1]


def _rows(sol: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the times in order, without padding, and a real column for each component."""
    checks.instance(sol, "sol", Solution)
    ts = np.asarray(sol.ts)
    if ts.ndim != 1:
        raise ValueError("sol is a batch. Pick a member: jax.tree.map(lambda x: x[0], sol).")
    ys = np.asarray(jax.vmap(lambda y: sol._layout.flatten(y, "ys"))(sol.ys))
    return _in_order(sol, ts), _in_order(sol, ys[:, : sol._layout.shown])


def _in_order(sol: Solution, rows: Any) -> np.ndarray:
    ts = np.asarray(sol.ts)
    return np.asarray(rows)[np.argsort(ts, kind="stable")[: np.sum(~np.isnan(ts))]]


def _outputs(sol: Solution) -> Iterator[tuple[str, np.ndarray, str]]:
    """Yield the label, the values and the style of each output. One that is mostly flat is drawn as
    held."""
    stairs = "steps-post" if sol._side == "right" else "steps-pre"
    for (path, rows), are_held in zip(
        jax.tree.leaves_with_path(sol.outputs), sol._held, strict=True
    ):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "output"
        columns = _in_order(sol, rows).real.astype(float).reshape(-1, rows.size // len(rows)).T
        for i, values in enumerate(columns):
            is_held = any(are_held[i : i + 1]) or 2 * np.sum(np.diff(values) == 0) > len(values)
            yield name + f"[{i}]" * (len(columns) > 1), values, stairs if is_held else "default"


def _readings(part: Any, crossings: Any, ts: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return for each lag the times of a curve and the times at which its values were read."""
    if isinstance(part, Delay):
        return [] if part.derivative else [(ts, ts - spacing_of(part))]
    if isinstance(part, Window) or getattr(part, "values", None) is not None:
        return []
    edges = np.append(ts[0], crossings) if isinstance(part, Event) else spacing_of(part)
    if isinstance(part, Floor):
        edges = ts[0] + edges * np.arange(np.ceil((ts[-1] - ts[0]) / edges) + 1)
    edges = edges[np.isfinite(edges)]
    edges = np.append(edges, ts[-1]) if edges[-1] < ts[-1] else edges
    read = edges[:-1] + np.resize(at_of(part), len(edges) - 1) * np.diff(edges)
    corners = np.minimum(np.repeat(edges, 2)[1:-1] + getattr(part, "latency", 0), ts[-1])
    lags = np.ravel(getattr(part, "lags", 0))
    lagged = (np.append(np.full(lag, -np.inf), read)[: len(read)] for lag in lags)
    return [(corners, np.repeat(times, 2)) for times in lagged]
