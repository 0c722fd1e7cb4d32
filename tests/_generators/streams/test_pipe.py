import csv
import decimal
import gzip
import io
import json
import pickle
import tarfile
from contextlib import suppress
from functools import partial

import pytest

import stackful
from stackful import CoroutineError, debug, no_yield, tasks
from tests.support import in_task, on_thread


@pytest.fixture
def pipe(thread):
    return partial(stackful.pipe, thread=thread)


def numbers(log, file):
    """Write numbered lines without end, and log each and the clean-up."""
    try:
        while True:
            log.append(len(log))
            line = f"{log[-1]}\n"
            file.write(line if isinstance(file, io.TextIOBase) else line.encode())
    finally:
        log.append("closed")


@pytest.mark.parametrize("options", [{}, {"text": True}, {"encoding": "utf-8"}])
def test_the_writer_runs_only_as_far_as_the_reads_need(pipe, options):
    log, as_read = [], str if "text" in options else str.encode
    with pipe(partial(numbers, log), **options) as file:
        assert (file.read(0), log) == (as_read(""), [])
        assert (file.read(5), log) == (as_read("0\n1\n2"), [0, 1, 2])
        assert (file.readline(), log) == (as_read("\n"), [0, 1, 2])
        assert (next(file), log) == (as_read("3\n"), [0, 1, 2, 3])
    assert (log[4:], file.closed) == (["closed"], True)
    with pytest.raises(ValueError, match="closed file"):
        file.read(1)


@pytest.mark.parametrize(("text", "kind"), [(False, io.BufferedIOBase), (True, io.TextIOBase)])
def test_it_is_a_real_file_that_only_reads(pipe, text, kind):
    with pipe(lambda file: None, text=text) as file:
        assert isinstance(file, kind)
        assert (file.readable(), file.writable(), file.seekable()) == (True, False, False)
        assert file.read() == file.read(1) == file.readline() == ("" if text else b"")


def test_a_drop_closes_the_writer(pipe, no_gc):
    log = []
    pipe(partial(numbers, log), text=True).readline()
    assert log == [0, "closed"]


def test_real_writers_meet_real_readers(pipe):
    value = [{"é": n, "text": "x" * n} for n in range(700)]

    def pack(file):
        with tarfile.open(fileobj=file, mode="w|") as archive:
            entry = tarfile.TarInfo("a")
            entry.size = 200_000
            archive.addfile(entry, io.BytesIO(bytes(entry.size)))

    def compress(file):
        with gzip.open(file, "wb") as packed:
            pickle.dump(value, packed)

    assert json.load(pipe(partial(json.dump, value), encoding="utf-16")) == value
    with gzip.open(pipe(compress)) as file:
        assert pickle.load(file) == value
    with pipe(pack) as file, tarfile.open(fileobj=file, mode="r|") as archive:
        assert [archive.extractfile(entry).read() for entry in archive] == [bytes(200_000)]
    rows = [["a\r\nb", "\udc00"], ["c", "😀"]]
    assert list(csv.reader(pipe(lambda file: csv.writer(file).writerows(rows), text=True))) == rows


def test_errors_and_newline_apply_to_each_file_that_is_text(pipe):
    def write(file):
        file.write("é\rb\n")

    assert list(pipe(write, text=True)) == ["é\rb\n"]
    assert list(pipe(write, text=True, newline="")) == ["é\r", "b\n"]
    assert list(pipe(write, text=True, newline="\r\n")) == ["é\rb\r\n"]
    assert pipe(write, encoding="ascii", errors="replace", newline="\r\n").read() == b"?\rb\r\n"


def fail_midway(file):
    file.write("a\nb" if isinstance(file, io.TextIOBase) else b"a\nb")
    raise KeyError


class FailingMidway(io.RawIOBase):
    data = b"a\nb\r"

    def readable(self):
        return True

    def readinto(self, buffer):
        data, self.data = self.data, None
        if data is None:
            raise KeyError
        buffer[: len(data)] = data
        return len(data)


def until_failure(read, file):
    """Return what some reads give before one raises."""
    results = []
    with pytest.raises(KeyError):
        for _ in range(9):
            results.append(read(file))
    return results


