import contextlib
import errno
import os
import socket
import ssl
import stat
import struct
import time
from functools import partial

import pytest

from stackful import CoroutineError, net, tasks
from tests.net.peers import WINE, open_descriptors, reset
from tests.support import WINDOWS, kinds, unix_only


def open_sockets():
    if WINDOWS:
        return len(open_descriptors())
    count = 0
    for fd in open_descriptors():
        with contextlib.suppress(OSError):  # the listing's own descriptor has closed
            count += stat.S_ISSOCK(os.fstat(fd).st_mode)
    return count


def echo(stream):
    while data := stream.receive():
        stream.send_all(data)


@contextlib.contextmanager
def serving(handler=echo, tls=None, **options):
    with net.listen(0, tls=tls) as listener, tasks.nursery() as n:
        n.start_soon(lambda: net.serve(listener, handler, **options), daemon=True)
        yield "127.0.0.1", listener.port


def ask(address, tls=None):
    with net.connect(*address, tls=tls) as stream:
        stream.send_all(b"ping")
        return stream.receive()


@contextlib.contextmanager
def descriptor_limit(count):
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.parametrize("count", [1000, pytest.param(2000, marks=pytest.mark.stress)])
def test_it_holds_many_clients_at_once(run, count, request):
    if "selector" in request.node.callspec.id:
        pytest.skip("on Windows, asyncio's selector loop takes no more than 512 sockets")

    def client(address, i):
        backlog.acquire()
        with net.connect(*address) as stream:
            stream.send_all(b"%d" % i)
            answers.append(int(stream.receive()))
            backlog.release()
            if len(answers) == count:
                everyone.set()
            everyone.wait()

    def main():
        with serving() as address, tasks.nursery() as n:
            for i in range(count):
                n.start_soon(client, address, i)

    answers, everyone = [], tasks.Event()
    backlog = tasks.Semaphore(min(count, socket.SOMAXCONN))  # macOS may reset any more
    with contextlib.nullcontext() if WINDOWS else descriptor_limit(4 * count):
        run(main)
    assert sorted(answers) == list(range(count))


@pytest.mark.parametrize("handler", [echo, lambda stream: tasks.gather(lambda: echo(stream))])
def test_resets_and_failed_handshakes_do_not_stop_it(run, contexts, handler):
    def main():
        with serving(handler, contexts[0]) as address:
            for pause in (0, 0, 0.01, 0.01):
                with socket.create_connection(address) as rude:
                    rude.sendall(b"not a handshake" * 10)
                    tasks.sleep(pause)
                    rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            with socket.create_connection(address):  # a silent peer delays nobody
                return ask(address, contexts[1])

    assert run(main) == b"ping"


@pytest.mark.parametrize("turns", [0, 1, 2, 3, 50])
def test_cancelling_it_leaves_no_descriptor_open(run, contexts, turns):
    def main():
        before = open_sockets()
        with contextlib.ExitStack() as peers, serving(tls=contexts[0]) as address:
            for _ in range(5):
                peers.enter_context(socket.create_connection(address))
            for _ in range(turns):
                tasks.sleep(0.0001)
        return open_sockets() - before

    assert run(main) == 0


@pytest.mark.skipif(WINE, reason="Wine's accept fails for such a peer, even the standard one")
def test_a_handler_may_ask_about_a_peer_that_has_reset(run):
    def main():
        with serving(lambda stream: peers.send(stream.socket.getpeername())) as address:
            rude = socket.create_connection(address)
            expected = rude.getsockname()
            reset(rude)
            assert peers.receive() == expected

    peers = tasks.Channel()
    run(main)


def test_resets_from_another_thread_at_any_moment_do_not_stop_it(run, contexts):
    def storm(address):
        for number in range(150):
            rude = socket.create_connection(address)
            time.sleep(number % 10 * 0.00002)
            reset(rude)

    def main():
        with serving(tls=contexts[0]) as address:
            tasks.to_thread(storm, address)
            return ask(address, contexts[1])

    assert run(main) == b"ping"


def broken(stream):
    stream.receive()
    raise ConnectionResetError("the handler's own, from some other connection")


def test_another_error_stops_it_unless_on_error_takes_it(run):
    def main():
        with serving(broken, on_error=seen.append) as address:
            assert [ask(address), ask(address)] == [b"", b""]
        with serving(broken) as address:
            ask(address)
            tasks.sleep(30)

    seen = []
    with pytest.raises(ExceptionGroup) as caught:
        run(main)
    assert (len(seen), kinds(caught.value)) == (2, [[ConnectionResetError]])


@unix_only("limit on descriptors to lower")
def test_it_waits_out_a_shortage_of_descriptors(run):
    def main():
        with serving() as address, socket.create_connection(address) as peer:
            with descriptor_limit(0):
                tasks.sleep(0.02)
            peer.sendall(b"served")
            return tasks.to_thread(peer.recv, 100)

    assert run(main) == b"served"


