"""asyncio's tasks outlive a block of plain code, and end with the thread's loop."""

import asyncio
import threading

import pytest

from stackful import aio, tasks
from tests.support import on_thread, run_script, unix_only


def in_a_block(awaitable):
    with tasks.fail_after(30):
        return tasks.await_(awaitable)


async def spawn(coroutine):
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    return task


def test_a_clients_reader_stands_still_between_blocks_and_ends_with_the_thread():
    async def answer():
        while True:
            await replies.put(2 * await requests.get())

    async def ask(number):
        await requests.put(number)
        return await replies.get()

    def main():
        reader = in_a_block(spawn(answer()))
        return reader, [in_a_block(ask(number)) for number in range(3)], reader.done()

    requests, replies = asyncio.Queue(), asyncio.Queue()
    reader, answers, had_ended = on_thread(main)
    assert (answers, had_ended, reader.cancelled()) == ([0, 2, 4], False, True)


@pytest.mark.parametrize(
    "start", [lambda work: on_thread(in_a_block, work), lambda work: tasks.run(tasks.await_, work)]
)
def test_the_end_of_a_loop_awaits_its_tasks_and_threads_and_reports_a_failure(caplog, start):
    async def background():
        try:
            await asyncio.sleep(3600)
        finally:
            late.append(asyncio.create_task(asyncio.sleep(3600)))
            raise KeyError(await asyncio.sleep(0, "unwound"))

    async def begin():
        return await spawn(background()), await asyncio.to_thread(threading.current_thread)

    late = []
    task, thread = start(begin())
    assert (task.done(), thread.is_alive(), "unwound" in caplog.text) == (True, False, True)
    assert late[0].cancelled()


def test_a_block_waits_for_the_executors_threads_only_if_no_task_is_left():
    def main():
        thread = in_a_block(asyncio.to_thread(threading.current_thread))
        assert not thread.is_alive()
        task = in_a_block(spawn(asyncio.to_thread(go_on.wait, 30)))
        go_on.set()
        return in_a_block(task)

    go_on = threading.Event()
    assert on_thread(main) is True


def test_the_helper_task_of_a_held_async_generator_lasts_too():
    async def pump(queue):
        for n in range(99):
            await queue.put(n)

    async def numbers():
        helpers.append(asyncio.create_task(pump(queue := asyncio.Queue(1))))
        while True:
            yield await queue.get()

    helpers, stream = [], numbers()
    assert on_thread(lambda: [in_a_block(anext(stream)) for _ in range(4)]) == [0, 1, 2, 3]
    assert helpers[0].cancelled()


PROGRAM = """
import asyncio, atexit, os, sys, threading
from stackful import tasks
from tests.support import other_loop
stop, kept = threading.Event(), []
async def reader(wait):
    try: await wait()
    finally:
        stop.set()
        print(await asyncio.to_thread(str, "unwound"))
async def begin(wait):
    kept.append(asyncio.create_task(reader(wait)))
    await asyncio.sleep(0)
async def quiet():
    kept.append(asyncio.create_task(asyncio.sleep(3600)))
def block(awaitable):
    with tasks.fail_after(30):
        return tasks.await_(awaitable)
def forever():
    return asyncio.sleep(3600)
"""

ENDS_DURING_EXIT = """
main = threading.main_thread()
threading.Thread(target=lambda: (block(begin(forever)), stop.set(), main.join())).start()
stop.wait()
"""


@pytest.mark.parametrize("loop", ["asyncio.new_event_loop", "other_loop"])
@pytest.mark.parametrize(
    "main",
    [
        "block(begin(forever))",
        "block(begin(lambda: asyncio.to_thread(stop.wait)))",
        "threading.Thread(target=stop.wait).start(); block(begin(forever))",
        ENDS_DURING_EXIT,
    ],
    ids=["idle", "on the executor", "beside a thread that it stops", "on a thread that is late"],
)
def test_exit_unwinds_the_tasks_that_are_left_and_prints_nothing_else(loop, main):
    assert run_script(f"{PROGRAM}asyncio.new_event_loop = {loop}\n{main}") == ["unwound"]


def test_an_atexit_function_still_finds_the_tasks():
    main = """
block(begin(forever)), block(asyncio.to_thread(int))
atexit.register(lambda: print(block(asyncio.sleep(0.001, "open")), kept[0].done()))
"""
    assert run_script(PROGRAM + main) == ["open False", "unwound"]


def test_the_tasks_of_a_daemon_thread_end_with_the_process_in_silence():
    main = """
def work():
    block(quiet()), stop.set(), threading.Event().wait()
threading.Thread(target=work, daemon=True).start()
stop.wait()
"""
    assert run_script(PROGRAM + main) == []


@unix_only("fork")
def test_a_forked_child_leaves_the_tasks_to_its_parent():
    main = """
block(quiet())
if not os.fork():
    sys.exit(block(asyncio.sleep(0)))
print(os.wait()[1], block(asyncio.sleep(0.001, kept[0].done())))
"""
    assert run_script(PROGRAM + main) == ["0 False"]


def test_a_threads_end_cancels_a_leftover_job_before_it_closes_coroutines():
    def job():
        try:
            tasks.sleep(60)
        finally:
            with tasks.CancelScope(shield=True):
                tasks.sleep(0)
            log.append("job")

    async def caller():
        try:
            await aio.call(job)
        finally:
            log.append(await asyncio.sleep(0, "caller"))

    log = []
    task = on_thread(lambda: in_a_block(spawn(caller())))
    assert (log, task.cancelled()) == (["job", "caller"], True)
