"""Lua 5.4's coroutine library and protected calls, line for line."""

from .._base import publish as _publish
from . import coroutine
from ._calls import tail, tail_calls
from ._errors import assert_, error, pcall, xpcall
from ._types import LuaError, tostring, type_
from ._values import Result, Values, unpack

__all__ = [
    "LuaError", "Result", "Values", "assert_", "coroutine", "error", "pcall", "tail", "tail_calls",
    "tostring", "type_", "unpack", "xpcall",
]  # fmt: skip
_publish(globals())
