"""A cancellation that comes along with a job's value is put off, and neither lost nor stuck."""

import asyncio
import contextlib

import anyio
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


def fails_as_it_is_cancelled():
    try:
        tasks.sleep(60)
    finally:
        raise OSError


async def one_item(fn):
    return await anext(aio.iterate(fn() for _ in "x"))


@pytest.mark.parametrize("call", [aio.call, one_item])
def test_a_jobs_error_comes_first_and_the_cancellation_next(run, call):
    async def caller():
        with pytest.raises(OSError):
            await call(fails_as_it_is_cancelled)
        await asyncio.sleep(60)

    async def main():
        task = asyncio.create_task(caller())
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task], timeout=30)
        return task.cancelled()

    assert run(main())


def test_a_cancel_that_follows_one_of_anyios_is_not_lost(run):
    def job():
        with contextlib.suppress(tasks.Cancelled):
            tasks.sleep(60)
        with tasks.CancelScope(shield=True):
            callers[0].cancel()
            tasks.await_(asyncio.sleep(0.001))

    async def caller():
        with anyio.CancelScope() as scope:
            asyncio.get_running_loop().call_soon(scope.cancel)
            await aio.call(job)
        await asyncio.sleep(60)

    async def main():
        callers.append(asyncio.create_task(caller()))
        await asyncio.wait(callers, timeout=30)
        return callers[0].cancelled()

    callers = []
    assert run(main())


def test_a_source_that_ends_by_swallowing_the_cancellation_does_not_pass_for_whole(run):
    def source():
        with contextlib.suppress(tasks.Cancelled):
            yield tasks.sleep(60)

    async def main():
        items = aio.iterate(source())
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.001):
                await anext(items)
        with pytest.raises(tasks.TaskCancelled, match="cut off"):
            await anext(items)

    run(main())


def test_an_error_in_starting_a_job_leaves_as_itself(run):
    class Nameless:
        __iter__ = __next__ = lambda self: self

        def __repr__(self):
            raise KeyError

    async def main():
        with pytest.raises(KeyError):
            await anext(aio.iterate(Nameless()))

    run(main())


@pytest.mark.parametrize("under_call", [False, True])
def test_a_time_out_fires_even_if_the_callers_task_ends_with_the_value(run, under_call):
    def job():
        with contextlib.suppress(tasks.Cancelled):
            tasks.sleep(60)
        return "value"

    async def wait():
        task = asyncio.create_task(aio.call(job))
        await asyncio.sleep(0)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.001):
                await task
                await asyncio.sleep(30)
        return task.result(), asyncio.current_task().cancelling()

    assert run(aio.call(tasks.await_, wait()) if under_call else wait()) == ("value", 0)
