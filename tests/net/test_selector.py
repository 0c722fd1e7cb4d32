"""The thread that watches sockets for a loop without `add_reader`."""

import asyncio
import contextlib
import socket
import threading
import time
from functools import partial
from unittest import mock

import pytest

from stackful import net, tasks
from stackful.net import _selector
from stackful.net._selector import selector
from stackful.net._system import READ
from tests.net.peers import CLOSED, beside, socket_pair, stream_pair
from tests.support import WINDOWS, run_script


class BlindLoop(asyncio.SelectorEventLoop):
    """Stands in for Windows' default loop on other systems."""

    add_reader = asyncio.AbstractEventLoop.add_reader


Loop = asyncio.ProactorEventLoop if WINDOWS else BlindLoop
pytestmark = pytest.mark.parametrize("run", [Loop], ids=["blind"], indirect=True)


def threads():
    return [each for each in threading.enumerate() if each.name == "stackful: selector"]


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def until_reported(loop, fd):
    """Wait until the thread has found a socket ready, without giving the loop a turn."""
    until(lambda: (loop, READ, fd) not in selector._watched)
    with selector._lock:  # which the thread holds until it has told the loop
        pass


@pytest.fixture(autouse=True)
def _thread_ends(_no_open_descriptors, monkeypatch):
    """Every test fails unless the thread ends after it."""
    yield
    monkeypatch.setattr(_selector, "_IDLE", 0.001)
    with selector._lock:
        if selector._bell:
            selector._ring()  # so that it need not sit out the wait that it is in
    until(lambda: not threads())


@pytest.fixture
def loop():
    with contextlib.closing(Loop()) as loop:
        yield loop


def test_it_watches_more_sockets_than_pythons_select_takes(run):
    def main():
        with contextlib.ExitStack() as stack, tasks.nursery() as n:
            socks = [stack.enter_context(net.Socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
            for sock in socks:
                sock.bind(("127.0.0.1", 0))
            waiting = [n.start_soon(sock.recv, 9) for sock in socks]
            while len(selector._callbacks) < count:
                tasks.checkpoint()
            for at in (count - 1, 0, count // 2):  # each alone, while all the others are silent
                socks[0].sendto(b"x", socks[at].getsockname())
                assert waiting[at].result() == b"x"
            done = sum(task.done for task in waiting)
            n.cancel()
        return done

    count = 1100 if WINDOWS else 50  # elsewhere `select` takes only low numbers
    assert run(main) == 3


def test_closing_a_watched_socket_wakes_its_task_and_disturbs_no_other(run):
    def main():
        with socket_pair() as (a, _), socket_pair() as (c, d), tasks.supervisor() as s:
            closed, other = s.start_soon(a.recv, 9), s.start_soon(c.recv, 9)
            tasks.sleep(0.01)
            a.close()
            error = closed.exception()
            d.send(b"x")
            return error.errno, other.result()

    assert run(main) == (CLOSED, b"x")


def test_a_socket_closed_behind_its_back_is_reported_alone(loop):
    def heard(fd):
        selector.remove(loop, READ, fd)
        reported.append(fd)
        loop.stop()

    reported = []
    with socket_pair() as (gone, _), socket_pair() as (kept, peer):
        numbers = [gone.fileno(), kept.fileno()]
        selector.add(loop, READ, numbers[1], partial(heard, numbers[1]))
        with selector._lock:  # so that the thread's next look is at a closed socket
            selector.add(loop, READ, numbers[0], partial(heard, numbers[0]))
            gone.close()
        loop.run_forever()
        assert reported == numbers[:1]
        peer.send(b"x")
        loop.run_forever()
    assert reported == numbers


def test_old_news_never_reaches_the_next_watcher_of_a_number(loop):
    with socket_pair() as (near, far):
        callback, fd = mock.Mock(), near.fileno()
        selector.add(loop, READ, fd, callback)
        far.send(b"x")
        until_reported(loop, fd)
        selector.remove(loop, READ, fd)
        near.recv(1)
        selector.add(loop, READ, fd, callback)
        loop.run_until_complete(asyncio.sleep(0))
        selector.remove(loop, READ, fd)
    callback.assert_not_called()


def test_one_thread_serves_two_loops_at_once(run):
    def echo():
        for _ in range(50):
            far.sendall(far.recv(1))

    def ask():
        answers = bytes(near.send(bytes([i])) and near.recv(1)[0] for i in range(50))
        return answers, len(threads())

    with socket_pair() as (near, far), beside(run, echo):
        assert run(ask) == (bytes(range(50)), 1)


def test_the_thread_ends_when_idle_and_another_takes_over(run, monkeypatch):
    def main():
        with socket_pair() as (near, far):
            for _ in range(3):
                assert tasks.gather(partial(near.recv, 9), partial(far.send, b"x")) == [b"x", 1]
                until(lambda: not threads())

    monkeypatch.setattr(_selector, "_IDLE", 0.001)
    run(main)


def test_it_lets_go_of_a_loop_that_was_closed_in_mid_wait(loop, monkeypatch):
    monkeypatch.setattr(_selector, "_IDLE", 0.001)
    with socket_pair() as (near, _):
        selector.add(loop, READ, near.fileno(), int)
        loop.close()
        until(lambda: not threads())


def test_it_does_not_spin_on_a_silent_socket_or_on_one_whose_loop_is_busy(loop, monkeypatch):
    monkeypatch.setattr(_selector, "_IDLE", 30)
    monkeypatch.setattr(_selector, "select_many", select := mock.Mock(wraps=_selector.select_many))
    with socket_pair() as (near, far):
        near.send(b"x")
        for sock in near, far:
            selector.add(loop, READ, sock.fileno(), int)
        until_reported(loop, far.fileno())
        time.sleep(0.1)
        assert select.call_count <= 4
        for sock in near, far:
            selector.remove(loop, READ, sock.fileno())


def test_a_stream_carries_more_than_its_buffers_hold(run, contexts):
    def main():
        with stream_pair(contexts) as (near, far), tasks.nursery() as n:
            n.start_soon(near.send_all, data)
            return far.makefile().read(len(data))

    data = bytes(range(256)) * 40_000
    assert run(main) == data


def test_a_program_exits_quietly_while_the_thread_is_alive():
    script = """
        import socket
        from stackful import net, tasks

        def main():
            near, far = socket.socketpair()
            with near, far:
                print(tasks.gather(lambda: net.wait_readable(near), lambda: far.send(b"x")))

        tasks.run(main)
    """
    assert run_script(script) == ["[None, 1]"]
