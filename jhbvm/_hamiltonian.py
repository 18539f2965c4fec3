"""The Hamiltonian form of the paper."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._inputs import checks


def hamiltonian_field(H: Callable[[Any, Any, Any], Any]) -> Callable[[Any, Any, Any, Any], Array]:
    """Return the field f = J(∇H(y) + α∇H(z)), with y = [q…, p…] and α = `args["alpha"]`.

    `H(q, p, args)` returns one number. q and p are arrays, with one entry for each degree of
    freedom. With `memory=None` there is no z, and α is not needed.

    >>> f = jhbvm.hamiltonian_field(lambda q, p, args: (q**4 + p**4) / 4)
    >>> print(jhbvm.solve(f, [2**0.5, 0.0], 2.0, {"alpha": 0.01}).y1.round(6))
    [-1.441261  0.571408]
    """
    checks.function(H, "H", "q, p, args")
    return jax.tree_util.Partial(_field, H)


def energy(H: Callable[..., Any], y: Any, args: Any) -> Array:
    """Return H at the state y = [q…, p…]."""
    return _value(H, _halves(y), args)


def _value(H: Callable[..., Any], halves: list[Array], args: Any) -> Array:
    """Return H(q, p, args) as a scalar, or refuse any other shape."""
    value = jnp.asarray(H(*halves, args))
    if value.size != 1:
        raise ValueError(f"H must return one number, but returned shape {value.shape}. Sum it.")
    return value.reshape(())


def _halves(y: Any) -> list[Array]:
    """Split a state into q and p, or refuse one that cannot be split."""
    y = jnp.asarray(y) if isinstance(y, list) else y
    if not hasattr(y, "shape") or y.ndim == 0 or len(y) % 2:
        shapes = jax.tree.map(jnp.shape, y)
        raise ValueError(f"y must be one array [q…, p…] of even length, but has shape {shapes}.")
    return jnp.split(y, 2)


def _field(H: Callable[..., Any], t: Any, y: Any, z: Any, args: Any) -> Array:
    """Return J(∇H(y) + α∇H(z))."""

    def flow(state: Any) -> Array:
        dq, dp = jax.grad(_value, 1)(H, _halves(state), args)
        return jnp.concatenate([dp, -dq])

    if z is None:
        return flow(y)
    if not isinstance(args, Mapping) or "alpha" not in args:
        raise ValueError(
            f'args must be a dict with the key "alpha", but is {args!r}. '
            "For a plain ODE, use memory=None."
        )
    return flow(y) + args["alpha"] * flow(z)
