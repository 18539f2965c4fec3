"""Checks on arguments, and the limits past which a solve is refused."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import Tracer, is_outside_transformations
from .._layout import as_arrays

# In double precision, more coefficients than this cannot add a digit.
MAX_S = 64
MAX_K = 256
MAX_SAVED_VALUES = 500_000_000  # 4 GB
MAX_DENSE_SIZE = 16_384  # The side of a 2 GB matrix.
MAX_COUNT = 2**31 - 2  # Periods, or steps in one: they are counted in 32 bits when x64 is off.


def known(value: Any) -> np.ndarray | None:
    """Return a value in NumPy, or None if it is unknown until run time. An eager `grad` does not
    hide it."""
    if isinstance(value, Tracer):
        value = lax.stop_gradient(value)
    return None if isinstance(value, Tracer) else np.asarray(value)


def runs_at_once(args: Any) -> bool:
    """Return whether a call with `args` is outside every transformation, or only in an eager
    derivative."""
    tracers = [x for x in jax.tree.leaves(args) if isinstance(x, Tracer)]
    if tracers:
        return all(known(x) is not None for x in tracers)
    return is_outside_transformations()


def holds(test: Callable[..., Any], message: str, *values: Any) -> Array | bool:
    """Raise `ValueError` if the values fail a test, with a message that is formatted with them.
    Returns True if they pass, and for traced values the result of the test, to be acted on at run
    time."""
    concrete = [known(value) for value in values]
    if any(value is None for value in concrete):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return jnp.all(test(*map(jnp.asarray, values)))
    with np.errstate(invalid="ignore"):
        if not np.asarray(test(*concrete)).all():
            raise ValueError(message.format(*concrete))
    return True


def precision_of(time: Any) -> float:
    """Return the ε of the dtype in which a time was given."""
    return _precision_of(time.dtype)


@functools.cache
def _precision_of(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.inexact) else np.float64).eps)


def is_finite(x: Any) -> Any:
    return abs(x) < np.inf


def integer(value: Any, name: str, least: int, most: int = MAX_COUNT) -> int:
    """Return a whole number that lies between two limits, or refuse it."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number that is not traced, but is {value!r}. Pass an int."
        ) from None
    if not least <= number <= most:
        limits = f"from {least} to the limit of {most:,}"
        raise ValueError(f"{name} must be {limits}, but is {number:,}.")
    return number


def flag(value: Any, name: str) -> bool:
    """Return True or False, and refuse anything else."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def reals(value: Any, name: str, *ranks: int) -> Any:
    """Return a real number or array, of one of the `ranks` if any are given. Known ones stay on the
    host."""
    if type(value) is float and 0 in ranks:  # The usual case, of which a call has many.
        return np.asarray(value)
    array = as_arrays(list(value) if isinstance(value, tuple | range) else value, name)
    if not isinstance(array, jax.Array | np.ndarray | int | float) or jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, as a number or an array, but is {value!r}.")
    if ranks and np.ndim(array) not in ranks:
        wanted = " or ".join(("one number", "a 1-D array")[rank] for rank in ranks)
        raise ValueError(f"{name} must be {wanted}, but has shape {np.shape(array)}.")
    if isinstance(array, Tracer):
        return array
    return np.asarray(float(array) if isinstance(array, int) else array)


def function(fn: Any, name: str, parameters: str) -> None:
    """Refuse an fn that does not take the comma-separated `parameters` by position."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function {name}({parameters}), but is {fn!r}.")
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # Some built-in functions have no signature.
    try:
        signature.bind(*parameters.split(","))
    except TypeError:
        raise TypeError(
            f"{name} is called as {name}({parameters}), but it takes {signature}. "
            "Give it those parameters, even if it ignores some."
        ) from None


def instance(value: Any, name: str, *kinds: type) -> None:
    """Refuse a value that is of none of these kinds."""
    if not isinstance(value, kinds):
        names = ("None" if k is type(None) else f"{k.__name__}(…)" for k in kinds)
        raise TypeError(f"{name} must be {' or '.join(names)}, but is {value!r}.")


def one_of(value: Any, name: str, *choices: str) -> None:
    """Refuse a value that is none of these words."""
    if not isinstance(value, str) or value not in choices:
        words = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {words}, but is {value!r}.")


def dense_size(size: int, purpose: str, remedy: str) -> None:
    """Refuse a Jacobian with too many rows to be stored."""
    if size > MAX_DENSE_SIZE:
        raise ValueError(
            f"{purpose} needs a dense Jacobian with {size:,} rows, past the limit of "
            f"{MAX_DENSE_SIZE:,}. {remedy}"
        )


def room(values: int) -> None:
    """Refuse a solve that would keep too many numbers."""
    if values > MAX_SAVED_VALUES:
        raise ValueError(
            f"save, dense and Delay would keep {values:,} values, past the limit of "
            f'{MAX_SAVED_VALUES:,}. Use save="end" or fewer times, lower max_steps, or '
            "solve in parts with sol.state."
        )
