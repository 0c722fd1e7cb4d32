import asyncio
import contextvars
from functools import partial

import pytest
import uvloop

from stackful import CoroutineError, tasks
from stackful.tasks import current_time, gather, race, run, sleep
from tests.support import after_sleep, failing_clean_up, in_task, kinds, on_thread, sleeper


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


@in_task
def test_gather_keeps_argument_order_and_its_limit():
    jobs = [partial(after_sleep, seconds, seconds) for seconds in (3, 1, 1, 2)]
    assert (gather(*jobs), current_time()) == ([3, 1, 1, 2], 3)
    assert (gather(*jobs, limit=2), current_time(), gather()) == ([3, 1, 1, 2], 7, [])


@in_task
def test_a_failure_in_gather_starts_no_more():
    log = []
    with pytest.raises(ExceptionGroup) as caught:
        gather(partial(after_sleep, 1, KeyError()), partial(log.append, "started"), limit=1)
    assert (kinds(caught.value), log) == ([KeyError], [])


@in_task
def test_race_returns_the_first_and_awaits_the_rest():
    log = []
    assert race(partial(sleeper, log), partial(after_sleep, 1, "first")) == "first"
    assert (log, current_time()) == (["unwound"], 1)
    with pytest.raises(ExceptionGroup):
        race(partial(failing_clean_up, KeyError()), int)


@in_task
def test_a_race_that_was_won_keeps_its_value_under_cancellation():
    with tasks.CancelScope() as scope:
        assert race(partial(sleep, 5), lambda: scope.cancel() or "won") == "won"
        with pytest.raises(tasks.Cancelled):
            race(int)
    with tasks.move_on_after(1) as scope:
        race(partial(sleep, 5))
    assert scope.cancelled_caught


@pytest.mark.parametrize("combinator", [gather, race, run])
def test_a_task_that_cancels_itself_has_no_result(combinator):
    with pytest.raises(tasks.TaskCancelled):
        combinator(lambda: tasks.current_task().cancel() or sleep(1))


def test_bad_arguments_start_nothing():
    log = []
    for combinator in (gather, race):
        with pytest.raises(TypeError):
            combinator(partial(log.append, "started"), None)
    with pytest.raises(ValueError, match="limit"):
        gather(int, limit=0)
    with pytest.raises(ValueError, match="at least one"):
        race()
    assert log == []
