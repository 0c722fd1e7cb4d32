"""Connected sockets, and standard-library peers on threads."""

import contextlib
import socket
import struct
import threading

import pytest
import uvloop

from stackful import net, tasks

# For a file whose tests take too long to run on both loops every time.
uvloop_as_stress = pytest.mark.parametrize(
    "run",
    [None, pytest.param(uvloop.new_event_loop, marks=pytest.mark.stress)],
    ids=["asyncio", "uvloop"],
    indirect=True,
)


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
    with net.Socket(fileno=near.detach()) as near, net.Socket(fileno=far.detach()) as far:
        yield near, far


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
