"""Each refusal of `pull`, the streams and `start_soon` gives advice, and that advice works.

A row is a mistake, the words of its advice, the same program with the advice taken, and what
that gives.
"""

import io
import re
import subprocess
import sys
import wave
from functools import partial
from tempfile import TemporaryFile

import pytest

from stackful import Feeder, chunks, generator, pipe, pull, tasks, yield_, yield_from
from tests.support import on_thread, started


def native(*_):
    yield 1


async def asynchronous(*_):
    return 1


@generator
def decorated(*_):
    yield_(1)


def lines(file):
    for line in file:
        yield_(line)


def as_task(fn, *args):
    with tasks.nursery() as n:
        task = n.start_soon(fn, *args)
    return task.result()


def pulled(push, **options):
    return list(pull(push, **options))


def written(*data, by=lambda call, each: call(each), **options):
    return list(chunks(lambda file: [by(file.write, each) for each in data], **options))


def fed(*data, read=lines, by=lambda call, each: call(each), **options):
    with Feeder(read, **options) as feeder:
        feeder.feed(data[0])
        return [item for each in data[1:] for item in by(feeder.feed, each)] + feeder.finish()


def produced(push):
    with tasks.produce(push) as items:
        return list(items)


def in_a_nursery(call, *args):
    with tasks.nursery():
        return call(*args)


def through_a_thread(call, *args):
    return in_a_nursery(tasks.to_thread, call, *args)


def sound(file):
    with wave.open(file, "wb") as out:
        out.setparams((1, 1, 8000, 0, "NONE", ""))
        out.writeframes(b"a"), out.writeframes(b"b")


def child(file):
    subprocess.run([sys.executable, "-c", "print(end='out')"], stdout=file, check=True)


def by_way_of(make, write):
    def copy(file):
        with make() as spool:
            write(spool)
            spool.seek(0)
            file.write(spool.read())

    return b"".join(chunks(copy))


def from_another_thread(**options):
    with pull(lambda emit: (emit(1), emit(2)), **options) as items:
        return on_thread(next, started(items))


def rest_of_pipe(**options):
    with pipe(lambda file: file.writelines([b"a", b"b"]), **options) as file:
        return file.read(1) + on_thread(file.read)


def read_late(late):
    feeder = Feeder(lambda file: file if late else file.read())
    feeder.feed(b"a")
    return feeder.result().read() if late else feeder.finish() or feeder.result()


def feed_after_the_end(anew):
    (feeder := Feeder(lines)).finish()
    with Feeder(lines) if anew else feeder as feeder:
        return feeder.feed(b"a\n")


