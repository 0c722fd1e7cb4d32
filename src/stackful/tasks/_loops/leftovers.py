"""What a block leaves on an asyncio loop, and how that is ended without closing the loop."""

import asyncio
import dis
import gc
from collections.abc import AsyncGenerator
from concurrent.futures import ThreadPoolExecutor
from types import AsyncGeneratorType
from typing import Any, Final, cast
from weakref import WeakSet

from ..._base import CoroutineError
from .._asyncio.private import Loop, remove_signal_handlers, take_executor
from .._clean_ups import clean_up_later, finish_clean_ups, report_failure
from .._kernel import Engine

_ROUNDS: Final = 10  # of cancelling tasks, since their clean-up may start others, even for ever

_cut_short: WeakSet[object] = WeakSet()  # async generators that the end of a block has closed


class AsyncGenerators:
    """The async generators that have begun on a loop of our own."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._sweep_at = 0
        self.begun: WeakSet[AsyncGenerator[Any, Any]] = WeakSet()
        self.kept: set[AsyncGeneratorType[Any, Any]] = set()  # those with no hook for a drop

    def on_drop(self, generator: AsyncGenerator[Any, Any]) -> None:
        """Close one that has been dropped, on whichever thread."""
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(clean_up_later, self._loop, generator.aclose)

    def keep(self, generator: AsyncGeneratorType[Any, Any]) -> None:
        """Own one that began where our hooks were not set, until it ends or the block does."""
        if generator not in self.begun:
            if len(self.kept) > self._sweep_at:
                self.kept = {each for each in self.kept if each.ag_frame is not None}
                self._sweep_at = 2 * len(self.kept)
            self.begun.add(generator)
            self.kept.add(generator)

    def take_unfinished(self) -> list[AsyncGenerator[Any, Any]]:
        """Forget them all, and return those that must now be closed.

        Plain code may go on with its own in a later block, if none has a clean-up to lose.
        One may be iterating over another, so it is all or none.
        """
        found = [each for each in self.begun if getattr(each, "ag_frame", None) is not None]
        if self.kept and not any(map(_has_clean_up, found)):
            found = []
        _cut_short.update(found)
        self.begun.clear()
        self.kept.clear()
        return found


def _has_clean_up(generator: Any) -> bool:
    """Tell whether it is suspended inside a `try` or a `with`."""
    code: Any = dis.Bytecode(generator.ag_code)
    # From 3.12, every generator has one handler around its whole body, which begins so.
    implicit = {each.offset for each in code if each.opname == "CALL_INTRINSIC_1"}
    return any(
        entry.start <= generator.ag_frame.f_lasti < entry.end and entry.target not in implicit
        for entry in code.exception_entries
    )


def keep_async_generator(engine: Engine, awaitable: object) -> None:
    """See to the clean-up of the async generator that `awaitable` is a step of, if it is one.

    Python looks for hooks when `anext` is called, and in plain code no loop has set any.
    """
    kind = type(awaitable).__name__
    if kind in ("async_generator_asend", "anext_awaitable"):
        inner = gc.get_referents(awaitable)[0]
        if not isinstance(inner, AsyncGeneratorType):
            return keep_async_generator(engine, inner)
        if inner in _cut_short:
            cast(Any, awaitable).close()
            check_not_cut_short(inner)
        if (generators := getattr(engine, "generators", None)) is not None:
            generators.keep(inner)


def check_not_cut_short(iterator: object) -> None:
    """Refuse an async generator that would pass for finished, because its block closed it."""
    if isinstance(iterator, AsyncGeneratorType) and iterator in _cut_short:
        raise CoroutineError(
            f"{iterator!r} was closed at the end of the block that began it; "
            "put one cancel scope or nursery around all of its uses"
        )


async def end_leftovers(generators: AsyncGenerators) -> None:
    """End the loop's tasks, async generators, threads and signal handlers, as `asyncio.run` does.

    Its connections and timers stay, since they may be a client's.
    """
    loop = asyncio.get_running_loop()
    await finish_clean_ups(loop)
    for _ in range(_ROUNDS):
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            for task in (await asyncio.wait(others))[0]:
                report_failure(task, "an asyncio task failed as its block ended")
        # Side by side, since one may be waiting for another.
        if closings := [asyncio.ensure_future(it.aclose()) for it in generators.take_unfinished()]:
            for task in (await asyncio.wait(closings))[0]:
                report_failure(task, "an async generator failed as its block ended")
        await finish_clean_ups(loop)
        if not (others or closings):
            break
    if (executor := take_executor(loop)) is not None:
        with ThreadPoolExecutor(1) as joiner:  # the loop runs on, as those threads may need it
            await loop.run_in_executor(joiner, executor.shutdown)
    remove_signal_handlers(loop)
