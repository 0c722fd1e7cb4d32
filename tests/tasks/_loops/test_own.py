import asyncio
import contextvars
import signal
import textwrap
from contextlib import suppress
from functools import partial

import pytest

from stackful import CoroutineError, pull, tasks
from stackful.tasks import gather, run, sleep
from tests.support import (
    after_sleep,
    on_thread,
    other_loop,
    run_on_other_loop,
    run_script,
    unix_only,
)


def test_run_returns_the_value_or_raises_bare_on_any_thread():
    assert on_thread(run, after_sleep, 0.001, "value") == "value"
    with pytest.raises(KeyError):
        run(after_sleep, 0, KeyError())


def test_the_main_task_has_a_copy_of_the_context():
    var = contextvars.ContextVar("var", default="outside")
    run(var.set, "inside")
    assert var.get() == "outside"


def test_the_loop_comes_from_the_factory_and_is_closed():
    made = other_loop()
    loop = run(lambda: sleep(0.001) or asyncio.get_running_loop(), loop_factory=lambda: made)
    assert (loop is made, loop.is_closed()) == (True, True)


def test_waiting_with_no_loop_names_what_starts_one():
    with pytest.raises(CoroutineError, match=r"tasks\.run.*nursery.*gather.*race.*produce"):
        sleep(1)


@pytest.mark.parametrize("wait", [partial(sleep, 1), partial(gather, int)])
def test_waiting_on_a_running_asyncio_loop_names_aio_call(wait):
    async def main():
        wait()

    for start in (asyncio.run, partial(run, tasks.await_)):
        with pytest.raises(CoroutineError, match=r"aio\.call"):
            start(main())


def test_run_is_refused_where_there_is_already_a_task_or_a_scope():
    with pytest.raises(CoroutineError, match="directly"):
        run(run, int)
    with tasks.move_on_after(1), pytest.raises(CoroutineError, match="directly"):
        run(int)
    with pytest.raises(TypeError, match="VirtualClock"):
        run(int, clock=1)


def test_one_loop_serves_a_whole_outermost_scope():
    async def which():
        return asyncio.get_running_loop()

    with tasks.move_on_after(60):
        with tasks.CancelScope():
            loop = tasks.await_(which())
        assert gather(asyncio.get_running_loop) == [loop]
    assert gather(asyncio.get_running_loop) == [loop]


async def running_loop():
    return asyncio.get_running_loop()


def in_a_block(awaitable):
    with tasks.CancelScope():
        return tasks.await_(awaitable)


def test_each_thread_keeps_one_loop_until_it_ends_and_run_has_its_own():
    first, second = on_thread(lambda: [in_a_block(running_loop()) for _ in "ab"])
    mine = in_a_block(running_loop())
    assert (first is second, first.is_closed(), mine.is_closed()) == (True, True, False)
    assert run(asyncio.get_running_loop) not in (mine, first)


def test_a_thread_that_kept_a_loop_leaves_no_dummy_thread_and_exit_is_quiet():
    assert run_script("""
        import threading
        from stackful import tasks
        worker = threading.Thread(target=tasks.gather, args=[tasks.checkpoint])
        worker.start(), worker.join()
        print(*[thread.name for thread in threading.enumerate()])
    """) == ["MainThread"]


def test_a_kept_loop_that_someone_closed_is_replaced():
    in_a_block(running_loop()).close()
    assert not in_a_block(running_loop()).is_closed()


@pytest.mark.parametrize("loop", ["asyncio.new_event_loop", "other_loop"])
def test_a_connection_made_in_one_block_works_in_the_next_and_exit_is_quiet(loop):
    assert run_script(f"""
        import asyncio, socket
        from stackful import tasks
        from tests.support import other_loop
        asyncio.new_event_loop = {loop}
        def block(awaitable):
            with tasks.fail_after(30):
                return tasks.await_(awaitable)
        async def numbers():
            try: yield 1
            finally: print(await asyncio.sleep(0, "aclosed"))
        async def begin(stream):
            return await anext(stream), await asyncio.to_thread(int)
        near, far = socket.socketpair()
        reader, writer = block(asyncio.open_connection(sock=near))
        for line in b"a\\n", b"b\\n":
            far.send(line)
            print(block(begin(stream := numbers())), block(reader.readline()))
        far.close(), writer.close(), block(writer.wait_closed())
    """) == [r"(1, 0) b'a\n'", "aclosed", r"(1, 0) b'b\n'", "aclosed"]


@unix_only("add_signal_handler")
def test_a_signal_handler_that_a_block_added_ends_with_it():
    async def start():
        asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, int)

    in_a_block(start())
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


