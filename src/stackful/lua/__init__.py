"""Lua 5.4's coroutine library and protected calls, line for line."""

from . import coroutine
from ._errors import LuaError, Result, assert_, error, pcall, xpcall

__all__ = ["LuaError", "Result", "assert_", "coroutine", "error", "pcall", "xpcall"]
