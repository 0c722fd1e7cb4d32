"""A `Socket` loses no bytes, never spins, and can be handed on, whatever ends or follows a wait."""

import asyncio
import os
import socket
import sys
from unittest import mock

import pytest

from stackful import net, tasks
from tests.net.peers import reset, sees_resets, socket_pair
from tests.support import unix_only

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's kinds of false readiness")


def test_detach_survives_a_descriptor_that_was_closed_behind_it():
    sock = net.Socket()
    socket.close(number := sock.fileno())
    assert (sock.detach(), sock.fileno()) == (number, -1)


async def by_transport(sock):
    reader, writer = await asyncio.open_connection(sock=sock)
    try:
        return await reader.read(4)
    finally:
        writer.close()
        await writer.wait_closed()


async def by_the_loop(sock):
    return await asyncio.get_running_loop().sock_recv(sock, 4)


@pytest.mark.parametrize("read", [by_the_loop, by_transport])
def test_a_socket_that_has_just_waited_can_be_handed_to_asyncio(run, read):
    def main():
        asyncio.get_running_loop().set_exception_handler(lambda _, context: logged.append(context))
        with socket_pair() as (near, far), tasks.nursery() as n:
            n.start_soon(lambda: [(tasks.sleep(0.01), far.send(x)) for x in (b"hi", b"more")])
            first = near.recv(2)
            near.setblocking(False)
            return first, tasks.await_(read(near))

    logged = []
    assert (run(main), logged) == ((b"hi", b"more"), [])


@sees_resets
def test_waiting_for_all_gives_what_came_before_a_reset_and_then_the_reset(run):
    def main():
        with (
            socket.create_server(("127.0.0.1", 0)) as server,
            net.create_connection(server.getsockname()) as near,
            tasks.nursery() as n,
        ):
            far = server.accept()[0]
            far.sendall(b"abc")
            n.start_soon(lambda: (tasks.sleep(0.01), reset(far)))
            data = near.recv(8, socket.MSG_WAITALL)
            with pytest.raises(ConnectionResetError):
                near.recv(8)
            return data

    assert run(main) == b"abc"


def test_waiting_for_all_gives_what_it_has_to_a_task_that_asyncio_cancels(run):
    def main():
        with socket_pair() as (near, far):
            far.sendall(b"abc")
            with pytest.raises(TimeoutError), tasks.async_with(asyncio.timeout(0.02)):
                got.append(near.recv(8, socket.MSG_WAITALL))
                near.recv(1)
            far.sendall(b"def")
            got.append(near.recv(100))

    got = []
    run(main)
    assert got == [b"abc", b"def"]


@linux
def test_a_datagram_socket_that_is_shut_down_ends_its_wait(run):
    def main():
        with net.Socket(type=socket.SOCK_DGRAM) as sock, tasks.nursery() as n:
            sock.bind(("127.0.0.1", 0))
            sock.connect(sock.getsockname())
            waiting = n.start_soon(sock.recv, 9)
            tasks.sleep(0.01)
            sock.shutdown(socket.SHUT_RD)
            return waiting.result(), os.get_blocking(sock.fileno())

    assert run(main) == (b"", False)


@linux
def test_a_send_to_a_full_unix_socket_does_not_spin(run, tmp_path):
    def main():
        kind, path = (socket.AF_UNIX, socket.SOCK_DGRAM), str(tmp_path / "s")
        with net.Socket(*kind) as full, net.Socket(*kind) as sender, tasks.nursery() as n:
            full.bind(path)
            sender.setblocking(False)
            with pytest.raises(BlockingIOError):
                while True:
                    sender.sendto(b"x", path)
            sender.setblocking(True)
            with mock.patch.object(socket.socket, "sendto", side_effect=send) as tries:
                sending = n.start_soon(sender.sendto, b"last", path)
                tasks.sleep(0.2)
                full.recv(1)
                return sending.result(), tries.call_count

    send = socket.socket.sendto
    sent, tries = run(main)
    assert sent == 4 and 2 < tries < 100


@unix_only("Unix sockets")
def test_a_reply_can_be_read_after_the_peer_has_cut_a_send_short(run):
    near, far = socket.socketpair()

    def refuse():
        far.sendall(b"too large")
        far.shutdown(socket.SHUT_RDWR)

    with far, net.Socket(fileno=near.detach()) as sock:
        sent, _ = run(lambda: tasks.gather(lambda: sock.send(bytes(10_000_000)), refuse))
        assert (0 < sent < 10_000_000, sock.recv(99)) == (True, b"too large")
