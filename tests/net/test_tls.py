import contextlib
import os
import socket
import ssl
from contextlib import suppress

import pytest

from stackful import net, tasks
from tests.net.peers import (
    CLOSED_TEXT,
    beside,
    cancelled_in_its_wait,
    read_all,
    reset,
    socket_pair,
    stream_pair,
    tls_pair,
)

BIG = os.urandom(2_000_000)


def test_a_cancelled_handshake_leaves_nothing_open(run, certified):
    def main():
        with socket_pair() as (near, far):
            with cancelled_in_its_wait():
                certified[1].wrap_socket(near, server_hostname="127.0.0.1")
            return read_all(far.recv)[:1]

    certified[1].sslsocket_class = net.TLSSocket
    assert run(main) == b"\x16"


def test_after_an_interrupted_send_only_the_same_data_may_follow(run, certified):
    def main():
        with tls_pair(certified) as (near, far), tasks.nursery() as n:
            sent = 0
            with cancelled_in_its_wait():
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

    assert CLOSED_TEXT in run(main)


@pytest.mark.parametrize("leave", [net.Stream.close, lambda stream: stream.socket.close()])
def test_a_stream_shows_the_peer_even_after_it_left_and_changes_no_context(run, certified, leave):
    def main():
        with stream_pair(certified) as (near, far):
            far.socket.do_handshake()
            address = far.socket.getsockname()
            leave(far)
            near.socket.suppress_ragged_eofs = True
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
            if not strict:
                stream.socket.suppress_ragged_eofs = True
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

    monkeypatch.setattr("stackful.net._tls_connection.TLS_HELLO", 0.01)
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


def pinning(base, verdict):
    class Pinning(base):
        def do_handshake(self, *args):
            super().do_handshake(*args)
            verdict(self.getpeercert(True))

    return Pinning


HOOKS = [
    ("sslsocket_class", ssl.SSLSocket),
    ("sslsocket_class", net.TLSSocket),
    ("sslobject_class", ssl.SSLObject),
]


@pytest.mark.parametrize(("hook", "base"), HOOKS)
@pytest.mark.parametrize("refusal", [ssl.SSLCertVerificationError, KeyError])
def test_a_contexts_own_check_of_the_server_refuses_it(run, certified, hook, base, refusal):
    def refuse(certificate):
        raise refusal("not the pinned certificate")

    def main():
        with net.listen(0, tls=certified[0]) as listener, tasks.nursery() as n:
            n.start_soon(net.serve, listener, lambda stream: stream.receive(), daemon=True)
            with pytest.raises(refusal, match="pinned"):
                net.connect("127.0.0.1", listener.port, tls=certified[1])

    setattr(certified[1], hook, pinning(base, refuse))
    run(main)


@pytest.mark.parametrize(("hook", "base"), HOOKS)
def test_each_sides_check_runs_once_and_sees_the_certificate(run, certified, hook, base):
    def main():
        with stream_pair(certified) as (near, far):
            near.send_all(b"hello")
            return far.receive(), near.socket.getpeercert(True)

    seen = [], []
    for context, log in zip(certified, seen, strict=True):
        setattr(context, hook, pinning(base, log.append))
    data, certificate = run(main)
    assert (data, *seen) == (b"hello", [None], [certificate])


@pytest.mark.parametrize("delay", [0, 0.02], ids=["failed before", "fails meanwhile"])
def test_waiting_for_a_streams_handshake_raises_its_failure(run, certified, delay):
    def main():
        with (
            net.listen(0, tls=certified[0]) as listener,
            socket.create_connection(("127.0.0.1", listener.port)) as peer,
            listener.accept() as stream,
            tasks.nursery() as n,
        ):
            n.start_soon(lambda: (tasks.sleep(delay), peer.sendall(b"GET / HTTP/1.0\r\n\r\n")))
            tasks.sleep(0.01)
            for use in stream.socket.do_handshake, stream.receive, stream.socket.do_handshake:
                with pytest.raises(ssl.SSLError, match="HTTP_REQUEST"):
                    use()

    run(main)


def test_a_reply_follows_the_closing_message_of_a_peer_that_still_reads(run, certified):
    def peer():
        plain = socket.create_connection(("127.0.0.1", listener.port))
        with certified[1].wrap_socket(plain, server_hostname="127.0.0.1") as sock:
            sock.sendall(b"hello")
            sock.setblocking(False)
            with pytest.raises(ssl.SSLWantReadError):
                sock.unwrap()
            sock.settimeout(30)
            with suppress(ssl.SSLZeroReturnError):
                while data := sock.recv(65536):
                    replies.append(data)

    def main():
        with listener.accept() as stream:
            request = read_all(stream.receive)
            tasks.sleep(0.02)
            stream.send_all(request.upper() + BIG)

    replies = []
    with net.listen(0, tls=certified[0]) as listener, beside(peer):
        run(main)
    assert b"".join(replies) == b"HELLO" + BIG


def test_a_cut_is_an_error_even_with_the_option_that_early_pythons_set(run, certified):
    def main():
        with stream_pair(certified) as (near, far):
            with contextlib.suppress(KeyError), far:
                far.send_all(b"the first half")
                raise KeyError
            with pytest.raises(ssl.SSLEOFError):
                near.makefile().read()

    certified[1].options |= (option := getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0))
    run(main)
    assert certified[1].options & option == option
