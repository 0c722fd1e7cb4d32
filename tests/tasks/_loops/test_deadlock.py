"""Deadlock is reported in place of a hang, and never falsely."""

import asyncio
import math
import signal
import socket
import threading

import pytest

from stackful import tasks
from stackful.tasks import Channel, Deadlock, Event, nursery, sleep
from tests.signalling import SIGUSR1, send_soon
from tests.support import other_loop, sleeper


def test_it_says_who_waits_for_what_and_leaves_bare_after_clean_up():
    log = []

    def main():
        with nursery() as n:
            n.start_soon(Channel().receive, name="reader")
            n.start_soon(sleeper, log)
            with tasks.move_on_after(3600):
                sleep(0.001)

    with pytest.raises(Deadlock, match=r"main waits for the tasks of.*\n  reader waits for a rece"):
        tasks.run(main)
    assert log == ["unwound"]


def test_plain_code_hears_of_it_and_may_go_on():
    with tasks.CancelScope():
        with pytest.raises(Deadlock, match="plain code waits for the setting of <Event unset"):
            Event().wait()
        assert tasks.gather(int) == [0]


@pytest.mark.parametrize("factory", [None, asyncio.SelectorEventLoop], ids=["default", "selector"])
def test_a_loops_wait_for_its_own_wake_up_does_not_hide_it(factory):
    with pytest.raises(Deadlock):
        tasks.run(Event().wait, loop_factory=factory)


def test_it_is_off_while_the_loop_waits_for_a_socket():
    class Reader(asyncio.Protocol):
        def data_received(self, data):
            event.set()

    def main():
        loop = asyncio.get_running_loop()
        transport, _ = tasks.await_(loop.create_connection(Reader, sock=near))
        threading.Timer(0.02, far.send, [b"x"]).start()
        event.wait()
        transport.close()

    event, (near, far) = Event(), socket.socketpair()
    with near, far:
        tasks.run(main)
    assert event.is_set()


def test_the_report_is_bounded():
    with pytest.raises(Deadlock, match="and 11 more"):
        tasks.gather(*[Event().wait] * 60)


def test_shielded_tasks_cannot_turn_it_into_a_hang():
    def stuck():
        with tasks.CancelScope(shield=True):
            Event().wait()

    with pytest.raises(Deadlock):
        tasks.gather(stuck, lambda: tasks.gather(stuck))


def test_it_is_off_while_the_main_task_sleeps_for_ever():
    with pytest.raises(KeyboardInterrupt):
        tasks.run(lambda: (send_soon(signal.SIGINT, 0.05), sleep(math.inf)))


@pytest.mark.parametrize("how", ["call_later", "call_soon", "after await_"])
def test_it_is_off_when_asyncio_may_wake_a_task(how):
    def main():
        event, loop = Event(), asyncio.get_running_loop()
        if how == "after await_":
            tasks.await_(asyncio.sleep(0))
            threading.Timer(0.02, loop.call_soon_threadsafe, [event.set]).start()
        else:
            loop.call_later(0.01, event.set) if how == "call_later" else loop.call_soon(event.set)
        event.wait()
        return "woken"

    assert tasks.run(main) == "woken"


def test_an_exit_from_an_asyncio_callback_unwinds_the_tasks():
    log = []

    def leave():
        raise SystemExit

    with pytest.raises(SystemExit):
        tasks.run(lambda: asyncio.get_running_loop().call_soon(leave) and sleeper(log))
    assert log == ["unwound"]


def test_it_is_off_on_a_loop_that_cannot_be_looked_into():
    def main():
        event = Event()
        asyncio.get_running_loop().call_later(0.01, event.set)
        return event.wait() or "woken"

    assert tasks.run(main, loop_factory=other_loop) == "woken"


def test_an_error_from_a_signal_handler_unwinds_the_tasks():
    log = []
    previous = signal.signal(SIGUSR1, lambda *_: 1 / 0)
    try:
        with pytest.raises(ZeroDivisionError):
            tasks.run(lambda: (send_soon(SIGUSR1, 0.2), sleeper(log)))
    finally:
        signal.signal(SIGUSR1, previous)
    assert log == ["unwound"]


def test_it_is_off_for_as_long_as_a_thread_may_submit():
    def main():
        channel = Channel()
        with tasks.Scheduler(asyncio.get_running_loop()) as portal:
            threading.Timer(0.02, portal.submit, [channel.send, "item"]).start()
            log.append(channel.receive())
        channel.receive()

    log = []
    with pytest.raises(Deadlock):
        tasks.run(main)
    assert log == ["item"]


def test_a_post_from_a_thread_does_not_hide_the_one_that_follows():
    with pytest.raises(Deadlock):
        tasks.run(lambda: (tasks.to_thread(threading.Event().wait, 0.01), Event().wait()))
