"""Newton's iteration γ ← γ − Pη, where P is a preconditioner, for steps that are stiff.

It starts from the guess, with the factors at hand, and failing that from zero, with fresh ones.
An iteration that stalls close to a root is resumed once, with the round-off measured right there.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.control import only_if
from .._status import work
from .._trees import Tree, irregular, read_row, write_row
from .basis import Tables
from .equation import Equation, Step, residual
from .iteration import STALL, DivergenceTest, Root, iterate, on_gamma
from .linalg import eps_of, finite_or_zero, inverse, product, size_of, unrolled_product
from .preconditioners import Jacobian, Preconditioner, Simplified, shifted
from .roundoff import measure_round_off

_STARTS = 2  # The iteration starts from the guess, and failing that from zero.
_FAR = 1e3  # A start that is this many times larger than the root overstates its round-off.
_REFINEMENTS = 4  # One solves a linear equation, and the others make up for rounding.
# At a slower rate than this, fixed-point iteration costs more than a Jacobian does.
_WORTH_NO_JACOBIAN = DivergenceTest(rate=0.5, headroom=32.0)


class Accuracy(NamedTuple):
    """What is asked of γ, in its own units, with an entry for each component."""

    background: Array  # The size of what γ is added to, which sets the round-off.
    negligible: Array  # Corrections below this no longer matter.
    tolerable: Array  # A stall below this will do, as a last resort.


class Reuse(NamedTuple):
    """What one step passes on to the next, with a row for each equation that a step solves."""

    factors: Tree
    stiff: Array  # Whether fixed-point iteration would fail.


class Unsolved(NamedTuple):
    """An equation, as fixed-point iteration has left it."""

    equation: Equation
    jacobian: Jacobian
    accuracy: Accuracy
    guess: Array
    root: Root  # If this has converged, there is nothing more to do.


Prepare = Callable[[Equation], Equation]  # See `Tuning.prepare`.


@dataclasses.dataclass(frozen=True)
class Newton:
    """What a method does with an equation that fixed-point iteration has not solved."""

    preconditioner: Preconditioner
    is_patient: bool = False  # A step that is known to have a solution is given more time.

    def nothing_to_reuse(self, s: int, y: Array, rows: int = 1) -> Reuse:
        """Return the blank factors that a first step starts with."""
        blank = self.preconditioner.blank(s, y)
        factors = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), blank)
        return Reuse(factors, stiff=jnp.zeros(rows, bool))

    @property
    def takes_over_at(self) -> DivergenceTest:
        """The test by which fixed-point iteration is given up."""
        return _WORTH_NO_JACOBIAN

    @property
    def for_derivatives(self) -> "Newton":
        """The iteration for the linear equation of a derivative."""
        return self

    @property
    def retries_shorter(self) -> bool:
        """Whether a step of a derivative that does not converge is worth dividing."""
        return True

    def gives_up(self, error: Array, steps: Array) -> Array | bool:
        """Return whether an adaptive march should end at an attempt with this error, after so many
        steps. Usually it goes on, with a shorter step if need be."""
        return False

    def with_patience(self, usual: DivergenceTest) -> DivergenceTest:
        """Return that test, or a more lenient one if this iteration is patient."""
        return DivergenceTest(usual.rate**0.5, 100 * usual.headroom) if self.is_patient else usual

    def solve(
        self, prepare: Prepare, unsolved: Unsolved, reuse: Reuse, wanted: Array, row: Any = 0
    ) -> tuple[Root, Reuse]:
        """Return the root, and the factors for the next step. They are in this `row` of `reuse`."""
        test = self.with_patience(self.preconditioner.divergence_test(len(unsolved.guess)))
        run = functools.partial(_run, self.preconditioner, prepare, unsolved, test, row)

        def is_running(tries: _Tries) -> Array:
            return wanted & ~tries.root.converged & (tries.resumes | (tries.starts < _STARTS))

        resumes = has_stalled(unsolved.root, unsolved.accuracy)
        first = _Tries(unsolved.root, reuse, jnp.zeros((), int), resumes)
        return lax.while_loop(is_running, run, first)[:2]

    def solve_pair(
        self,
        prepare: Prepare,
        tables: Tables,
        step: Step,
        pair: tuple[tuple[Accuracy, Root], tuple[Accuracy, Root]],
        start: tuple[Array, Reuse, Array],
    ) -> tuple[Root, Root, Reuse]:
        """Solve a step and then its reference, whose `tables` are stacked. `start` has the guess,
        the factors at hand, and whether the step is wanted. Returns both roots, and the factors.

        This iteration is long and seldom runs, so a loop takes the two in turn through one copy.
        """
        guess, reuse, wanted = start
        is_needed = wanted & ~pair[1][1].converged

        def take_turn(turn: _Turn) -> _Turn:
            row, (accuracy, root), other, guess, wanted, reuse = turn
            own = read_row(tables, row)
            unsolved = Unsolved(Equation.of(own, step), Jacobian(own, step), accuracy, guess, root)
            root, reuse = self.solve(prepare, unsolved, reuse, wanted, row)
            return _Turn(row + 1, other, (accuracy, root), root.gamma, root.converged, reuse)

        first = _Turn(jnp.zeros((), int), *pair, guess, wanted, reuse)
        end = lax.while_loop(lambda turn: is_needed & (turn.row < 2), take_turn, first)
        return end.own[1], end.other[1], end.reuse

    def solve_linear(self, prepare: Prepare, unsolved: Unsolved, wanted: Array) -> Array:
        """Return the solution of a derivative's equation, or NaN if the iteration fails."""
        equation, root = unsolved.equation, unsolved.root
        if isinstance(self.preconditioner, Simplified):  # The exact matrix is no larger.
            needed = wanted & ~root.converged
            return only_if(needed, lambda _: _solve_directly(equation), root.gamma)
        return self.iterate_linear(prepare, unsolved, wanted)

    def iterate_linear(self, prepare: Prepare, unsolved: Unsolved, wanted: Array) -> Array:
        """Do as `solve_linear`, by the iteration that solves a step."""
        reuse = self.nothing_to_reuse(len(unsolved.guess), unsolved.accuracy.background)
        root, _ = self.solve(prepare, unsolved, reuse, wanted)
        return jnp.where(root.converged, root.gamma, jnp.nan)


