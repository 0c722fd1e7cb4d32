"""How a stream ends, whatever a library has made of the errors that its file raised."""

import warnings
from itertools import takewhile
from types import GeneratorType
from typing import Any, Final, NoReturn

from ..._base import FORKED, NOTHING, CoroutineError
from ..._core import Fiber, State, current_collection, running, why_cannot_suspend
from ..generator import Generator
from ..stop import Stop
from .file import StreamFile

_FROM_TASKS: Final = (
    "a stream cannot be suspended from a task, or inside an open nursery; use the file outside "
    "the nursery, or pass thread=True and call it through tasks.to_thread()"
)


class _Closed(ValueError, GeneratorExit):
    """Raised by a closed stream's file: a `ValueError` to a library, and a clean close to us."""


class StreamStop(Stop):
    """Remembers the first error that lost data, and ends the stream with it.

    A library may swallow the error of a read or write. That is forgiven only if its next call is
    a successful second try of the same one.
    """

    advice_for_close = "have it use its file more often"

    def __init__(self, noun: str, stop: Any = ...) -> None:
        kind = stop if isinstance(stop, type) else type(stop)
        if stop is not ... and not issubclass(kind, BaseException):
            raise TypeError(f"stop must be an exception or its class, as OSError is, not {stop!r}")
        super().__init__(stop, noun)
        self.file: StreamFile | None = None  # set while the body runs
        self._refusal: BaseException | None = None  # while a second try would make up for it ...
        self._call: object = NOTHING  # ... and the call that it refused
        self._refusals = 0

    def refuse(self, /, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise for the read or write where the close arrives, and for each later one."""
        self._refusals += 1
        if self._refusals % 10 == 0:  # for a library that retries after any `Exception`
            raise GeneratorExit
        if self._refusals == 1 or self._stop is not ...:
            super().refuse()
        raise _Closed("I/O operation on closed file")

    def on_fork(self) -> None:
        super().on_fork()
        if self.file is not None:
            self.file._leave_fast_path()

    def check_process(self, verb: str) -> None:
        """Refuse a use of the file in a child that the body has forked."""
        if self.is_forked:
            raise CoroutineError(f"cannot {verb}: {FORKED}")

    def check_read(self, fiber: Fiber) -> None:
        """Raise unless the reader can be suspended from here to wait for more data."""
        _check_open(fiber)
        if reason := why_cannot_suspend(fiber):
            self._refused(fiber, "wait for more data", reason, call="read")
        self._allowed("read")

    def check_write(self, fiber: Fiber, data: Any) -> None:
        """Raise unless the writer can be suspended from here. `data` is None for a flush."""
        _check_open(fiber)
        # `why_cannot_suspend` is slow, and the body itself may always suspend in the usual case.
        in_doubt = running() is not fiber or fiber.no_yields or current_collection()
        if in_doubt and (reason := why_cannot_suspend(fiber)):
            # A later write of equal data counts as a second try, but only if this one came from
            # the body, and not from another thread.
            call = data if isinstance(data, str) else bytes(data or b"")
            call = call if fiber in running().chain() else NOTHING
            self._refused(fiber, "write", reason, call, costly=bool(data))
        if data:
            self._allowed(data)

    def _refused(
        self, fiber: Fiber, verb: str, reason: str, call: object, costly: bool = True
    ) -> NoReturn:
        """Raise the error for a call that cannot suspend. If it is `costly`, it loses data.

        A second try will have an equal `call`. With NOTHING, no later call counts as one.
        """
        # What refuses yields but not waits is a task or a nursery. The advice in its own reason
        # is for generators, so give the advice for streams.
        inner = takewhile(lambda link: link is not fiber.parent, running().chain())
        if any(link.no_yields and not link.no_waits for link in inner):
            reason = _FROM_TASKS
        try:
            raise CoroutineError(f"cannot {verb}: {reason}")
        except CoroutineError as refusal:
            if costly and (call is NOTHING or call != self._call):  # and not the same loss again
                self._refusal, self._call = refusal, call
                self.remember(refusal)
            raise

    def _allowed(self, call: object) -> None:
        """Note a call that may go ahead. If it repeats the one just refused, nothing was lost."""
        if self._refusal is not None and self._call == call:
            self.forget(self._refusal)
        self._refusal, self._call = None, NOTHING

    def _without_stop(self, error: BaseException | None) -> BaseException | None:
        wrapped = error is not None and isinstance(error.__cause__, _Closed)
        return None if wrapped else super()._without_stop(error)


def _check_open(fiber: Fiber) -> None:
    """Give the stop signal, if the stream has been closed."""
    if fiber.closing and fiber.hooks.yield_override is not None:
        fiber.hooks.yield_override()


def _has_begun(generator: Any) -> bool:
    return bool(generator.gi_suspended or generator.gi_running)


def warn_if_put_off(result: object, file: object, used: bool) -> None:
    """Warn of a function that has returned its work as a generator, which nothing will run."""
    if isinstance(result, GeneratorType) and result.gi_frame and not _has_begun(result):
        held = tuple(result.gi_frame.f_locals.values())
    elif isinstance(result, Generator) and result._fiber.status() is State.CREATED:
        held = result._fiber.args
    else:
        return
    if not used or any(each is file for each in held):
        warnings.warn(
            f"a stream's function returned {result!r}, which nothing will run; loop over it in "
            "that function, and in a Feeder call yield_from() on it",
            RuntimeWarning,
            stacklevel=1,
        )
