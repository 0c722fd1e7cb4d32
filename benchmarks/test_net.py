"""Echo round trips on loopback, with the client and the server on one loop."""

import asyncio

import gevent.server
import gevent.socket
import trio

from stackful import net, tasks

HOST = "127.0.0.1"
MESSAGE = bytes(64)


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
