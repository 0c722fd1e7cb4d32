import os
import signal
import threading
from signal import SIGUSR1, SIGUSR2

import pytest

from stackful import CoroutineError, tasks
from tests.support import in_task, on_thread


def send_soon(number):
    threading.Timer(0.02, os.kill, [os.getpid(), number]).start()


def test_plain_code_waits_for_one_and_that_is_no_deadlock():
    with tasks.signals(SIGUSR1) as source:
        send_soon(SIGUSR1)
        assert (source.receive() is SIGUSR1, repr(source)) == (True, "signals(SIGUSR1)")
    assert signal.getsignal(SIGUSR1) == signal.SIG_DFL


@in_task
def test_they_come_in_order_to_iteration_and_select():
    with tasks.signals(SIGUSR1, SIGUSR2) as source:
        for number in SIGUSR2, SIGUSR1, SIGUSR2:
            signal.raise_signal(number)
        assert [next(source), next(source), source.receive()] == [SIGUSR2, SIGUSR1, SIGUSR2]
        assert tasks.select(source, timeout=1) == (None, None)
        send_soon(SIGUSR1)
        assert tasks.select(tasks.Event(), source) == (source, SIGUSR1)
        with pytest.raises(tasks.Deadlock):
            tasks.Event().wait()


@in_task
def test_the_end_of_the_block_ends_those_who_wait():
    with tasks.nursery() as n, tasks.signals(SIGUSR1) as source:
        listener = n.start_soon(list, source)
        tasks.checkpoint()
        signal.raise_signal(SIGUSR1)
    assert (listener.result(), tasks.select(source)) == ([SIGUSR1], (source, tasks.CLOSED))


def test_one_that_nobody_received_goes_to_the_earlier_handler():
    def main():
        with tasks.signals(signal.SIGINT):
            signal.raise_signal(signal.SIGINT)
            log.append("held")

    log = []
    with pytest.raises(KeyboardInterrupt):
        tasks.run(main)
    assert (log, signal.getsignal(signal.SIGINT)) == (["held"], signal.default_int_handler)


def test_misuse_is_refused_and_changes_nothing():
    for numbers in (), (0,), ("SIGTERM",):
        with pytest.raises(ValueError, match="SIGTERM"):
            tasks.signals(*numbers)
    with pytest.raises(OSError), tasks.signals(SIGUSR1, signal.SIGKILL):
        pass
    source = tasks.signals(SIGUSR1)
    with pytest.raises(CoroutineError, match="main thread"):
        on_thread(source.__enter__)
    with pytest.raises(CoroutineError, match="`with`"):
        source.receive()
    with source, pytest.raises(CoroutineError, match="only once"), source:
        pass
    assert signal.getsignal(SIGUSR1) == signal.SIG_DFL


def test_blocks_of_two_tasks_may_end_in_either_order():
    def first():
        with tasks.signals(signal.SIGWINCH):
            tasks.checkpoint()
        left.set()

    def second():
        with tasks.signals(signal.SIGWINCH) as signals, tasks.fail_after(5):
            left.wait()
            signal.raise_signal(signal.SIGWINCH)
            return signals.receive()

    left, earlier = tasks.Event(), signal.getsignal(signal.SIGWINCH)
    assert tasks.gather(first, second) == [None, signal.SIGWINCH]
    assert signal.getsignal(signal.SIGWINCH) is earlier
