"""The state of `args` at one moment, so that compiled code is used only for the state it saw.

Neither identity nor `==` can tell: an object keeps its identity when an attribute changes, 1 equals
True, and a class may leave fields out of its comparison. A pickle misses none of these.
"""

import hashlib
import io
import pickle
import types
from typing import Any

import jax

from .._trees import Tree
from .cache import is_array

_FUNCTIONS = (types.FunctionType, type(jax.jit(abs)))
_IS_BUILT_IN = 1 << 8  # The flag of a class whose attributes cannot be set.


def snapshot(args: Tree) -> list[Any]:
    """Leaves for the key of a compiled function: a digest of all in `args` that is not traced,
    and the functions and classes among that, which count by their identity."""
    leaves, structure = jax.tree.flatten(args)
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    try:
        pickler.dump((structure, [leaf for leaf in leaves if not is_array(leaf)]))
        for code in pickler.code:  # The list grows as they are dumped.
            pickler.dump(_class_attributes(code))
    except Exception:  # An object may refuse in any way. A new function matches no earlier key.
        return [lambda: None]
    return [hashlib.sha256(stream.getbuffer()).digest(), *pickler.code]


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.code: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.tree_util.PyTreeDef):
            return list, ((value.node_data(), value.children()),)
        is_class = isinstance(value, type) and not value.__flags__ & _IS_BUILT_IN
        if not (is_class or isinstance(value, _FUNCTIONS)):
            return NotImplemented
        self.code.append(value)
        return int, (len(self.code),)


def _class_attributes(code: Any) -> list[Any]:
    """Its data, without the methods and Python's own bookkeeping."""
    return [
        (name, value)
        for base in getattr(code, "__mro__", ())
        for name, value in vars(base).items()
        if not (name.startswith(("__", "_abc_")) or hasattr(value, "__get__"))
    ]
