"""The search with an optax optimiser, on the mean square of the residuals, in reverse mode."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from tqdm.auto import tqdm

from .._inputs import checks
from .._trees import Tree
from .objective import Found, Misfit, Objective, SpentError
from .parameters import flatten

_DEFAULT_BUDGET = 5000
# Stop when this many evaluations have not lowered the loss by this fraction. Momentum can carry
# an optimiser uphill for dozens of steps, unless it has a line search.
_PATIENCE, _PATIENCE_WITH_LINE_SEARCH, _LEAST_GAIN = 100, 25, 1e-8


class _Loss:
    """Counts evaluations, remembers the best, and ends the search."""

    def __init__(self, objective: Objective, budget: int, bar: tqdm) -> None:
        self.objective, self.budget, self.bar = objective, budget, bar
        self.best = self.latest = objective.misfit(objective.parameters.guess, reverse=True)
        self.evaluations = self.improved_at = 1
        self.promotion = jax.numpy_dtype_promotion.value

    def at(self, x: np.ndarray) -> Misfit:
        x = np.clip(x, self.objective.parameters.lower, self.objective.parameters.upper)
        if np.array_equal(x, self.latest.x):
            return self.latest
        if self.evaluations >= self.budget:
            raise SpentError
        self.latest, self.evaluations = self.objective.misfit(x, reverse=True), self.evaluations + 1
        if self.latest.mean_square < (1 - _LEAST_GAIN) * self.best.mean_square:
            self.improved_at = self.evaluations
        self.best = min(self.best, self.latest, key=lambda misfit: misfit.mean_square)
        self.bar.set_postfix(loss=self.best.mean_square, refresh=False)
        self.bar.update()
        return self.latest

    def has_settled(self, patience: int) -> bool:
        is_exact = self.best.mean_square <= self.objective.resolution**2
        return is_exact or self.evaluations - self.improved_at >= patience

    def gradient(self, misfit: Misfit) -> Tree:
        """Without the part that would push a parameter through its bound."""
        parameters, gradient = self.objective.parameters, misfit.derivative / len(misfit.residuals)
        blocked = np.where(gradient > 0, misfit.x <= parameters.lower, misfit.x >= parameters.upper)
        return parameters.tree(np.where(blocked | bool(misfit.failure), 0, gradient), jnp.asarray)

    def __call__(self, params: Tree) -> Array:
        """For line searches: the value, with the gradient as its derivative."""
        with jax.numpy_dtype_promotion(self.promotion):  # The solve is compiled for that.
            misfit = self.at(flatten(jax.tree.map(checks.known, params)))
        change = jax.tree.map(lambda p: p - lax.stop_gradient(p), params)
        return misfit.mean_square + optax.tree.vdot(self.gradient(misfit), change)


def search(objective: Objective, optimizer: Any, budget: int | None, progress: bool) -> Found:
    optimizer = optax.with_extra_args_support(optimizer)
    has_line_search = _has_line_search(optimizer, objective.parameters.example)
    with tqdm(desc="fit", unit="solve", disable=not progress) as bar:
        loss = _Loss(objective, budget or _DEFAULT_BUDGET, bar)
        try:
            if not loss.best.failure:
                _minimise(loss, optimizer, has_line_search)
        except SpentError:
            return Found(loss.best, loss.evaluations, exhausted=True)
    return Found(loss.best, loss.evaluations, exhausted=False)


def _minimise(loss: _Loss, optimizer: Any, has_line_search: bool) -> None:
    parameters, current = loss.objective.parameters, loss.best
    state, idle = optimizer.init(parameters.example), 0
    update: Callable[..., Tree] = functools.partial(_update, optimizer, loss)
    if has_line_search:
        # It must call the loss with values, or it would compile a solve of its own.
        update, patience = jax.disable_jit()(update), _PATIENCE_WITH_LINE_SEARCH
    else:
        update, patience = jax.jit(update), _PATIENCE
    while not loss.has_settled(patience) and idle < patience:
        params, value = parameters.tree(current.x, jnp.asarray), jnp.asarray(current.mean_square)
        updates, state = update(loss.gradient(current), state, params, value)
        step = flatten(updates)
        if not math.isfinite(step.sum()):
            return
        while (trial := loss.at(current.x + step)).failure:
            step /= 2
        idle = idle + 1 if np.array_equal(trial.x, current.x) else 0
        current = trial


def _update(
    optimizer: Any,
    loss: Callable[[Tree], Array],
    gradient: Tree,
    state: Tree,
    params: Tree,
    value: Array,
) -> Tree:
    with jax.numpy_dtype_promotion("standard"):  # optax relies on it.
        return optimizer.update(gradient, state, params, value=value, grad=gradient, value_fn=loss)


def _has_line_search(optimizer: Any, params: Tree) -> bool:
    """Finding out also tries the optimiser."""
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
