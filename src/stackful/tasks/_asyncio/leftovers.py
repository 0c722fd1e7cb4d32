"""What code leaves on an asyncio loop, such as a dropped generator's clean-up, and how it ends."""

import asyncio
import gc
import sys
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from types import AsyncGeneratorType
from typing import Any, Final, Self
from weakref import WeakSet

from ..._base import CoroutineError
from .._kernel import Engine
from .executor import end_executor, keep_executor_working
from .private import Loop, handled_signals, hook_async_generators, running_loop

_ROUNDS: Final = 10  # of cancelling tasks, since their clean-up may start others, even for ever

_cut_short: WeakSet[object] = WeakSet()  # async generators that the end of a loop has closed
_owned: WeakSet[object] = WeakSet()  # async generators that are in the `kept` list of any loop


class AsyncGenerators:
    """The async generators that have begun on a loop of our own.

    As in asyncio, one that is dropped is closed, and one that is held lives until the loop closes.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._sweep_at = 0
        self.begun: WeakSet[AsyncGenerator[Any, Any]] = WeakSet()
        # The generators that began without this loop's hooks, so that no hook reports their drop.
        # They are held here, and `sweep` counts their references to learn of a drop.
        self.kept: list[AsyncGenerator[Any, Any]] = []
        self.any_dropped = False  # since the loop was last tidied
        self.hooks = self.begun.add, self.on_drop  # for `sys.set_asyncgen_hooks`
        hook_async_generators(loop, *self.hooks)

    def on_drop(self, generator: AsyncGenerator[Any, Any]) -> None:
        """Have the loop close a generator that has been dropped. Any thread may call this."""
        if not self._loop.is_closed():
            self.any_dropped = True
            self.begun.discard(generator)
            self._loop.call_soon_threadsafe(clean_up_later, self._loop, generator.aclose)

    def keep(self, generator: AsyncGenerator[Any, Any]) -> None:
        """Take charge of a generator that began where this loop's hooks were not set."""
        if generator not in self.begun and generator not in _owned:
            if len(self.kept) > self._sweep_at:
                self.sweep()
            self.begun.add(generator)
            self.kept.append(generator)
            _owned.add(generator)

    def adopt(self, others: Self) -> None:
        """Take over the unfinished ones of another loop."""
        for each in others.take_unfinished():
            self.keep(each)

    def sweep(self) -> None:
        """Forget the kept ones that have finished, and close those that nobody else holds."""
        earlier, self.kept = self.kept[::-1], []
        while earlier:
            is_held = sys.getrefcount(earlier[-1]) > 2  # the list's, and this call's
            generator = earlier.pop()
            if getattr(generator, "ag_frame", None) is None:
                continue
            if is_held:
                self.kept.append(generator)
            else:
                self.on_drop(generator)
        self._sweep_at = 2 * len(self.kept)

    def take_any_dropped(self) -> bool:
        """Tell whether one has been dropped since the last call."""
        any_dropped, self.any_dropped = self.any_dropped, False
        return any_dropped

    def take_unfinished(self) -> list[AsyncGenerator[Any, Any]]:
        """Forget them all, and return those that have not finished."""
        found = [each for each in self.begun if getattr(each, "ag_frame", None) is not None]
        self.begun.clear()
        self.kept.clear()
        _owned.difference_update(found)
        return found


def keep_async_generator(engine: Engine, awaitable: Any) -> None:
    """See to the clean-up of the async generator that `awaitable` is a step of, if it is one.

    Python looks for hooks when `anext` is called, and in plain code no loop has set any.
    """
    if type(awaitable).__name__ in ("async_generator_asend", "anext_awaitable"):
        inner = gc.get_referents(awaitable)[0]
        if not isinstance(inner, AsyncGeneratorType):
            return keep_async_generator(engine, inner)
        if inner in _cut_short:
            awaitable.close()
            check_not_cut_short(inner)
        if (generators := getattr(engine, "generators", None)) is not None:
            generators.keep(inner)


def check_not_cut_short(iterator: object) -> None:
    """Refuse an async generator that would pass for finished, because its loop closed it."""
    if isinstance(iterator, AsyncGeneratorType) and iterator in _cut_short:
        raise CoroutineError(
            f"{iterator!r} was closed at the end of the tasks.run() that began it; "
            "put one run, or one cancel scope or nursery around all of its uses"
        )


