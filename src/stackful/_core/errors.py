"""The error for misuse, and the two ways in which an error leaves the library."""

import sys
from collections.abc import Callable, Generator
from typing import Any, NoReturn, cast


class CoroutineError(RuntimeError):
    """A coroutine was misused. The call that raised this changed nothing."""

    __module__ = "stackful"


def _finished_generator() -> Generator[None, None, None]:
    generator = (None for _ in "-")
    list(generator)
    return generator


# A `raise` statement would replace the error's __context__ with whatever the caller is
# handling. A finished generator's throw() passes it through untouched.
reraise = cast("Callable[[BaseException], NoReturn]", _finished_generator().throw)

# The default hook accepts only this type, and no module exports it.
_HookArgs: Any = next(c for c in tuple.__subclasses__() if c.__name__ == "UnraisableHookArgs")


def report_unraisable(error: BaseException, culprit: object) -> None:
    """Give `sys.unraisablehook` an error that has no caller to go to."""
    args = _HookArgs((type(error), error, error.__traceback__, None, culprit))
    try:
        sys.unraisablehook(args)
    except Exception:
        sys.__unraisablehook__(args)
