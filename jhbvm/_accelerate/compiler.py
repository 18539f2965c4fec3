"""Options for XLA's compiler, which only the outermost `jit` of a program may be given."""

import os
import weakref
from typing import Any

import jax

from .._jax import body_of, jaxprs_in_params
from .._trees import Tree, is_traced
from .fusion import can_fuse

# LLVM's higher levels take a third longer, and seldom make a solve a tenth faster.
_QUICK = {"xla_backend_optimization_level": 1}
# XLA fuses each loop that it can, even inside a call that is fused already. LLVM then optimises the
# body again for every loop around it.
_NO_FUSED_LOOPS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
# Before this, JAX refuses to differentiate a `jit` that has options.
_OLDEST_DIFFERENTIATING = (0, 12, 2)

_known: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()


def takes_options(args: Tree) -> bool:
    """Return whether a `jit` that runs at once with these arguments may be given the options."""
    is_allowed = not is_traced(args) or jax.__version_info__ >= _OLDEST_DIFFERENTIATING
    return is_allowed and jax.default_backend() == "cpu"


def options_for(traced: Any) -> dict[str, Any]:
    """Return the options with which a jaxpr compiles soonest for a CPU. Any that the user
    has set in XLA_FLAGS is left to that."""
    if (jaxpr := body_of(traced)) not in _known:
        _known[jaxpr] = _QUICK if _has_unfused_loop(jaxpr) else _QUICK | _NO_FUSED_LOOPS
    return {
        name: x for name, x in _known[jaxpr].items() if name not in os.environ.get("XLA_FLAGS", "")
    }


def _has_unfused_loop(traced: Any) -> bool:
    """Return whether a jaxpr has a loop that XLA might fuse, outside the calls that fuse anyway."""

    def has_one(equation: Any) -> bool:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if name in ("native", "scan", "while") and all(map(can_fuse, inner)):
            return name != "native"
        return any(map(_has_unfused_loop, inner))

    return any(map(has_one, body_of(traced).eqns))
