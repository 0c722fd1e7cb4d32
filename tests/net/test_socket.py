import asyncio
import contextlib
import os
import socket
import threading

import pytest

from stackful import aio, net, no_yield, tasks
from stackful.testing import VirtualClock
from tests.net.peers import CLOSED, WINE, beside, cancelled_in_its_wait, read_all, socket_pair
from tests.support import WINDOWS, run_script, unix_only

BIG = os.urandom(2_000_000)


@pytest.mark.skipif(WINE, reason="Wine's recv misses a refused datagram, even the standard one")
def test_udp_sockets_wait_in_their_tasks_and_go_on_after_an_error(run):
    def ask(client, address):
        with pytest.raises(ConnectionResetError if WINDOWS else ConnectionRefusedError):
            client.recv(9)
        server.bind(address)
        bound.set()
        return client.recvfrom(9)[0]

    def main():
        with net.Socket(type=socket.SOCK_DGRAM) as client, tasks.nursery() as n:
            with net.Socket(type=socket.SOCK_DGRAM) as gone:
                gone.bind(("127.0.0.1", 0))
                client.connect(address := gone.getsockname())
            asking = n.start_soon(ask, client, address)
            tasks.checkpoint()
            client.send(b"anyone?")
            bound.wait()
            server.sendto(b"now", ("localhost", client.getsockname()[1]))
        return asking.result()

    bound = tasks.Event()
    with net.Socket(type=socket.SOCK_DGRAM) as server:
        assert run(main) == b"now"


def test_a_udp_socket_waits_for_a_datagram(run):
    def main():
        with net.Socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind(("127.0.0.1", 0))
            to = "localhost", sock.getsockname()[1]
            return tasks.gather(lambda: sock.recvfrom(9)[0], lambda: sock.sendto(b"now", to))

    assert run(main) == [b"now", 3]


@unix_only("Unix sockets")
def test_unix_clients_wait_for_room_in_the_backlog(run, tmp_path, monkeypatch):
    def client(number):
        with net.Socket(socket.AF_UNIX) as sock:
            sock.connect("s")
            sock.sendall(b"%d" % number)

    def main():
        with net.Socket(socket.AF_UNIX) as listener, tasks.nursery() as n:
            listener.bind("s")
            listener.listen(0)
            for number in range(4):
                n.start_soon(client, number)
            for _ in range(4):
                with listener.accept()[0] as sock:
                    heard.add((type(sock), sock.recv(9)))

    heard = set()
    monkeypatch.chdir(tmp_path)
    run(main)
    assert heard == {(net.Socket, b"%d" % number) for number in range(4)}


@pytest.mark.parametrize("how", ["close", "on a thread", "with a file open", "detach"])
def test_closing_wakes_readers_and_writers_and_frees_the_number(run, how):
    def main():
        with socket_pair() as (near, far), tasks.supervisor() as s:
            waiting = [s.start_soon(near.recv, 9), s.start_soon(near.sendall, BIG)]
            tasks.checkpoint()
            if how == "with a file open":
                with near.makefile():
                    near.close()
            elif how == "detach":
                socket.close(near.detach())
            else:
                near.close() if how == "close" else tasks.to_thread(near.close)
            with socket_pair() as (a, b):
                assert tasks.gather(lambda: a.recv(9), lambda: b.send(b"new")) == [b"new", 3]
            assert BIG.startswith(read_all(far.recv))
            return [task.exception().errno for task in waiting]

    assert run(main) == [CLOSED] * 2


def test_a_close_from_another_thread_is_never_missed(run):
    def main():
        for _ in range(100):
            with socket_pair() as (near, _), beside(near.close), pytest.raises(OSError) as caught:
                near.recv(9)
            assert caught.value.errno == CLOSED

    run(main)