class _Turn(NamedTuple):
    """The state between the turns of a step and its reference, which trade places after each."""

    row: Array  # 0 for the step, and 1 for its reference.
    own: tuple[Accuracy, Root]  # The equation whose turn it is.
    other: tuple[Accuracy, Root]
    guess: Array
    wanted: Array
    reuse: Reuse


class _Tries(NamedTuple):
    """The state between two runs of the iteration."""

    root: Root
    reuse: Reuse
    starts: Array  # How many of the `_STARTS` have been used.
    resumes: Array  # Whether the next run goes on from a root at which the last one stalled.


def _run(
    P: Preconditioner,
    prepare: Prepare,
    unsolved: Unsolved,
    test: DivergenceTest,
    row: Array | int,
    old: _Tries,
) -> _Tries:
    """Run the iteration once, from the next start or from where it stalled."""
    (equation, J, accuracy, guess, _), (root, reuse, starts, resumes) = unsolved, old
    start, eps = jnp.where(resumes, root.gamma, jnp.where(starts == 0, guess, 0)), eps_of(guess)
    prepared, factors = prepare(equation), read_row(reuse.factors, row)
    round_off = measure_round_off(prepared, start, *accuracy[:2], thorough=resumes)
    is_root = resumes & round_off.is_root
    factors, is_fresh = P.refresh(J, factors, J.state(start), resumes | (starts == 0), ~is_root)
    noise = round_off.floor[None] / len(start) * irregular(start.shape, start.dtype, seed=1)
    rounding = finite_or_zero(size_of(P.apply(J, factors, noise)))
    negligible = accuracy.negligible + rounding

    def update(gamma: Array) -> Array:
        correction = P.apply(J, factors, residual(prepared, gamma))
        # The round-off of large components can swamp the tiny ones that they feed, as far from a
        # point source. So later runs hold still the components that have converged.
        has_converged = size_of(correction) <= STALL * (eps * size_of(gamma) + negligible)
        return gamma - jnp.where(((starts > 0) & has_converged)[None], 0, correction)

    new = iterate(on_gamma(equation, start, update), negligible, test, ~is_root)
    # An ill-conditioned iteration amplifies rounding, and loses up to a quarter of the digits.
    lost = eps**0.75 * (size_of(new.gamma) + accuracy.background)
    is_close = jnp.all(new.correction - (STALL * negligible + lost + accuracy.tolerable) <= 0)
    trials = work(iterations=round_off.trials, evaluations=round_off.trials * len(J.tables.nodes))
    new = new._replace(
        correction=jnp.where(is_root, root.correction, new.correction),
        rounding=rounding,
        converged=(is_root | new.converged | is_close) & _is_near(start, new.gamma, accuracy),
        work=root.work + new.work + trials + work(factorisations=is_fresh),
    )
    # Fixed-point iteration contracts by h‖J‖ times the radius, and the gain is about h‖J‖/2.
    is_stiff = new.converged & (round_off.gain * J.tables.radius.astype(start.dtype) > 0.5)
    reuse = write_row(reuse, row, Reuse(factors, is_stiff))
    resumes_next = ~resumes & has_stalled(new, accuracy)
    return _Tries(new, reuse, starts + (~resumes).astype(int), resumes_next)


