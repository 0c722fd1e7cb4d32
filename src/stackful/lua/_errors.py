"""Lua's errors: raising any value, calling in protected mode, and `debug.traceback`."""

from collections.abc import Callable
from traceback import format_exception_only, format_list, walk_tb
from typing import Any, Final, NoReturn

from .._base import NOTHING, is_users
from .._core import Coroutine, Fiber, NoYield, State, frames_of, running
from ._calls import call
from ._main import Main
from ._types import LuaError, Place, bad_argument, check_given, tostring, type_
from ._values import Result, Values, bare, returned, unpack

BOUNDARY: Final = "attempt to yield across a C-call boundary"
_MAX_HANDLER_CALLS: Final = 200  # Lua's limit on nested C calls
_ASSERTION_FAILED: Final = "assertion failed!"


def error_value(exc: Exception) -> Any:
    """Return what Lua code sees of an exception."""
    return exc.value if isinstance(exc, LuaError) else exc


def failed(exc: Exception, handler: Callable[..., Any] | None = None) -> Result:
    """Make the result of a call that raised. It keeps the lines, but no frame or local."""
    result = Result(False, error_value(exc) if handler is None else _handle(handler, exc))
    if result.value is not exc:  # an exception that is the value has its own traceback
        result._raised_at = (*_places_of(exc), *getattr(exc, "_earlier", ()))
    return result


def _places_of(exc: BaseException) -> list[Place]:
    """Return the user's calls in an error's traceback, outermost first."""
    calls = [(frame.f_code, line) for frame, line in walk_tb(exc.__traceback__) if is_users(frame)]
    return [(code.co_filename, line, code.co_name, None) for code, line in calls]


def error(v: Any = None, level: int = 1, *_: Any) -> NoReturn:
    """Raise `LuaError(v)`. `level` has no effect: the position is in the traceback."""
    if isinstance(v, BaseException):
        raise LuaError(v) from v
    raise LuaError(v)


def assert_(r: Any = NOTHING, message: Any = _ASSERTION_FAILED, *_: Any) -> Any:
    """Return the value of a true `Result`, or raise the error value of a false one.

    A note on that error shows where the value was first raised.

    Any other value is returned, unless it is None or False, which raise `message`. A tuple is
    several values: the first is tested, and the second is the message unless one is given.
    """
    if isinstance(r, Result):
        return r.value if r.ok else _raise_again(r)
    first = r
    if type(r) is tuple or isinstance(r, Values):
        first = r[0] if len(r) else NOTHING
        if len(r) > 1 and message is _ASSERTION_FAILED:
            message = r[1]
    check_given(first, "assert")
    return error(message) if first is None or first is False else bare(r)


def _raise_again(result: Result) -> NoReturn:
    try:
        error(result.value)
    except LuaError as again:
        if result._raised_at:
            again._earlier = result._raised_at
            again.add_note("".join(["First raised at:\n", *format_list(again._earlier)]).rstrip())
        raise


def pcall(f: Callable[..., Any] = NOTHING, /, *args: Any) -> Result:
    """Call `f` with the arguments, and return `(True, result)` or `(False, error value)`.

    Only an `Exception` is caught: control-C, exit, closing and cancellation pass through.
    """
    check_given(f, "pcall")
    return _protect(f, args, None)


def xpcall(f: Callable[..., Any] = NOTHING, handler: Any = NOTHING, /, *args: Any) -> Result:
    """Like `pcall`, but give `handler(error value)` for the error value.

    The handler runs after the `finally` blocks of `f`, and cannot yield.
    """
    if not callable(handler):
        raise bad_argument(2, "xpcall", "function", handler)
    return _protect(f, args, handler)


def _protect(f: Any, args: tuple[Any, ...], handler: Callable[..., Any] | None) -> Result:
    fiber = running()
    was_closing = fiber.closing
    try:
        return returned(call(f, args))
    except Exception as exc:
        if fiber.closing and not was_closing:  # a clean-up failed, and the close must go on
            raise
        return failed(exc, handler)


def _handle(handler: Callable[..., Any], raised: Exception) -> Any:
    """Return what the handler of `xpcall` makes of an error. `traceback` reads `raised`."""
    try:
        with NoYield(BOUNDARY, waits=True):
            for _ in range(_MAX_HANDLER_CALLS):
                try:
                    value = call(handler, (error_value(raised),))
                except Exception as again:  # a handler's own error goes to the handler
                    raised = again
                else:
                    return unpack(value, 1)[0] if isinstance(value, Values) else value
        return "error in error handling"
    finally:
        del raised  # its traceback may own this frame


def traceback(*args: Any, message: Any = None, level: int | None = 1) -> Any:
    """`traceback([co,] message=None, level=1)`: describe the stack of `co`, or of the caller.

    The innermost call comes first, and `level` is the first one shown. Under a handler of `xpcall`
    it shows where the error was raised. The stack of a coroutine that died of an error stays
    readable until it is closed. A message that is no string, number or exception is returned as it
    is.
    """
    fiber: Fiber | None = running()
    skipped = 0
    if args and isinstance(args[0], (Coroutine, Main)):
        fiber = args[0]._find_fiber() if isinstance(args[0], Main) else args[0]._fiber
        skipped = 1
    given = args[skipped:]
    if given:
        message = given[0]
    if len(given) > 1:
        level = given[1]
    if isinstance(message, BaseException):  # where Lua's own errors are strings
        message = "".join(format_exception_only(message)).rstrip()
    if type_(message) not in ("nil", "string", "number"):
        return message
    if type_(level) not in ("nil", "number"):
        raise bad_argument(skipped + 2, "debug.traceback", "number", level)
    calls = [f"\t{file}:{line}: in function '{name}'" for file, line, name, _ in _places(fiber)]
    calls.reverse()
    heading = [] if message is None else [tostring(message)]
    first = max(int(level or 1), 1)
    return "\n".join([*heading, "stack traceback:", *calls[first - 1 :]])


def _is_shown(frame: Any) -> bool:
    return is_users(frame) or frame.f_code is _handle.__code__


def _places(fiber: Fiber | None) -> list[Place]:
    """Return each of the user's calls and its line, outermost first."""
    if fiber is None:
        return []
    if fiber.failure is not None:
        return _places_of(fiber.failure)
    # It may have been suspended from inside coroutines that it resumed. Show their calls too.
    links = [fiber]
    while fiber.status() is State.SUSPENDED and links[-1].child is not None:
        links.append(links[-1].child)
    places: list[Place] = []
    for link in links:
        # Filter first: a variable that held this very frame would keep its callers in a cycle.
        for frame in filter(_is_shown, frames_of(link, ours=True)):
            if is_users(frame):
                code = frame.f_code
                places.append((code.co_filename, frame.f_lineno, code.co_name, None))
            elif (raised := frame.f_locals.get("raised")) is not None:
                places += _places_of(raised)  # in Lua, a handler runs above the calls that failed
    return places
