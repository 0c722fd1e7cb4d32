"""`async with` and `async for`, for plain functions."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Generator
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from functools import partial
from typing import Any, Final, Generic

from ..._base import T, uninterruptible
from ..._core import running
from .._kernel import Cancelled, CancelScope, TaskCancelled, may_suspend, require_runner
from .awaiting import Awaiting, await_
from .leftovers import check_not_cut_short, clean_up_later
from .proxy import join_asyncio

# Seconds for the exit of a block that ended well in a cancelled scope. The manager has not been
# told to stop, so without a limit a task group would wait for ever for its children.
_GRACE: Final = 1.0

_CleanUp = Callable[[BaseException | None], Awaitable[object]]  # is given what ended the block


class _Entered:
    """The loop on which a block began, and how often asyncio had cancelled the task by then."""

    def __init__(self) -> None:
        proxy = join_asyncio(require_runner())
        self._loop, self._cancels = proxy.get_loop(), proxy.cancels_raised()

    def leave(self, clean_up: _CleanUp, error: BaseException | None) -> object:
        """Await `clean_up(error)`. Only a cancellation that comes during it cuts it short."""
        with CancelScope() as scope:
            if not may_suspend():  # as in a generator that has been dropped
                clean_up_later(self._loop, partial(clean_up, error))
                return None
            runner = require_runner()
            if cancelled := runner.cancellation():
                scope._hide_earlier()
            stop, runner.interrupt = runner.interrupt, None  # control-C, or asyncio's cancellation
            if (cancelled or stop is not None) and error is None:
                scope.deadline = runner.engine.clock.now() + _GRACE
            awaiting = Awaiting(runner, self._cancels)
            if isinstance(error, Cancelled):
                error = asyncio.CancelledError()  # which is what asynchronous code looks out for
            if cancelled and isinstance(error, asyncio.CancelledError):
                awaiting.count_cancel(0)
                clean_up = partial(_reraising, clean_up, error)
            try:
                return awaiting.run(running(), _call(clean_up, error))
            except TaskCancelled:
                if not cancelled:
                    raise
            finally:
                # Put the interrupt back, unless it is a cancellation that asyncio has withdrawn.
                is_cancel = isinstance(stop, asyncio.CancelledError)
                is_withdrawn = is_cancel and join_asyncio(runner).cancelling() <= self._cancels
                if stop is not None and not is_withdrawn:
                    runner.interrupt = stop
        runner.check()
        return None


async def _reraising(clean_up: _CleanUp, error: BaseException, _: object) -> object:
    """Raise a `CancelledError` that the clean-up lets pass, so that `Awaiting` finds its owner."""
    if not (swallowed := await clean_up(error)):
        raise error
    return swallowed


@uninterruptible
class _AsyncWith(Generic[T]):
    def __init__(self, manager: AbstractAsyncContextManager[T]) -> None:
        self._manager = manager
        self._entries: list[_Entered] = []

    def __enter__(self) -> T:
        value = await_(_call(type(self._manager).__aenter__, self._manager))
        self._entries.append(_Entered())
        return value

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool | None:
        return bool(self._entries.pop().leave(self._exit, error))

    def _exit(self, error: BaseException | None) -> Awaitable[bool | None]:
        details = (None, None, None) if error is None else (type(error), error, error.__traceback__)
        return type(self._manager).__aexit__(self._manager, *details)


async def _call(method: Callable[[Any], Awaitable[T]], target: object) -> T:
    """Make the call only once it is awaited, so that a cancelled task leaves nothing half made."""
    return await method(target)


def async_with(manager: AbstractAsyncContextManager[T], /) -> AbstractContextManager[T]:
    """Return a `with` block that acts as `async with manager`.

    The exit runs even when the task is cancelled, and sees that as a `CancelledError`.
    """
    if not (hasattr(type(manager), "__aenter__") and hasattr(type(manager), "__aexit__")):
        raise TypeError(
            f"async_with() takes an asynchronous context manager, not {manager!r}; "
            "use a plain one in `with` as it is, and pass an awaitable to await_()"
        )
    return _AsyncWith(manager)


def async_for(iterable: AsyncIterable[T], /) -> Generator[T, None, None]:
    """Return a generator of the items that `async for` would give.

    However it ends, even by cancellation, it awaits the iterator's `aclose`, if that has one.
    """
    if not hasattr(type(iterable), "__aiter__"):
        raise TypeError(
            f"async_for() takes an asynchronous iterable, not {iterable!r}; "
            "use a plain one in `for` as it is, and pass an awaitable to await_()"
        )
    return _items(aiter(iterable))


@uninterruptible
def _items(iterator: AsyncIterator[T]) -> Generator[T, None, None]:
    async def close(error: BaseException | None) -> None:
        if (aclose := getattr(iterator, "aclose", None)) is not None:
            await aclose()

    entered = _Entered()
    try:
        while True:
            yield await_(_call(anext, iterator))
    except StopAsyncIteration:
        check_not_cut_short(iterator)
    except BaseException as error:
        entered.leave(close, error)
        raise
    entered.leave(close, None)
