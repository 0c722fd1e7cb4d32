"""`produce`: iterate over what a task emits."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, overload

from .._base import T, call_user, check_body, pack, reraise, uninterruptible
from .._generators.generator import Generator
from ._kernel import TaskCancelled, call_waiting, inner_nursery, is_failure, require_runner
from ._sync.channel import Channel
from ._sync.sources import ChannelClosed


@uninterruptible
class _Production(Iterator[Any]):
    """The block of `produce`, and its iterator."""

    def __init__(self, push: Callable[[Callable[..., None]], object], capacity: float) -> None:
        self._push = push
        self._items: Channel[Any] = Channel(capacity)
        self._block = inner_nursery(self._produce, bare=True)
        self._error: BaseException | None = None  # the producer's, until the consumer gets it
        self._cut_short = False  # the producer was cancelled or interrupted

    def __enter__(self) -> Iterator[Any]:
        self._block.__enter__()
        self._block.start_soon(self._push, self._emit)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool | None:
        self._block.cancel()
        if self._error is not None:
            self._block._fail(self._error)
            self._error = None
        return self._block.__exit__(kind, error, traceback)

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
        require_runner().override_yields(emit)
        try:
            call_user(push, (emit,))
        except BaseException as error:
            if self._block.cancel_scope.cancel_called or not is_failure(error):
                self._cut_short = True
                self._block.cancel()  # first, or the consumer would take the close for the end
                raise
            self._error = Generator._translate(error)
        finally:
            self._items.close()


@overload
def produce(
    push: Callable[[Callable[[T], None]], object], /, *, capacity: float = ...
) -> AbstractContextManager[Iterator[T]]: ...
@overload
def produce(
    push: Callable[[Callable[..., None]], object], /, *, capacity: float = ...
) -> AbstractContextManager[Iterator[Any]]: ...
def produce(
    push: Callable[[Callable[..., None]], object], /, *, capacity: float = 0
) -> AbstractContextManager[Iterator[Any]]:
    """Return a `with` block that runs `push(emit)` as a task, and gives an iterator of its items.

    Any task under `push` may call `emit`, and a time-out around one `next` does not harm the
    producer. Its error comes out of `next`, after the earlier items. Leaving the block cancels
    it.
    """
    check_body(push, may_yield=True)
    return _Production(push, capacity)
