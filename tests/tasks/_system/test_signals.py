import asyncio
import signal
import threading

import pytest

from stackful import CoroutineError, aio, tasks
from tests.signalling import SIGUSR1, SIGUSR2, send
from tests.support import in_task, on_thread, run_on_other_loop, unix_only


def send_soon(number):
    threading.Timer(0.02, send, [number]).start()


def test_plain_code_waits_for_one_and_that_is_no_deadlock():
    with tasks.signals(SIGUSR1) as source:
        send_soon(SIGUSR1)
        assert (source.receive() is SIGUSR1, repr(source)) == (True, f"signals({SIGUSR1.name})")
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
    source = tasks.signals(SIGUSR1)
    with pytest.raises(CoroutineError, match="main thread"):
        on_thread(source.__enter__)
    with pytest.raises(CoroutineError, match="`with`"):
        source.receive()
    with source, pytest.raises(CoroutineError, match="only once"), source:
        pass
    assert signal.getsignal(SIGUSR1) == signal.SIG_DFL


@unix_only("signal that cannot be caught")
def test_one_that_cannot_be_caught_is_refused_and_changes_nothing():
    with pytest.raises(OSError), tasks.signals(SIGUSR1, signal.SIGKILL):
        pass
    assert signal.getsignal(SIGUSR1) == signal.SIG_DFL


def test_it_takes_control_c_from_asyncios_runner_and_gives_it_back():
    def block():
        with tasks.signals(signal.SIGINT) as source:
            send_soon(signal.SIGINT)
            log.append(source.receive())

    async def main():
        await aio.call(block)
        send_soon(signal.SIGINT)
        await asyncio.sleep(3600)

    log = []
    with pytest.raises(KeyboardInterrupt):
        asyncio.run(main())
    assert log == [signal.SIGINT]


def test_blocks_of_two_tasks_may_end_in_either_order():
    def first():
        with tasks.signals(SIGUSR1):
            tasks.checkpoint()
        left.set()

    def second():
        with tasks.signals(SIGUSR1) as signals, tasks.fail_after(5):
            left.wait()
            signal.raise_signal(SIGUSR1)
            return signals.receive()

    left, earlier = tasks.Event(), signal.getsignal(SIGUSR1)
    assert tasks.gather(first, second) == [None, SIGUSR1]
    assert signal.getsignal(SIGUSR1) is earlier


@pytest.mark.parametrize("run", [asyncio.run, run_on_other_loop], ids=["asyncio", "other loop"])
@pytest.mark.parametrize("received", [True, False])
@unix_only("add_signal_handler")
def test_it_takes_over_from_a_loops_handler_and_passes_on_the_rest(run, received):
    def block():
        with tasks.signals(SIGUSR1) as source:
            signal.raise_signal(SIGUSR1)
            signal.raise_signal(SIGUSR2)
            while SIGUSR2 not in calls:  # if the other were passed on too, it would come first
                tasks.sleep(0.001)
            assert not received or source.receive() == SIGUSR1
            return calls[:]

    async def main():
        for number in SIGUSR1, SIGUSR2:
            asyncio.get_running_loop().add_signal_handler(number, calls.append, number)
        during = await aio.call(block)
        signal.raise_signal(SIGUSR2)  # to mark the end of those that the block has passed on
        while calls.count(SIGUSR2) < 2:
            await asyncio.sleep(0.001)
        for number in SIGUSR1, SIGUSR2:
            asyncio.get_running_loop().remove_signal_handler(number)
        return during

    calls = []
    assert (run(main()), calls) == ([SIGUSR2], [SIGUSR2, *[SIGUSR1] * (not received), SIGUSR2])


@unix_only("add_signal_handler")
def test_a_loops_handler_hears_a_signal_that_comes_between_two_waits():
    async def install():
        asyncio.get_running_loop().add_signal_handler(SIGUSR1, heard.set)

    heard = tasks.Event()
    with tasks.fail_after(10):
        tasks.await_(install())
        tasks.sleep(0.001)
        signal.raise_signal(SIGUSR1)
        heard.wait()
    assert heard.is_set()
