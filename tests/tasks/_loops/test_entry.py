"""A cancel scope cannot stay with a coroutine that asyncio suspends and resumes."""

import asyncio
import contextlib

import pytest

from stackful import CoroutineError, aio, tasks


@contextlib.contextmanager
def wrapped():
    with tasks.move_on_after(0.01):
        yield


@pytest.mark.parametrize("block", [tasks.CancelScope, tasks.nursery, wrapped])
@pytest.mark.parametrize("start", [asyncio.run, lambda steps: tasks.run(tasks.await_, steps)])
def test_it_is_refused_at_entry_in_a_task_of_asyncios_own(start, block):
    async def own_task():
        with pytest.raises(CoroutineError, match=r"aio\.call"), block():
            pytest.fail("it was entered")
        return await aio.call(lambda: tasks.sleep(0.02) or "undisturbed")

    async def main():
        return await asyncio.gather(own_task(), own_task())

    assert start(main()) == ["undisturbed"] * 2
