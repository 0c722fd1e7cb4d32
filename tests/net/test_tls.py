import os
import socket
import ssl

import pytest

from stackful import net, tasks
from tests.net.peers import beside, read_all, reset, socket_pair, stream_pair, tls_pair

BIG = os.urandom(2_000_000)


def test_a_cancelled_handshake_leaves_nothing_open(run, certified):
    def main():
        with socket_pair() as (near, far):
            with tasks.move_on_after(0.05):
                certified[1].wrap_socket(near, server_hostname="127.0.0.1")
            return read_all(far.recv)[:1]

    certified[1].sslsocket_class = net.TLSSocket
    assert run(main) == b"\x16"


def test_after_an_interrupted_send_only_the_same_data_may_follow(run, certified):
    def main():
        with tls_pair(certified) as (near, far), tasks.nursery() as n:
            sent = 0
            with tasks.move_on_after(0.05):
                while True:
                    sent += near.send(BIG[sent:])
            with pytest.raises(ssl.SSLError, match="same data again"):
                near.send(bytes(len(BIG)))
            n.start_soon(near.sendall, BIG[sent:])
            with far.makefile("rb") as file:
                return file.read(len(BIG))

    assert run(main) == BIG


def test_a_task_is_woken_when_another_has_taken_its_data_off_the_descriptor(run, certified):
    def main():
        with tls_pair(certified) as (near, far), tasks.nursery() as n:
            waiting = n.start_soon(near.recv, 9)
            tasks.sleep(0.005)
            far.send(b"ab")
            return near.recv(1), waiting.result()

    assert run(main) == (b"a", b"b")


def test_closing_wakes_a_reader(run, certified):
    def main():
        with tls_pair(certified) as (near, _), tasks.supervisor() as s:
            waiting = s.start_soon(near.recv, 9)
            tasks.checkpoint()
            near.close()
            return str(waiting.exception())

    assert "Bad file" in run(main)


@pytest.mark.parametrize("leave", [net.Stream.close, lambda stream: stream.socket.close()])
def test_a_stream_shows_the_peer_even_after_it_left_and_changes_no_context(run, certified, leave):
    def main():
        with stream_pair(certified) as (near, far):
            far.socket.do_handshake()
            address = far.socket.getsockname()
            leave(far)
            assert (near.receive(), near.socket.getpeername()) == (b"", address)
            return type(near.socket), near.socket.getpeercert()["subjectAltName"]

    before = [(dict(vars(each)), each.options, each.sslsocket_class) for each in certified]
    assert run(main) == (net.TLSSocket, (("IP Address", "127.0.0.1"),))
    assert [(vars(each), each.options, each.sslsocket_class) for each in certified] == before


@pytest.mark.parametrize(
    ("leave", "strict", "outcome"),
    [
        (ssl.SSLSocket.close, False, b""),
        (ssl.SSLSocket.close, True, ssl.SSLEOFError),
        (lambda sock: sock.unwrap().close(), True, b""),
        (reset, False, ConnectionResetError),
    ],
)
def test_what_each_kind_of_end_gives(run, certified, leave, strict, outcome):
    def peer():
        with certified[0].wrap_socket(listener.accept()[0], server_side=True) as sock:
            sock.sendall(b"data")
            sock.recv(1)
            leave(sock)

    def main():
        with net.connect(*listener.getsockname(), tls=certified[1]) as stream:
            stream.socket.suppress_ragged_eofs = not strict
            ends = [stream.receive()]
            stream.send_all(b"!")
            for _ in range(2):
                try:
                    ends.append(stream.receive())
                except OSError as error:
                    ends.append(type(error))
            return ends

    with socket.create_server(("127.0.0.1", 0)) as listener, beside(peer):
        assert run(main) == [b"data", outcome, outcome]


def test_a_stalled_handshake_is_given_up(run, certified, monkeypatch):
    def main():
        with net.listen(0) as silent, pytest.raises(ConnectionAbortedError, match="handshake"):
            net.connect("127.0.0.1", silent.port, tls=certified[1])

    monkeypatch.setattr("stackful.net._connection.TLS_HELLO", 0.01)
    run(main)


def test_a_stream_goes_on_in_order_after_a_cancelled_send(run, certified):
    def main():
        with stream_pair(certified) as (near, far), tasks.nursery() as n:
            near.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
            with tasks.move_on_after(0.1) as scope:
                near.send_all(BIG * 8)
            n.start_soon(lambda: (near.send_all(b"next"), near.close()))
            return scope.cancelled_caught, read_all(far.receive)

    cancelled, data = run(main)
    assert cancelled and data == (BIG * 8)[: len(data) - 4] + b"next"


def test_a_close_over_unread_data_still_delivers_what_was_sent(run, contexts):
    def main():
        with stream_pair(contexts) as (near, far), tasks.nursery() as n:
            far.send_all(BIG[:400_000])
            near.send_all(BIG[:400_000])
            n.start_soon(near.close)
            tasks.sleep(0.01)
            return read_all(far.receive)

    assert run(main) == BIG[:400_000]
