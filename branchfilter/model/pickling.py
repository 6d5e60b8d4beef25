"""Store an object's attributes by cloudpickle, inside a pickle that may be a plain one.

The two picklers know nothing of each other. That matters if the attributes lead back to the object,
as they do when a model's drift is a method of its *owner*, the object that holds it. Owners are
left to the outer pickler, so that there is still one of each when the pickle is opened.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeAlias

import cloudpickle
from scipy import stats

from .pickled_code import PYTHON, require_same_python, without_annotations
from .pickled_distributions import OldNormal, define_parameters, reduced_normal

#: Returns what `__reduce__` should for an object that would start a pickle of its own; else None.
Reducer: TypeAlias = Callable[[Any], Any]


def dumps(holder: Any, reduced: Reducer) -> tuple[bytes, list[Any], str]:
    """Return the pickle of an object's attributes, the owners left out of it, and its Python."""
    pickler = _Pickler(holder, reduced, seeks_owners=False)
    if pickler.has_come_back:
        pickler = _Pickler(holder, reduced, seeks_owners=True)
    return pickler.output.getvalue(), pickler.left_out[1:], PYTHON


def loads(
    holder: Any, payload: bytes, owners: list[Any], python: str | None = None
) -> dict[str, Any]:
    """Return the attributes that `dumps` stored, for a new holder. Old pickles name no Python."""
    require_same_python(payload, python)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return [holder, *owners][place]

        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            if isinstance(found, type) and hasattr(found, "icdf"):
                define_parameters()
            return OldNormal if python is None and found is stats.Normal else found

    attributes: dict[str, Any] = Unpickler(io.BytesIO(payload)).load()
    return attributes


class _Pickler(cloudpickle.Pickler):
    """Pickles the holder's attributes as soon as it is made."""

    def __init__(self, holder: Any, reduced: Reducer, seeks_owners: bool) -> None:
        self.output = io.BytesIO()
        super().__init__(self.output)
        self.holder, self.reduced, self.seeks_owners = holder, reduced, seeks_owners
        self.left_out = [holder]
        self.has_come_back = False
        self.dump(vars(holder))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, stats.Normal):  # `copyreg` misses subclasses
            return reduced_normal(value)
        try:
            return self.reduced(value) or super().reducer_override(value)
        except (NameError, AttributeError):
            # From Python 3.14 on, annotations are first evaluated here, and may name anything.
            if not isinstance(value, FunctionType):
                raise
            return super().reducer_override(without_annotations(value))

    def persistent_id(self, value: Any) -> int | None:
        self.has_come_back |= value is self.holder
        for place, other in enumerate(self.left_out):
            if value is other:
                return place
        if self.seeks_owners and self._is_owner(value):
            self.left_out.append(value)
            return len(self.left_out) - 1
        return None

    def _is_owner(self, value: Any) -> bool:
        """Return whether it holds the holder, and even a plain pickler could store it."""
        if type(value).__module__ in ("builtins", "functools") or isinstance(value, type):
            return False
        met, reduced = [], self.reduced

        class Trial(pickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                if reduced(part) is None:
                    return None
                met.append(part)
                return 0

        try:
            Trial(io.BytesIO()).dump(value)
        except (pickle.PicklingError, AttributeError, TypeError):
            return False
        return any(part is self.holder for part in met)
