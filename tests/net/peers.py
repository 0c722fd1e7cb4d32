"""Connected sockets, and standard-library peers on threads."""

import contextlib
import ctypes
import errno
import os
import socket
import struct
import threading

import pytest

from stackful import net, tasks
from stackful.net._selector import selector
from tests.signalling import WINE
from tests.support import WINDOWS, other_loop

OTHER = "selector" if WINDOWS else "uvloop"  # the kind of loop that `other_loop` makes
CLOSED = errno.ENOTSOCK if WINDOWS else errno.EBADF  # what a call on a closed socket gives
CLOSED_TEXT = f"WinError {CLOSED}" if WINDOWS else "Bad file"

sees_resets = pytest.mark.skipif(
    WINE, reason="Wine hides a reset from a socket that does not block, even a standard one"
)
# For a file whose tests take too long to run on both loops every time.
other_loop_as_stress = pytest.mark.parametrize(
    "run",
    [None, pytest.param(other_loop, marks=pytest.mark.stress)],
    ids=["asyncio", OTHER],
    indirect=True,
)


def open_descriptors():
    """The process's descriptors; on Windows, its sockets other than the selector thread's own."""
    if not WINDOWS:
        return set(map(int, os.listdir("/dev/fd")))

    def is_socket(handle):
        option = socket.SOL_SOCKET, socket.SO_TYPE, ctypes.byref(value), ctypes.byref(size)
        return ctypes.windll.ws2_32.getsockopt(ctypes.c_size_t(handle), *option) == 0

    value, size = ctypes.c_int(), ctypes.c_int(4)
    with selector._lock:  # Windows has no list of handles, but gives out small multiples of 4
        return set(filter(is_socket, range(4, 4096, 4))) - {s.fileno() for s in selector._bell}


def unused_port():
    """A port of loopback on which nothing listens."""
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


def tcp_pair(kind=net.Socket):
    """A connected socket of the given class, and its peer, which is a standard one."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        near = socket.create_connection(listener.getsockname())
        far = listener.accept()[0]
    return kind(fileno=near.detach()), far


@contextlib.contextmanager
def socket_pair():
    """Two of our sockets."""
    near, far = socket.socketpair()
    for sock in (near, far) if WINDOWS else ():  # TCP, made as small and prompt as a Unix socket
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    with net.Socket(fileno=near.detach()) as near, net.Socket(fileno=far.detach()) as far:
        yield near, far


@contextlib.contextmanager
def cancelled_in_its_wait():
    """Cancel the block a moment after it begins to wait. A deadline could pass before that."""
    with tasks.nursery() as n:
        n.start_soon(lambda: (tasks.sleep(0.05), n.cancel()))
        yield


@contextlib.contextmanager
def tls_pair(contexts, **options):
    """Two of our TLS sockets."""
    server, client = contexts
    server.sslsocket_class = client.sslsocket_class = net.TLSSocket
    with socket_pair() as (near, far):
        near, far = tasks.gather(
            lambda: client.wrap_socket(near, server_hostname="127.0.0.1", **options),
            lambda: server.wrap_socket(far, server_side=True, **options),
        )
    with near, far:
        yield near, far


@contextlib.contextmanager
def stream_pair(contexts=(None, None)):
    with net.listen(0, tls=contexts[0]) as listener:
        near, far = tasks.gather(
            lambda: net.connect("127.0.0.1", listener.port, tls=contexts[1]), listener.accept
        )
    with far, near:
        yield near, far


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def read_all(receive):
    return b"".join(iter(lambda: receive(65536), b""))


@contextlib.contextmanager
def beside(fn, *args):
    """Run `fn` on a thread during the block. An error there fails the test."""
    thread = threading.Thread(target=fn, args=args, daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join(30)
    assert not thread.is_alive()