P, A, NONE = partial, b"a", b""
ADVICE = [
    (P(pulled, 1), "pass the function", P(pulled, lambda emit: emit(1)), [1]),
    (P(pulled, native), "write yield_(x)", P(pulled, lambda emit: yield_(1)), [1]),
    (P(pulled, native), "yield_from()", P(pulled, lambda emit: yield_from(native())), [1]),
    (P(pulled, decorated), "undecorated", P(pulled, decorated.__wrapped__), [1]),
    (P(pulled, print, item=1), "function that makes", P(pulled, lambda e: e(1), item=str), ["1"]),
    (P(pulled, lambda e: e(a=1)), "item=dict", P(pulled, lambda e: e(a=1), item=dict), [{"a": 1}]),
    (
        P(pulled, lambda emit: on_thread(emit, 1)), "thread=True",
        P(pulled, lambda emit: on_thread(emit, 1), thread=True), [1],
    ),
    (
        P(pulled, lambda emit: as_task(emit, 1)), "tasks.produce()",
        P(produced, lambda emit: as_task(emit, 1)), [1],
    ),
    (from_another_thread, "thread=True", P(from_another_thread, thread=True), 2),
    (P(as_task, native), "loop over it", P(as_task, lambda: [*native()]), [1]),
    (P(as_task, asynchronous), "await_()", P(as_task, lambda: tasks.await_(asynchronous())), 1),
    (P(as_task, yield_, 1), "tasks.produce()", P(produced, lambda emit: yield_(1)), [1]),
    (P(as_task, 1), "(fn, x)", P(as_task, abs, -1), 1),
    (P(chunks, native), "loop over it", lambda: written(*map(bytes, native())), [bytes(1)]),
    (lambda: list(chunks(lambda file: yield_(A))), "file.write()", P(written, A), [A]),
    (P(written, "a"), "text=True", P(written, "a", text=True), ["a"]),
    (P(written, "a"), "encoding=", P(written, "a", encoding="ascii"), [A]),
    (P(written, A, text=True), "leave out text=", P(written, A), [A]),
    (P(written, A, size=0), "1 or more", P(written, A, size=1), [A]),
    (P(written, A, size=1.0), "such as 512", P(written, A, size=512), [A]),
    (P(written, A, stop=1), "OSError", P(written, A, stop=OSError), [A]),
    (P(written, errors="ignore"), "encoding=", P(written, errors="ignore", encoding="ascii"), []),
    (P(written, newline=""), "pass text=True", P(written, newline="", text=True), []),
    (P(written, text=True, encoding="ascii"), "not both", P(written, text=True), []),
    (P(written, A, by=on_thread), "thread=True", P(written, A, by=on_thread, thread=True), [A]),
    (
        P(written, A, by=in_a_nursery), "through tasks.to_thread()",
        P(written, A, by=through_a_thread, thread=True), [A],
    ),
    (lambda: list(chunks(sound)), "io.BytesIO", lambda: by_way_of(io.BytesIO, sound)[44:], b"ab"),
    (lambda: list(chunks(child)), "TemporaryFile", P(by_way_of, TemporaryFile, child), b"out"),
    (rest_of_pipe, "thread=True", P(rest_of_pipe, thread=True), b"ab"),
    (P(fed, "a"), "text=True", P(fed, "a", text=True), ["a"]),
    (P(fed, A, text=True), "encoding= instead", P(fed, A, encoding="ascii"), ["a"]),
    (
        P(fed, b"\xe9", encoding="ascii"), "real encoding=",
        P(fed, b"\xe9", encoding="cp1252"), ["é"],
    ),
    (
        P(fed, b"\xe9", encoding="ascii"), "errors='replace'",
        P(fed, b"\xe9", encoding="ascii", errors="replace"), ["\ufffd"],
    ),
    (
        P(fed, b"\xc3", encoding="utf-8"), "feed the rest",
        P(fed, b"\xc3", b"\xa9", encoding="utf-8"), ["é"],
    ),
    (P(fed, b"ab", limit=1), "larger limit=", P(fed, b"ab", limit=2), [b"ab"]),
    (P(fed, NONE, A, by=on_thread), "thread=True", P(fed, NONE, A, by=on_thread, thread=True), [A]),
    (
        P(fed, A, read=lambda file: (line for line in file)), "yield_from()",
        P(fed, A, read=lambda file: yield_from(line for line in file)), [A],
    ),
    (P(read_late, True), "do all the reading before", P(read_late, False), A),
    (P(feed_after_the_end, False), "make a new Feeder", P(feed_after_the_end, True), [b"a\n"]),
]  # fmt: skip


@pytest.mark.parametrize(
    ("mistake", "words", "remedy", "result"), ADVICE, ids=[r[1] for r in ADVICE]
)
def test_the_advice_works(mistake, words, remedy, result):
    with pytest.raises(Exception, match=r".") as caught:
        mistake()
    error = caught.value
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    assert words in str(error)
    assert remedy() == result


def test_two_threads_of_one_name_are_told_apart():
    def resume():
        with pull(lambda emit: emit(1)) as items:
            on_thread(next, started(items))

    with pytest.raises(Exception, match="from thread") as caught:
        on_thread(resume)
    assert len(set(re.findall(r"'other' \(ident (\d+)\)", str(caught.value)))) == 2
