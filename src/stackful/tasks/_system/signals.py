"""`signals`: the process's signals, as a source of numbers."""

from __future__ import annotations

import signal
from collections import deque
from collections.abc import Iterator
from types import FrameType
from typing import Any, Final, Self

from ..._base import NOTHING, CoroutineError, register_at_fork, uninterruptible
from .._asyncio.private import running_loop
from .._kernel import CancelScope, Runner, Waiter, find_runner
from .._sync.channel import END
from .._sync.sources import ChannelClosed, LoopBound, wait_for_any
from .interrupts import on_main_thread, package_of, users_handler
from .private import get_handler, native_handler, set_handler, set_handlers
from .wakeup import LOOPS_HAVE_HANDLERS, WakeupFilter

_DEFAULT: Final = int(signal.SIG_DFL)
_LOOP_PACKAGES: Final = "asyncio", "uvloop"

_open: list[Signals] = []
_filters: list[WakeupFilter] = []  # one, while a block has taken a signal from an asyncio loop


@uninterruptible
class Signals(LoopBound, Iterator[int]):
    """What `signals` returns: a `with` block, and inside that a source for `select`."""

    def __init__(self, numbers: list[int]) -> None:
        super().__init__()
        self._numbers = numbers
        self._earlier: dict[int, tuple[Any, Any]] = {}  # the handlers to put back
        self._arrived: deque[int] = deque()
        self._closed = False

    def __repr__(self) -> str:
        return f"signals({', '.join(str(getattr(_named(n), 'name', n)) for n in self._numbers)})"

    def __enter__(self) -> Self:
        if not on_main_thread():
            raise CoroutineError(
                "Python runs signal handlers only on the main thread; "
                "use signals() there, and reach this thread's tasks with Scheduler.submit()"
            )
        if self._closed or self._earlier:
            raise CoroutineError("a signals() block can be entered only once; make a new one")
        for each in _filters:
            each.pass_on()
        _open.append(self)
        try:
            for number in self._numbers:
                self._take_over(number)
        except BaseException:
            self._put_back()
            raise
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self in _open:  # a fork has already done this for the child
            self._put_back()
            self._deliver()
            self._waiters.wake_all(END)
            while self._arrived:
                signal.raise_signal(self._arrived.popleft())

    def __next__(self) -> int:
        try:
            return self.receive()
        except ChannelClosed:
            raise StopIteration from None

    def receive(self) -> int:
        """Return the next signal, waiting for one. After the block it raises `ChannelClosed`."""
        with CancelScope():  # in plain code, that starts a loop
            number: int = wait_for_any([self], float("inf"), "one of", self)[1]
        if number is END:
            raise ChannelClosed("the signals() block has ended")
        return number

    def _take_over(self, number: int) -> None:
        # An asyncio loop hears of its signals through the wakeup descriptor, whatever the handler.
        loop_has_it = LOOPS_HAVE_HANDLERS and package_of(get_handler(number)) in _LOOP_PACKAGES
        if loop_has_it and not _filters:
            runner = find_runner()
            loop = running_loop() if runner is None else runner.engine.loop
            _filters.append(WakeupFilter(loop, _is_taken))
        native = native_handler(number)
        self._earlier[number] = users_handler(set_handler(number, self._note)), native

    def _put_back(self) -> None:
        """Restore each earlier handler, or leave that to a later block that has the signal too."""
        for each in _filters:
            each.pass_on()
        later = _open[_open.index(self) + 1 :]  # the blocks of other tasks may end in any order
        _open.remove(self)
        self._closed = True
        for number, (handler, native) in self._earlier.items():
            if heirs := [block for block in later if number in block._earlier]:
                heirs[0]._earlier[number] = handler, native
            else:
                set_handlers(number, _DEFAULT if handler is None else handler, native)
        while _filters and not _open:
            _filters.pop().close()

    def _note(self, number: int, frame: FrameType | None) -> None:
        """Record a signal. A handler can run between any two lines, so tasks are woken later."""
        self._arrived.append(_named(number))
        if self._engine is not None and not self._engine.closed:
            self._engine.post(self._deliver)

    def _deliver(self) -> None:
        while self._arrived and self._waiters:
            self._waiters.wake_first(self._arrived.popleft())

    def _poll(self, runner: Runner) -> Any:
        if not (self._earlier or self._closed):
            raise CoroutineError(f"{self!r} is not listening; enter it in a `with` statement")
        self._bind(runner.engine)
        self._deliver()
        if self._arrived:
            return self._arrived.popleft()
        return END if self._closed else NOTHING

    def _enlist(self, waiter: Waiter) -> None:
        super()._enlist(waiter)
        waiter.expect_callback()


def signals(*numbers: int) -> Signals:
    """Return a `with` block that takes over these signals, and gives a source of their numbers.

    The source has `receive` and iteration, and `select` takes it. The exit puts the earlier
    handlers back, and passes on to them any signal that nobody has received.
    """
    if not numbers:
        raise ValueError("signals() needs at least one number, such as signal.SIGTERM")
    for number in numbers:
        if number not in signal.valid_signals():
            raise ValueError(f"{number!r} is no signal; pass one such as signal.SIGTERM")
    return Signals(list(dict.fromkeys(numbers)))


def _is_taken(number: int) -> bool:
    return any(number in block._numbers for block in _open)


def _named(number: int) -> int:
    try:
        return signal.Signals(number)
    except ValueError:  # a real-time signal
        return number


def _after_fork() -> None:
    while _open:
        _open[-1]._arrived.clear()
        _open[-1]._put_back()


register_at_fork(after_in_child=_after_fork)
