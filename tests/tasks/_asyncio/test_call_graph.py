import asyncio
import inspect
import sys

import pytest

from stackful import CoroutineError, tasks


async def query():
    await asyncio.get_running_loop().create_future()


def handler(awaitable):
    tasks.await_(awaitable)


def look_at(look, make):
    """Return what `look(task, awaitable)` finds, while a task awaits what `make()` gave."""

    def main():
        with tasks.nursery() as n:
            n.start_soon(handler, awaitable := make(), name="request")
            tasks.sleep(0.001)
            n.cancel()
            return look(*[t for t in asyncio.all_tasks() if t.get_name() == "request"], awaitable)

    return tasks.run(main)


def test_a_tasks_coroutine_leads_through_its_frames_to_what_it_awaits():
    def names(task, awaitable):
        link, found = task.get_coro(), []
        assert inspect.getcoroutinestate(link) == inspect.CORO_SUSPENDED
        with pytest.raises(CoroutineError, match="only describes"):
            link.send(None)
        while hasattr(link, "cr_frame"):
            found.append(link.cr_frame.f_code.co_name)
            link = link.cr_await
        return found

    assert look_at(names, query) == ["handler", "query"]


@pytest.mark.skipif(sys.version_info < (3, 14), reason="needs the call graph of Python 3.14")
def test_the_graph_of_an_asyncio_task_leads_to_its_waiter_and_that_ones_parent():
    def waiters(task, inner):
        [waiter] = asyncio.capture_call_graph(inner).awaited_by
        frames = [entry.frame.f_code.co_name for entry in waiter.call_stack]
        return waiter.future is task, "handler" in frames, len(waiter.awaited_by)

    assert look_at(waiters, lambda: asyncio.ensure_future(query())) == (True, True, 1)
