"""`produce`: iterate over what a task emits."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Final, TypeVar, overload

from .._base import (
    FORKED,
    CoroutineError,
    T,
    call_user,
    check_body,
    positional,
    reraise,
    thread_ident,
    uninterruptible,
)
from .._core import running
from .._generators.generator import Generator
from .._generators.ledger import Ledger, add_note, must_stop
from .._generators.pull import check_item
from ._kernel import (
    Runner,
    TaskCancelled,
    call_waiting,
    find_runner,
    inner_nursery,
    is_failure,
    require_runner,
)
from ._sync.channel import Channel
from ._sync.sources import ChannelClosed, WouldBlock

Item = TypeVar("Item")
Push = Callable[[Callable[..., Any]], object]  # a function that is given `emit`

_OTHER_THREAD: Final = (
    "the emit of produce() belongs to its loop's thread; call it through tasks.from_thread(), "
    "or use pull(..., thread=True)"
)
_LEFT_BEHIND: Final = (
    "the producer ended while another task waited in its emit; have it wait for such tasks"
)
_CONSUMER: Final = (
    "the consumer of produce() would wait for itself; call emit from another task, "
    "or pass a larger capacity="
)


@uninterruptible
class _Production(Iterator[Any]):
    """The block of `produce`, and its iterator."""

    _producer: Runner  # set as its task begins

    def __init__(self, push: Push, capacity: float, item: Callable[..., Any], reply: Any) -> None:
        self._push, self._item, self._reply = push, item, reply
        self._items: Channel[Any] = Channel(capacity)
        self._block = inner_nursery(self._produce, bare=True)
        self._ledger = Ledger("producer")
        self._error: BaseException | None = None  # the producer's, until the consumer gets it
        self._consumer: Runner | None = None  # whoever asked for an item last

    # The consumer's side.

    def __enter__(self) -> Iterator[Any]:
        self._block.__enter__()
        self._block.start_soon(self._push, self._emit)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool | None:
        self._block.cancel()
        self._consumer = None
        if (unseen := self._take_error()) is not None:
            self._block._fail(unseen)
            del unseen
        return self._block.__exit__(kind, error, traceback)

    def __next__(self) -> Any:
        self._consumer = running().runner or find_runner()
        try:
            return self._items.receive()
        except ChannelClosed:
            pass
        if (error := self._take_error()) is not None:
            try:
                reraise(error)
            finally:
                del error  # its traceback owns this frame
        self._ledger.check_whole(TaskCancelled)
        raise StopIteration

    def _take_error(self) -> BaseException | None:
        """Return the producer's error, or else a loss that the consumer has yet to see."""
        error, self._error = self._error, None
        if (loss := self._ledger.take_loss()) is not None:
            add_note(loss, "The producer went on after this, so the block lacks an item.")
        return loss if error is None else error

    # The producer's side.

    def _produce(self, push: Push, emit: Callable[..., Any]) -> None:
        self._producer = runner = require_runner()
        runner.override_yields(emit)
        try:
            call_user(push, (emit,))
        except BaseException as error:
            self._ledger.explain(error)
            if self._block.cancel_scope.cancel_called or not is_failure(error):
                self._ledger.cut_off(error)
                if must_stop(None, error):  # an exit, which does not wait for the consumer
                    self._block.cancel()
                raise
            self._error = Generator._translate(error)
        finally:
            if not runner.engine.inherited:
                if self._items._senders and not self._block.cancel_scope.cancel_called:
                    self._ledger.remember(ChannelClosed(_LEFT_BEHIND))
                self._items.close()

    def _emit(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            if len(args) == 1 and self._item is positional and not kwargs:
                self._send(args[0])
            else:
                self._send(call_user(lambda: self._item(*args, **kwargs)))
        except Exception as error:
            self._ledger.remember(error)
            raise
        except BaseException as stop:
            # The producer may put a time-out on its own `emit`. Any other stop has cost an item.
            is_from_outside = self._producer.cancelled > 0
            if is_from_outside or must_stop(None, stop):
                self._ledger.remember(stop)
                self._ledger.cut_off(stop)
            raise
        return self._reply

    def _send(self, item: Any) -> None:
        engine = self._producer.engine
        if engine.thread != thread_ident():
            raise CoroutineError(f"cannot yield: {FORKED if engine.inherited else _OTHER_THREAD}")
        here = running()
        if self._consumer is None or self._consumer is not (here.runner or find_runner()):
            if here.scheduled and not here.no_waits:
                return self._items.send(item)
            return call_waiting(self._items.send, item)
        try:
            self._items.send_nowait(item)
        except WouldBlock:
            raise CoroutineError(f"cannot yield: {_CONSUMER}") from None


@overload
def produce(
    push: Push, /, *, capacity: float = ..., item: Callable[..., Item], reply: Any = ...
) -> AbstractContextManager[Iterator[Item]]: ...
@overload
def produce(
    push: Callable[[Callable[[T], Any]], object],
    /,
    *,
    capacity: float = ...,
    item: None = ...,
    reply: Any = ...,
) -> AbstractContextManager[Iterator[T]]: ...
@overload
def produce(
    push: Push, /, *, capacity: float = ..., item: None = ..., reply: Any = ...
) -> AbstractContextManager[Iterator[Any]]: ...
def produce(
    push: Push, /, *, capacity: float = 0, item: Callable[..., Any] | None = None, reply: Any = None
) -> AbstractContextManager[Iterator[Any]]:
    """Return a `with` block that runs `push(emit)` as a task, and gives an iterator of its items.

    Any task under `push` may call `emit`, and a time-out around one `next` does not harm the
    producer. Its error comes out of `next`, after the earlier items. Leaving the block cancels
    it.

    :param capacity: How many items may wait before `emit` does, as for a `Channel`.
    :param item: Makes the item from the callback's arguments, as for `pull`.
    :param reply: What `emit` returns.
    """
    check_body(push, may_yield=True)
    check_item(item)
    return _Production(push, capacity, item or positional, reply)
