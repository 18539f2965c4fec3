"""The search with an optax optimiser, on the cost for each datum, in reverse mode.

A line search calls the loss itself. So as not to compile the solve again inside it, an optimiser
that has one runs without `jit`, and its calls reach the solve that is already compiled.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from tqdm.auto import tqdm

from .._autodiff.rules import derivative_only
from .._inputs import checks
from .._jax import eval_context
from .._trees import Tree
from .objective import Misfit, Reached, SpentError
from .parameters import flatten
from .search import Search

_DEFAULT_BUDGET = 5000
# Stop when this many evaluations have not lowered the score by this much. Momentum can carry an
# optimiser uphill for dozens of steps, unless it has a line search.
_PATIENCE, _PATIENCE_WITH_LINE_SEARCH, _LEAST_GAIN = 100, 25, 1e-8
# An optimiser may rest while it gathers gradients, or waits for its schedule. That costs no solve.
_MOST_IDLE = 10_000


class _Loss:
    """Counts evaluations, remembers the best, and ends the search."""

    def __init__(self, counter: Search, bar: tqdm) -> None:
        self.counter, self.objective, self.bar = counter, counter.objective, bar
        self.best = self.objective.by_reverse_mode(self.objective.parameters.guess)
        counter.evaluations = self.improved_at = 1
        self.known = {self.best.x.tobytes(): self.best}  # The misfits since the latest step.

    def clipped(self, x: Any) -> np.ndarray:
        parameters = self.objective.parameters
        return np.clip(np.asarray(x, float), parameters.lower, parameters.upper)

    def at(self, x: Any) -> Misfit:
        if (key := (x := self.clipped(x)).tobytes()) in self.known:
            return self.known[key]
        if self.counter.evaluations >= (self.counter.budget or _DEFAULT_BUDGET):
            raise SpentError
        self.known[key] = misfit = self.objective.by_reverse_mode(x)
        self.counter.evaluations += 1
        if misfit.score < self.best.score - _LEAST_GAIN:
            self.improved_at = self.counter.evaluations
        self.best = min(self.best, misfit, key=lambda misfit: misfit.cost)
        self.bar.set_postfix(loss=self.for_optax(self.best)[0], refresh=False)
        self.bar.update()
        return misfit

    def has_settled(self, patience: int) -> bool:
        objective = self.objective
        is_exact = objective.is_least_squares and self.best.variance <= objective.resolution**2
        return is_exact or self.counter.evaluations - self.improved_at >= patience

    def for_optax(self, misfit: Misfit) -> tuple[float, np.ndarray]:
        """Return the value, and the gradient less what would push a parameter through its bound."""
        if misfit.failure:
            return math.inf, np.zeros_like(misfit.x)
        parameters, gradient = self.objective.parameters, misfit.derivative / len(misfit.errors)
        blocked = np.where(gradient > 0, misfit.x <= parameters.lower, misfit.x >= parameters.upper)
        return misfit.cost / len(misfit.errors), np.where(blocked, 0, gradient)

    def __call__(self, params: Tree) -> Array:
        """Return the value for a line search, with the gradient as its derivative."""
        x = ravel_pytree(params)[0].astype(float)
        known = checks.known(x)
        with eval_context(), jax.disable_jit(False):
            value, gradient = self.for_optax(self.at(known))
        return value + jnp.asarray(gradient, x.dtype) @ derivative_only(x)


def search(counter: Search, optimizer: Any, progress: bool) -> Reached:
    """Run an optax optimiser from the guess, and return the best point that it sees."""
    optimizer = optax.with_extra_args_support(optimizer)
    has_line_search = _has_line_search(optimizer, counter.objective.parameters.example)
    counter.objective.check_guess(reverse=True)
    with tqdm(desc="fit", unit="solve", disable=not progress) as bar:
        loss = _Loss(counter, bar)
        try:
            if not loss.best.failure:
                _minimise(loss, optimizer, has_line_search)
        except SpentError:
            return Reached(loss.best, exhausted=True)
    return Reached(loss.best, exhausted=False)


def _minimise(loss: _Loss, optimizer: Any, has_line_search: bool) -> None:
    """Take steps until the loss has settled, or the optimiser has stopped moving."""
    patience = _PATIENCE_WITH_LINE_SEARCH if has_line_search else _PATIENCE
    most_idle = patience if has_line_search else _MOST_IDLE
    example, current = loss.objective.parameters.example, loss.best
    state, idle = optimizer.init(example), 0
    state = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), state)  # This drops weak types.
    update = jax.jit(functools.partial(_update, optimizer, loss))
    while not loss.has_settled(patience) and idle < most_idle:
        value, gradient = loss.for_optax(current)
        params, gradient = (
            loss.objective.parameters.tree(x, jnp.asarray) for x in (current.x, gradient)
        )
        with jax.disable_jit(has_line_search):
            moved, state = update(gradient, state, params, jnp.asarray(value))
        step = flatten(moved) - current.x
        if not math.isfinite(step.sum()):
            return
        trial = loss.at(flatten(moved))
        while trial.failure:
            step /= 2
            trial = loss.at(current.x + step)
        idle = idle + 1 if np.array_equal(trial.x, current.x) else 0
        current, loss.known = trial, {trial.x.tobytes(): trial}


def _update(
    optimizer: Any,
    loss: Callable[[Tree], Array],
    gradient: Tree,
    state: Tree,
    params: Tree,
    value: Any,
) -> Tree:
    """Return the parameters and the optimiser's state after one step."""
    with jax.numpy_dtype_promotion("standard"):  # optax relies on it.
        options = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = optimizer.update(gradient, state, params, **options)
        return optax.apply_updates(params, updates), state


def _has_line_search(optimizer: Any, params: Tree) -> bool:
    """Return whether an optimiser calls the loss itself. Finding out also checks that it can be
    used."""
    calls = []

    def loss(_: Tree) -> Array:
        calls.append(True)
        return jnp.zeros(())

    try:
        state = optimizer.init(params)
        jax.eval_shape(lambda: _update(optimizer, loss, params, state, params, jnp.zeros(())))
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            "optimizer must update plain params from one gradient. One that needs more, such as "
            f"optax.lookahead, cannot be used: pass the one inside it. This one raised: {error}"
        ) from error
    return bool(calls)
