"""Which parameters vary between experiments."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._layout import as_arrays
from .._trees import Tree
from .parameters import MOST_LISTED, Parameters, flatten, name_of, unflatten


class Effects(NamedTuple):
    places: np.ndarray  # Of each, in the vector of parameters.
    example: Tree  # The guesses of their standard deviations, under the user's names.

    def tree(self, values: np.ndarray) -> Tree:
        return jax.tree.map(jnp.asarray, unflatten(self.example, values))


def check_random(random: Any, parameters: Parameters, experiments: int) -> Effects | None:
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
    """Where each leaf and each single entry lies in the vector."""
    places, start = {name: np.array(i) for i, name in enumerate(parameters.names)}, 0
    for path, leaf in jax.tree.leaves_with_path(parameters.example):
        places[name_of(path)] = start + np.arange(leaf.size).reshape(leaf.shape)
        start += leaf.size
    return places
