"""A cancellation that comes along with a job's value is put off, and neither lost nor stuck."""

import asyncio
import contextlib

import pytest

from stackful import aio, tasks
from tests.support import run_on_other_loop


@pytest.fixture(params=[asyncio.run, run_on_other_loop], ids=["asyncio", "other loop"])
def run(request):
    return request.param


def ends_as_it_is_cancelled(cancel):
    """Have the loop call `cancel`, wait to hear of that, and return all the same."""
    asyncio.get_running_loop().call_soon(cancel)
    with contextlib.suppress(tasks.Cancelled):
        tasks.Event().wait()
    return "value"


async def through_call(fn, *args):
    return await aio.call(fn, *args)


async def through_iterate(fn, *args):
    async with contextlib.aclosing(aio.iterate(fn(*args) for _ in "a")) as items:
        return await anext(items)


@pytest.mark.parametrize("then", [through_call, through_iterate])
def test_the_next_job_runs_after_one_that_ended_as_a_time_out_came(run, then):
    async def main():
        async with asyncio.timeout(None) as limit:
            first = await aio.call(ends_as_it_is_cancelled, lambda: limit.reschedule(0))
        async with asyncio.timeout(30):
            return first, await then(str, "next"), asyncio.current_task().cancelling()

    assert run(main()) == ("value", "next", 0)


async def already_expired():
    async with asyncio.timeout(0):
        await asyncio.Event().wait()


async def expires_in_the_clean_up():
    async with asyncio.timeout(None) as limit:
        try:
            await asyncio.Event().wait()
        finally:
            limit.reschedule(0)
            await asyncio.Event().wait()


@pytest.mark.parametrize("inner", [already_expired, expires_in_the_clean_up])
@pytest.mark.parametrize("by", ["cancel", "time-out"])
def test_a_later_time_out_does_not_take_it_for_its_own(run, inner, by):
    async def worker():
        async with asyncio.timeout(None) as limit:
            me = asyncio.current_task()
            cancel = me.cancel if by == "cancel" else lambda: limit.reschedule(0)
            log.append(await aio.call(ends_as_it_is_cancelled, cancel))
            with contextlib.suppress(TimeoutError):
                await inner()
            log.append("went on")

    async def main():
        [outcome] = await asyncio.gather(worker(), return_exceptions=True)
        return type(outcome)

    log = []
    assert run(main()) is (asyncio.CancelledError if by == "cancel" else TimeoutError)
    assert log == ["value"]
