import asyncio
import contextvars
import gc
import math
import threading
import weakref
from functools import partial
from unittest import mock

import pytest
import trio

from stackful import CoroutineError, Generator, aio, net, tasks, yield_
from tests.support import (
    after_sleep,
    counting,
    failing_clean_up,
    run_on_other_loop,
    run_script,
    sleeper,
    started,
)


@pytest.fixture(params=[asyncio.run, run_on_other_loop], ids=["asyncio", "other loop"])
def run(request):
    return request.param


def test_calls_run_side_by_side_and_share_channels(run):
    async def main():
        channel = tasks.Channel()
        with pytest.raises(KeyError):
            await aio.call(after_sleep, 0.001, KeyError())
        return await asyncio.gather(aio.call(channel.receive), aio.call(channel.send, "item"))

    assert run(main()) == ["item", None]


def test_cancellation_crosses_both_ways_and_cleans_up_innermost_first(run):
    log = []

    async def layer(depth):
        try:
            await (aio.call(plain, depth) if depth else asyncio.sleep(60))
        finally:
            await asyncio.sleep(0.002)
            log.append(f"async {depth}")

    def plain(depth):
        try:
            tasks.await_(layer(depth - 1))
        finally:
            with tasks.CancelScope(shield=True):
                tasks.sleep(0.002)
            log.append(f"plain {depth}")

    async def main():
        async with asyncio.timeout(0.05):
            await layer(2)

    with pytest.raises(TimeoutError):
        run(main())
    assert log == ["async 0", "plain 1", "async 1", "plain 2", "async 2"]


@pytest.mark.parametrize("cancelled", [True, False], ids=["unwinds", "returns"])
def test_repeated_cancellation_still_waits_for_the_clean_up(run, cancelled):
    log, cancels = [], []

    def careful():
        with tasks.CancelScope(shield=True):
            while len(cancels) < 10:
                tasks.sleep(0.001)
            log.append("finished")
        if cancelled:
            tasks.checkpoint()

    async def main():
        job = asyncio.create_task(aio.call(careful))
        await asyncio.sleep(0)
        while not job.done():
            cancels.append(job.cancel())
            await asyncio.sleep(0.002)
        return job.cancelled(), log[:]

    assert run(main()) == (cancelled, ["finished"])


def test_an_error_in_the_clean_up_outranks_the_cancellation(run):
    with pytest.raises(KeyError):
        run(asyncio.wait_for(aio.call(failing_clean_up, KeyError()), 0.01))
    with pytest.raises(tasks.TaskCancelled):
        run(aio.call(lambda: tasks.current_task().cancel() or tasks.sleep(1)))


def test_context_variables_cross(run):
    var = contextvars.ContextVar("var")

    async def read():
        return var.get()

    async def main():
        var.set("outer")
        return await aio.call(lambda: (var.get(), var.set("inner") and tasks.await_(read())))

    assert run(main()) == ("outer", "inner")


def test_iterate_lets_the_body_wait_and_hold_a_lock_with_no_read_ahead(run):
    log = []

    def body():
        with tasks.Lock():
            for i in range(3):
                log.append(after_sleep(0.001, i))
                yield_(i)
        raise KeyError

    async def main():
        with pytest.raises(KeyError):
            async for i in aio.iterate(Generator(body)):
                await asyncio.sleep(0.003)
                assert log[-1] == i
        return [x async for x in aio.iterate([1, 2])]

    assert (run(main()), log) == ([1, 2], [0, 1, 2])


def test_a_threaded_body_may_block(run):
    go_on = threading.Event()

    async def main():
        asyncio.get_running_loop().call_later(0.01, go_on.set)
        return [
            x async for x in aio.iterate(Generator(lambda: yield_(go_on.wait(30)), thread=True))
        ]

    assert run(main()) == [True]


@pytest.mark.parametrize("end", ["aclose", "early aclose", "cancel", "drop"])
def test_every_way_of_leaving_closes_the_generator(run, end):
    log = []

    def body():
        try:
            yield_(), yield_()
            tasks.sleep(math.inf)
        finally:
            with tasks.CancelScope(shield=True):
                log.append(after_sleep(0.001, "closed"))

    async def main():
        items = aio.iterate(g)
        if end != "early aclose":
            await anext(items)
        if end == "cancel":
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(items), 0.01)
        elif end == "drop":
            del items
            while not log:
                await asyncio.sleep(0.001)
        else:
            await items.aclose()
        return log[:]

    g = started(Generator(body))
    assert run(main()) == ["closed"]