async def end_block(generators: AsyncGenerators) -> None:
    """Finish the clean-ups that are due, as a block of plain code ends and its loop stays open.

    Tasks, connections, timers and async generators stay, since they may be a client's. So do the
    executor's threads while there is a task, which may be waiting for one.
    """
    loop = asyncio.get_running_loop()
    for _ in range(_ROUNDS):
        generators.sweep()
        await finish_clean_ups(loop)
        generators.sweep()
        if not generators.take_any_dropped():
            break
    if not _other_tasks():
        await end_executor(loop)
    _remove_signal_handlers(loop)


async def end_loop(generators: AsyncGenerators) -> None:
    """End the tasks, async generators, threads and signal handlers, as `asyncio.run` does."""
    loop = asyncio.get_running_loop()
    keep_executor_working(loop)
    await finish_clean_ups(loop)
    for _ in range(_ROUNDS):
        generators.sweep()
        if others := _other_tasks():
            for task in others:
                task.cancel()
            await _wait_and_report(others, "an asyncio task failed as its loop ended")
        unfinished = generators.take_unfinished()
        _cut_short.update(unfinished)
        # Side by side, since one may be waiting for another.
        if closings := [asyncio.ensure_future(each.aclose()) for each in unfinished]:
            await _wait_and_report(closings, "an async generator failed as its loop ended")
        await finish_clean_ups(loop)
        if not (generators.take_any_dropped() or others or closings):
            break
    await end_executor(loop)
    _remove_signal_handlers(loop)


def has_tasks(loop: Loop) -> bool:
    """Tell whether any of asyncio's tasks stands on the loop."""
    return bool(asyncio.all_tasks(loop))


def _other_tasks() -> set[asyncio.Task[Any]]:
    return asyncio.all_tasks() - {asyncio.current_task()}


async def _wait_and_report(tasks: Iterable[asyncio.Future[Any]], message: str) -> None:
    done, _ = await asyncio.wait(tasks)
    for task in done:
        report_failure(task, message)


def _remove_signal_handlers(loop: Loop) -> None:
    for number in handled_signals(loop):
        loop.remove_signal_handler(number)


_latest_clean_ups: dict[Loop, asyncio.Task[None]] = {}  # each waits for the one before it


def clean_up_later(loop: Loop, clean_up: Callable[[], Awaitable[object]]) -> None:
    """Give `clean_up()` to an asyncio task. Those of one loop run in order."""
    if loop.is_closed():
        steps = clean_up().__await__()
        for _ in steps:  # it may have nothing to wait for
            steps.close()
            raise CoroutineError(
                "cannot run an asynchronous clean-up, as its loop has closed; "
                "close the generator that it is in before the loop ends, with a `with` block"
            )
        return
    if loop.is_running() and running_loop() is not loop:  # only its own thread may make the task
        loop.call_soon_threadsafe(clean_up_later, loop, clean_up)
        return
    earlier = _latest_clean_ups.get(loop)

    async def run() -> None:
        if earlier is not None:
            await asyncio.wait([earlier])
        await clean_up()

    def forget(task: asyncio.Task[None]) -> None:
        if _latest_clean_ups.get(loop) is task:
            del _latest_clean_ups[loop]
        report_failure(task, "an asynchronous clean-up failed")

    _latest_clean_ups[loop] = task = asyncio.Task(run(), loop=loop)
    task.add_done_callback(forget)


def has_clean_ups(loop: Loop) -> bool:
    """Tell whether a task of `clean_up_later` has yet to finish."""
    return loop in _latest_clean_ups


def report_failure(task: asyncio.Future[Any], message: str) -> None:
    """Give the error of a task that is done, if it has one, to its loop's handler."""
    if not task.cancelled() and (error := task.exception()) is not None:
        task.get_loop().call_exception_handler({"message": message, "exception": error})


async def finish_clean_ups(loop: Loop) -> None:
    """Wait until every task of `clean_up_later` on the loop has finished."""
    await asyncio.sleep(0)
    while has_clean_ups(loop):
        await asyncio.wait([_latest_clean_ups[loop]])
        await asyncio.sleep(0)
