"""Signal handlers, control-C's among them: run on the spot in users' code, put off in ours.

While an engine is protected, each Python handler is wrapped in a `Gate`.
"""

from __future__ import annotations

import _thread
import inspect
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import TYPE_CHECKING, Any, Final, TypeVar, TypeVarTuple

from ..._base import is_uninterruptible, is_users, report_unraisable, thread_ident, uninterruptible
from ..._core import call_body, collection, running
from .._asyncio.private import get_handler, set_handler
from .errors import mark_signalled

if TYPE_CHECKING:
    from .engine import Engine

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
Handler = Callable[[int, FrameType | None], object]

_NUMBERS: Final = [int(number) for number in sorted(signal.valid_signals())]
_SAFE_ANYWHERE: Final = ("asyncio", "uvloop", "stackful")  # their handlers only leave a note
_RETRY: Final = 0.01  # seconds after which a signal that was put off is sent again
_MOST_RETRIES: Final = 100  # then our code must be blocked, and the handler may be the way out

# All this belongs to the main thread.
_engines: list[Engine] = []  # those that are protected, innermost last
_gated: set[int] = set()
_scanned: list[object] = []  # every signal's handler, at the latest look ...
_found: dict[int, Handler] = {}  # ... and those of them that need a gate or have one
_put_off: dict[int, Callable[[], object]] = {}
_resent: set[int] = set()


def call_user(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
    """Call a user's function from protected code, so that control-C can stop it."""
    # The plain call takes no C stack, which a switch would have to copy.
    return fn(*args) if args else fn()  # type: ignore[call-arg]


def on_main_thread() -> bool:
    """Tell whether this is the thread that runs signal handlers, whatever gevent has patched."""
    try:
        set_handler(signal.SIGINT, None)  # never valid, and the thread is checked first
    except (TypeError, ValueError) as refusal:
        return type(refusal) is TypeError
    raise AssertionError("None was taken for a handler")


def protect(engine: Engine) -> None:
    """Gate the handlers for `engine`, if this is the main thread, and make it the innermost."""
    if engine in _engines:
        _engines.append(engine)
        _engines.remove(engine)
        _gate_all()
    elif on_main_thread():
        _gate_all()
        _engines.append(engine)


def gate_new_handlers(engine: Engine) -> None:
    """Gate any handler that has been installed since `protect`. Python gives no notice of one."""
    if _engines and _engines[-1] is engine:
        _gate_all()


def unprotect(engine: Engine) -> None:
    """Undo `protect`, and run the handlers that are still put off."""
    if engine in _engines:
        _run_put_off(engine)
        _engines.remove(engine)
        if not _engines and _gated:
            _ungate_all()
            _run_put_off(engine)  # one may have come between the two lines above


def forget_protection() -> None:
    """Put every handler back, in a forked child."""
    _engines.clear()
    _put_off.clear()
    _resent.clear()
    _ungate_all()


def users_handlers(engine: Engine) -> dict[int, Handler]:
    """Return the handlers that might wake one of the engine's tasks."""
    if engine not in _engines:
        return {}
    _gate_all()
    handlers = {number: ungated(handler) for number, handler in _found.items()}
    return {n: each for n, each in handlers.items() if each is not signal.default_int_handler}


def ungated(handler: Any) -> Any:
    """Return the handler that was installed, given what `signal.signal` has returned."""
    return handler.handler if type(handler) is Gate else handler


def _gate_all() -> None:
    if (handlers := list(map(get_handler, _NUMBERS))) != _scanned:
        _found.clear()
        pairs = zip(_NUMBERS, handlers, strict=True)
        _found.update({n: each for n, each in pairs if callable(each) and _needs_gate(each)})
        _scanned[:] = handlers
    for number, handler in _found.items():
        _gated.add(number)
        if type(handler) is not Gate:
            set_handler(number, Gate(handler))


def _ungate_all() -> None:
    while _gated:
        if type(gate := get_handler(number := _gated.pop())) is Gate:
            set_handler(number, gate.handler)


def _needs_gate(handler: object) -> bool:
    if isinstance(handler, Gate):
        return True
    module = getattr(handler.func if isinstance(handler, partial) else handler, "__module__", "")
    return str(module).partition(".")[0] not in _SAFE_ANYWHERE


class Protection:
    """A block under `protect`. What a handler that was put off has raised is raised at its end."""

    __slots__ = ("_engine",)

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def __enter__(self) -> bool:
        """Return whether there is a handler to put off."""
        protect(self._engine)
        return bool(_gated) and self._engine in _engines

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        unprotect(self._engine)
        interrupt, self._engine.interrupt = self._engine.interrupt, None
        if interrupt is not None:
            raise interrupt


@uninterruptible
class Gate:
    """Passes a signal to its handler, or puts it off. With no engine protected it is open."""

    __slots__ = ("_retries", "handler")

    def __init__(self, handler: Handler) -> None:
        self.handler = handler
        self._retries = 0

    def __repr__(self) -> str:
        return f"<{self.handler!r}, gated while tasks run>"

    def __call__(self, number: int, frame: FrameType | None) -> None:
        retry = number in _resent
        _resent.discard(number)
        if retry and number not in _put_off:
            return
        if not _engines or not _is_protected(frame, retry):
            _put_off.pop(number, None)
            self._handle(number, frame)
            return
        engine = _engines[-1]
        if not retry and number in _put_off:  # as in the system, one stands for both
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
            call_user(self.handler, number, frame)
        except BaseException as error:
            mark_signalled(error)
            raise

    def _resend(self, number: int, main: int) -> None:
        """Try again shortly, since a busy or blocked task may never give the loop its turn."""
        time.sleep(_RETRY)
        if number in _put_off and get_handler(number) is self:
            _resent.add(number)
            if hasattr(signal, "pthread_kill"):  # only a real signal ends a blocking call
                signal.pthread_kill(main, number)
            else:
                _thread.interrupt_main(signal.Signals(number))


def _run_put_off(engine: Engine) -> None:
    while _put_off:
        try:
            _put_off.pop(next(iter(_put_off)))()
        except BaseException as error:
            if engine.interrupt is None:
                engine.interrupt = error
            elif type(error) is not type(engine.interrupt):
                report_unraisable(error, engine)


def _is_protected(frame: FrameType | None, retry: bool) -> bool:
    if frame is None or frame.f_code is call_user.__code__:
        return False
    if not is_users(frame) or collection():
        return True
    while frame is not None and frame.f_code not in (call_user.__code__, call_body.__code__):
        if is_uninterruptible(frame):
            return True
        if retry and frame.f_code.co_flags & inspect.CO_COROUTINE:
            return False  # an `async def` is keeping the loop busy
        frame = frame.f_back
    return any(link.dropped and link.closing for link in running().chain())
