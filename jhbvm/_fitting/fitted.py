"""What a result keeps of its fit, so as to solve the model again."""

import pickle
from typing import Any, NamedTuple

import numpy as np

from .._inputs import checks
from .covariance import Covariance
from .misfit import Misfit
from .objective import Objective
from .population import Population


class Fitted(NamedTuple):
    objective: Objective
    misfit: Misfit
    size: np.ndarray
    covariance: Covariance | None  # If there is a Jacobian.

    def individuals(self) -> np.ndarray:
        """The parameters of each experiment."""
        if isinstance(self.objective, Population):
            return self.objective.individuals(self.misfit)
        return np.broadcast_to(self.misfit.x, (len(self.objective.study.tables), len(self.size)))

    def for_refits(self) -> Covariance:
        if self.covariance is None:
            reason = self.misfit.failure or "There are too many parameters for a Jacobian."
            raise ValueError(f"This fit has no standard errors, and cannot be refitted. {reason}")
        return self.covariance


class Keepsake:
    """A `Fitted` holds the user's functions. Those may not pickle, or may be absent where a pickle
    is opened, and the rest of the result must survive either."""

    def __init__(self, contents: Fitted | bytes | None) -> None:
        self._contents = contents

    def __deepcopy__(self, memo: Any) -> "Keepsake":
        return self

    def __reduce__(self) -> tuple[type, tuple[bytes | None]]:
        if not isinstance(self._contents, Fitted):
            return Keepsake, (self._contents,)
        try:
            return Keepsake, (pickle.dumps(self._contents),)
        except Exception:  # An object may refuse in any way.
            return Keepsake, (None,)

    def open(self) -> Fitted:
        if isinstance(self._contents, bytes):
            self._contents = pickle.loads(self._contents)
        if not isinstance(self._contents, Fitted):
            raise ValueError(
                "This result was pickled without its model, since a function in that, such as a "
                "lambda, cannot be. Define them all at the top of a module, or fit again from "
                "result.params."
            )
        return self._contents


def check_level(level: Any) -> float:
    if not 0 < checks.reals(level, "level", 0) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level!r}.")
    return float(level)
