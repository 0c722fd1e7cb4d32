import contextlib
import gc
import pickle
import random
import socket
import ssl
import threading
import tracemalloc
import warnings
from functools import partial

import pytest

from stackful import CoroutineError, net, no_yield, tasks
from stackful.net._connection import HIGH_WATER
from stackful.testing import VirtualClock
from tests.net.peers import CLOSED_TEXT, read_all, reset, sees_resets, stream_pair, unused_port
from tests.net.peers import stream_pair as pair


def test_large_data_arrives_whole_and_then_the_end(run, contexts):
    data = random.Random(0).randbytes(5_000_000)

    def main():
        with pair(contexts) as (near, far), tasks.nursery() as n:
            n.start_soon(lambda: (near.send_all(bytearray(data)), near.send_all(b""), near.close()))
            tasks.sleep(0.05)
            pieces = list(iter(lambda: far.receive(10_000), b""))
            assert (far.receive(), max(map(len, pieces))) == (b"", 10_000)
        return b"".join(pieces)

    assert run(main) == data


def test_sends_from_several_tasks_do_not_mix(run):
    def main():
        with pair() as (near, far), tasks.nursery() as n:
            for letter in b"ab":
                n.start_soon(near.send_all, bytes([letter]) * 8_000_000)
            return far.makefile().read(16_000_000)

    assert run(main) == b"a" * 8_000_000 + b"b" * 8_000_000


def test_a_peer_that_never_reads_makes_send_all_wait_with_memory_bounded(run, contexts):
    def main():
        with contextlib.suppress(TimeoutError), pair(contexts) as (near, _), tasks.fail_after(0.5):
            for _ in range(1000):
                near.send_all(block)
            pytest.fail("a gigabyte left with nobody reading")
        return tracemalloc.get_traced_memory()[1]

    block = bytes(1_000_000)
    tracemalloc.start()
    try:
        assert run(main) < 8_000_000
    finally:
        tracemalloc.stop()


def test_a_cancelled_receive_loses_nothing(run):
    def main():
        with pair() as (near, far):
            with tasks.move_on_after(0.01):
                far.receive()
            near.send_all(b"data")
            tasks.sleep(0.02)
            with tasks.move_on_after(0):
                far.receive()
            return far.receive()

    assert run(main) == b"data"


def test_it_can_answer_a_peer_that_has_stopped_sending(run):
    def main():
        with net.listen(0) as listener, socket.create_connection(("127.0.0.1", listener.port)) as s:
            s.sendall(b"question")
            s.shutdown(socket.SHUT_WR)
            with listener.accept() as stream:
                stream.send_all(stream.makefile().read().upper())
            return s.recv(100)

    assert run(main) == b"QUESTION"


def test_sending_to_a_peer_that_has_gone_raises(run, contexts):
    def main():
        with pair(contexts) as (near, far), pytest.raises(ConnectionError):
            far.close()
            while True:
                near.send_all(b"x")

    run(main)


def test_blocking_parsers_run_over_makefile_beside_other_tasks(run):
    def trickle(stream, data):
        for at in range(0, len(data), 7):
            stream.send_all(data[at : at + 7])
            tasks.sleep(0.001)

    def main():
        with pair() as (near, far), tasks.nursery() as n, far.makefile("rwb") as file:
            n.start_soon(trickle, near, pickle.dumps(value) + b"a line\n")
            got = pickle.load(file), file.readline()
            with far.makefile("w", encoding="utf-8") as text:
                text.write("é\n")
            return *got, near.makefile("r", encoding="utf-8").readline()

    value = {"numbers": list(range(30))}
    assert run(main) == (value, b"a line\n", "é\n")


def test_tls_true_verifies_the_certificate_and_the_host_name(
    run, certified, authority, monkeypatch, tmp_path
):
    def main():
        with net.listen(0, tls=certified[0]) as listener, tasks.nursery() as n:
            n.start_soon(net.serve, listener, lambda stream: stream.send_all(b"hi"), daemon=True)
            with pytest.raises(ssl.SSLCertVerificationError, match="issuer"):
                net.connect("127.0.0.1", listener.port, tls=True)
            monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
            with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
                net.connect("localhost", listener.port, tls=True)
            with net.connect("127.0.0.1", listener.port, tls=True) as stream:
                return stream.receive()

    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    assert run(main) == b"hi"


