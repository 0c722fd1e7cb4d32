import asyncio
import contextvars
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from stackful import CoroutineError, no_yield, pull, tasks
from stackful.tasks import await_, move_on_after
from tests.support import assert_asyncio_is_left_alone, in_task


def in_a_scope(fn):
    with tasks.CancelScope():
        return fn()


class Awaitable:
    def __await__(self):
        return asyncio.sleep(0, "custom").__await__()


@in_task
def test_it_waits_for_any_awaitable():
    async def fail():
        raise KeyError

    assert await_(asyncio.sleep(0.001, "coroutine")) == "coroutine"
    assert await_(asyncio.gather(asyncio.sleep(0, 1), asyncio.sleep(0, 2))) == [1, 2]
    assert await_(Awaitable()) == "custom"
    with ThreadPoolExecutor() as pool:
        assert await_(pool.submit(str, 1)) == "1"
    with pytest.raises(KeyError):
        await_(fail())


@in_task
def test_cancellation_reaches_it_and_its_clean_up_is_awaited():
    log = []

    async def slow():
        try:
            await asyncio.sleep(60)
        finally:
            await asyncio.sleep(0.01)
            log.append("asyncio")

    with move_on_after(0.01) as scope:
        try:
            await_(slow())
        finally:
            log.append("task")
    assert (log, scope.cancelled_caught) == (["asyncio", "task"], True)


@in_task
def test_one_that_finishes_despite_the_cancellation_keeps_its_value():
    async def stubborn():
        try:
            await asyncio.sleep(60)
        except asyncio.CancelledError:
            return "value"

    with move_on_after(0.01) as scope:
        value = await_(stubborn())
    assert (value, scope.cancelled_caught) == ("value", False)


@pytest.mark.parametrize("kind", [asyncio.Future, Future], ids=["asyncio", "concurrent"])
@in_task
def test_a_finished_future_is_no_way_past_a_cancellation_and_keeps_its_result(kind):
    future = kind()
    future.set_result("kept")
    with move_on_after(0) as scope:
        await_(future)
    asyncio.current_task().cancel()
    with pytest.raises(asyncio.CancelledError):
        await_(future)
    assert (scope.cancelled_caught, await_(future)) == (True, "kept")


@pytest.mark.parametrize("kind", [asyncio.Future, Future], ids=["asyncio", "concurrent"])
@in_task
def test_a_loop_over_a_finished_future_lets_the_other_tasks_run(kind):
    future = kind()
    future.set_result(None)
    with tasks.nursery() as n:
        n.start_soon(n.cancel)
        while True:
            await_(future)
    assert n.cancel_scope.cancelled_caught


@in_task
def test_asyncios_cancellation_ends_a_loop_of_coroutines_that_never_suspend_and_loses_no_item():
    queue, taken = asyncio.Queue(), []
    for item in range(5):
        queue.put_nowait(item)
    asyncio.current_task().cancel()
    with pytest.raises(asyncio.CancelledError):
        while True:
            taken.append(await_(queue.get()))
    assert (taken, queue.qsize()) == ([0], 4)


@pytest.mark.parametrize("start", [tasks.run, tasks.gather, in_a_scope])
def test_no_yield_holds_inside_an_awaited_coroutine_and_ends_with_its_block(start):
    async def update():
        await asyncio.sleep(0)
        with pytest.raises(CoroutineError, match="no_yield"), no_yield():
            await asyncio.sleep(0)
        log.append(await asyncio.sleep(0, "went on"))

    def main():
        await_(update())
        tasks.sleep(0.001)

    log = []
    start(main)
    assert log == ["went on"]


@pytest.mark.parametrize("waits", [False, True])
def test_a_task_may_finish_a_pull_that_plain_code_began_inside_a_coroutine(waits):
    async def download(on_progress):
        for percent in 50, 100:
            on_progress(percent)
            if waits:
                await asyncio.sleep(0.001)

    with tasks.nursery() as n:
        progress = pull(lambda emit: await_(download(emit)))
        first = next(progress)
        rest = n.start_soon(list, progress)
    assert (first, rest.result()) == (50, [100])
    assert_asyncio_is_left_alone()
    assert asyncio.run(asyncio.sleep(0, in_a_scope(lambda: tasks.sleep(0)))) is None


@in_task
def test_in_a_cancelled_scope_a_coroutine_never_runs_and_a_future_is_cancelled():
    async def never():
        pytest.fail("it ran")

    futures = [Future(), asyncio.get_running_loop().create_future()]
    for x in [never(), *futures]:
        with move_on_after(0) as scope:
            await_(x)
        assert scope.cancelled_caught
    assert all(future.cancelled() for future in futures)


