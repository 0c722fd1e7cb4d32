import asyncio
import contextvars
from functools import partial

import pytest
import uvloop

from stackful import CoroutineError, tasks
from stackful.tasks import gather, run, sleep
from tests.support import after_sleep, on_thread


def test_run_returns_the_value_or_raises_bare_on_any_thread():
    assert on_thread(run, after_sleep, 0.001, "value") == "value"
    with pytest.raises(KeyError):
        run(after_sleep, 0, KeyError())


def test_the_main_task_has_a_copy_of_the_context():
    var = contextvars.ContextVar("var", default="outside")
    run(var.set, "inside")
    assert var.get() == "outside"


def test_the_loop_comes_from_the_factory_and_is_closed():
    loop = run(
        lambda: sleep(0.001) or asyncio.get_running_loop(), loop_factory=uvloop.new_event_loop
    )
    assert (isinstance(loop, uvloop.Loop), loop.is_closed()) == (True, True)


def test_waiting_with_no_loop_names_what_starts_one():
    with pytest.raises(CoroutineError, match=r"tasks\.run.*nursery.*gather.*race.*produce"):
        sleep(1)


@pytest.mark.parametrize("wait", [partial(sleep, 1), partial(run, int), partial(gather, int)])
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
    assert loop.is_closed()
