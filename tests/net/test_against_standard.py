"""Each script runs on a standard socket and on ours, and must see the same results and errors."""

import array
import contextlib
import io
import math
import os
import re
import socket
import ssl
import tempfile
import time
from functools import partial

import pytest

from stackful import net
from tests.net.peers import (
    WINE,
    beside,
    other_loop_as_stress,
    read_all,
    reset,
    sees_resets,
    tcp_pair,
)
from tests.support import on_thread

pytestmark = other_loop_as_stress
BIG = os.urandom(600_000)


def outcome(fn, *args, **kwargs):
    try:
        return fn(*args, **kwargs)
    except OSError as error:
        return type(error), error.errno, re.sub(r"_ssl\.c:\d+(: )?", "", str(error))
    except Exception as error:
        return type(error)


def soon(fn, *args):
    """Call `fn` on a thread, late enough for the caller to have to wait."""
    return beside(lambda: (time.sleep(0.002), fn(*args)))


def shrink(*socks):
    for sock in socks:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32768)


def receives(sock):
    buffer = array.array("H", [0] * 4)
    for name, *args in [
        ("recv", 9), ("recv", 9, 0), ("recv_into", buffer), ("recv_into", buffer, 3), ("read", 9),
        ("read", 9, buffer), ("recvfrom", 9), ("recvfrom_into", buffer), ("recvmsg", 9),
        ("recvmsg_into", [buffer]),
    ]:  # fmt: skip
        if hasattr(sock, name):
            yield lambda name=name, args=args: (outcome(getattr(sock, name), *args), bytes(buffer))


def sends(sock):
    for name, *args in [
        ("send", b"a"), ("send", b""), ("sendall", array.array("H", b"bc")), ("write", b"d"),
        ("sendmsg", iter([b"e", b"f"])), ("sendto", b"g", 0, ("127.0.0.1", 9)), ("sendall", b""),
        ("sendfile", io.BytesIO(b"hij"), 1, 1),
    ]:  # fmt: skip
        if hasattr(sock, name):  # a connected stream ignores the address of sendto
            yield outcome(getattr(sock, name), *args)


def waiting_for_data(near, far):
    for receive in receives(near):
        with soon(far.send, b"abc"):
            yield receive()


def sending(near, far):
    yield from sends(near)
    near.close()
    yield outcome(read_all, far.recv) if type(far) is socket.socket else far.recv(1)


def sending_more_than_fits(near, far):
    shrink(near)
    with tempfile.TemporaryFile() as file, far.makefile("rb") as reader:
        file.write(BIG), file.flush(), file.seek(5)
        got = []
        with soon(lambda: got.append(reader.read(3 * len(BIG) - 10))):
            yield near.sendall(BIG), near.sendall(memoryview(BIG).cast("I"))
            yield near.sendfile(file, 10), file.tell()
            yield near.sendfile(file, 0, 5), file.tell()
    yield got == [BIG + BIG + BIG[10:]]


def timing_out(near, far):
    near.settimeout(0.001)
    yield from (receive() for receive in receives(near))
    shrink(near)
    yield outcome(near.sendall, BIG * 8)
    with near.makefile("rb") as file:
        yield outcome(file.read), outcome(file.read)


def not_blocking(near, far):
    near.setblocking(False)
    yield from (receive() for receive in receives(near))
    shrink(near)
    yield outcome(near.sendall, BIG * 8)
    yield outcome(near.sendfile, io.BytesIO(b"x"))


def after_the_end(near, far):
    with soon(socket.socket.shutdown, far, socket.SHUT_WR):
        yield near.recv(9)
    yield from (receive() for receive in receives(near))


def after_a_reset(near, far):
    with soon(reset, far):
        yield outcome(near.recv, 9)
    yield outcome(near.recv, 9), outcome(near.sendall, b"x"), outcome(near.getpeername)


def after_closing(near, far):
    near.close(), near.close()
    yield from (receive() for receive in receives(near))
    yield from sends(near)
    yield outcome(near.settimeout, 1), outcome(near.accept), near.fileno(), near.detach()


def after_shutting_down(near, far):
    far.send(b"x"), near.recv(1)  # past TLS's own messages, which are random
    near.shutdown(socket.SHUT_RDWR)
    yield outcome(near.recv, 9), outcome(near.send, b"x")


def bad_arguments(near, far):
    far.send(b"x")
    for name, *args in [
        ("recv", -1), ("recv", "9"), ("recv", 0), ("recv_into", b"fixed"), ("send", "text"),
        ("recv_into", bytearray(1), -1), ("sendall", "text"), ("sendall", None), ("sendto", b"x"),
        ("send", memoryview(b"abcd")[::2]), ("sendfile", io.StringIO("x"), 0, 0), ("accept",),
        ("connect", "nowhere"), ("connect", ("127.0.0.1", 70_000)), ("makefile", "a"),
        ("recv", 1, "flag"), ("connect", far.getsockname()), ("connect_ex", ()),
    ]:  # fmt: skip
        yield name, outcome(getattr(near, name), *args)


def setting_time_outs(near, far):
    for value in (2, 0.5, 0, None, True, -1, math.nan, math.inf, 1e30, "1"):
        yield outcome(near.settimeout, value), near.gettimeout(), near.timeout, near.getblocking()
    for flag in (0, 1):
        yield near.setblocking(flag), near.gettimeout()


