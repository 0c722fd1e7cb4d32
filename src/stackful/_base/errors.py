"""The error for misuse, and how errors and their tracebacks leave the library."""

import os
import sys
from collections.abc import Callable, Generator
from types import FrameType, TracebackType
from typing import NoReturn, cast

from .private import unraisable_hook_arguments

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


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


def report_unraisable(error: BaseException, culprit: object) -> None:
    """Give `sys.unraisablehook` an error that has no caller to go to."""
    args = unraisable_hook_arguments(error, culprit)
    try:
        sys.unraisablehook(args)
    except Exception:
        if isinstance(args, tuple):
            sys.__unraisablehook__(args)  # type: ignore[arg-type]
        else:  # a substitute, which the default hook refuses
            sys.excepthook(type(error), error, error.__traceback__)


def is_users(frame: FrameType) -> bool:
    """Tell whether a frame runs code from outside this package."""
    return not frame.f_code.co_filename.startswith(_PACKAGE)


def user_traceback(error: BaseException) -> TracebackType | None:
    """Return the error's traceback from its first frame that is not ours."""
    traceback = error.__traceback__
    while traceback and not is_users(traceback.tb_frame):
        traceback = traceback.tb_next
    return traceback


def error_chain(error: BaseException | None) -> dict[int, BaseException]:
    """Return, by id, the errors that a traceback of `error` shows, the latest first."""
    found: dict[int, BaseException] = {}
    while error is not None and id(error) not in found:
        found[id(error)] = error
        error = error.__cause__ if error.__suppress_context__ else error.__context__
    return found
