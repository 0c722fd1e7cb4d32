"""Signal handlers, control-C's among them: run on the spot in users' code, put off in ours.

While an engine is protected, each Python handler is wrapped in a `DeferringHandler`.
"""

import _thread
import inspect
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any, Final

from ..._base import call_user, is_users, mark_of, report_unraisable, thread_ident, uninterruptible
from ..._core import current_collection, running
from .._kernel import Engine, mark_signalled
from .private import get_handler, native_handler, set_handler, set_handlers, signal_thread

Handler = Callable[[int, FrameType | None], object]

_NUMBERS: Final = [int(number) for number in sorted(signal.valid_signals())]
_SAFE_ANYWHERE: Final = ("asyncio", "uvloop", "stackful")  # their handlers only leave a note
_RETRY: Final = 0.01  # seconds after which a signal that was put off is sent again
_MOST_RETRIES: Final = 100  # then our code must be blocked, and the handler may be the way out

_main_thread: int | None = None  # its ident, once it has asked `on_main_thread`

# All this belongs to the main thread.
_engines: list[Engine] = []  # those that are protected, innermost last
_wrapped: set[int] = set()  # the signals whose handlers may have to be unwrapped
_scanned: list[object] = []  # every signal's handler, at the latest search
_found: dict[int, Handler] = {}  # those of `_scanned` that need a wrapper or have one
_put_off: dict[int, Callable[[], object]] = {}  # for each signal, the call of its handler
_resent: dict[int, int] = {}  # for each signal that is being sent again, the thread that sends it
# Held from the decision to send a signal again until it is sent. One that came after its entry in
# `_resent` or its wrapper had gone would pass for a new one.
_resending = _thread.RLock()


def on_main_thread() -> bool:
    """Tell whether this is the thread that runs signal handlers, whatever gevent has patched."""
    global _main_thread
    if _main_thread is None:
        try:
            set_handler(signal.SIGINT, None)  # never valid, and the thread is checked first
        except TypeError:
            _main_thread = thread_ident()
        except ValueError:
            pass
    return _main_thread == thread_ident()


def protect(engine: Engine, look: bool = True) -> bool:
    """Wrap the handlers for `engine`, if this is the main thread, and make it the innermost.

    Return whether there is a handler to put off.
    """
    if engine in _engines:
        _engines.append(engine)
        _engines.remove(engine)
        _wrap_all()
    elif thread_ident() == _main_thread or on_main_thread():
        if look or not _wrapped:
            _wrap_all(look)
        _engines.append(engine)
    else:
        return False
    return bool(_wrapped)


def wrap_new_handlers(engine: Engine) -> None:
    """Wrap any handler that has been installed since `protect`. Python gives no notice of one."""
    if _engines and _engines[-1] is engine:
        _wrap_all()


def unprotect(engine: Engine, keep_wrappers: bool = False) -> None:
    """Undo `protect`, and run the handlers that are still put off.

    Wrappers that are kept only pass each call on, until `unwrap_if_unused` or the next `protect`.
    """
    if engine in _engines:
        if _put_off:
            _run_put_off(engine)
        _engines.remove(engine)
        if not _engines:
            if _wrapped and not keep_wrappers:
                _unwrap_all()
            if _put_off:  # one came just before the removal
                _run_put_off(engine)


def unwrap_if_unused() -> None:
    """Put the handlers back, unless an engine is protected."""
    if _wrapped and not _engines and on_main_thread():
        _unwrap_all()


def forget_protection() -> None:
    """Put every handler back, in a forked child."""
    global _main_thread, _resending
    _main_thread = None
    _resending = _thread.RLock()  # the thread that held it is gone
    _engines.clear()
    _put_off.clear()
    _resent.clear()
    _unwrap_all()


def users_handlers(engine: Engine) -> dict[int, Handler]:
    """Return the handlers that might wake one of the engine's tasks."""
    if engine not in _engines:
        return {}
    _wrap_all()
    handlers = {number: users_handler(handler) for number, handler in _found.items()}
    return {n: each for n, each in handlers.items() if each is not signal.default_int_handler}


def users_handler(handler: Any) -> Any:
    """Return the handler that was installed, given what `signal.signal` has returned."""
    return handler.handler if type(handler) is DeferringHandler else handler