def test_control_c_stops_a_call_that_waits_or_blocks():
    script = """
        import contextlib, os, signal, threading, stackful
        from stackful import net, tasks

        interrupt = os.kill, (os.getpid(), signal.SIGINT)
        if os.name == "nt":  # where that would end the process
            interrupt = signal.raise_signal, (signal.SIGINT,)

        def main(block):
            with net.Socket(type=2) as sock, block():
                sock.bind(("127.0.0.1", 0))
                threading.Timer(0.05, *interrupt).start()
                sock.recv(9)

        for block in (contextlib.nullcontext, stackful.no_yield):
            try:
                tasks.run(main, block)
            except KeyboardInterrupt:
                print("stopped")
    """
    assert run_script(script) == ["stopped"] * 2


def test_a_cancelled_call_did_not_happen(run):
    def main():
        with socket_pair() as (near, far):
            with tasks.move_on_after(0.005):
                near.recv(9)
            far.send(b"kept")
            for call in (lambda: near.recv(9), lambda: far.send(b"never")):
                with tasks.move_on_after(0):
                    call()
            return near.recv(99)

    assert run(main) == b"kept"


def test_with_no_time_out_one_send_takes_everything(run):
    def main():
        with socket_pair() as (near, far):
            return tasks.gather(lambda: near.send(BIG), lambda: far.recv(len(BIG), flag))

    flag = socket.MSG_WAITALL
    assert run(main) == [len(BIG), BIG]


def test_a_call_that_is_cancelled_half_way_tells_how_far_it_got(run):
    def main():
        with socket_pair() as (near, far):
            with cancelled_in_its_wait():
                count = near.send(BIG)
            with cancelled_in_its_wait():
                data = far.recv(len(BIG), socket.MSG_WAITALL)
        assert 0 < count < len(BIG) and data == BIG[:count]

    run(main)


def test_its_time_out_lets_other_tasks_run_and_is_real_time_under_a_virtual_clock():
    def main():
        with socket_pair() as (near, far), tasks.nursery() as n:
            near.settimeout(0.01)
            other = n.start_soon(int)
            for _ in range(3):  # on a busy machine, the time can be up before a wait begins
                with pytest.raises(TimeoutError, match="timed out"):
                    near.recv(9)
            assert other.done
            near.settimeout(60)
            with beside(lambda: (threading.Event().wait(0.02), far.send(b"late"))):
                return near.recv(9)

    assert tasks.run(main, clock=VirtualClock()) == b"late"


def test_it_blocks_where_no_task_may_wait_and_passes_between_loops(run):
    def receive():
        with beside(lambda: (threading.Event().wait(0.005), far.send(b"x"))):
            return near.recv(9)

    def barred():
        with tasks.move_on_after(0), no_yield():
            return receive()

    async def directly_under_asyncio():
        return receive() + await aio.call(receive)

    with socket_pair() as (near, far):
        got = [receive(), run(receive), run(barred), run(lambda: tasks.to_thread(receive))]
        assert (got, asyncio.run(directly_under_asyncio())) == ([b"x"] * 4, b"xx")


def test_a_busy_socket_lets_other_tasks_run(run):
    def main():
        with socket_pair() as (near, far), tasks.nursery() as n:
            other = n.start_soon(int)
            for _ in range(200):
                near.send(b"x"), far.recv(1)
            return other.done

    assert run(main)


def test_its_file_refuses_to_go_on_after_a_cancelled_read(run):
    def main():
        with socket_pair() as (near, far), near.makefile("rb") as file:
            far.send(b"half a ")
            with cancelled_in_its_wait():
                file.readline()
            far.send(b"line\n")
            with pytest.raises(OSError, match="cancelled in mid-call"):
                file.readline()

    run(main)


def is_blocking(sock):
    if not WINDOWS:
        return os.get_blocking(sock.fileno())
    # Windows does not tell, so see whether a read waits for the system's own time-out.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, 1)
    with pytest.raises((TimeoutError, BlockingIOError)) as caught:
        sock.recv(1)
    return caught.type is TimeoutError


def test_a_detached_descriptor_blocks_again_unless_a_twin_shares_it():
    with socket_pair() as (near, far), far.dup() as twin, contextlib.ExitStack() as stack:
        for sock, blocks in (near, True), (twin, False):
            plain = stack.enter_context(socket.socket(fileno=sock.detach()))
            assert is_blocking(plain) is blocks