def test_a_client_that_hangs_up_on_starlette_closes_the_generator(thread):
    import uvicorn
    from starlette.responses import StreamingResponse

    log = []

    def lines():
        with Generator(counting, log) as numbers:
            for n in numbers:
                yield_(b"line %d\n" % n)
                threading.Event().wait(0.002) if thread else tasks.sleep(0.002)

    async def app(scope, receive, send):
        await StreamingResponse(aio.iterate(Generator(lines, thread=thread)))(scope, receive, send)

    def hang_up(port):
        with tasks.fail_after(30):
            with net.connect("127.0.0.1", port) as stream:
                stream.send_all(b"GET / HTTP/1.1\r\nHost: test\r\n\r\n")
                assert b"line 3\n" in iter(stream.makefile().readline, b"")
            while not log:
                gc.collect()  # Starlette leaves the iterator to be dropped
                tasks.sleep(0.01)

    async def main():
        config = uvicorn.Config(app, port=0, lifespan="off", ws="none", log_config=None)
        server = uvicorn.Server(config)
        serving = asyncio.create_task(server.serve())
        while not server.started:
            await asyncio.sleep(0.01)
        try:
            await aio.call(partial(hang_up, server.servers[0].sockets[0].getsockname()[1]))
        finally:
            server.should_exit = True
            await serving

    asyncio.run(main())
    assert log == ["closed"]


def test_one_call_may_start_a_task_in_anothers_nursery(run):
    def owner():
        with tasks.nursery() as n:
            handed.send(n)
            handed.receive()

    def guest():
        value = handed.receive().start(lambda task_status: task_status.started("ready"))
        handed.send(None)
        return value

    async def main():
        return await asyncio.gather(aio.call(owner), aio.call(guest))

    handed = tasks.Channel()
    assert run(main()) == [None, "ready"]


def test_any_exception_comes_out(run):
    class Empty(Exception):
        def __len__(self):
            return 0

    for error in (Empty(), GeneratorExit()):
        with pytest.raises(type(error)):
            run(aio.call(after_sleep, 0, error))


def test_exit_unwinds_a_call_whose_loop_was_abandoned():
    assert run_script("""
        import asyncio
        from stackful import aio, tasks
        def job():
            try: loop.stop(), tasks.sleep(60)
            finally: print("unwound")
        loop = asyncio.new_event_loop()
        loop.set_exception_handler(lambda *_: None)  # it would speak of its own pending task
        call = loop.create_task(aio.call(job))
        loop.run_forever()
        loop.close()
    """) == ["unwound"]


def test_calls_that_never_wait_still_let_the_loop_turn(run):
    async def main():
        timer = asyncio.ensure_future(asyncio.sleep(0.002))
        while not timer.done():
            assert await aio.call(int) == 0
        return "turned"

    assert run(main()) == "turned"


def test_the_end_of_the_loop_cancels_a_call_as_our_own_scopes_do(run):
    def job():
        try:
            tasks.sleep(3600)
        except BaseException as error:
            log.append(type(error))
            raise

    async def main():
        log.append(asyncio.ensure_future(aio.call(job)))
        await asyncio.sleep(0.001)

    log = []
    run(main())
    assert log[1:] == [tasks.Cancelled]


def test_a_turn_that_control_c_made_the_loop_drop_does_not_hang_the_clean_up():
    async def main():
        loop = asyncio.get_running_loop()
        call = loop.create_task(aio.call(lambda: (event.wait(), sleeper(log))))
        await asyncio.sleep(0)
        with mock.patch.object(loop, "call_soon_threadsafe"):
            event.set()
        call.cancel()
        await asyncio.wait([call])

    event, log = tasks.Event(), []
    asyncio.run(main())
    assert log == ["unwound"]


def test_loops_that_close_straight_after_a_call_do_not_pile_up():
    async def main(loop):
        await aio.call(int)
        loop.stop()

    alive = weakref.WeakSet()
    for _ in range(5):
        alive.add(loop := asyncio.new_event_loop())
        task = loop.create_task(main(loop))
        loop.run_forever()
        loop.close()
    gc.collect()
    assert (task.done(), list(alive)) == (True, [loop])


@pytest.mark.parametrize("use", [lambda: aio.call(int), lambda: anext(aio.iterate(iter("a")))])
@pytest.mark.usefixtures("trio_on_wine")
def test_under_trio_the_error_names_the_remedy(use):
    async def main():
        with pytest.raises(CoroutineError, match=r"trio\.to_thread\.run_sync\(tasks\.run"):
            await use()
        return await trio.to_thread.run_sync(tasks.run, lambda: after_sleep(0.001, "works"))

    assert trio.run(main) == "works"


@pytest.mark.parametrize("work", [(int,), (tasks.to_thread, int)], ids=["at once", "on a thread"])
def test_a_loop_of_calls_that_all_return_is_still_cancelled(run, work):
    async def main():
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.01):
                while True:
                    await aio.call(*work)
        return "stopped"

    assert run(main()) == "stopped"


def test_a_source_that_the_end_of_its_loop_has_closed_does_not_pass_for_whole():
    async def take():
        return await anext(items, "the end")

    items = aio.iterate("abc")
    assert asyncio.run(take()) == "a"
    with pytest.raises(tasks.TaskCancelled, match="cut off"):
        asyncio.run(take())
