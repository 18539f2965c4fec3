"""A differentiable integrator for y′(t) = f(t, y(t), y(⌊t⌋)), by the method HBVM(k,s)."""

import importlib as _importlib

from . import reference as reference
from ._analysis.orbit import Orbit, periodic_orbit
from ._analysis.spectral import choose_s
from ._analysis.sweep import sweep
from ._fitting.experiment import Experiment
from ._fitting.fit import fit, fit_many
from ._fitting.result import FitResult
from ._fractional.solve import solve_fractional
from ._hamiltonian import hamiltonian_field
from ._inputs.memory import Delay, Event, Floor, Samples, Window
from ._inputs.mesh import Adaptive, Uniform
from ._inputs.method import HBVM
from ._results.solution import Solution, SolveError
from ._single_step import step
from ._solve import solve
from ._status import Status

__all__ = [
    "HBVM",
    "Adaptive",
    "Delay",
    "Event",
    "Experiment",
    "FitResult",
    "Floor",
    "Orbit",
    "Samples",
    "Solution",
    "SolveError",
    "Status",
    "Uniform",
    "Window",
    "choose_s",
    "fit",
    "fit_many",
    "hamiltonian_field",
    "periodic_orbit",
    "solve",
    "solve_fractional",
    "step",
    "sweep",
]


def __getattr__(name: str) -> object:
    """Return `jhbvm.plot`, which is imported on first use since matplotlib is optional."""
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
