# pyright: strict, reportUnnecessaryTypeIgnoreComment=true
"""A user's program, which `.ci/installs` gives to mypy and pyright.

Each `type: ignore` marks a mistake that both must catch: an unused one is an error.
"""

import asyncio
import io
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, BinaryIO, TextIO, assert_type

from stackful import (
    Coroutine,
    Feeder,
    Generator,
    aio,
    chunks,
    deep,
    generator,
    go,
    lua,
    net,
    pipe,
    pull,
    steps,
    tasks,
    transfer,
)
from stackful import yield_ as emit


def count(limit: int) -> str:
    for i in range(limit):
        emit(i)
    return "done"


@generator
def repeat(word: str, *, times: int = 2) -> int:
    for _ in range(times):
        emit(word)
    return times


@deep
def depth(n: int) -> int:
    return n and depth(n - 1) + 1


@lua.tail_calls
def count_down(n: int) -> str:
    return lua.tail(count_down, n - 1) if n else "done"


def symmetric(co: Coroutine[int, bytes, str], seq: Callable[[Callable[[int], bool]], None]) -> None:
    assert_type(co.yield_(depth(1)), bytes)
    assert_type(count_down(1), str)
    transfer(co, b"sent")
    Coroutine(count, isolate=True).resume(3)
    with go.range_over(seq) as numbers:
        assert_type(next(numbers), int)
    co.yield_("no int")  # type: ignore
    transfer(co, 3.5)  # type: ignore
    depth("no int")  # type: ignore


class Tree:
    @generator(thread=True)
    def leaves(self, depth: int) -> None:
        emit(depth)


def push(callback: Callable[[int], object]) -> float:
    callback(1)
    return 0.5


def numbers(yield_: Callable[[int], bool]) -> None:
    yield_(1)


def read_all(file: BinaryIO) -> bytes:
    return file.read()


def double(n: int) -> int:
    return 2 * n


def length(text: str) -> int:
    return len(text)


def label(n: int) -> str:
    return f"#{n}"


def in_time(n: int) -> int:
    with tasks.fail_after(5), tasks.nursery() as nursery:
        return nursery.start_soon(double, n).result()


def main() -> None:
    typed: Generator[int, None, str] = Generator(count, 3)
    iterator: Iterator[int] = typed
    assert assert_type(list(iterator), list[int]) == [0, 1, 2]
    assert assert_type(typed.result(), str) == "done"
    with repeat("a", times=1) as words:
        assert_type(words, Generator[Any, Any, int])
    with Coroutine(count, 0) as co:
        co.resume()
        assert_type(co.result(), str)
    short: Generator[int] = Tree().leaves(1)
    assert list(short) == [1]
    assert_type(pull(push), Generator[Any, Any, float])
    assert_type(pull(push, item=len), Generator[int, Any, float])

    def letters(emit: Callable[[str], None]) -> None:
        emit("a")

    with tasks.produce(letters) as produced:
        assert_type(next(produced), str)
    with tasks.produce(letters, item=len, reply=True) as lengths:
        assert_type(next(lengths), int)
    assert_type(next(chunks(lambda file: file.write(b"x"))), bytes)
    assert_type(next(chunks(lambda file: file.write("x"), text=True)), str)
    assert_type(Feeder(read_all), Feeder[bytes])
    next_, stop = go.iter_pull(numbers)
    assert_type(next_(), tuple[int | None, bool])
    stop()

    chain = steps.first(length).then(double).then(label)
    channel = tasks.Channel[int](1)
    with tasks.fail_after(5), tasks.nursery() as nursery:
        task = nursery.start_soon(chain, "abc")
        nursery.start_soon(channel.send, 1)
        assert_type(channel.receive(), int)
        assert_type(tasks.to_thread(double, 1), int)
    assert assert_type(task.result(), str) == "#6"
    assert_type(tasks.gather(lambda: double(1), lambda: double(2)), list[int])
    assert_type(asyncio.run(aio.call(label, 1)), str)


def options_and_streams() -> None:
    ahead = Generator(count, 3, prefetch=2, isolate=True)
    assert_type((ahead.__name__, ahead.__qualname__), tuple[str, str])
    assert_type(generator(prefetch=2, isolate=True)(count)(1), Generator[Any, Any, str])
    assert_type(pull(push, thread=True, on_close=lambda: None), Generator[Any, Any, float])
    assert_type(pipe(lambda file: file.write(b"x")), io.BufferedReader)
    binary: BinaryIO = pipe(lambda file: file.write(b"x"))
    text: TextIO = io.TextIOWrapper(binary, "utf-8")
    text = pipe(lambda file: file.write(text.read()), text=True)
    assert_type(pipe(lambda file: file.write("x"), text=True, newline=""), io.TextIOWrapper)
    assert_type(
        next(chunks(lambda file: file.write("x"), encoding="ascii", errors="replace")), bytes
    )
    assert_type(Feeder(read_all, thread=True, isolate=True), Feeder[bytes])


def forward(*values: object) -> lua.Values:
    return lua.Values(*lua.coroutine.yield_all(*values))


def lua_values() -> None:
    outcome = assert_type(lua.coroutine.resume(lua.coroutine.create(forward), 1), lua.Result)
    assert_type(outcome.values, tuple[Any, ...])
    assert_type(lua.unpack(outcome, 2), tuple[Any, ...])
    assert_type((lua.type_(outcome), lua.tostring(None)), tuple[str, str])
    lua.xpcall(forward, lua.coroutine.traceback)


def in_a_task(lock: asyncio.Lock, lines: AsyncIterator[str]) -> None:
    assert_type(tasks.to_thread(length, "abc", limiter=tasks.Semaphore(2)), int)
    assert_type(tasks.from_thread(length, "abc"), int)
    with tasks.RLock(), tasks.Channel[int]() as channel:
        assert_type(channel.receive(), int)
    with tasks.async_with(lock), tasks.signals(signal.SIGTERM) as signals:
        assert_type(next(tasks.async_for(lines)), str)
        assert_type(signals.receive(), int)


def sockets(context: ssl.SSLContext) -> None:
    context.sslsocket_class = net.TLSSocket
    plain: socket.socket = assert_type(net.create_connection(("localhost", 80), 5), net.Socket)
    net.wait_readable(plain)
    net.wait_writable(plain.fileno())
    with net.connect("127.0.0.1", 443, tls=context, server_hostname="localhost") as stream:
        assert_type(stream.socket.fileno(), int)
        stream.send_eof()


def mistakes(nursery: tasks.Nursery, channel: tasks.Channel[int]) -> None:
    repeat(1)  # type: ignore[arg-type]
    repeat("a", count=2)  # type: ignore[call-arg]
    Tree().leaves("deep")  # type: ignore[arg-type]
    Generator(count, "3")  # type: ignore[arg-type]
    Coroutine(count, "3")  # type: ignore[arg-type]
    nursery.start_soon(double, "1")  # type: ignore[arg-type]
    nursery.start_soon(double)  # type: ignore[arg-type]
    tasks.run(in_time, 1, 2)  # type: ignore[arg-type]
    channel.send("1")  # type: ignore[arg-type]
    tasks.from_thread(length, 1)  # type: ignore[arg-type]
    steps.first(label).then(double)  # type: ignore[arg-type]
    steps.first(length).then(double)(1)  # type: ignore[arg-type]


if __name__ == "__main__":
    main()
    options_and_streams()
    lua_values()
