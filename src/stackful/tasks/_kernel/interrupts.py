"""Control-C: raised on the spot in users' code, and put off inside the scheduler."""

from __future__ import annotations

import _thread
import inspect
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import TYPE_CHECKING, TypeVar, TypeVarTuple

from ..._base import is_uninterruptible, is_users, uninterruptible
from ..._core import call_body, collection, running

if TYPE_CHECKING:
    from .engine import Engine

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_engines: list[Engine] = []  # those that are protected, innermost last; all on the main thread
_retrying = False


def call_user(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
    """Call a user's function from protected code, so that control-C can stop it."""
    # The plain call takes no C stack, which a switch would have to copy.
    return fn(*args) if args else fn()  # type: ignore[call-arg]


@uninterruptible
def protect(engine: Engine) -> None:
    """Take over control-C for `engine`, if this is the main thread and nobody else has."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler or handler is _on_sigint:
        with suppress(ValueError):  # not the main thread
            signal.signal(signal.SIGINT, _on_sigint)
            _engines.append(engine)


@uninterruptible
def unprotect(engine: Engine) -> None:
    """Undo `protect`."""
    if engine in _engines:
        _engines.remove(engine)
        if not _engines and signal.getsignal(signal.SIGINT) is _on_sigint:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@uninterruptible
class Protection:
    """A block under `protect`. A control-C that was put off is raised at its end."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def __enter__(self) -> None:
        protect(self._engine)

    def __exit__(self, *exc_info: object) -> None:
        unprotect(self._engine)
        interrupt, self._engine.interrupt = self._engine.interrupt, None
        if interrupt is not None:
            raise interrupt


@uninterruptible
def _on_sigint(signum: int, frame: FrameType | None) -> None:
    global _retrying
    retry, _retrying = _retrying, False
    engine = _engines[-1] if _engines else None
    if retry and (engine is None or engine.interrupt is None):
        return
    if engine is None or not _is_protected(frame, retry):
        if retry and engine is not None:
            engine.interrupt = None
        raise KeyboardInterrupt
    engine.interrupt = engine.interrupt or KeyboardInterrupt()
    engine.nudge()
    with suppress(RuntimeError):  # no threads can start during exit
        _thread.start_new_thread(_retry, (engine,))


@uninterruptible
def _retry(engine: Engine) -> None:
    """Try again shortly, since a busy task may never give the loop its turn."""
    global _retrying
    time.sleep(0.01)
    if engine.interrupt is not None and engine in _engines:
        _retrying = True
        _thread.interrupt_main()


@uninterruptible
def _is_protected(frame: FrameType | None, retry: bool) -> bool:
    if frame is None or frame.f_code is call_user.__code__:
        return False
    if not is_users(frame) or collection():
        return True
    while frame is not None and frame.f_code not in (call_user.__code__, call_body.__code__):
        if is_uninterruptible(frame):
            return True
        if retry and frame.f_code.co_flags & inspect.CO_COROUTINE:
            return False  # an `async def` under await_() is keeping the loop busy
        frame = frame.f_back
    return any(link.dropped and link.closing for link in running().chain())
