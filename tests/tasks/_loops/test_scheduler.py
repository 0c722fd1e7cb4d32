import asyncio
import concurrent.futures
import math
import signal
import threading
import time
from contextlib import closing, nullcontext

import pytest

from stackful import CoroutineError, Generator, net, tasks
from stackful.tasks import Scheduler, current_time, next_step, sleep
from tests.support import after_sleep, failing_clean_up, kinds, on_thread, run_script, sleeper


def test_scripts_wait_for_time_the_next_frame_and_an_event():
    door = tasks.Event()
    with Scheduler() as game:
        timed = game.start_soon(after_sleep, 1, "rang")
        framed = game.start_soon(lambda: [next_step(), next_step()])
        opened = game.start_soon(lambda: door.wait() or current_time())
        game.step(0)
        for frame in range(10):
            assert not timed.done
            game.step(0.1)
            if frame == 4:
                door.set()
        assert (timed.result(), framed.result()) == ("rang", [0.1, 0.1])
        assert opened.result() == pytest.approx(0.6)


def test_hours_of_frames_do_not_drift():
    with Scheduler() as game:
        game.step(100_000)
        task = game.start_soon(sleep, 100)
        game.step(0)
        for _ in range(6000):
            game.step(1 / 60)
        assert task.done


def test_a_failure_spares_the_rest_and_comes_out_of_step():
    with Scheduler() as game:
        for seconds, error in [(1, KeyError()), (2, KeyError()), (2, ValueError())]:
            game.start_soon(after_sleep, seconds, error)
        survivor = game.start_soon(after_sleep, 3, "spared")
        game.step(0)
        with pytest.raises(KeyError):
            game.step(1)
        with pytest.raises(ExceptionGroup) as caught:
            game.step(1)
        game.step(1)
    assert (kinds(caught.value), survivor.result()) == ([KeyError, ValueError], "spared")


def test_a_failure_goes_to_the_future_or_else_to_on_error():
    seen = []
    with Scheduler(on_error=seen.append) as game:
        future = game.submit(lambda: 1 / 0)
        game.start_soon(lambda: {}[0])
        game.step(0)
    assert (type(future.exception()), list(map(type, seen))) == (ZeroDivisionError, [KeyError])


def test_a_failing_handler_loses_neither_error():
    with Scheduler(on_error=lambda error: 1 / 0) as game, pytest.raises(ExceptionGroup) as caught:
        game.start_soon(lambda: {}[0])
        game.step(0)
    assert kinds(caught.value) == [ZeroDivisionError, KeyError]


@pytest.mark.parametrize("wait", [next_step, lambda: sleep(1)])
def test_a_script_cancelled_in_the_same_step_is_never_woken(wait):
    with Scheduler() as game:
        game.start_soon(lambda: (wait(), victim.cancel()))
        victim = game.start_soon(lambda: (wait(), pytest.fail("woken")))
        game.step(0)
        game.step(1)
        assert victim.cancelled


def slow_clean_up(wait, log):
    try:
        sleep(math.inf)
    finally:
        with tasks.CancelScope(shield=True):
            wait()
        log.append("unwound")


@pytest.mark.parametrize(
    "wait", [lambda: sleep(3600), next_step, lambda: tasks.to_thread(time.sleep, 0.02)]
)
def test_close_sees_a_clean_up_through_its_waits(wait):
    log = []
    with Scheduler() as game:
        game.start_soon(slow_clean_up, wait, log)
        future = game.submit(pytest.fail)
    assert (log, future.cancelled()) == (["unwound"], True)


def test_close_raises_what_the_clean_up_does_and_never_hangs():
    with pytest.raises(KeyError), Scheduler() as game:
        game.start_soon(failing_clean_up, KeyError())
    with pytest.raises(tasks.Deadlock), Scheduler() as game:
        game.start_soon(slow_clean_up, tasks.Event().wait, [])


def test_a_task_may_close_its_scheduler():
    log = []
    with Scheduler() as game:
        game.start_soon(sleeper, log)
        game.start_soon(game.close)
        game.step(0)
        assert log == ["unwound"]


def test_control_c_comes_out_of_step_and_leaves_the_rest_whole():
    with Scheduler() as game:
        game.start_soon(signal.raise_signal, signal.SIGINT)
        other = game.start_soon(next_step)
        with pytest.raises(KeyboardInterrupt):
            game.step(0)
        game.step(2)
        assert other.result() == 2


def test_misuse_is_refused():
    def inside():
        for misuse, fix in [
            (lambda: game.step(1), "next_step"),
            (lambda: tasks.await_(asyncio.sleep(0)), "needs an asyncio loop"),
            (lambda: net.connect("127.0.0.1", listener.port), "needs an asyncio loop"),
        ]:
            with pytest.raises(CoroutineError, match=fix):
                misuse()
        sleep(5)

    with Scheduler() as game, net.listen(0) as listener:
        game.start_soon(inside)
        game.step(0)
        for misuse in (lambda: game.step(1), lambda: game.start_soon(int), game.close):
            with pytest.raises(CoroutineError, match="another"):
                on_thread(misuse)
        for dt in (-1, math.nan, math.inf):
            with pytest.raises(ValueError, match="a step"):
                game.step(dt)
    for misuse in (lambda: game.step(1), lambda: game.start_soon(int), lambda: game.submit(int)):
        with pytest.raises(CoroutineError, match="closed"):
            misuse()
    with pytest.raises(TypeError, match="TkHost"):
        Scheduler(object())
    with pytest.raises(CoroutineError, match="use sleep"):
        tasks.run(next_step)