async def one_item(log):
    """An async generator whose clean-up has to wait."""
    try:
        yield 1
    finally:
        log.append(await asyncio.sleep(0.001, "aclosed"))


@pytest.mark.parametrize("start", [in_a_block, partial(run, tasks.await_)])
@pytest.mark.parametrize("first", [anext, lambda stream: anext(stream, None)])
def test_an_async_generator_begun_from_plain_code_gets_its_clean_up(start, first):
    kept = one_item(log := [])
    assert (start(first(one_item(log))), start(first(kept)), log) == (1, 1, ["aclosed"])
    assert (start(anext(kept, None)), log) == (None, ["aclosed"] * 2)


def test_an_async_generator_that_began_in_a_run_is_closed_with_its_loop():
    kept = one_item(log := [])
    assert (run(lambda: tasks.await_(anext(kept))), log) == (1, ["aclosed"])
    with pytest.raises(CoroutineError, match="one cancel scope or nursery around"):
        in_a_block(anext(kept))
    with pytest.raises(CoroutineError, match="one cancel scope or nursery around"):
        run(list, tasks.async_for(kept))


def test_an_async_generator_that_is_held_is_closed_as_its_thread_ends():
    kept = one_item(log := [])
    assert on_thread(lambda: (in_a_block(anext(kept)), log[:])) == (1, [])
    assert log == ["aclosed"]


@pytest.mark.parametrize("start", [asyncio.run, run_on_other_loop])
def test_run_blocks_a_running_asyncio_loop_and_gives_it_back(start):
    async def main():
        loop, task, log = asyncio.get_running_loop(), asyncio.current_task(), []
        loop.call_soon(log.append, "outer")
        assert (run(tasks.await_, running_loop()) is loop, log) == (False, [])
        await asyncio.sleep(0)
        return asyncio.current_task() is task, log

    assert start(main()) == (True, ["outer"])


def test_run_in_a_callback_is_apart_from_the_scopes_of_the_loop_that_it_blocks():
    def callback():
        log.append(run(lambda: scope.cancel() or after_sleep(0.001, "undisturbed")))

    log = []
    with tasks.CancelScope() as scope:
        tasks.await_(running_loop()).call_soon(callback)
        sleep(3600)
    assert (log, scope.cancelled_caught) == (["undisturbed"], True)


def test_run_in_an_awaited_coroutine_is_in_a_task():
    async def main():
        run(int)

    with pytest.raises(CoroutineError, match=r"aio\.call"):
        run(tasks.await_, main())


def as_a_cell(source):
    async def kernel():
        exec(textwrap.dedent(source), names)
        await asyncio.sleep(0)

    names = {"asyncio": asyncio, "tasks": tasks, "pull": pull}
    asyncio.run(kernel())
    return names["result"]


def test_top_level_code_under_a_running_loop_may_wait():
    assert as_a_cell("""
        def helper():
            with tasks.fail_after(30):
                return tasks.await_(asyncio.sleep(0.001, "awaited"))
        result = helper(), tasks.gather(helper)
    """) == ("awaited", ["awaited"])


def test_a_cell_cannot_be_left_with_its_loop_hidden():
    source = """
        async def download(emit):
            emit("item")
        def push(emit):
            with tasks.fail_after(30):
                tasks.await_(download(emit))
        with tasks.CancelScope() if {} else memoryview(b""):
            result = list(pull(push))
    """
    assert as_a_cell(source.format(True)) == ["item"]
    with pytest.raises(CoroutineError, match="around the code that takes the items"):
        as_a_cell(source.format(False))


def test_the_end_of_a_block_waits_for_an_async_generator_that_a_task_dropped():
    async def numbers():
        try:
            yield 1
        finally:
            log.append(await asyncio.sleep(0.005, "aclosed"))

    log = []
    assert (gather(lambda: tasks.await_(anext(numbers()))), log) == ([1], ["aclosed"])


def test_an_async_generator_with_no_clean_up_to_lose_goes_on_in_the_next_block():
    async def pages():
        for page in range(3):
            with suppress(KeyError):
                await asyncio.sleep(0)
            yield page

    async def doubled():
        async for page in pages():
            yield 2 * page

    stream = doubled()
    assert [in_a_block(anext(stream, None)) for _ in range(4)] == [0, 2, 4, None]


def test_one_that_iterates_over_a_generator_with_a_clean_up_goes_on_in_the_next_block():
    async def rows():
        with suppress(KeyError):
            yield 1
            yield 2

    stream = (row async for row in rows())
    assert [in_a_block(anext(stream, None)) for _ in range(3)] == [1, 2, None]
