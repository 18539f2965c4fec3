"""The transistor amplifier, which a benchmark uses too."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

_CAPACITOR = np.array([[-1.0, 1.0], [1.0, -1.0]])
TRANSISTOR_MASS = 1e-6 * block_diag(_CAPACITOR, -2, 3 * _CAPACITOR, -4, 5 * _CAPACITOR)
TRANSISTOR_START = np.array([0.0, 3, 3, 6, 3, 3, 6, 0])


def transistor(t: Any, y: Any, z: Any = None, args: Any = None, xp: Any = jnp) -> Any:
    """The amplifier of the Bari Test Set for IVP Solvers."""
    first, second = (1e-6 * (xp.exp((y[i] - y[i + 1]) / 0.026) - 1) for i in (1, 4))
    currents = [
        (y[0] - 0.1 * xp.sin(200 * np.pi * t)) / 1000,
        (2 * y[1] - 6) / 9000 + 0.01 * first,
        y[2] / 9000 - first,
        (y[3] - 6) / 9000 + 0.99 * first,
        (2 * y[4] - 6) / 9000 + 0.01 * second,
        y[5] / 9000 - second,
        (y[6] - 6) / 9000 + 0.99 * second,
        y[7] / 9000,
    ]
    return xp.array(currents)
