# pyright: strict, reportUnnecessaryTypeIgnoreComment=true
"""A user's program, which `.ci/installs` gives to mypy and pyright.

Each `type: ignore` marks a mistake that both must catch: an unused one is an error.
"""

import asyncio
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, assert_type

from stackful import Coroutine, Feeder, Generator, aio, chunks, generator, go, pull, steps, tasks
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


def mistakes(nursery: tasks.Nursery, channel: tasks.Channel[int]) -> None:
    repeat(1)  # type: ignore[arg-type]
    repeat("a", count=2)  # type: ignore[call-arg]
    Tree().leaves("deep")  # type: ignore[arg-type]
    Generator(count, "3")  # type: ignore[arg-type]
    Coroutine(count)  # type: ignore[arg-type]
    nursery.start_soon(double, "1")  # type: ignore[arg-type]
    nursery.start_soon(double)  # type: ignore[arg-type]
    tasks.run(in_time, 1, 2)  # type: ignore[arg-type]
    channel.send("1")  # type: ignore[arg-type]
    steps.first(label).then(double)  # type: ignore[arg-type]
    steps.first(length).then(double)(1)  # type: ignore[arg-type]


if __name__ == "__main__":
    main()
