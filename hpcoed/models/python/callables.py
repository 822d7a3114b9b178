"""A function that is given as an object, as from a notebook."""

import functools
import hashlib
import io
import pickle
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle

from hpcoed.errors import KeyProblem
from hpcoed.models import fingerprints


def _is_users(thing: Any) -> bool:
    file = getattr(sys.modules.get(getattr(thing, "__module__", None) or ""), "__file__", None)
    return thing.__module__ == "__main__" or (
        fingerprints.is_users(file) if file else thing.__module__ not in sys.modules
    )


def _names(code: types.CodeType) -> list[str]:
    inner = (part for part in code.co_consts if isinstance(part, types.CodeType))
    return [*code.co_names, *(name for part in inner for name in _names(part))]


class _Meaning(pickle.Pickler):
    """Writes what a function does: its code and all that it refers to, but not where it stands."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast, self._seen = True, set[int]()  # a memo would make it depend on identities

    def reducer_override(self, thing: Any) -> Any:
        parts: Any
        if isinstance(thing, types.CodeType):
            parts = thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
        elif isinstance(thing, types.ModuleType):
            parts = (thing.__name__,)
        elif hasattr(thing, "py_func"):  # compiled by Numba
            parts = (thing.py_func,)
        elif isinstance(thing, types.FunctionType | type) and not _is_users(thing):
            return NotImplemented
        elif isinstance(thing, types.FunctionType | type) and id(thing) in self._seen:
            parts = (thing.__name__,)
        elif isinstance(thing, types.FunctionType):
            self._seen.add(id(thing))
            used = [thing.__globals__.get(name) for name in _names(thing.__code__)]
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            parts = thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, cells
        elif isinstance(thing, type):
            self._seen.add(id(thing))
            own = [
                (k, v)
                for k, v in vars(thing).items()
                if isinstance(v, types.FunctionType) or not k.startswith("_")
            ]
            parts = own, thing.__bases__
        else:
            return NotImplemented
        return tuple, (parts,)

    def persistent_id(self, thing: Any) -> Any:
        return sorted(map(repr, thing)) if isinstance(thing, set | frozenset) else None


def by_value(function: Callable[..., Any]) -> tuple[bytes, str]:
    """What another process needs to call it, and a digest that changes when it does."""
    inner = function.func if isinstance(function, functools.partial) else function
    module: Any = sys.modules.get(getattr(inner, "__module__", None) or "")
    own = module and module.__name__ != "__main__" and _is_users(inner)
    try:
        if own:  # as it is now, which need not be as its file is
            cloudpickle.register_pickle_by_value(module)
        pickled = cloudpickle.dumps(function)
    except Exception as error:
        cause = f"it cannot be sent to another process ({error})"
        raise KeyProblem(
            "model.function", f'{cause}. Put it in a file, and write "file.py:name".'
        ) from None
    finally:
        if own:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        _Meaning(meaning := io.BytesIO()).dump(function)
    except Exception:  # then any doubt counts as a change
        meaning = io.BytesIO(pickled)
    return pickled, hashlib.sha256(meaning.getvalue()).hexdigest()