def files(near, far):
    with near.makefile("rw", encoding="utf-8") as file, soon(far.send, "é\nrest".encode()):
        near.close()
        yield file.readline(), file.write("ü"), file.flush(), far.recv(9), near.fileno() >= 0
    yield near.fileno()


def flags(near, far):
    if hasattr(socket, "MSG_DONTWAIT"):
        yield outcome(near.recv, 9, socket.MSG_DONTWAIT)
    with soon(far.send, b"ab"):
        yield outcome(near.recv, 9, socket.MSG_PEEK)


def waiting_for_all(near, far):
    yield from flags(near, far)  # which leaves two bytes unread
    with soon(far.send, b"cde"):
        yield outcome(near.recv, 4, socket.MSG_WAITALL)
    with soon(far.close):
        yield outcome(near.recv_into, bytearray(9), 0, socket.MSG_WAITALL)


def unwrapping(near, far):
    with soon(lambda: far.unwrap().send(b"clear")):
        yield near.unwrap() is near, near.recv(9), near.version()
    yield outcome(near.unwrap), outcome(near.read), outcome(near.write, b"x"), near.send(b"x")


def unwrapping_unanswered(near, far):
    near.settimeout(0.001)
    yield outcome(near.unwrap)


def a_strict_end(near, far):
    near.suppress_ragged_eofs = False
    with soon(socket.socket.shutdown, far, socket.SHUT_WR):
        yield outcome(near.recv, 9)


NO_WAIT_ALL = "Wine ignores MSG_WAITALL on a standard socket"
BOTH = [
    waiting_for_data, sending, sending_more_than_fits, timing_out, not_blocking, after_the_end,
    pytest.param(after_a_reset, marks=sees_resets), after_closing, after_shutting_down,
    bad_arguments, setting_time_outs, files, flags,
    pytest.param(waiting_for_all, marks=pytest.mark.skipif(WINE, reason=NO_WAIT_ALL)),
]  # fmt: skip


def compare(run, observe):
    # On a new thread, since a signal left pending by an earlier test cuts a MSG_WAITALL short.
    expected = on_thread(observe, socket.socket, ssl.SSLSocket)
    assert expected
    assert run(partial(observe, net.Socket, net.TLSSocket)) == expected
    assert observe(net.Socket, net.TLSSocket) == expected  # with no task, it blocks


@pytest.mark.parametrize("script", BOTH)
def test_a_socket_is_like_a_standard_one(run, script):
    def observe(kind, _):
        near, far = tcp_pair(kind)
        with near, far:
            return list(script(near, far))

    compare(run, observe)


@pytest.mark.parametrize("script", [*BOTH, unwrapping, unwrapping_unanswered, a_strict_end])
def test_a_tls_socket_is_like_a_standard_one(run, certified, script):
    def observe(kind, tls_kind):
        near, far = tcp_pair(kind)
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.sslsocket_class = tls_kind
        with server.wrap_socket(far, server_side=True, do_handshake_on_connect=False) as far:
            with beside(far.do_handshake):
                near = client.wrap_socket(near, server_hostname="127.0.0.1")
            with near:
                return list(script(near, far))

    server, client = certified
    compare(run, observe)


@pytest.mark.parametrize("timeout", [None, 0, 0.005])
def test_connecting_and_accepting_are_like_the_standard(run, timeout):
    def observe(kind, _):
        with contextlib.ExitStack() as stack:
            listener, first, second, third, refused = (stack.enter_context(kind()) for _ in "12345")
            for sock in (listener, second, third, refused):
                sock.settimeout(timeout)
            listener.bind(("localhost", 0))
            address = listener.getsockname()
            seen = [outcome(refused.connect, address), outcome(listener.accept)]
            listener.listen(0)
            seen += [outcome(listener.accept)] if timeout is not None else []
            seen += [first.connect_ex(address)]
            if timeout is not None:  # the backlog is full
                seen += [outcome(second.connect, address), third.connect_ex(address)]
            listener.settimeout(30)
            accepted, peer = listener.accept()
            with accepted:
                return [
                    *seen,
                    type(accepted) is kind,
                    accepted.timeout,
                    peer == first.getsockname(),
                ]

    compare(run, observe)


def test_tls_connecting_and_accepting_are_like_the_standard(run, certified):
    def observe(kind, tls_kind):
        def call(name, timeout=None):
            with client.wrap_socket(kind(), server_hostname=name) as sock:
                sock.settimeout(timeout)
                seen.append(outcome(lambda: (sock.connect(address), sock.recv(9))))

        def answer():
            with listener.accept()[0] as sock:
                return type(sock) is tls_kind, sock.send(b"hi")

        seen, answers = [], []
        server.sslsocket_class = client.sslsocket_class = tls_kind
        with server.wrap_socket(kind(), server_side=True) as listener:
            listener.bind(("127.0.0.1", 0))
            listener.listen()
            address = listener.getsockname()
            with soon(call, "127.0.0.1"):
                answers.append(answer())
            with soon(outcome, answer):
                call("other.invalid")
            call("127.0.0.1", 0.02)
        return seen + answers

    server, client = certified
    compare(run, observe)
