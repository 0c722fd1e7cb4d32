"""The error for misuse, and how errors leave the library."""

import sys
from collections.abc import Callable
from typing import Any, NoReturn, cast

from .private import unraisable_hook_arguments


class CoroutineError(RuntimeError):
    """A coroutine was misused. The call that raised this changed nothing."""


_finished = (None for _ in "-")
list(_finished)

# reraise(error) raises an error without changing it.
# A `raise` statement would replace the error's __context__ with whatever the caller is
# handling. A finished generator's throw() passes it through untouched.
reraise = cast("Callable[[BaseException], NoReturn]", _finished.throw)


def report_unraisable(error: BaseException, culprit: object) -> None:
    """Give `sys.unraisablehook` an error that has no caller to go to."""
    args = unraisable_hook_arguments(error, culprit)
    try:
        sys.unraisablehook(args)
    except Exception:
        if isinstance(args, tuple):
            sys.__unraisablehook__(args)  # type: ignore[arg-type]
        else:  # our substitute for the hook's argument type, which the default hook refuses
            sys.excepthook(type(error), error, error.__traceback__)


def publish(module: dict[str, Any]) -> None:
    """Have tracebacks, reprs and pickles name each class of a module's `__all__` as users do."""
    for name in module["__all__"]:
        if isinstance(module[name], type):
            module[name].__module__ = module["__name__"]


def error_chain(error: BaseException | None) -> dict[int, BaseException]:
    """Return, by id, the errors that a traceback of `error` shows, the latest first."""
    found: dict[int, BaseException] = {}
    while error is not None and id(error) not in found:
        found[id(error)] = error
        error = error.__cause__ if error.__suppress_context__ else error.__context__
    return found


def put_at_root(failure: BaseException, cause: BaseException) -> None:
    """Make `cause` the first error that a traceback of `failure` shows, unless it shows it now."""
    shown = error_chain(failure)
    if id(cause) in shown:
        return
    # Both chains may end in an error that some caller is handling, which must not change.
    shared = error_chain(cause)
    own = [error for key, error in shown.items() if key not in shared]
    set_cause(own[-1] if own else failure, cause)


def set_cause(error: BaseException, cause: BaseException | None) -> None:
    """Set `error.__cause__`, even if its class is a frozen dataclass."""
    object.__setattr__(error, "__cause__", cause)


def keep_context(error: BaseException, earlier: BaseException | None) -> None:
    """Make `earlier` the `__context__` of an error that has none. Its class may be frozen."""
    if error.__context__ is None and earlier is not error:
        object.__setattr__(error, "__context__", earlier)
