"""Python values as Lua sees them: their types, their text, and the errors that name them."""

from collections.abc import Callable
from typing import Any, TypeAlias

from .._base import NOTHING
from .._core import Coroutine
from ._main import Main

Place: TypeAlias = tuple[str, int, str, None]  # file, line and function, as `traceback` takes them


class LuaError(Exception):
    """Raised wherever Lua would raise. `value` is the error value, which may be anything."""

    _earlier: tuple[Place, ...] = ()  # where its value was raised before `assert_` raised it again

    def __init__(self, value: Any = None) -> None:
        self.args, self.value = (value,), value


_TYPE_NAMES: tuple[tuple[Any, str], ...] = (
    (type(None), "nil"),
    (bool, "boolean"),
    ((int, float), "number"),
    ((str, bytes), "string"),
    ((dict, list, tuple, set), "table"),
    ((Coroutine, Main), "thread"),
    (Callable, "function"),
)


def type_(v: Any = NOTHING, /, *_: Any) -> str:
    """Return Lua's word for the type of `v`. What Lua has no word for is `"userdata"`."""
    check_given(v, "type")
    for kind, name in _TYPE_NAMES:
        if isinstance(v, kind):
            return name
    return "userdata"


def tostring(v: Any = NOTHING, /, *_: Any) -> str:
    """Return `v` as Lua prints it. A class's `__str__` serves as its `__tostring`."""
    check_given(v, "tostring")
    if v is None or isinstance(v, bool):
        return "nil" if v is None else str(v).lower()
    if isinstance(v, bytes):
        return v.decode(errors="backslashreplace")
    if isinstance(v, float):
        text = f"{v:.14g}"
        return f"{text}.0" if text.lstrip("-").isdigit() else text
    if isinstance(v, int) or any("__str__" in vars(kind) for kind in type(v).__mro__[:-1]):
        return str(v)
    return f"{type_(v)}: {id(v):#x}"


def check_given(v: Any, function: str) -> None:
    """Raise Lua's error for a first argument that may be anything, but was left out."""
    if v is NOTHING:
        raise LuaError(f"bad argument #1 to '{function}' (value expected)")


def bad_argument(position: int, function: str, expected: str, got: object) -> LuaError:
    """Make Lua's error for an argument of the wrong type."""
    kind = "no value" if got is NOTHING else type_(got)
    return LuaError(f"bad argument #{position} to '{function}' ({expected} expected, got {kind})")
