"""anyio cancels again at each turn of the loop, which must not spin while a task cannot stop."""

import asyncio
import io
import threading

import anyio
import pytest

from stackful import aio, tasks


def in_a_thread(wait):
    tasks.to_thread(wait)


def in_a_child(wait):
    tasks.gather(lambda: tasks.to_thread(wait))


async def scope_around_the_call(work, wait):
    with anyio.move_on_after(0.01):
        await aio.call(work, wait)


async def scope_in_the_task(work, wait):
    def body():
        with anyio.move_on_after(0.01):
            work(wait)

    await aio.call(body)


@pytest.mark.parametrize("work", [in_a_thread, in_a_child])
@pytest.mark.parametrize("main", [scope_around_the_call, scope_in_the_task])
def test_the_loop_sleeps_while_a_cancelled_task_waits_for_its_thread(main, work):
    class Counting(asyncio.SelectorEventLoop):
        turns = 0

        def _run_once(self):
            Counting.turns += 1
            super()._run_once()

    with asyncio.Runner(loop_factory=Counting) as runner:
        runner.run(main(work, lambda: threading.Event().wait(0.2)))
    assert 0 < Counting.turns < 100


def test_a_cancellation_that_a_value_put_off_heeds_a_shield_and_then_ends_a_loop():
    def outlast_cancel(scope):
        tasks.from_thread(scope.cancel)
        threading.Event().wait(0.03)

    async def main():
        with anyio.CancelScope() as scope:
            while True:
                await aio.call(tasks.to_thread, outlast_cancel, scope)
                with anyio.CancelScope(shield=True):
                    log.append(await asyncio.sleep(0.001, "shielded"))

    log = []
    asyncio.run(main())
    assert log == ["shielded"]


async def anyios_time_out(work):
    with anyio.fail_after(0.01):
        await work()


async def asyncios_time_out(work):
    async with asyncio.timeout(0.01):
        await work()


@pytest.mark.parametrize("time_out", [anyios_time_out, asyncios_time_out])
def test_a_cancellation_that_a_value_put_off_does_not_skip_closing_an_unused_iterator(time_out):
    async def work():
        await aio.call(tasks.to_thread, threading.Event().wait, 0.05)
        await aio.iterate(lines).aclose()
        await asyncio.sleep(5)

    lines = io.StringIO("never read")
    with pytest.raises(TimeoutError):
        asyncio.run(time_out(work))
    assert lines.closed
