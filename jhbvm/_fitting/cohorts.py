"""Experiments that differ only in their numbers, padded and stacked so as to compile once."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._inputs.memory import at_of, is_advanced, latency_of, parts_of, spacing_of
from .._inputs.state import State, check_state
from .._layout import as_arrays
from .._trees import Record, Tree, merge, static
from .experiment import Experiment
from .table import dtype_of

_COMPILED_IN = ("lags", "direction", "terminal", "max_events", "max_periods", "derivative", "modes")


class _Blueprint(Record):
    """One memory as a pytree, so that its numbers can be traced."""

    kind: type = static()
    options: tuple[tuple[str, Any], ...] = static()
    fields: dict[str, Any]
    tables: dict[str, Any]  # With a row for each sample.

    @classmethod
    def of(cls, part: Any) -> "_Blueprint":
        fields = {x.name: getattr(part, x.name) for x in dataclasses.fields(part)}
        options = tuple((name, fields.pop(name)) for name in _COMPILED_IN if name in fields)
        for name in fields.keys() & {"period", "tau", "times"}:
            fields[name] = 1.0 * spacing_of(part)
        # These are left out if they are zero, since a traced zero costs as much as any number.
        fields |= {"at": at_of(part) if is_advanced(part) else None, "latency": latency_of(part)}
        fields = {
            k: x if callable(x) else as_arrays(x, k) for k, x in fields.items() if x is not None
        }
        are_tables = {"times", "values", "impulses", "at" if np.ndim(fields.get("at", 0)) else ""}
        tables = {name: fields.pop(name) for name in fields.keys() & are_tables}
        return cls(type(part), options, fields, tables)

    @property
    def samples(self) -> int:
        return len(self.tables.get("times", ()))

    def resized(self, samples: int) -> "_Blueprint":
        """A sample at infinity is never taken, so its rows do not matter."""

        def resize(x: Any) -> np.ndarray:
            return x[np.minimum(np.arange(samples), len(x) - 1)]

        tables = jax.tree.map(resize, self.tables)
        if tables:
            tables["times"][self.samples :] = np.inf
        return self._replace(tables=tables)

    def built(self) -> Any:
        return self.kind(**dict(self.options), **self.fields, **self.tables)


def _is_blueprint(node: Any) -> bool:
    return isinstance(node, _Blueprint)


class Setup(Record):
    """What an experiment asks of the solver, and how its data are scattered."""

    y0: Any
    t0: float
    blueprints: Any  # Of the memory, unless that is a function of the parameters.
    covariates: dict[str, Any]
    args: Callable[..., Tree] | None
    observe: Callable[..., Tree] | None
    output: Callable[..., Tree] | None
    sigma: Callable[..., Tree] | None
    likelihood: Callable[..., Tree] | None
    side: str = static()
    time_dtype: np.dtype = static()

    @classmethod
    def of(cls, x: Experiment, covariates: dict[str, Any], t0: float) -> "Setup":
        y0 = x.y0 if callable(x.y0) or isinstance(x.y0, State) else check_state(x.y0, "y0")[0]
        memory = x.memory
        if not callable(memory):
            parts, structure = parts_of(memory)
            memory = structure.unflatten(map(_Blueprint.of, parts))
        sigma = x.sigma if callable(x.sigma) else None
        functions = x.args, x.observe, x.output, sigma, x.likelihood
        setup = cls(y0, t0, memory, covariates, *functions, x.side, dtype_of(x.ts))
        return jax.tree.map(_on_host, setup)

    def memory(self, params: Tree) -> Any:
        if callable(self.blueprints):
            return self.blueprints(params)
        return jax.tree.map(_Blueprint.built, self.blueprints, is_leaf=_is_blueprint)


class Cohort(NamedTuple):
    indices: np.ndarray  # Of its experiments.
    shared: Setup  # Where they differ, this gives only the type.
    own: Setup  # A partial tree of what differs, with a row for each.


def cohorts_of(setups: list[Setup]) -> list[Cohort]:
    groups: dict[Hashable, list[int]] = {}
    for i, setup in enumerate(setups):
        one_row = jax.tree.map(lambda node: _resized(1, node), setup, is_leaf=_is_blueprint)
        leaves, structure = jax.tree.flatten(one_row)
        groups.setdefault((structure, *map(_kind, leaves)), []).append(i)
    return [_stacked(indices, [setups[i] for i in indices]) for indices in groups.values()]


def member_of(shared: Setup, own: Setup) -> Setup:
    """`own` is one row. A Python number stays weakly typed, as it was before it was stacked."""

    def typed(x: Any, like: Any) -> Any:
        return lax.full_like(like, x) if x is not None and jax.typeof(like).weak_type else x

    return merge(jax.tree.map(typed, own, shared, is_leaf=lambda x: x is None), shared)


def _resized(samples: int, node: Any) -> Any:
    return node.resized(samples) if _is_blueprint(node) else node


def _stacked(indices: list[int], setups: list[Setup]) -> Cohort:
    def longest(*nodes: Any) -> int:
        return max(node.samples if _is_blueprint(node) else 0 for node in nodes)

    lengths = jax.tree.map(longest, *setups, is_leaf=_is_blueprint)
    leaves = (jax.tree.leaves(jax.tree.map(_resized, lengths, setup)) for setup in setups)
    shared, own = zip(*map(_shared_and_own, zip(*leaves, strict=True)), strict=True)
    structure = jax.tree.structure(setups[0])
    return Cohort(np.array(indices), *(jax.tree.unflatten(structure, x) for x in (shared, own)))


def _shared_and_own(values: tuple[Any, ...]) -> tuple[Any, np.ndarray | None]:
    if not _is_number(first := values[0]):
        return first, None
    stack = np.stack(values)
    if not isinstance(first, int) and (stack == stack[:1]).all():  # That would be compiled in.
        return first, None
    are_weak = all(type(x) in (int, float, complex) for x in values)
    return (np.zeros((), stack.dtype).item() if are_weak else stack[0]), stack


def _on_host(leaf: Any) -> Any:
    """An array may be committed to one device, and a batch needs it on all. Random keys stay."""
    if not isinstance(leaf, jax.Array) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended):
        return leaf
    return leaf.item() if leaf.weak_type and leaf.ndim == 0 else np.asarray(leaf)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | int | float | complex)


def _kind(leaf: Any) -> Hashable:
    """Leaves of one kind can be stacked, or are interchangeable."""
    if _is_number(leaf):
        dtype = np.result_type(leaf)
        return np.shape(leaf), dtype.kind == "c", dtype in (np.float32, np.complex64)
    if isinstance(leaf, jax.Array):  # Random keys are not stacked.
        return object()
    if inspect.ismethod(leaf):
        return id(leaf.__self__), id(leaf.__func__)
    if not inspect.isfunction(leaf):
        return id(leaf)
    # A lambda in a loop is a new object each time, but the same function if it sees the same.
    defaults = [*(leaf.__defaults__ or ()), *(leaf.__kwdefaults__ or {}).values()]
    seen = [leaf.__code__, leaf.__globals__, *defaults, *map(_contents, leaf.__closure__ or ())]
    return tuple(map(id, seen))


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # It is not yet bound.
        return cell
