"""A handler for any signal has the protection that control-C has."""

import asyncio
import faulthandler
import os
import signal
import sys
import threading
import time

import pytest

from stackful import aio, tasks
from stackful.tasks._system import interrupts
from tests.signalling import SIGUSR1, send_soon, send_to_main
from tests.support import (
    WINDOWS,
    failing_clean_up,
    kinds,
    other_loop,
    run_script,
    sleeper,
    unix_only,
)


@pytest.fixture(autouse=True)
def _put_the_handler_back():
    yield
    signal.signal(SIGUSR1, signal.SIG_DFL)


def handle(fn):
    signal.signal(SIGUSR1, lambda *_: fn())


class Count:
    """A number that calls `fn` from inside our code, as `Semaphore` reads it."""

    def __init__(self, fn):
        self.fn = fn

    def __index__(self):
        self.fn()
        return 1


def in_plain_code(fn):
    with tasks.CancelScope():
        return fn()


RUNS = {
    "run": tasks.run,
    "plain code": in_plain_code,
    "other loop": lambda fn: tasks.run(fn, loop_factory=other_loop),
    "aio.call": lambda fn: asyncio.run(aio.call(fn)),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("installed", ["before", "inside"])
@pytest.mark.parametrize("action", ["cancel", "set"])
def test_one_that_cancels_or_sets_wakes_an_idle_loop_which_is_no_deadlock(run, installed, action):
    def main():
        with scope:
            if installed == "inside":
                handle(act)
            send_soon(SIGUSR1)
            event.wait()
        return scope.cancelled_caught

    event, scope = tasks.Event(), tasks.CancelScope()
    act = scope.cancel if action == "cancel" else event.set
    if installed == "before":
        handle(act)
    assert RUNS[run](main) is (action == "cancel")


def test_a_signal_that_lands_on_another_thread_wakes_the_loop():
    event = tasks.Event()
    handle(event.set)
    threading.Timer(0.02, signal.raise_signal, [SIGUSR1]).start()
    tasks.run(event.wait)
    assert (event.is_set(), signal.set_wakeup_fd(-1)) == (True, -1)


def test_it_is_put_off_in_our_code_and_put_back_at_the_end():
    def inside():
        signal.raise_signal(SIGUSR1)
        log.append("ours went on")

    def handler(number, frame):
        log.append(number)

    log = []
    signal.signal(SIGUSR1, handler)
    tasks.run(tasks.Semaphore, Count(inside))
    assert (log, signal.getsignal(SIGUSR1)) == (["ours went on", SIGUSR1], handler)


class Shutdown(Exception):
    def __init__(self, *, why="asked"):
        super().__init__("shutdown", why)


def shut_down():
    raise Shutdown


def test_one_that_was_put_off_still_ends_a_blocking_call():
    def main():
        tasks.Semaphore(Count(lambda: signal.raise_signal(number)))
        time.sleep(3600)

    number = signal.SIGINT if WINDOWS else SIGUSR1  # there no other ends a sleep
    earlier = signal.signal(number, lambda *_: shut_down())
    try:
        with pytest.raises(Shutdown):
            tasks.run(main)
    finally:
        signal.signal(number, earlier)


@pytest.mark.parametrize(
    "timeout", [pytest.param(-1, marks=unix_only("signal that interrupts a lock")), 0.01]
)
def test_it_runs_in_the_end_where_our_own_code_is_blocked(monkeypatch, timeout):
    def blocked():
        # Not from another thread: Python misses a signal that comes just as a lock blocks.
        signal.raise_signal(SIGUSR1)
        while not free.acquire(timeout=timeout):
            pass

    monkeypatch.setattr("stackful.tasks._system.interrupts._MOST_RETRIES", 3)
    free, log = threading.Lock(), []  # a handler that sets an Event can meet that one's own lock
    free.acquire()
    handle(lambda: log.append("handled") or free.release())
    tasks.run(tasks.Semaphore, Count(blocked))
    assert log == ["handled"]


def test_it_is_sent_once_more_if_a_blocking_call_has_missed_it(monkeypatch):
    def main():
        tasks.Semaphore(Count(lambda: signal.raise_signal(signal.SIGINT)))
        time.sleep(3600)

    senders = [lambda *_: None]
    real = interrupts.signal_thread
    monkeypatch.setattr(
        interrupts, "signal_thread", lambda *args: (senders.pop() if senders else real)(*args)
    )
    with pytest.raises(KeyboardInterrupt):
        tasks.run(main)


@pytest.mark.parametrize("meanwhile", ["still put off", "handled"])
def test_one_that_is_sent_again_as_it_is_being_heard_is_handled_once(monkeypatch, meanwhile):
    def send_twice(*args):
        sending.set()
        may_send.wait()
        real(*args)
        time.sleep(0.05)  # the main thread has begun to handle that, and is held up
        real(*args)
        sent.set()

    def blocked():
        signal.raise_signal(SIGUSR1)
        sending.wait()
        if meanwhile == "still put off":
            wait_for_both()

    def wait_for_both():
        may_send.set()
        while not sent.is_set():
            time.sleep(0.001)

    def main():
        tasks.Semaphore(Count(blocked))
        while not log:
            tasks.sleep(0.001)
        wait_for_both()

    sending, may_send, sent = threading.Event(), threading.Event(), threading.Event()
    log, real = [], interrupts.signal_thread
    monkeypatch.setattr(interrupts, "signal_thread", send_twice)
    monkeypatch.setattr(interrupts, "_MOST_RETRIES", 1)
    handle(lambda: log.append("handled"))
    tasks.run(main)
    assert log == ["handled"]


def test_one_that_is_being_sent_again_as_the_run_ends_is_handled_once(monkeypatch):
    def send_slowly(*args):
        sending.set()
        time.sleep(0.05)
        real(*args)
        sent.set()

    def main():
        tasks.Semaphore(Count(lambda: signal.raise_signal(SIGUSR1)))
        sending.wait()

    sending, sent, log, real = threading.Event(), threading.Event(), [], interrupts.signal_thread
    monkeypatch.setattr(interrupts, "signal_thread", send_slowly)
    handle(lambda: log.append("handled"))
    tasks.run(main)
    sent.wait()
    time.sleep(0.01)
    assert log == ["handled"]


def test_its_error_leaves_bare_past_a_supervisor_with_other_errors_as_its_cause():
    handle(shut_down)
    with pytest.raises(Shutdown) as caught, tasks.supervisor(restarts=3) as s:
        s.start_soon(failing_clean_up, KeyError())
        s.start_soon(tasks.gather, lambda: signal.raise_signal(SIGUSR1))
    assert kinds(caught.value.__cause__) == [KeyError]


def test_a_second_one_reaches_shielded_tasks():
    def shielded():
        try:
            send_soon(SIGUSR1)
            tasks.sleep(3600)
        finally:  # the first has been heard
            with tasks.CancelScope(shield=True):
                send_soon(SIGUSR1)
                sleeper(log)

    log = []
    handle(shut_down)
    with pytest.raises(Shutdown):
        tasks.gather(shielded)
    assert log == ["unwound"]


def test_it_comes_out_of_a_games_step():
    handle(lambda: sys.exit(3))
    with tasks.Scheduler() as game, pytest.raises(SystemExit):
        game.start_soon(signal.raise_signal, SIGUSR1)
        game.step(0)


@pytest.mark.untraced
@pytest.mark.parametrize("error", ["SystemExit", "LookupError"])
@pytest.mark.parametrize("count", [20, pytest.param(1000, marks=pytest.mark.stress)])
def test_at_random_instants_each_leaves_bare_with_every_finally_run(error, count):
    assert run_script(f"""
        import asyncio, random, signal
        from stackful import aio, debug, tasks
        from tests.signalling import SIGALRM, alarm
        random.seed(0)
        def handler(*_):
            raise {error}
        def tracked(fn, *args):
            global begun, ended
            begun += 1  # no call lies between a count and its try
            try:
                while True:
                    fn(*args)
            finally:
                ended += 1
        def ping(channel):
            with tasks.move_on_after(5):
                channel.send(1)
        def main():
            signal.signal(SIGALRM, handler)
            with tasks.nursery() as n:
                for channel in tasks.Channel(), tasks.Channel():
                    n.start_soon(tracked, ping, channel)
                    n.start_soon(tracked, channel.receive)
                n.start_soon(tracked, tasks.race, tasks.checkpoint, tasks.Event().wait)
                tasks.checkpoint()
                alarm(random.uniform(0.0001, 0.003))
        bare = 0
        for attempt in range({count}):
            begun = ended = 0
            try:
                tasks.run(main) if attempt % 2 else main()
            except {error} as error:
                bare += error.__cause__ is None
            assert begun == ended == 5 and not debug.live(), (attempt, begun, ended)
        print(bare)
    """) == [str(count)]


def test_of_two_errors_that_reach_a_task_before_it_can_stop_neither_is_lost():
    def fail(number, frame):
        raise errors.pop()

    def signals_twice():
        for left in 1, 0:
            time.sleep(0.05)
            send_to_main(SIGUSR1)
            while len(errors) > left:
                time.sleep(0.001)
        time.sleep(0.05)

    errors = [KeyError(), ValueError()]
    earlier = signal.signal(SIGUSR1, fail)
    try:
        with pytest.raises(KeyError) as raised:
            tasks.run(tasks.to_thread, signals_twice)
    finally:
        signal.signal(SIGUSR1, earlier)
    assert type(raised.value.__context__) is ValueError


@unix_only("faulthandler.register")
def test_a_native_handler_in_front_of_pythons_stays(tmp_path):
    def dumps():
        size = log.seek(0, os.SEEK_END)
        signal.raise_signal(SIGUSR1)
        return log.seek(0, os.SEEK_END) > size

    handle(int)
    with open(tmp_path / "log", "wb") as log:
        faulthandler.register(SIGUSR1, log, chain=True)
        try:
            assert (tasks.run(dumps), dumps()) == (True, True)
            with tasks.signals(SIGUSR1):
                pass
            assert dumps()
        finally:
            faulthandler.unregister(SIGUSR1)


@pytest.mark.parametrize(
    "wait", ["tasks.await_, stuck()", "tasks.await_, running", "tasks.to_thread, time.sleep, 600"]
)
def test_repeated_control_c_ends_any_wait(wait):
    assert run_script(f"""
        import asyncio, concurrent.futures, signal, threading, time
        from stackful import tasks
        from tests.signalling import send_to_main
        def press():
            while not ended.wait(0.3):
                send_to_main(signal.SIGINT)
        def main():
            presser.start()
            call, *args = {wait}
            call(*args)
        async def stuck():
            try: await asyncio.sleep(600)
            finally: await asyncio.sleep(600)
        running = concurrent.futures.Future()
        running.set_running_or_notify_cancel()
        ended, presser = threading.Event(), threading.Thread(target=press)
        try:
            tasks.run(main)
        except KeyboardInterrupt:
            signal.signal(signal.SIGINT, lambda *_: None)
            ended.set(), presser.join()
            print("ended")
    """) == ["ended"]
