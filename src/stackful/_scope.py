"""`Scope`: one owner for many things that must be closed."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

from ._base import CoroutineError, Ts, reraise


class _Closeable(Protocol):
    def close(self) -> object: ...


C = TypeVar("C", bound=_Closeable)


class Scope:
    """A context manager that runs clean-ups on exit, newest first, even when some fail.

    Their errors leave as one exception group, with the block's own error first if it had one.
    If none fails, the block's error leaves as it is.
    """

    def __init__(self) -> None:
        self._cleanups: list[tuple[Callable[..., object], tuple[Any, ...]]] = []
        self._closed = False

    def __enter__(self) -> Self:
        self._check_open()
        return self

    def own(self, x: C) -> C:
        """Close `x` on exit, and return it."""
        if not callable(getattr(x, "close", None)):
            raise TypeError(f"{type(x).__name__} has no close(); use defer(fn, *args) for it")
        self.defer(x.close)
        return x

    def defer(self, fn: Callable[[*Ts], object], /, *args: *Ts) -> None:
        """Call `fn(*args)` on exit."""
        if not callable(fn):
            raise TypeError(f"{type(fn).__name__} is not callable; write defer(fn, *args)")
        self._check_open()
        self._cleanups.append((fn, args))

    def _check_open(self) -> None:
        if self._closed:
            raise CoroutineError("this Scope has ended; open a new one with `with Scope()`")

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        errors: list[BaseException] = []
        while self._cleanups:
            fn, args = self._cleanups.pop()
            try:
                fn(*args)
            except BaseException as failure:
                errors.append(failure)
        self._closed = True
        if not errors:
            return
        # GeneratorExit stays out of the group: whoever closes a coroutine catches only a bare one.
        if error is not None and not isinstance(error, GeneratorExit):
            errors.insert(0, error)
        try:
            if all(isinstance(each, GeneratorExit) for each in errors):
                reraise(errors[0])
            raise BaseExceptionGroup("errors while leaving a Scope", errors)
        finally:
            del errors  # their tracebacks own this frame, which would make a cycle
