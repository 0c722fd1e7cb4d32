"""Round trips, bulk transfers and idle connections on loopback, with both ends on one loop."""

import asyncio
import functools
import socket
import ssl

import gevent.server
import gevent.socket
import pytest
import trio
import trustme

from benchmarks.workloads import after_an_await, in_new_process, resident_bytes
from stackful import net, tasks

HOST = "127.0.0.1"
MESSAGE = bytes(64)
BLOCK = bytes(1 << 20)


def echo(receive, send):
    while data := receive(65536):
        send(data)


def ask(count, receive, send):
    total = 0
    for _ in range(count):
        send(MESSAGE)
        total += len(receive(65536))
    return total // len(MESSAGE)


def ours(count):
    def main():
        with net.listen(0) as listener, tasks.nursery() as nursery:
            nursery.start_soon(
                net.serve, listener, lambda s: echo(s.receive, s.send_all), daemon=True
            )
            with net.connect(HOST, listener.port) as stream:
                return ask(count, stream.receive, stream.send_all)

    return tasks.run(main)


async def with_asyncio(count):
    async def handle(reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
        writer.close()
        ended.set()

    ended, total = asyncio.Event(), 0
    async with await asyncio.start_server(handle, HOST, 0) as server:
        reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
        for _ in range(count):
            writer.write(MESSAGE)
            await writer.drain()
            total += len(await reader.read(65536))
        writer.close()
        await ended.wait()
    return total // len(MESSAGE)


async def with_trio(count):
    async def handle(stream):
        async for data in stream:
            await stream.send_all(data)

    total = 0
    async with trio.open_nursery() as nursery:
        listeners = await trio.open_tcp_listeners(0, host=HOST)
        nursery.start_soon(trio.serve_listeners, handle, listeners)
        async with await trio.open_tcp_stream(*listeners[0].socket.getsockname()) as stream:
            for _ in range(count):
                await stream.send_all(MESSAGE)
                total += len(await stream.receive_some(65536))
        nursery.cancel_scope.cancel()
    return total // len(MESSAGE)


def with_gevent(count):
    server = gevent.server.StreamServer((HOST, 0), lambda sock, _: echo(sock.recv, sock.sendall))
    server.start()
    try:
        with gevent.socket.socket() as sock:
            sock.connect(server.address)
            return ask(count, sock.recv, sock.sendall)
    finally:
        server.stop()


def test_beside_asyncio_streams(compare):
    peers = {"asyncio streams": lambda count: asyncio.run(with_asyncio(count))}
    compare("an echo round trip", ours, peers, 1000, 1.0, rounds=30)


def test_beside_trio_and_gevent(compare):
    peers = {"Trio": lambda count: trio.run(with_trio, count), "gevent": with_gevent}
    compare("an echo round trip", ours, peers, 1000, rounds=15)


@pytest.mark.parametrize("pairs", [1, 100])
def test_a_pair_of_sockets_beside_gevents(compare, pairs):
    def answer(sock):
        with sock:
            echo(sock.recv, sock.sendall)

    def question(sock, count):
        with sock:
            return ask(count // pairs, sock.recv, sock.sendall)

    def jobs(kind, count):
        for _ in range(pairs):
            one, other = (kind(fileno=end.detach()) for end in socket.socketpair())
            yield functools.partial(question, one, count)
            yield functools.partial(answer, other)

    @after_an_await
    def with_ours(count):
        return sum(tasks.gather(*jobs(net.Socket, count))[::2])

    def with_gevents(count):
        results = [job.get() for job in list(map(gevent.spawn, jobs(gevent.socket.socket, count)))]
        return sum(results[::2])

    work = "an echo over a pair of Sockets" + f", among {pairs}" * (pairs > 1)
    compare(work, with_ours, {"gevent": with_gevents}, 2000 * min(pairs, 5), 1.5, rounds=10)


@functools.cache
def contexts():
    authority = trustme.CA()
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.issue_cert(HOST).configure_cert(server)
    authority.configure_trust(client)
    return server, client


def our_download(server_tls, client_tls, count):
    def send(stream):
        for _ in range(count):
            stream.send_all(BLOCK)

    def main():
        with net.listen(0, tls=server_tls) as listener, tasks.nursery() as nursery:
            nursery.start_soon(net.serve, listener, send, daemon=True)
            with net.connect(HOST, listener.port, tls=client_tls) as stream:
                return sum(map(len, iter(stream.receive, b""))) // len(BLOCK)

    return tasks.run(main)


async def asyncio_download(server_tls, client_tls, count):
    async def send(reader, writer):
        for _ in range(count):
            writer.write(BLOCK)
            await writer.drain()
        await reader.read()
        writer.close()
        ended.set()

    ended, total = asyncio.Event(), 0
    async with await asyncio.start_server(send, HOST, 0, ssl=server_tls) as server:
        address = server.sockets[0].getsockname()
        reader, writer = await asyncio.open_connection(*address, ssl=client_tls)
        while total < count * len(BLOCK):
            total += len(await reader.read(65536))
        writer.close()
        await ended.wait()
    return total // len(BLOCK)


@pytest.mark.parametrize("kind", ["TCP", "TLS"])
def test_bulk_transfer(compare, kind):
    tls = contexts() if kind == "TLS" else (None, None)
    peers = {"asyncio streams": lambda count: asyncio.run(asyncio_download(*tls, count))}
    compare(f"a megabyte over {kind}", functools.partial(our_download, *tls), peers, 32, 1.1)


def idle_tls(count):
    """Bytes for each end, with its task, of connections that have carried a megabyte each way."""

    def talk(stream):
        stream.send_all(BLOCK)
        take_block(stream)
        stream.receive()

    def take_block(stream):
        left = len(BLOCK)
        while left:
            left -= len(stream.receive())

    def client():
        with net.connect(HOST, listener.port, tls=contexts()[1]) as stream:
            take_block(stream)
            stream.send_all(BLOCK)
            done.send(None)
            stream.receive()

    def add(count):
        for _ in range(count):
            nursery.start_soon(client, daemon=True)
            done.receive()
        tasks.sleep(0.1)
        return resident_bytes()

    done = tasks.Channel()
    with net.listen(0, tls=contexts()[0]) as listener, tasks.nursery() as nursery:
        nursery.start_soon(net.serve, listener, talk, daemon=True)
        before = add(20)
        return (add(count) - before) / count / 2


def test_an_idle_tls_connection(record):
    size = in_new_process(idle_tls, 300)
    record("memory of one end of an idle TLS connection", "100 KB", size, 100_000, 1, unit="B")
