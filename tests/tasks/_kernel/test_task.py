import gc
import math
import traceback

import pytest

from stackful import Coroutine, CoroutineError, Generator, current, tasks, yield_
from stackful.tasks import TaskCancelled, current_task, current_time, nursery, sleep
from tests.support import after_sleep, in_task, kinds, on_thread, run_script, sleeper, started


@in_task
def test_result_waits():
    with nursery() as n:
        task, named = n.start_soon(after_sleep, 2, "value"), n.start_soon(current_task, name=7)
        assert (task.done, repr(task)) == (False, "<Task after_sleep pending>")
        assert (task.result(), task.exception(), current_time()) == ("value", None, 2)
    assert (task.done, task.cancelled, named.result(), named.name) == (True, False, named, "7")


@in_task
def test_cancelling_one_task_spares_the_rest():
    with nursery() as n:
        doomed, other = n.start_soon(sleep, 10), n.start_soon(after_sleep, 2, "spared")
        sleep(1)
        with pytest.raises(CoroutineError, match="another"):
            on_thread(doomed.cancel)
        doomed.cancel()
        doomed.wait()
        for ask in (doomed.result, doomed.exception):
            with pytest.raises(TaskCancelled):
                ask()
    other.cancel()
    assert (doomed.cancelled, other.result(), current_time()) == (True, "spared", 2)


@pytest.mark.parametrize("shield", [False, True])
@in_task
def test_a_childs_error_appears_once(shield):
    seen = []
    with pytest.raises(ExceptionGroup) as caught, nursery() as n:
        task = n.start_soon(after_sleep, 1, KeyError())
        try:
            with tasks.CancelScope(shield=shield):
                task.result()
        except BaseException as error:
            seen.append(type(error))
            raise
    assert (kinds(caught.value), seen) == ([KeyError], [KeyError if shield else tasks.Cancelled])


def test_a_childs_traceback_starts_at_its_own_frame():
    with pytest.raises(ExceptionGroup) as caught:
        tasks.gather(lambda: 1 / 0)
    [frame] = traceback.extract_tb(caught.value.exceptions[0].__traceback__)
    assert frame.name == "<lambda>"


@in_task
def test_a_task_cannot_wait_for_itself():
    with pytest.raises(CoroutineError, match="itself"):
        current_task().wait()


def test_plain_code_in_a_scope_has_a_task_that_cannot_be_cancelled():
    with tasks.CancelScope():
        assert current_task() is current_task()
        with pytest.raises(CoroutineError, match="cancel its scope"):
            current_task().cancel()


@in_task
def test_what_belongs_to_a_task_is_never_collected():
    def cyclic():
        me = current()
        sleep(2)
        return me.done

    with nursery() as n:
        task = n.start_soon(lambda: Coroutine(cyclic).resume())
        sleep(1)
        gc.collect()
    assert task.result() is False


@in_task
def test_a_close_may_wait_unless_a_drop_or_the_collector_causes_it(unraisable):
    def body():
        try:
            yield_()
        finally:
            sleep(1)

    class Garbage:
        def __del__(self):
            sleep(1)

    started(Generator(body)).close()
    started(Generator(body))
    cycle = Garbage()
    cycle.me = cycle
    del cycle
    gc.collect()
    dropped, collected = (str(report.exc_value) for report in unraisable)
    assert (current_time(), "`with`" in dropped, "collector" in collected) == (1, True, True)


@pytest.mark.untraced
@pytest.mark.parametrize("count", [20_000, pytest.param(1_000_000, marks=pytest.mark.stress)])
def test_many_short_tasks_finish(count):
    assert run_script(f"""
        import asyncio, itertools
        from stackful import tasks
        counter = itertools.count()
        def short():
            next(counter)
        def main():
            with tasks.nursery() as n:
                for i in range({count}):
                    n.start_soon(short)
                    if i % 1000 == 0:
                        tasks.checkpoint()
        tasks.run(main)
        print(next(counter))
    """) == [str(count)]


def test_exit_unwinds_the_tasks_of_a_scheduler_that_was_never_closed():
    assert run_script("""
        from stackful import tasks
        def sleeper(name):
            try: tasks.sleep(9)
            finally: print(name)
        def parent():
            try:
                with tasks.nursery() as n:
                    n.start_soon(sleeper, "child")
            finally: print("parent")
        scheduler = tasks.Scheduler()
        scheduler.start_soon(parent)
        scheduler.step(0)
    """) == ["child", "parent"]


@in_task
def test_a_shield_inside_a_cancelled_task_holds():
    def careful():
        with tasks.CancelScope(shield=True):
            sleeper(log, "finished", 5)
        sleep(math.inf)

    log = []
    with nursery() as n:
        n.start_soon(careful).cancel()
    assert (log, current_time()) == (["finished"], 5)


def test_a_clean_up_that_fails_at_exit_is_reported():
    assert run_script("""
        import sys
        from stackful import tasks
        def job():
            try: tasks.sleep(9)
            finally: raise KeyError
        sys.unraisablehook = lambda report: print(report.exc_type.__name__)
        scheduler = tasks.Scheduler()
        scheduler.start_soon(job)
        scheduler.step(0)
    """) == ["KeyError"]
