import asyncio
import signal
import threading
import time

import pytest

from stackful import Generator, tasks, yield_
from tests.support import run_script, sleeper


def interrupt_soon(delay=0.03):
    main = threading.main_thread().ident
    threading.Timer(delay, signal.pthread_kill, [main, signal.SIGINT]).start()


def spin(fn=int):
    while True:
        fn()


async def async_spin():
    spin()


BUSY = {
    "idle": lambda: tasks.sleep(60),
    "user code": spin,
    "a blocking call": lambda: tasks.gather(lambda: time.sleep(60)),
    "library calls that never wait": lambda: spin(tasks.Event().set),
    "a generator": lambda: sum(Generator(spin, lambda: yield_(0))),
    "checkpoints": lambda: spin(tasks.checkpoint),
    "an async def": lambda: tasks.await_(async_spin()),
    "a thread": lambda: spin(lambda: tasks.to_thread(time.sleep, 0.06)),
}
WAITING = {"idle", "a blocking call", "a thread"}


@pytest.mark.parametrize(
    "busy",
    [pytest.param(b, marks=[] if b in WAITING else pytest.mark.untraced) for b in BUSY],
)
@pytest.mark.parametrize("where", ["run", "plain code", "child"])
def test_control_c_stops_it_and_every_finally_runs(busy, where):
    log = []

    def main():
        with tasks.nursery() as n:
            n.start_soon(sleeper, log)
            tasks.checkpoint()
            interrupt_soon()
            n.start_soon(BUSY[busy]) if where == "child" else BUSY[busy]()

    with pytest.raises(KeyboardInterrupt):
        tasks.run(main) if where == "run" else main()
    assert (log, signal.getsignal(signal.SIGINT)) == (["unwound"], signal.default_int_handler)


def test_it_ignores_the_main_tasks_shield_and_a_second_one_reaches_shielded_children():
    def shielded():
        with tasks.CancelScope(shield=True):
            tasks.sleep(60)

    interrupt_soon()
    with pytest.raises(KeyboardInterrupt):
        tasks.run(shielded)
    interrupt_soon(), interrupt_soon(0.3)
    with pytest.raises(KeyboardInterrupt):
        tasks.gather(shielded)


def test_one_that_no_wait_could_take_is_raised_at_the_end():
    interrupt_soon()
    with pytest.raises(KeyboardInterrupt):
        tasks.run(tasks.to_thread, time.sleep, 0.2)


def test_a_users_own_handler_is_left_alone():
    seen = []
    previous = signal.signal(signal.SIGINT, lambda *_: seen.append("mine"))
    try:
        tasks.run(signal.raise_signal, signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert seen == ["mine"]


def run_tracked(source):
    """Run a script that has `tracked`, which counts the calls that have begun and ended."""
    return run_script(
        """
        def tracked(fn, *args):
            # No call lies between a count and its try, so the counts themselves are exact.
            global begun, ended
            begun += 1
            try:
                fn(*args)
            finally:
                ended += 1
        """
        + source
    )


@pytest.mark.untraced
@pytest.mark.parametrize("count", [10, pytest.param(100, marks=pytest.mark.stress)])
def test_sigint_at_random_moments_of_a_busy_program(count):
    assert run_tracked(f"""
        import os, random, signal, sys, threading
        from stackful import Generator, tasks, yield_
        sys.setswitchinterval(0.0002)  # or a loop that polls every slice starves the shooter
        random.seed(0)

        def values(channel):
            for value in channel:
                yield_(value)

        def consume(channel, lock):
            with Generator(tracked, values, channel) as g:
                for _ in g:
                    with tasks.move_on_after(0.0001), lock:
                        tasks.checkpoint()

        def produce(channel):
            while True:
                tasks.select(channel.sending(sum(range(50))), timeout=0.0001)

        def churn():
            while True:
                tasks.race(lambda: tracked(tasks.sleep, 1), lambda: tracked(tasks.checkpoint))

        def main():
            channel, lock = tasks.Channel(1), tasks.Lock()
            with tasks.nursery() as n:
                for job in [(consume, channel, lock), (produce, channel), (churn,)] * 2:
                    n.start_soon(tracked, *job)
                armed.set()

        def shoot(delay):
            armed.wait()
            threading.Event().wait(delay)
            os.kill(os.getpid(), signal.SIGINT)

        from stackful import debug
        for i in range({count}):
            begun = ended = 0
            armed = threading.Event()
            shooter = threading.Thread(target=shoot, args=[random.uniform(0.001, 0.02)])
            shooter.start()
            try:
                tasks.run(main) if i % 2 else main()
            except KeyboardInterrupt as interrupt:
                assert interrupt.__cause__ is None, interrupt.__cause__.exceptions
            shooter.join()
            assert begun == ended, (begun, ended)
            assert not debug.live(), debug.dump()
        print("clean")
    """) == ["clean"]


@pytest.mark.untraced
def test_sigint_at_each_call_of_a_program_that_needs_new_stacks():
    assert run_tracked("""
        import itertools, signal, sys
        from stackful import Generator, debug, tasks, yield_
        from stackful._core.lifetime.pool import MAX_IDLE

        def generate():
            with Generator(tracked, yield_, 0) as g:
                list(g)

        def interrupt(frame, event, arg):
            global countdown
            if event == "call" and (countdown := countdown - 1) == 0:
                signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

        def main():
            sys.setprofile(interrupt)
            try:
                with tasks.nursery() as n:
                    n.start_soon(tracked, tasks.checkpoint)
                    n.start_soon(tracked, generate)
                    n.start_soon(tracked, tasks.checkpoint)
            finally:
                sys.setprofile(None)

        for moment in itertools.count(1):
            begun, ended, countdown = 0, 0, moment
            hoard = [Generator(yield_, 0) for _ in range(MAX_IDLE)]  # it takes every idle stack
            for g in hoard:
                next(g)
            try:
                tasks.run(main)
            except KeyboardInterrupt as error:
                assert error.__cause__ is None, (moment, error.__cause__)
            else:
                assert countdown > 0, f"the one at call {moment} was lost"
                break
            finally:
                for g in hoard:
                    g.close()
            assert begun == ended, (moment, begun, ended)
            assert not debug.live(), debug.dump()
        print(moment > 100)
    """) == ["True"]


@pytest.mark.untraced
def test_under_a_host_it_leaves_the_scheduler_whole():
    for moment in range(30):
        loop, log = asyncio.new_event_loop(), []
        with tasks.Scheduler(loop) as scheduler:
            scheduler.start_soon(sleeper, log)
            scheduler.start_soon(spin, lambda: tasks.gather(tasks.checkpoint, int))
            scheduler.start_soon(interrupt_soon, 0.002 + moment * 0.0001)
            with pytest.raises(KeyboardInterrupt):
                loop.run_forever()
        loop.close()
        assert log == ["unwound"]