def test_a_refused_or_cancelled_connect_leaves_nothing_open(run, certified):
    def main():
        with socket.socket() as unheard, pytest.raises(ConnectionRefusedError):
            unheard.bind(("127.0.0.1", 0))
            net.connect(*unheard.getsockname())
        with net.listen(0) as silent, tasks.move_on_after(0.1) as scope:
            net.connect("127.0.0.1", silent.port, tls=certified[1])
        return scope.cancelled_caught

    assert run(main)


def test_misuse_is_refused(run):
    def main():
        with pair() as (near, far), tasks.supervisor() as s:
            assert "127.0.0.1" in repr(near)
            for misuse, kind in [
                (lambda: near.send_all("text"), TypeError),
                (lambda: near.receive(0), ValueError),
                (lambda: near.makefile("a"), ValueError),
                (lambda: net.connect("127.0.0.1", 0, tls="yes"), TypeError),
                (lambda: tasks.to_thread(tasks.run, near.receive), CoroutineError),
                (lambda: tasks.to_thread(near.close), CoroutineError),
            ]:
                with pytest.raises(kind):
                    misuse()
            waiting = s.start_soon(far.receive)
            tasks.checkpoint()
            far.close()
            assert "closed" in str(waiting.exception())
            with pytest.raises(CoroutineError, match="closed"):
                far.send_all(b"late")

    run(main)


def test_the_loops_end_closes_a_stream_that_was_left_open(run):
    with net.listen(0) as listener:
        stream = run(lambda: net.connect("127.0.0.1", listener.port))
    stream.close()
    assert repr(stream) == "<Stream closed>"


def test_a_virtual_clock_does_not_jump_over_a_wait_for_the_network():
    def main():
        with pair() as (near, far), tasks.fail_after(3600):
            near.send_all(b"in time")
            return far.receive()

    assert tasks.run(main, clock=VirtualClock()) == b"in time"


def test_a_file_refuses_to_go_on_after_a_cancelled_call(run):
    def main():
        with pair() as (near, far), far.makefile() as file:
            near.send_all(b"half a ")
            with tasks.move_on_after(0.02):
                file.readline()
            near.send_all(b"line\n")
            with pytest.raises(OSError, match="cancelled in mid-call"):
                file.readline()

    run(main)


def test_a_tls_close_that_the_peer_never_answers_is_an_error(run, certified, monkeypatch):
    def main():
        with net.listen(0, tls=certified[0]) as listener, tasks.nursery() as n:
            raw = socket.create_connection(("127.0.0.1", listener.port))
            wrap = partial(certified[1].wrap_socket, raw, server_hostname="127.0.0.1")
            peer, stream = n.start_soon(tasks.to_thread, wrap), listener.accept()
            stream.send_all(b"never read")
            with peer.result(), pytest.raises(TimeoutError):
                stream.close()

    monkeypatch.setattr("stackful.net._tls_connection.TLS_GOODBYE", 0.05)
    run(main)


@pytest.mark.parametrize("unread", [0, 1000])
def test_a_stream_that_had_paused_answers_a_tls_close_once_it_has_room(run, certified, unread):
    def main():
        with pair(certified) as (near, far):
            near.send_all(bytes(HIGH_WATER))
            while far._connection.watch is not None or not far._connection.buffered:
                tasks.sleep(0.001)
            left = HIGH_WATER - unread
            while left:
                left -= len(far.receive(left))
            near.close()
            return read_all(far.receive)

    assert run(main) == bytes(unread)


def test_a_time_out_cuts_a_slow_name_lookup_short(run, monkeypatch):
    def lookup(*args, flags=0, **kwargs):
        if not flags:
            answer.wait()
        raise socket.gaierror

    def main():
        with tasks.move_on_after(0.01) as scope:
            net.connect("localhost", 1)
        return scope.cancelled_caught

    answer = threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", lookup)
    assert run(main)
    answer.set()


def test_a_close_that_may_not_wait_still_delivers_what_was_sent(run):
    def main():
        with net.listen(0) as listener:
            near = net.connect("127.0.0.1", listener.port)
            with listener.accept() as far:
                near.send_all(b"last words")
                with no_yield():
                    near.close()
                return far.makefile().read()

    assert run(main) == b"last words"