@in_task
def test_someone_elses_cancellation_is_an_ordinary_error():
    future = asyncio.get_running_loop().create_future()
    future.get_loop().call_soon(future.cancel)
    with pytest.raises(tasks.TaskCancelled):
        await_(future)


@in_task
def test_context_variables_cross_both_ways():
    var = contextvars.ContextVar("var")

    async def extend():
        var.set(var.get() + " and back")

    var.set("there")
    await_(extend())
    assert var.get() == "there and back"


@in_task
def test_misuse_is_refused():
    with pytest.raises(TypeError, match="pass fn"):
        await_(asyncio.sleep)
    other = asyncio.new_event_loop()
    with pytest.raises(CoroutineError, match="another asyncio loop"):
        await_(other.create_future())
    other.close()


def test_plain_functions_call_httpx():
    import httpx

    from stackful import net

    def respond(stream):
        path = stream.makefile().readline().split()[1]
        stream.send_all(b"HTTP/1.0 200 OK\r\n\r\n" + path)

    with net.listen(0) as listener, tasks.fail_after(30), tasks.nursery() as n:
        n.start_soon(net.serve, listener, respond, daemon=True)
        client = httpx.AsyncClient(base_url=f"http://127.0.0.1:{listener.port}", trust_env=False)
        pages = tasks.gather(*(lambda i=i: await_(client.get(f"/{i}")).text for i in range(3)))
        await_(client.aclose())
    assert pages == ["/0", "/1", "/2"]


def test_a_refused_wait_leaves_an_awaitable_object_usable():
    class Ready:
        def __await__(self):
            yield from ()
            return "value"

    ready = Ready()
    with pytest.raises(CoroutineError, match="no loop"):
        await_(ready)
    assert tasks.run(await_, ready) == "value"


def slow_to_unwind(began, log):
    try:
        began.set()
        tasks.sleep(3600)
    finally:
        with tasks.CancelScope(shield=True):
            tasks.sleep(0.02)
        log.append("unwound")


def test_a_cancelled_wait_for_a_submitted_task_waits_for_its_clean_up():
    log, began = [], threading.Event()
    with tasks.ThreadHost() as host, tasks.Scheduler(host) as scheduler:
        future = scheduler.submit(slow_to_unwind, began, log)
        assert began.wait(30)
        with move_on_after(0.001) as scope:
            await_(future)
        assert (log, scope.cancelled_caught) == (["unwound"], True)


def test_it_does_not_wait_for_a_scheduler_that_it_keeps_from_running():
    log = []
    with tasks.Scheduler() as game:
        future = game.submit(slow_to_unwind, threading.Event(), log)
        game.step(0)
        with move_on_after(0.001):
            await_(future)
        assert (log, future.cancelled()) == ([], True)


@in_task
def test_a_failed_futures_error_is_thrown_into_whatever_yielded_it():
    class Bare:
        def __await__(self):
            future = asyncio.get_running_loop().create_future()
            future.get_loop().call_soon(future.set_exception, KeyError())
            yield next(iter(future))

    with pytest.raises(KeyError):
        await_(Bare())


def test_a_time_out_ends_the_wait_for_a_running_future_which_keeps_its_result():
    future = Future()
    future.set_running_or_notify_cancel()
    with pytest.raises(TimeoutError), tasks.fail_after(0.01):
        await_(future)
    future.set_result("kept")
    assert tasks.run(await_, future) == "kept"


def test_an_outer_deadline_reaches_a_coroutine_that_outlived_a_scope_of_its_own():
    async def stubborn():
        with move_on_after(0.001), pytest.raises(asyncio.CancelledError):
            await asyncio.sleep(3600)
        outer.deadline = tasks.current_time() + 0.01
        await asyncio.sleep(3600)

    with move_on_after(3600) as outer:
        await_(stubborn())
    assert outer.cancelled_caught


def test_a_scope_that_expires_in_an_awaited_clean_up_does_not_cancel_the_rest_of_it():
    async def work():
        try:
            outer.deadline = tasks.current_time() + 0.01
            await asyncio.sleep(3600)
        finally:
            with move_on_after(0.001, shield=True):
                await asyncio.sleep(3600)
            log.append(await asyncio.sleep(0.001, "closed"))

    log = []
    with move_on_after(3600) as outer:
        await_(work())
    assert (log, outer.cancelled_caught) == (["closed"], True)
