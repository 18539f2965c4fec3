"""The user's pytree of parameters as one vector, with names, bounds and random effects."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._layout import as_arrays, describe
from .._trees import Tree, is_traced

MOST_LISTED = 20  # Names, in a table or a message.


class Parameters(NamedTuple):
    """The unknowns of a fit. Each array has an entry for each number among them."""

    example: Tree
    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    names: list[str]

    @property
    def free(self) -> np.ndarray:
        """Whether each may move. Equal bounds fix a parameter."""
        return self.lower < self.upper

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    @property
    def unit(self) -> np.ndarray:
        """The size of a parameter that has none of its own: 1, or its range if that is less."""
        return np.where(self.free, np.minimum(self.upper - self.lower, 1), 1)

    def tree(self, x: np.ndarray, convert: Callable[..., Any] = np.asarray) -> Tree:
        return jax.tree.map(convert, unflatten(self.example, x))

    def held(self, index: int, value: float) -> "Parameters":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[index] = upper[index] = value
        return self._replace(lower=lower, upper=upper)

    def followed_by(self, names: list[str], guess: Any, lower: Any) -> "Parameters":
        """Return the parameters with more entries in the vector, which the user's pytree does not
        have."""
        guess, lower, upper = np.broadcast_arrays(guess, lower, np.inf)
        return self._replace(
            guess=np.append(self.guess, guess),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            names=self.names + names,
        )


def unflatten(example: Tree, x: Any) -> Tree:
    """Return a vector as a pytree like the example. Leading axes are kept, and any further entries
    are dropped."""
    leaves, structure = jax.tree.flatten(example)
    ends = np.cumsum([0, *(leaf.size for leaf in leaves)]).tolist()
    parts = (x[..., a:b] for a, b in itertools.pairwise(ends))
    flat = jax.tree.unflatten(structure, parts)
    return jax.tree.map(
        lambda p, x: p.reshape(p.shape[:-1] + x.shape).astype(x.dtype), flat, example
    )


def flatten(tree: Tree) -> np.ndarray:
    """Return the numbers of a pytree as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def name_of(path: Any, index: tuple[int, ...] = ()) -> str:
    """Return the name by which a leaf, or one entry of it, is shown to users."""
    name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
    return name + (str(list(index)) if index else "")


def check_parameters(params: Any, bounds: Any) -> Parameters:
    """Return the user's guess and bounds as `Parameters`, or refuse them."""
    if is_traced(params):
        raise TypeError("params is traced, but a fit needs values. Call it outside jit and vmap.")
    example = jax.tree.map(_as_floats, params)
    names = [
        name_of(path, index)
        for path, leaf in jax.tree.leaves_with_path(example)
        for index in np.ndindex(leaf.shape)
    ]
    if not names:
        raise ValueError(f"params is empty: {params!r}. Give a starting guess for each parameter.")
    guess = flatten(example)
    lower, upper = _check_bounds(bounds, example)
    for name, x, low, high in zip(names, guess, lower, upper, strict=True):
        if not np.isfinite(x):
            raise ValueError(f"params must be finite, but {name} is {x}.")
        if not low <= x <= high:
            raise ValueError(
                f"The start {name} = {x:g} in params is outside its bounds [{low:g}, {high:g}]. "
                "Move it inside, or widen them."
            )
    if not (lower < upper).any():
        raise ValueError("bounds leave no parameter free. Put some lower bound below its upper.")
    return Parameters(example, guess, lower, upper, names)


def _as_floats(leaf: Any) -> Array:
    """Return one leaf of the guess as an array of floats."""
    array = np.asarray(leaf)
    if array.dtype.kind not in "iuf":
        raise TypeError(
            f"params must hold only real numbers, but holds {leaf!r}. Supply the rest with "
            "args=lambda params: …"
        )
    return jnp.asarray(array, np.float32 if array.dtype == np.float32 else float)


def _check_bounds(bounds: Any, example: Tree) -> list[np.ndarray]:
    """Return the lower and the upper bounds as vectors, or refuse what is not a pair."""
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), but is {bounds!r}.")
    return [_spread(bounds[0], -np.inf, example), _spread(bounds[1], np.inf, example)]


def _spread(bound: Any, default: float, example: Tree) -> np.ndarray:
    """Return one side of the bounds, with an entry for each parameter. None stands for no bound."""
    bound = jax.tree.map(lambda x: default if x is None else x, bound, is_leaf=lambda x: x is None)
    if isinstance(example, list | tuple) and isinstance(bound, list | tuple | np.ndarray):
        example, bound = list(example), list(bound)
    else:
        bound = as_arrays(list(bound) if type(bound) is tuple else bound, "bounds")
    try:
        nested = jax.tree.map(
            lambda b, part: jax.tree.map(
                lambda x: np.broadcast_to(np.asarray(b, x.dtype), x.shape), part
            ),
            bound,
            example,
        )
    except (ValueError, TypeError):
        raise ValueError(
            f"Each of bounds must be one number or shaped like params, {describe(example)}, but "
            f"one is {describe(bound)}."
        ) from None
    return flatten(nested)


class Effects(NamedTuple):
    """The parameters that vary between experiments."""

    places: np.ndarray  # The index of each in the vector of parameters.
    example: Tree  # The guesses of their standard deviations, under the user's names.

    def tree(self, values: np.ndarray) -> Tree:
        return jax.tree.map(jnp.asarray, unflatten(self.example, values))


def check_random(random: Any, parameters: Parameters, experiments: int) -> Effects | None:
    """Return the effects that the user's `random` names, or None if it names none."""
    if not (random is None or isinstance(random, Mapping)):
        raise TypeError(
            'random must be a dict from names to standard deviations, such as {"cl": 0.3}, but is '
            f"{random!r}."
        )
    if not random:
        return None
    if experiments < 2:
        raise ValueError("random needs at least two experiments to vary between, but there is one.")
    places = _places(parameters)
    entries, structure = jax.tree.flatten_with_path(as_arrays(dict(random), "random"))
    indices, guesses = [], []
    for path, guess in entries:
        if (name := name_of(path)) not in places:
            raise ValueError(
                f"random names {name!r}, which is not a parameter. The experiments share these: "
                f"{', '.join(parameters.names[:MOST_LISTED])}."
            )
        if np.shape(guess) not in ((), places[name].shape) or not np.all(
            (guess > 0) & (guess < np.inf)
        ):
            raise ValueError(
                f"random must give {name!r} a positive standard deviation, or one for each of its "
                f"entries, but gives {guess}. If it does not vary, leave it out."
            )
        indices.append(places[name])
        guesses.append(np.full(places[name].shape, guess, float))
    index = flatten(indices).astype(int)
    if len(set(index)) < len(index):
        raise ValueError(f"random names a parameter twice: {random!r}.")
    return Effects(index, jax.tree.unflatten(structure, guesses))


def _places(parameters: Parameters) -> dict[str, np.ndarray]:
    """Return where each leaf and each single entry lies in the vector, by name."""
    places, start = {name: np.array(i) for i, name in enumerate(parameters.names)}, 0
    for path, leaf in jax.tree.leaves_with_path(parameters.example):
        places[name_of(path)] = start + np.arange(leaf.size).reshape(leaf.shape)
        start += leaf.size
    return places