def test_connect_tries_the_next_address_when_one_refuses(run, monkeypatch):
    def main():
        with net.listen(0) as listener:
            found = [(0, 0, 0, "", ("127.0.0.1", port)) for port in (unused_port(), listener.port)]
            monkeypatch.setattr("stackful.net._open.resolve", lambda host, port: found)
            with net.connect("two.invalid", listener.port) as near, listener.accept() as far:
                near.send_all(b"x")
                return far.receive()

    assert run(main) == b"x"


def test_send_eof_comes_after_the_sends_before_it_and_leaves_the_other_way_open(run):
    def main():
        with pair() as (near, far), tasks.nursery() as n:
            n.start_soon(near.send_all, bytes(8_000_000))
            n.start_soon(near.send_eof)
            far.send_all(b"%d" % len(far.makefile().read()))
            near.send_eof()
            with pytest.raises(CoroutineError, match="after send_eof"):
                near.send_all(b"more")
            return near.receive()

    assert run(main) == b"8000000"


def test_send_eof_is_refused_under_tls(run, certified):
    def main():
        with pair(certified) as (near, far):
            with pytest.raises(CoroutineError, match="half closed"):
                near.send_eof()
            near.send_all(b"still open")
            return far.receive()

    assert run(main) == b"still open"


@pytest.mark.parametrize(
    "use",
    [pytest.param(net.Stream.send_eof, marks=sees_resets), lambda stream: stream.send_all(b"x")],
)
def test_a_reset_that_a_send_met_first_is_no_clean_end(run, use):
    def main():
        with net.listen(0) as listener:
            peer = socket.create_connection(("127.0.0.1", listener.port))
            with listener.accept() as stream:
                address = peer.getsockname()
                reset(peer)
                net.wait_readable(stream.socket)
                for call in (use, net.Stream.receive, net.Stream.receive):
                    with pytest.raises(ConnectionResetError):
                        call(stream)
                assert stream.socket.getpeername() == address

    run(main)


def test_closing_wakes_a_send_that_waits_for_room(run, contexts):
    def main():
        with pair(contexts) as (near, far), tasks.supervisor() as s:
            sending = s.start_soon(near.send_all, bytes(30_000_000))
            tasks.sleep(0.01)
            s.start_soon(near.close)
            assert "closed" in str(sending.exception())
            return set(far.makefile().read())

    assert run(main) == {0}


def test_closing_its_socket_ends_a_receive(run, contexts):
    def main():
        with pair(contexts) as (near, _), tasks.supervisor() as s:
            waiting = s.start_soon(near.receive)
            tasks.checkpoint()
            near.socket.close()
            return str(waiting.exception())

    assert CLOSED_TEXT in run(main)


@pytest.mark.parametrize("how", ["at once", "in a cycle", "on a thread"])
def test_one_that_is_dropped_frees_its_descriptor_with_a_warning(run, contexts, how, monkeypatch):
    def main():
        with net.listen(0, tls=contexts[0]) as listener:
            *held, far = tasks.gather(
                lambda: net.connect("127.0.0.1", listener.port, tls=contexts[1]), listener.accept
            )
        sock = held[0].socket
        with far:
            far.send_all(b"!")  # so that both ends have finished the handshake
            assert held[0].receive() == b"!"
            if how == "in a cycle":
                held.append(held)
                del held
                gc.collect()
            else:
                tasks.to_thread(held.clear) if how == "on a thread" else held.clear()
            with pytest.raises(ssl.SSLEOFError) if contexts[0] else contextlib.nullcontext():
                assert far.receive() == b""
        return sock.fileno()

    # Without the GIL `pytest.warns` sees only its own context, and a drop may be finished in any.
    warned = []
    monkeypatch.setattr(warnings, "warn", lambda text, kind, **_: warned.append((text[:19], kind)))
    assert run(main) == -1
    assert warned == [("unclosed <Stream to", ResourceWarning)]


def test_a_time_out_on_its_socket_is_refused_with_a_remedy_that_works(run, contexts):
    def main():
        with stream_pair(contexts) as (near, _):
            with pytest.raises(CoroutineError, match="fail_after"):
                near.socket.settimeout(0.01)
            near.socket.settimeout(None)
            with pytest.raises(TimeoutError), tasks.fail_after(0.01):
                near.receive()

    run(main)