def _is_near(start: Array, gamma: Array, accuracy: Accuracy) -> Array:
    """Return whether a run started near enough to its root. Round-off is measured at the start, so
    one that is far larger than the root overstates it."""
    harmless = (accuracy.negligible + accuracy.tolerable) / eps_of(gamma)
    return jnp.all(size_of(start) <= _FAR * (size_of(gamma) + accuracy.background) + harmless)


def has_stalled(root: Root, accuracy: Accuracy) -> Array:
    """Return whether an iteration that did not converge got at least a quarter of the digits, in
    norm."""
    size = jnp.max(size_of(root.gamma) + accuracy.background)
    return jnp.max(root.correction) < eps_of(size) ** 0.25 * size


def _solve_directly(equation: Equation) -> Array:
    """Solve a linear equation with its exact matrix. Returns γ, or NaN unless its corrections fall
    to round-off.

    Pivots that are chosen by size mix components of very different sizes, as along a non-normal
    chain. So a second attempt takes each pivot from the component that it eliminates.
    """
    matrix, size = _exact_matrix(equation), equation.y.size

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempts = state[0]
        for_rows = inverse(matrix, stride=jnp.where(attempts == 0, 1, size))
        return attempts + 1, *_refined(equation, matrix, for_rows)

    start = jnp.zeros((), int), jnp.asarray(False), jnp.zeros_like(matrix[0]).reshape(-1, size)
    _, converged, gamma = lax.while_loop(lambda state: (state[0] < 2) & ~state[1], attempt, start)
    return jnp.where(converged, gamma, jnp.nan)


def _exact_matrix(equation: Equation) -> Array:
    """Return ∂η/∂γ for a linear equation. It is transposed, since it multiplies rows."""
    (s, k), size = equation.tables.projection.shape, equation.y.size
    # ∂η_a/∂γ_b = δ_ab − h Σ_i (𝒫ᵀΩ)_ai ℐ_ib J_i, with the Jacobian J_i at each node.
    weights = equation.tables.integrals.T[:, None] * equation.tables.projection[None]
    seeds = jnp.eye(size, dtype=equation.y.dtype)
    columns = lax.map(lambda seed: equation.f(jnp.broadcast_to(seed, (k, size))), seeds)
    blocks = unrolled_product(weights.reshape(-1, k), columns.transpose(1, 0, 2).reshape(k, -1))
    matrix = blocks.reshape(s, s, size, size).transpose(0, 2, 1, 3).reshape(s * size, -1)
    return shifted(equation.mass, equation.h * matrix)


def _refined(equation: Equation, matrix: Array, for_rows: Array) -> tuple[Array, Array]:
    """Solve with an inverse, and return whether that converged, and γ."""
    shape, zero = (-1, equation.y.size), jnp.zeros((1, len(matrix)), matrix.dtype)

    def refine(_: Array, latest: tuple[Array, Array]) -> tuple[Array, Array]:
        eta = residual(equation, latest[0].reshape(shape))
        correction = product(eta.reshape(1, -1), for_rows)
        return latest[0] - correction, jnp.max(jnp.abs(correction))

    gamma, correction = lax.fori_loop(0, _REFINEMENTS, refine, (zero, zero[0, 0]))
    eps, norm = eps_of(gamma), jnp.max(jnp.abs(gamma))
    # Skeel's bound on what rounding in the residual does to the solution.
    floor = eps * jnp.max(product(product(jnp.abs(gamma), jnp.abs(matrix)), jnp.abs(for_rows)))
    allowed = jnp.minimum(STALL * floor + eps**0.75 * norm, eps**0.25 * norm)
    return correction <= allowed, gamma.reshape(shape)
