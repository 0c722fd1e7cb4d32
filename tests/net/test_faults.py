"""Seeded faults, against standard-library peers: every byte arrives in order, or a call raises."""

import contextlib
import random
import socket
import time
from types import SimpleNamespace

import pytest

from stackful import net, tasks
from tests.net.peers import WINE, beside, other_loop_as_stress, reset
from tests.signalling import MACOS

pytestmark = other_loop_as_stress
DATA = random.Random(0).randbytes(1_500_000)
SEEDS = [range(4), pytest.param(range(4, 28), marks=pytest.mark.stress)]


def size(rng, most=1_500_000):
    return int(most ** rng.random() ** 0.4)


def dawdle(rng, sleep):
    if rng.random() < 0.1:
        sleep(rng.choice([0, 0.001, 0.001, 0.01]))


def impatience(rng):
    return tasks.move_on_after(rng.choice([0, 0.0001, 0.001, 0.005, 30]))


@contextlib.contextmanager
def connection(face, contexts, peer):
    """Our end, as a `Stream` or as a socket, of a connection that `peer` serves on a thread."""

    def serve():
        sock = listener.accept()[0]
        sock.settimeout(30)
        with server.wrap_socket(sock, server_side=True) if server else sock as sock:
            sock.recv(1)
            peer(sock)

    server, client = contexts
    if server and face == "socket":
        server.num_tickets = 0  # left unread, they would turn a bare close into a reset
    with socket.create_server(("127.0.0.1", 0)) as listener, beside(serve):
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 100_000)
        if face == "stream":
            end = net.connect(*listener.getsockname(), tls=client)
            sock, receive, send_all = end.socket, end.receive, end.send_all
        else:
            end = net.create_connection(listener.getsockname())
            if client:
                client.sslsocket_class = net.TLSSocket
                end = client.wrap_socket(
                    end, server_hostname="127.0.0.1", suppress_ragged_eofs=False
                )
            sock, receive, send_all = end, end.recv, end.sendall
        with end:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 50_000)
            send_all(b"!")
            yield SimpleNamespace(receive=receive, send_all=send_all, close=end.close)


def download(seed, face, contexts):
    rng, theirs = random.Random(seed), random.Random(-seed)
    data, ending = DATA[: size(rng)], ["close", "reset", "half-close", "cut"][seed % 4]

    def peer(sock):
        at = 0
        while at < (len(data) // 2 if ending == "reset" else len(data)):
            sock.sendall(data[at : (at := at + size(theirs, 300_000))])
            dawdle(theirs, time.sleep)
        if ending == "reset":
            return reset(sock)
        if contexts[0] and ending != "cut":
            sock.setblocking(ending == "half-close")  # whether to wait for the answer
            with contextlib.suppress(OSError):
                sock.unwrap()
        elif ending == "half-close":
            sock.shutdown(socket.SHUT_WR)
            assert sock.recv(1) == b""

    got, raised, piece = bytearray(), False, None
    with connection(face, contexts, peer) as end:
        try:
            while piece != b"":
                with impatience(rng):
                    got += (piece := end.receive(size(rng, 200_000)))
                dawdle(rng, rng.choice([time.sleep, tasks.sleep]))
        except OSError:
            raised = True
    if not (WINE and ending == "reset"):  # Wine may hide it, even from a standard socket
        assert raised == (ending == "reset" or (ending == "cut" and bool(contexts[0]))), seed
    assert got == (data[: len(got)] if ending == "reset" else data), seed


def upload(seed, face, contexts):
    rng, theirs = random.Random(seed), random.Random(-seed)
    fault = ["none", "reset", "cancel", "half-close"][seed % 4]
    got, pieces, limit = bytearray(), [], size(rng, 200_000)

    def peer(sock):
        if fault == "half-close" and not contexts[0]:
            sock.shutdown(socket.SHUT_WR)
        while piece := sock.recv(size(theirs, 200_000)):
            got.extend(piece)
            if fault == "reset" and len(got) >= limit:
                return reset(sock)
            dawdle(theirs, time.sleep)

    # A reset must be noticed by the time that more was sent than any buffer holds.
    left, raised = 20_000_000 if fault == "reset" else size(rng), False
    with connection(face, contexts, peer) as end:
        try:
            while left > 0:
                # Each has its own mark, which tells where a cancelled one was cut.
                piece = bytes([len(pieces) % 256]) if fault == "cancel" else DATA[left % 999 :]
                piece = piece * size(rng) if fault == "cancel" else piece[: size(rng)]
                with impatience(rng) if fault == "cancel" else tasks.CancelScope() as scope:
                    end.send_all(piece)
                pieces.append((piece, scope.cancelled_caught))
                left -= min(len(piece), 100_000) if fault == "cancel" else len(piece)
                dawdle(rng, tasks.sleep)
        except OSError as error:
            raised = error
            pieces.append((piece, True))
    if fault == "cancel" and face == "socket" and raised:
        assert "same data again" in str(raised), seed
    else:
        assert bool(raised) == (fault == "reset"), seed
    at = 0
    for piece, cut_short in pieces:
        part = got[at : at + len(piece)]
        if cut_short and fault == "cancel":
            part = part[: len(part) - len(part.lstrip(piece[:1]))]
        assert part == (piece[: len(part)] if cut_short or raised else piece), seed
        at += len(part)
    assert at == len(got), seed


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("face", ["stream", "socket"])
@pytest.mark.parametrize("transfer", [download, upload])
def test_every_byte_arrives_in_order_or_a_call_raises(run, contexts, transfer, face, seeds):
    for seed in seeds:
        if MACOS and seed % 4 == 1:  # a reset, which macOS may lose if data is unread
            continue
        run(lambda seed=seed: transfer(seed, face, contexts))
