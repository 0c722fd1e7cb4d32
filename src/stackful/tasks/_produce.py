"""`produce`: iterate over what a task emits."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from .._base import check_body, pack, reraise, uninterruptible
from .._generators.generator import Generator
from ._kernel import (
    ChannelClosed,
    Nursery,
    Rules,
    TaskCancelled,
    call_user,
    call_waiting,
    divert_yields,
    fail_nursery,
    is_failure,
)
from ._sync.channel import Channel


@uninterruptible
class _Production:
    """The block of `produce`, and its iterator."""

    def __init__(self, push: Callable[[Callable[..., None]], object], capacity: float) -> None:
        self._push = push
        self._items: Channel[Any] = Channel(capacity)
        self._block = Nursery(Rules(bare=True, wrapper=self._produce))
        self._error: BaseException | None = None
        self._cut_short = False

    def __enter__(self) -> Iterator[Any]:
        self._block.__enter__()
        self._block.start_soon(self._push, self._emit)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool | None:
        self._block.cancel()
        if self._error is not None:
            fail_nursery(self._block, self._error)
            self._error = None
        return self._block.__exit__(kind, error, traceback)

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        try:
            return self._items.receive()
        except ChannelClosed:
            pass
        if self._cut_short:
            raise TaskCancelled("the producer was cancelled before its end")
        if self._error is None:
            raise StopIteration
        try:
            reraise(self._error)
        finally:
            self._error = None

    def _emit(self, *args: Any) -> None:
        call_waiting(self._items.send, pack(args))

    def _produce(self, push: Callable[..., object], emit: Callable[..., None]) -> None:
        divert_yields(emit)
        try:
            call_user(push, emit)
        except BaseException as error:
            if self._block.cancel_scope.cancel_called or not is_failure(error):
                self._cut_short = True
                self._block.cancel()  # first, or the consumer would take the close for the end
                raise
            self._error = Generator._translate(error)
        finally:
            self._items.close()


def produce(
    push: Callable[[Callable[..., None]], object], /, *, capacity: float = 0
) -> AbstractContextManager[Iterator[Any]]:
    """Return a `with` block that runs `push(emit)` as a task, and gives an iterator of its items.

    Any task under `push` may call `emit`, and a time-out around one `next` does not harm the
    producer. Its error comes out of `next`, after the earlier items. Leaving the block cancels
    it.
    """
    check_body(push)
    return _Production(push, capacity)
