import contextlib
import inspect
import socket
import ssl
import threading

import pytest

from stackful import net, tasks
from tests.net.peers import WINE, unused_port
from tests.signalling import MACOS
from tests.support import WINDOWS, kinds


@pytest.fixture
def host(monkeypatch):
    """Give the name "test.invalid" some addresses, of which each answers, refuses or hangs."""

    def look_up(name, *args, flags=0, real=socket.getaddrinfo):
        if name != "test.invalid":
            return real(name, *args, flags=flags)
        if flags & socket.AI_NUMERICHOST:
            raise socket.gaierror
        return found

    def make(*behaviours):
        for behaviour in behaviours:
            sock = stack.enter_context(socket.socket())
            sock.bind(("127.0.0.1", 0))
            found.append((socket.AF_INET, socket.SOCK_STREAM, 6, "", sock.getsockname()))
            if behaviour == "answers":
                sock.listen(9)
            elif MACOS:  # which drops packets for a port that is only bound
                if behaviour == "refuses":
                    sock.close()
            elif behaviour == "hangs":  # a full backlog drops the next caller's packets
                sock.listen(0)
                stack.enter_context(socket.create_connection(sock.getsockname()))
        return [entry[4] for entry in found]

    found = []
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr("stackful.net._open.HEAD_START", 0.01)
    with contextlib.ExitStack() as stack:
        yield make


def test_an_address_that_hangs_or_refuses_gives_way_to_the_next(run, host):
    def main():
        with net.create_connection(("test.invalid", 1), 50) as sock:
            assert (type(sock), sock.gettimeout()) == (net.Socket, 50)
            with net.connect("test.invalid", 1) as stream:
                return {sock.getpeername(), stream.socket.getpeername()}

    addresses = host("hangs", "refuses", "answers")
    assert run(main) == {addresses[2]}


def test_the_families_take_turns(run, monkeypatch):
    def refuse(self, address):
        tried.append(address[1])
        raise ConnectionRefusedError

    tried = []
    found = [(socket.AF_INET6, 1, 6, "", ("::1", port, 0, 0)) for port in (1, 2, 3)]
    found.append((socket.AF_INET, 1, 6, "", ("127.0.0.1", 4)))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *args, **kwargs: found)
    monkeypatch.setattr(net.Socket, "connect", refuse)
    with pytest.raises(ConnectionRefusedError):
        run(lambda: net.create_connection(("test.invalid", 1)))
    assert tried == [1, 4, 2, 3]


@pytest.mark.parametrize("in_a_task", [True, False])
def test_it_raises_the_last_addresss_error_or_all(run, host, in_a_task):
    def main():
        with pytest.raises(refused):
            net.create_connection(("test.invalid", 1), 0.03)
        with pytest.raises(ExceptionGroup) as caught:
            net.create_connection(("test.invalid", 1), 0.03, all_errors=True)
        with pytest.raises(ValueError, match="range"):
            net.create_connection(("test.invalid", 1), -1, all_errors=True)
        return kinds(caught.value)

    # Windows tries again for two seconds before it reports a refusal.
    refused = TimeoutError if WINDOWS and not WINE else ConnectionRefusedError
    host("hangs", "refuses")
    assert (run(main) if in_a_task else main()) == [TimeoutError, refused]


def test_a_cancelled_race_leaves_nothing_open(run, host):
    def main():
        with tasks.move_on_after(0.04) as scope:
            net.create_connection(("test.invalid", 1))
        return scope.cancelled_caught

    host("hangs", "hangs")
    assert run(main)


def test_it_takes_the_standard_arguments(host):
    ours, theirs = map(inspect.signature, (net.create_connection, socket.create_connection))
    assert [(p.name, p.kind, p.default) for p in ours.parameters.values()] == [
        (p.name, p.kind, p.default) for p in theirs.parameters.values()
    ]
    [(ip, port)] = host("answers")
    source = "127.0.0.1", unused_port()
    with net.create_connection((ip, str(port)), source_address=source) as sock:
        assert (sock.getsockname(), sock.gettimeout()) == (source, None)


def test_look_ups_neither_block_the_loop_nor_queue_behind_to_thread(run, monkeypatch):
    def look_up(*args, flags=0, real=socket.getaddrinfo):
        threads.extend([threading.current_thread()] * (not flags))
        return real(*args, flags=flags)

    def main():
        with net.listen(0) as listener, net.Socket() as sock, tasks.nursery() as n:
            for _ in range(40):
                n.start_soon(tasks.to_thread, done.wait)
            tasks.checkpoint()
            try:
                net.connect("localhost", listener.port).close()
                sock.connect(("localhost", listener.port))
            finally:
                done.set()

    threads, done = [], threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    run(main)
    assert len(threads) == 2 and threading.current_thread() not in threads


def test_server_hostname_is_the_name_that_is_verified(run, certified):
    def main():
        with net.listen(0, tls=certified[0]) as listener, tasks.nursery() as n:
            n.start_soon(net.serve, listener, lambda stream: stream.send_all(b"hi"), daemon=True)
            port, tls = listener.port, certified[1]
            with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
                net.connect("127.0.0.1", port, tls=tls, server_hostname="other.invalid")
            with pytest.raises(ValueError, match="server_hostname"):
                net.connect("127.0.0.1", port, tls=tls, server_hostname="")
            with pytest.raises(ValueError, match="pass tls"):
                net.connect("127.0.0.1", port, server_hostname="127.0.0.1")
            with net.connect("localhost", port, tls=tls, server_hostname="127.0.0.1") as stream:
                return stream.receive()

    assert run(main) == b"hi"
