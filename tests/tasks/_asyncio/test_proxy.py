"""To asyncio, a task is one `asyncio.Task`."""

import asyncio
import concurrent.futures
import contextvars
import weakref
from functools import partial

import pytest

from stackful import CoroutineError, aio, debug, tasks
from stackful.tasks import await_, move_on_after
from tests.support import after_sleep, in_task, kinds, run_script


async def whoami():
    await asyncio.sleep(0)
    return asyncio.current_task()


def test_a_task_is_one_from_its_first_line_though_nothing_awaits():
    def worker():
        seen = {asyncio.current_task()}
        for wait in tasks.checkpoint, partial(tasks.sleep, 0.001), partial(tasks.gather, int):
            wait()
            seen.add(asyncio.current_task())
        [mine] = seen
        return mine

    found = tasks.run(tasks.gather, worker, worker, asyncio.current_task, asyncio.current_task)
    assert (len(set(found)), all(isinstance(each, asyncio.Task) for each in found)) == (4, True)


def test_asyncio_lists_a_task_only_once_it_has_awaited():
    assert tasks.run(tasks.gather, asyncio.all_tasks) == [set()]


def test_a_deadlock_is_reported_though_a_task_has_looked_at_itself():
    with pytest.raises(tasks.Deadlock):
        tasks.run(lambda: asyncio.current_task() and tasks.Event().wait())


@in_task
def test_a_task_keeps_one_for_life_and_sees_it_in_its_plain_code():
    def worker():
        mine = await_(whoami())
        tasks.sleep(0.001)
        assert (await_(whoami()), asyncio.current_task()) == (mine, mine)
        assert mine in asyncio.all_tasks()
        return mine

    a, b = tasks.gather(worker, worker)
    assert (isinstance(a, asyncio.Task), a is b, a.done(), a.result()) == (True, False, True, a)
    assert (a.get_name(), a.cancel()) == (worker.__qualname__, False)


@in_task
def test_the_first_await_changes_no_tasks_identity():
    def early():
        before = asyncio.current_task()
        go.wait()
        return asyncio.current_task() if asyncio.current_task() is before else None

    go = tasks.Event()
    with tasks.nursery() as n:
        first = n.start_soon(early)
        tasks.checkpoint()
        await_(asyncio.sleep(0))
        go.set()
        seen = [first.result(), *tasks.gather(*[asyncio.current_task] * 2), asyncio.current_task()]
    assert len({*seen} - {None}) == 4


def test_under_aio_call_they_are_always_told_apart_and_the_caller_is_put_back():
    async def main():
        caller = asyncio.current_task()
        seen = await aio.call(lambda: [asyncio.current_task(), *tasks.gather(asyncio.current_task)])
        return len({caller, *seen} - {None}), asyncio.current_task() is caller

    assert asyncio.run(main()) == (3, True)


@in_task
def test_the_loops_callbacks_see_no_task():
    future = await_(whoami()).get_loop().create_future()
    future.get_loop().call_soon(lambda: future.set_result(asyncio.current_task()))
    assert await_(future) is None


@in_task
def test_tools_can_describe_it():
    var = contextvars.ContextVar("var")
    var.set("mine")
    me = await_(whoami())
    assert me.get_context()[var] == "mine"
    assert (me.get_coro().__qualname__, me.get_stack()) == (me.get_name(), [])
    assert me.get_name() in repr(me)
    with tasks.nursery() as n:
        n.start_soon(await_, asyncio.sleep(0))
        tasks.checkpoint()
        assert "waits for a turn of asyncio's loop" in debug.dump()


@in_task
def test_cancelling_it_from_asyncio_cancels_that_task_alone():
    def victim():
        found.append(await_(whoami()))
        try:
            tasks.Event().wait()
        except asyncio.CancelledError as error:
            found.append(error.args)
            raise

    found = []
    with tasks.nursery() as n:
        doomed, other = n.start_soon(victim), n.start_soon(after_sleep, 2, "spared")
        tasks.sleep(1)
        assert found[0].cancel("why")
        await_(asyncio.wait([found[0]]))
    assert (doomed.cancelled, found[0].cancelled(), found[1]) == (True, True, ("why",))
    assert other.result() == "spared"


@in_task
def test_a_cancellation_that_is_due_reaches_the_next_awaitable_and_dies_with_the_task():
    async def begins():
        log.append("began")
        await asyncio.sleep(3600)

    log = []
    await_(whoami()).cancel()
    with pytest.raises(asyncio.CancelledError):
        await_(begins())
    assert (log, asyncio.current_task().uncancel()) == (["began"], 0)
    assert tasks.gather(lambda: asyncio.current_task().cancel()) == [True]
    tasks.checkpoint()


@in_task
def test_its_failure_is_the_tasks():
    def fail():
        found.append(await_(whoami()))
        raise KeyError

    found = []
    with pytest.raises(ExceptionGroup) as caught:
        tasks.gather(fail)
    assert (kinds(caught.value), type(found[0].exception())) == ([KeyError], KeyError)


async def in_a_group():
    try:
        await asyncio.sleep(3600)
    except asyncio.CancelledError as error:
        raise BaseExceptionGroup("wrapped", [error]) from None