def test_an_asyncio_loop_is_a_host_and_gets_the_failures():
    async def main():
        loop, seen, log, event = asyncio.get_running_loop(), [], [], tasks.Event()
        loop.set_exception_handler(lambda loop, context: seen.append(context["exception"]))
        with Scheduler(loop) as scheduler:
            with pytest.raises(CoroutineError, match="host runs it"):
                scheduler.step(1)
            scheduler.start_soon(lambda: 1 / 0)
            scheduler.start_soon(sleeper, log)
            loop.call_later(0.01, event.set)
            await asyncio.wrap_future(scheduler.submit(event.wait))
        return list(map(type, seen)), log

    assert asyncio.run(main()) == ([ZeroDivisionError], ["unwound"])


def test_close_runs_a_stopped_asyncio_loop_for_a_clean_up_that_needs_it():
    loop, log = asyncio.new_event_loop(), []
    with Scheduler(loop) as scheduler:
        scheduler.start_soon(slow_clean_up, lambda: tasks.await_(asyncio.sleep(0.01)), log)
    loop.close()
    assert log == ["unwound"]


def test_a_cancelled_future_is_reported_to_wait_and_its_clean_up_error_is_kept():
    with Scheduler() as game:
        future = game.submit(failing_clean_up, KeyError())
        game.step(0)
        assert future.cancel()
        with pytest.raises(KeyError):
            game.step(0)
    assert concurrent.futures.wait([future], timeout=0).done == {future}


def test_a_submit_that_a_tasks_close_overtakes_is_cancelled():
    with Scheduler() as game:
        closer = game.start_soon(lambda: (game.submit(int), game.close())[0])
        game.step(0)
    assert closer.result().cancelled()


def test_a_failure_that_a_slow_waiter_takes_does_not_go_to_the_host_too():
    def fail():
        sleep(0.001)
        time.sleep(0.005)  # so that the host has a turn before the waiter does
        raise KeyError

    async def main():
        asyncio.get_running_loop().set_exception_handler(lambda *args: seen.append(args))
        with Scheduler(asyncio.get_running_loop()) as scheduler:
            return await asyncio.wrap_future(scheduler.submit(scheduler.start_soon(fail).exception))

    seen = []
    assert (type(asyncio.run(main())), seen) == (KeyError, [])


def test_a_handler_that_close_cancels_has_not_taken_the_failure():
    with pytest.raises(KeyError), Scheduler(on_error=lambda error: sleep(60)) as game:
        game.start_soon({}.pop, "missing")
        game.step(0)


def test_a_submitted_call_that_is_cancelled_before_it_begins_never_runs():
    log = []
    with Scheduler() as game:
        future = game.submit(log.append, "ran")
        future.cancel()
        game.step(0)
    assert (log, concurrent.futures.wait([future], 0).done) == ([], {future})


def test_a_task_that_exit_unwinds_may_close_its_scheduler():
    assert run_script("""
        from stackful import tasks
        def job():
            try: tasks.sleep(9)
            finally: game.close(), print("unwound")
        game = tasks.Scheduler()
        game.start_soon(job)
        game.step(0)
    """) == ["unwound"]


def test_tasks_that_exit_unwinds_may_close_each_others_schedulers():
    assert (
        run_script("""
        from stackful import tasks
        def job():
            try: tasks.sleep(9)
            finally: ui.close(), world.close(), print("unwound")
        ui, world = tasks.Scheduler(), tasks.Scheduler()
        for each in ui, world:
            each.start_soon(job), each.step(0)
    """)
        == ["unwound"] * 2
    )


@pytest.mark.parametrize("woken", [True, False])
def test_close_is_stuck_only_if_its_stopped_loop_has_nothing_to_wake_a_clean_up(woken):
    def job():
        try:
            sleep(3600)  # the engine's alarm for this stays on the loop, and wakes nobody
        finally:
            with tasks.CancelScope(shield=True):
                event = tasks.Event()
                if woken:
                    loop.call_later(0.02, event.set)
                event.wait()
                log.append("cleaned")

    log = []
    with closing(asyncio.new_event_loop()) as loop:
        scheduler = Scheduler(loop)
        scheduler.start_soon(job)
        loop.run_until_complete(asyncio.sleep(0.01))
        with nullcontext() if woken else pytest.raises(tasks.Deadlock):
            scheduler.close()
    assert log == ["cleaned"] * woken


def test_close_raises_what_a_stopped_host_was_never_told():
    with closing(asyncio.new_event_loop()) as loop:
        scheduler = Scheduler(loop)
        scheduler.start_soon({}.pop, "missing")
        scheduler.start_soon(scheduler.close)
        loop.stop()
        loop.run_forever()  # one pass
        with pytest.raises(KeyError):
            scheduler.close()


@pytest.mark.parametrize(
    "elsewhere",
    [tasks.to_thread, lambda fn: list(Generator(fn, thread=True))],
    ids=["to_thread", "thread=True"],
)
def test_a_task_may_close_its_scheduler_from_a_thread_that_it_waits_for(elsewhere):
    def close():
        scheduler.close()
        returned.set()

    log, returned = [], threading.Event()
    with tasks.ThreadHost() as host, Scheduler(host) as scheduler:
        scheduler.submit(sleeper, log)
        scheduler.submit(elsewhere, close)
        assert returned.wait(30)
    assert log == ["unwound"]