READS = {
    "read()": lambda file: file.read(),
    "read(1)": lambda file: file.read(1),
    "read(3)": lambda file: file.read(3),
    "read(9)": lambda file: file.read(9),
    "readline()": lambda file: file.readline(),
    "readline(1)": lambda file: file.readline(1),
    "readline(9)": lambda file: file.readline(9),
    "readlines()": lambda file: file.readlines(),
    "next": next,
}
BINARY_READS = {
    "read1(9)": lambda file: file.read1(9),
    "readinto(3)": lambda file: file.readinto(bytearray(3)),
    "readinto1(9)": lambda file: file.readinto1(bytearray(9)),
    "peek": lambda file: file.read(len(file.peek())),
}


@pytest.mark.parametrize("name", READS | BINARY_READS)
def test_when_the_writer_fails_half_way_it_gives_what_a_buffered_reader_does(pipe, name):
    def write(file):
        file.write(FailingMidway.data)
        raise KeyError

    read = (READS | BINARY_READS)[name]
    with pytest.raises(KeyError), pipe(write) as file:  # again, as only a helper has seen it
        results = until_failure(read, file)
    assert results == until_failure(read, io.BufferedReader(FailingMidway()))


@pytest.mark.parametrize("newline", ["\n", ""])
@pytest.mark.parametrize("name", READS)
def test_and_what_a_text_wrapper_does(pipe, name, newline):
    def write(file):
        file.write(FailingMidway.data.decode())
        raise KeyError

    theirs = io.TextIOWrapper(io.BufferedReader(FailingMidway()), "utf-8", newline=newline)
    with pytest.raises(KeyError), pipe(write, text=True, newline=newline) as file:
        results = until_failure(READS[name], file)
    assert results == until_failure(READS[name], theirs)


@pytest.mark.parametrize("text", [False, True])
def test_a_read_that_fails_consumes_nothing_and_its_error_is_raised_once(pipe, text):
    with pipe(fail_midway, text=text) as file:
        with pytest.raises(KeyError):
            file.read()
        assert len(file.read(3)) == 3
        with pytest.raises(CoroutineError, match="not whole"):
            file.read(1)


def test_an_error_that_is_being_handled_does_not_hide_one_that_was_swallowed(pipe):
    file = pipe(fail_midway)
    until_failure(READS["read(9)"], file)
    try:
        raise OSError
    except OSError as handled:
        with pytest.raises(KeyError):
            file.close()
        assert handled.__cause__ is None


def test_a_writer_that_someone_else_closed_is_no_end_of_file(pipe):
    with pipe(partial(numbers, [])) as file:
        file.readline()
        (writer,) = debug.live()
        writer.close()
        with pytest.raises(CoroutineError, match="not whole"):
            file.read()


def test_a_swallowed_refusal_of_a_write_comes_out_of_a_read(pipe):
    def write(file):
        with no_yield(), suppress(CoroutineError):
            file.write(b"lost")

    with pipe(write) as file, pytest.raises(CoroutineError, match="cannot write"):
        file.read()


def test_a_swallowed_refusal_of_a_read_comes_out_of_the_close_and_its_remedy_works():
    def upload(**options):
        with stackful.pipe(partial(numbers, []), **options) as file:
            file.readline()
            with suppress(CoroutineError):
                return on_thread(file.readline)

    with pytest.raises(CoroutineError, match="thread=True"):
        upload()
    assert upload(thread=True) == b"1\n"


def test_a_refused_read_or_close_changes_nothing():
    with stackful.pipe(partial(numbers, []), text=True) as file:
        file.read(1)
        for call in file.read, file.close:
            with pytest.raises(CoroutineError, match="thread=True"):
                on_thread(call)
        assert file.read(3) == "\n1\n"


@pytest.mark.parametrize(("options", "precision"), [({}, 28), ({"isolate": False}, 3)])
def test_the_writers_settings_stay_inside_unless_they_are_shared(pipe, options, precision):
    def write(file):
        with decimal.localcontext(prec=3):
            file.write(b"ab")

    with pipe(write, **options) as file:
        assert (file.read(1), decimal.getcontext().prec) == (b"a", precision)


@in_task
def test_a_writer_may_wait_in_the_task_that_reads():
    def write(file):
        for line in "a\n", "b\n":
            tasks.sleep(1)
            file.write(line)

    with stackful.pipe(write, text=True) as file:
        assert [(line, tasks.current_time()) for line in file] == [("a\n", 1), ("b\n", 2)]


@in_task
def test_two_tasks_must_take_turns_to_read():
    def write(file):
        tasks.sleep(1)
        file.write(b"a")

    def second():
        with pytest.raises(ValueError, match="take turns"):
            file.read()

    with stackful.pipe(write) as file:
        assert tasks.gather(file.read, second) == [b"a", None]