async def busy():
    while True:
        await asyncio.sleep(0)


@pytest.mark.parametrize(
    "awaitable",
    [
        lambda: asyncio.gather(asyncio.sleep(3600), asyncio.sleep(3600)),
        lambda: asyncio.gather(asyncio.sleep(3600), return_exceptions=True),
        lambda: asyncio.wait_for(asyncio.sleep(3600), 1800),
        lambda: asyncio.shield(asyncio.sleep(3600)),
        lambda: asyncio.ensure_future(asyncio.sleep(3600)),
        in_a_group,
        busy,
    ],
)
@in_task
def test_a_time_out_absorbs_its_own_cancellation_however_it_is_reported(awaitable):
    with move_on_after(0.005) as scope:
        await_(awaitable())
    assert (scope.cancelled_caught, asyncio.current_task().cancelling()) == (True, 0)


@in_task
def test_a_time_out_absorbs_nobody_elses():
    async def cancelled_in_clean_up():
        try:
            await asyncio.sleep(3600)
        finally:
            asyncio.current_task().cancel()
            await asyncio.sleep(3600)

    with pytest.raises(asyncio.CancelledError), move_on_after(0.005) as scope:
        await_(cancelled_in_clean_up())
    assert (scope.cancelled_caught, asyncio.current_task().uncancel()) == (False, 0)


@in_task
def test_what_no_asyncio_task_could_await_is_refused():
    class Foreign:
        def __await__(self):
            yield "another framework's request"

    for awaitable in (Foreign(), await_(whoami())):
        with pytest.raises(CoroutineError, match="could await"):
            await_(awaitable)


@pytest.mark.parametrize("direct", [False, True], ids=["coroutine", "future"])
def test_an_error_leaves_no_cycle(no_gc, direct):
    class Failure(Exception):
        pass

    async def fail():
        await asyncio.sleep(0)
        raise Failure

    def main():
        try:
            await_(asyncio.ensure_future(fail()) if direct else fail())
        except Failure as error:
            seen = weakref.ref(error)
        await_(asyncio.sleep(0))
        return seen()

    assert tasks.run(main) is None


@in_task
def test_a_real_error_beside_the_cancellation_in_a_group_is_kept():
    async def fails_too():
        try:
            await asyncio.sleep(3600)
        except asyncio.CancelledError as error:
            raise BaseExceptionGroup("both", [error, KeyError()]) from None

    with pytest.raises(ExceptionGroup) as caught, move_on_after(0.001):
        await_(fails_too())
    assert kinds(caught.value) == [KeyError]


def test_exit_unwinds_a_coroutine_that_a_task_is_awaiting():
    assert run_script("""
        import asyncio
        from stackful import tasks
        async def waits():
            try: loop.stop(), await loop.create_future()
            finally: print("unwound")
        loop = asyncio.new_event_loop()
        tasks.Scheduler(loop).start_soon(tasks.await_, waits())
        loop.run_forever()
        loop.close()
    """) == ["unwound"]


def test_the_tasks_of_a_block_of_plain_code_are_told_apart():
    assert len({*tasks.gather(asyncio.current_task, asyncio.current_task)} - {None}) == 2


def test_the_tasks_of_a_scheduler_on_asyncios_loop_are_told_apart():
    async def main():
        loop = asyncio.get_running_loop()
        with tasks.Scheduler(loop) as one, tasks.Scheduler(loop) as other:
            futures = [each.submit(asyncio.current_task) for each in (one, one, other)]
            return {await asyncio.wrap_future(future) for future in futures}

    assert len(asyncio.run(main()) - {None}) == 3


def test_a_submitted_call_that_asyncio_cancels_has_a_cancelled_future():
    def cancels_itself():
        await_(whoami()).cancel()
        tasks.sleep(60)

    with tasks.ThreadHost() as host, tasks.Scheduler(host) as scheduler:
        future = scheduler.submit(cancels_itself)
        assert not concurrent.futures.wait([future], 30).not_done
    assert future.cancelled()


@pytest.mark.parametrize("start", [tasks.run, lambda fn: fn()])
def test_a_scope_inside_an_awaited_coroutine_absorbs_its_own_cancellation_and_no_other(start):
    async def patient():
        with move_on_after(0.001) as first:
            await asyncio.sleep(60)
        log.extend([first.cancelled_caught, asyncio.current_task().cancelling()])
        with move_on_after(60):
            outer.cancel()
            await asyncio.sleep(60)
        log.append("went on")

    def main():
        with outer:
            await_(patient())

    log, outer = [], tasks.CancelScope()
    start(main)
    assert (log, outer.cancelled_caught) == ([True, 0], True)


def test_anyio_knows_the_loop_before_anything_is_awaited():
    assert run_script("""
        import anyio
        from stackful import tasks
        def main():
            with tasks.async_with(anyio.create_task_group()) as group:
                group.start_soon(anyio.sleep, 0)
            print("joined")
        tasks.run(main)
        try: anyio.create_task_group()
        except RuntimeError: print("no loop")
    """) == ["joined", "no loop"]