def test_closing_a_listener_wakes_those_who_accept(run):
    def main():
        with tasks.supervisor() as s:
            with net.listen(0, host="localhost") as listener:
                waiting = [s.start_soon(listener.accept) for _ in range(2)]
                tasks.checkpoint()
            return [type(task.exception()) for task in waiting], "closed" in repr(listener)

    assert run(main) == ([CoroutineError] * 2, True)


def test_bad_options_are_refused():
    with pytest.raises(TypeError, match="certificate"):
        net.listen(0, tls=True)
    with pytest.raises(ValueError, match="65535"):
        net.listen(70_000)


def test_a_handlers_own_group_of_errors_goes_to_on_error(run):
    def main():
        errors = tasks.Channel(1)
        with net.listen(0) as listener, tasks.nursery() as n:
            serve = partial(net.serve, on_error=errors.send)
            n.start_soon(serve, listener, lambda _: tasks.gather(lambda: 1 / 0), daemon=True)
            with net.connect("127.0.0.1", listener.port):
                return errors.receive()

    assert kinds(run(main)) == [ZeroDivisionError]


def has_ipv6():
    with contextlib.suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


@pytest.mark.skipif(not has_ipv6(), reason="needs IPv6 on loopback")
def test_every_interface_means_both_families_and_each_peer_keeps_its_own_address(run):
    def main():
        with net.listen(0, host="") as listener, tasks.nursery() as n:
            n.start_soon(net.serve, listener, say_who, daemon=True)
            for host in ["127.0.0.1", "::1"] * 2:
                with net.connect(host, listener.port) as stream:
                    assert stream.receive() == host.encode()

    def say_who(stream):
        stream.send_all(stream.socket.getpeername()[0].encode())

    run(main)


def test_closing_a_listener_of_several_addresses_ends_an_accept(run):
    def main():
        with net.listen(0, host="") as listener, tasks.supervisor() as s:
            accepting = s.start_soon(listener.accept)
            for _ in range(3):
                tasks.checkpoint()
            listener.close()
            return accepting.exception()

    assert "is closed" in str(run(main))


@pytest.mark.parametrize("number", [errno.EAFNOSUPPORT, errno.EADDRINUSE])
def test_a_family_that_is_off_is_left_out_and_a_port_that_it_lacks_is_changed(monkeypatch, number):
    def create_server(address, **options):
        calls.append(address)
        if len(calls) == 2:
            raise OSError(number, os.strerror(number))
        return real(("127.0.0.1", 0))

    calls, real = [], socket.create_server
    found = [(socket.AF_INET, ("127.0.0.1", 0)), (socket.AF_INET6, ("::1", 0, 0, 0))]
    monkeypatch.setattr("stackful.net._server.resolve", lambda host, port: found)
    monkeypatch.setattr(socket, "create_server", create_server)
    net.listen(0, host="").close()
    assert len(calls) == (4 if number == errno.EADDRINUSE else 2)


def test_a_clients_context_is_refused_with_a_remedy_that_works(authority):
    with pytest.raises(ValueError, match="CLIENT_AUTH"):
        net.listen(0, tls=ssl.create_default_context())
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    net.listen(0, tls=context).close()


@pytest.mark.parametrize("name", ["EOPNOTSUPP", "ENONET", "EPROTO", "ECONNABORTED"])
def test_accept_goes_on_after_an_error_of_the_connection_in_the_backlog(run, monkeypatch, name):
    def fails_once(sock):
        monkeypatch.undo()
        raise OSError(getattr(errno, name), name)

    def main():
        with net.listen(0) as listener, net.connect("127.0.0.1", listener.port) as near:
            monkeypatch.setattr(net.Socket, "_try_accept", fails_once)
            with listener.accept() as far:
                return far.socket.getpeername() == near.socket.getsockname()

    if not hasattr(errno, name):
        pytest.skip(f"this system has no {name}")
    assert run(main)


def test_a_client_that_cuts_its_tls_connection_does_not_stop_the_server(run, certified):
    def read_whole(stream):
        try:
            stream.makefile().read()
        except OSError as error:
            ends.send(type(error))
            raise

    def main():
        with net.listen(0, tls=certified[0]) as listener, tasks.nursery() as n:
            n.start_soon(net.serve, listener, read_whole, daemon=True)
            for _ in range(2):
                stream = net.connect("127.0.0.1", listener.port, tls=certified[1])
                stream.send_all(b"half")
                stream.socket.shutdown(socket.SHUT_WR)
                assert ends.receive() is ssl.SSLEOFError
                stream.close()

    ends = tasks.Channel()
    run(main)


def test_accept_passes_over_a_connection_that_comes_with_no_address(run, monkeypatch):
    """macOS gives such a one if the peer has reset it in the backlog."""

    def no_address(sock):
        monkeypatch.undo()
        return sock._try_accept()[0], None

    def main():
        with net.listen(0) as listener:
            address = "127.0.0.1", listener.port
            with net.connect(*address), net.connect(*address) as second:
                monkeypatch.setattr(net.Socket, "_try_accept", no_address)
                with listener.accept() as far:
                    return far.socket.getpeername() == second.socket.getsockname()

    assert run(main)
