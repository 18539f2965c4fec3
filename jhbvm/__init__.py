"""A differentiable integrator for y′(t) = f(t, y(t), y(⌊t⌋)), by the method HBVM(k,s)."""

from ._hamiltonian import hamiltonian_field
from ._memory import Delay, Floor, Samples
from ._mesh import Adaptive, Uniform
from ._method import HBVM
from ._single_step import step
from ._solution import Solution, SolveError
from ._solve import solve
from ._status import Status
