"""Pictures of solutions and fits. Each function draws on the `Axes` given, or on a new one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ._fitting.result import FitResult
from ._hamiltonian import energy as _energy_of
from ._inputs import checks
from ._inputs.memory import Delay, Event, Floor, Memory, at_of, parts_of, spacing_of
from ._results.solution import Solution

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError('jhbvm.plot needs matplotlib: pip install "jhbvm[plot]"') from error

__all__ = ["energy", "fit", "phase_portrait", "residuals", "trajectory"]


def trajectory(
    sol: Solution,
    ax: Axes | None = None,
    *,
    memory: Memory = None,
    labels: Sequence[str] | None = None,
    outputs: bool = True,
    events: bool = True,
    **style: Any,
) -> Axes:
    """Each component against time, with any outputs, and a dotted line at each event.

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
    """One component against another: by default the first q and the first p of y = [q…, p…].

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
    """`H(q, p, args)` against time, or with `change`, the size of its change from row to row.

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
    """The data and the fitted model on one `Axes`, and the residuals on a second.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2, 3], [0.71, 0.48, 0.35], 0.1)
    >>> above, below = jhbvm.plot.fit(result)
    >>> below.get_ylabel()
    'data − model'
    """
    checks.instance(result, "result", FitResult)
    if axes is None:
        axes = pyplot.subplots(2, sharex=True, height_ratios=(2, 1), layout="constrained")[1]
    above, below = axes
    columns = [(curves, j) for curves in result._curves for j in range(curves.data.shape[1])]
    for i, (curves, j) in enumerate(columns):
        above.plot(curves.fine_ts, curves.model[:, j], color=f"C{i}", label=labels and labels[i])
        above.plot(curves.ts, curves.data[:, j], ".", color=f"C{i}", markersize=4)
    above.set_ylabel("data and model")
    if labels:
        # Above the axes, since data may fill them.
        columns_at_most = min(len(labels), 6)
        above.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns_at_most, frameon=False)
    return above, residuals(result, below)


def residuals(result: FitResult, ax: Axes | None = None) -> Axes:
    """The residuals of a fit against time.

    >>> result = jhbvm.fit(lambda t, y, z, a: -a * z, 1.0, [1, 2, 3], [0.71, 0.48, 0.35], 0.1)
    >>> jhbvm.plot.residuals(result).get_xlabel()
    't'
    """
    checks.instance(result, "result", FitResult)
    ax = _axes(ax)
    for curves in result._curves:
        ax.plot(curves.ts, curves.residuals, ".", markersize=4)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(xlabel="t", ylabel="data − model")
    return ax


def _axes(ax: Axes | None) -> Axes:
    checks.instance(ax, "ax", Axes, type(None))
    return ax or pyplot.subplots(layout="constrained")[1]


def _rows(sol: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The times in order, without padding, and a real column for each component."""
    checks.instance(sol, "sol", Solution)
    ts = np.asarray(sol.ts)
    if ts.ndim != 1:
        raise ValueError("sol is a batch. Pick a member: jax.tree.map(lambda x: x[0], sol).")
    ys = np.asarray(jax.vmap(lambda y: sol._layout.flatten(y, "ys"))(sol.ys))
    return _in_order(sol, ts), _in_order(sol, ys)


def _in_order(sol: Solution, rows: Any) -> np.ndarray:
    ts = np.asarray(sol.ts)
    return np.asarray(rows)[np.argsort(ts, kind="stable")[: np.sum(~np.isnan(ts))]]


def _outputs(sol: Solution) -> Iterator[tuple[str, np.ndarray, str]]:
    """The label, the values and the style of each. One that is mostly flat counts as held too."""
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
    """For each lag, the times of a curve and the times at which its values were read."""
    if isinstance(part, Delay):
        return [(ts, ts - spacing_of(part))]
    if getattr(part, "values", None) is not None:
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