def _wrap_all(look: bool = True) -> None:
    """Wrap the handlers that are known; and with `look`, or if one has changed, any new ones."""
    for number, handler in _found.items():
        look = look or get_handler(number) is not handler
    if look and (handlers := list(map(get_handler, _NUMBERS))) != _scanned:
        _found.clear()
        pairs = zip(_NUMBERS, handlers, strict=True)
        _found.update({n: each for n, each in pairs if callable(each) and _needs_wrapping(each)})
        _scanned[:] = handlers
    for number, handler in _found.items():
        _wrapped.add(number)
        if type(handler) is not DeferringHandler:
            set_handlers(number, DeferringHandler(handler), native_handler(number))


def _unwrap_all() -> None:
    with _resending:
        while _wrapped:
            number = _wrapped.pop()
            wrapper = get_handler(number)
            if type(wrapper) is DeferringHandler:
                set_handlers(number, wrapper.handler, native_handler(number))


def _needs_wrapping(handler: object) -> bool:
    return isinstance(handler, DeferringHandler) or package_of(handler) not in _SAFE_ANYWHERE


def package_of(handler: object) -> str:
    """Return the name of the package that a handler comes from."""
    function = handler.func if isinstance(handler, partial) else handler
    owner = getattr(function, "__self__", None)
    return str(getattr(function, "__module__", None) or type(owner).__module__).partition(".")[0]


@uninterruptible
class DeferringHandler:
    """Calls a signal's handler, or puts the call off if it would interrupt our own code."""

    def __init__(self, handler: Handler) -> None:
        self.handler = handler
        self._retries = 0

    def __repr__(self) -> str:
        return f"<{self.handler!r}, wrapped while tasks run>"

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _interrupts_own_call(number, frame):
            return
        with _resending:
            retry = _resent.pop(number, None) is not None
        self._handle_or_put_off(number, frame, retry)

    def _handle_or_put_off(self, number: int, frame: FrameType | None, retry: bool) -> None:
        if retry and number not in _put_off:  # the handler has run since the signal was resent
            return
        if not _engines or not _is_protected(frame, retry):
            _put_off.pop(number, None)
            self._handle(number, frame)
            return
        engine = _engines[-1]
        if not retry and number in _put_off:  # as in the system, pending repeats count as one
            return
        _put_off[number] = partial(self._handle, number, frame)
        self._retries = self._retries + 1 if retry else 0
        if self._retries >= _MOST_RETRIES:
            _run_put_off(engine)
        if not retry or number not in _put_off:
            engine.post(partial(_run_put_off, engine))
        with suppress(RuntimeError):  # no threads can start during exit
            _thread.start_new_thread(self._resend, (number, thread_ident()))

    def _handle(self, number: int, frame: FrameType | None) -> None:
        try:
            call_user(self.handler, (number, frame))
        except BaseException as error:
            mark_signalled(error)
            raise

    def _resend(self, number: int, main: int) -> None:
        """Try again shortly, since a busy or blocked task may never give the loop its turn."""
        pause = _RETRY
        time.sleep(pause)
        while True:
            with _resending:
                is_heard = pause > _RETRY and _resent.get(number) != thread_ident()
                if is_heard or number not in _put_off or get_handler(number) is not self:
                    return
                _resent[number] = thread_ident()
                signal_thread(main, number)
            pause *= 4
            time.sleep(pause)  # Python misses one that comes just as a call blocks


def _interrupts_own_call(number: int, frame: FrameType | None) -> bool:
    """Tell whether a signal that `_resend` has sent twice came in the wrapper's call for the first.

    That call has done nothing yet, and stands for both: the second would otherwise pass for a new
    signal. It can come before the call's first line, so no variable could record this.
    """
    if frame is None or frame.f_code is not DeferringHandler.__call__.__code__:
        return False
    return bool(frame.f_locals["number"] == number)


def _run_put_off(engine: Engine) -> None:
    """Call the handlers that were put off. The first error becomes the engine's interrupt."""
    while _put_off:
        try:
            _put_off.pop(next(iter(_put_off)))()
        except BaseException as error:
            if engine.interrupt is None:
                engine.interrupt = error
            elif type(error) is not type(engine.interrupt):
                report_unraisable(error, engine)


def _is_protected(frame: FrameType | None, retry: bool) -> bool:
    """Tell whether a handler must be put off, because its error would tear our code at `frame`."""
    if frame is None or frame.f_code is call_user.__code__:
        return False
    if not is_users(frame) or current_collection():
        return True
    while frame is not None and mark_of(frame) != "interruptible":
        if mark_of(frame) == "uninterruptible":
            return True
        if retry and frame.f_code.co_flags & inspect.CO_COROUTINE:
            return False  # an `async def` is keeping the loop busy
        frame = frame.f_back
    return any(link.dropped and link.closing for link in running().chain())
