"""Functions that bind to no instance, as the C twin's do not."""

from types import FunctionType
from typing import cast

from .typevars import F


class _Unbound(staticmethod):  # type: ignore[type-arg]
    __qualname__: str

    def __reduce__(self) -> str:
        return self.__qualname__  # it is pickled by its name, as a function is


def unbound(fn: F) -> F:
    """Keep a Python function from becoming a method on a class. Leave any other as it is."""
    return cast(F, _Unbound(fn)) if isinstance(fn, FunctionType) else fn
