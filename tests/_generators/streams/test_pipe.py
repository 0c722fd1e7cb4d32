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


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("read", [lambda f: f.read(9), lambda f: f.readline() + f.readline()])
def test_the_writers_error_comes_after_the_data_and_is_never_an_end_of_file(pipe, text, read):
    with pipe(fail_midway, text=text) as file:
        assert read(file) == ("a\nb" if text else b"a\nb")
        with pytest.raises(KeyError):
            read(file)
        with pytest.raises(CoroutineError, match="not whole"):
            read(file)


@pytest.mark.parametrize("text", [False, True])
def test_a_read_of_everything_does_not_pass_a_part_off_as_the_whole(pipe, text):
    with pipe(fail_midway, text=text) as file:
        with pytest.raises(KeyError):
            file.read()
        assert len(file.read(9)) == 3


def test_an_error_that_no_read_raised_comes_out_of_the_close_or_the_drop(pipe, unraisable, no_gc):
    with pytest.raises(KeyError), pipe(fail_midway) as file:
        file.read(9)
    assert file.closed
    pipe(fail_midway).read(9)
    assert [report.exc_type for report in unraisable] == [KeyError]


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


def test_isolate_keeps_the_writers_settings_inside(pipe):
    def write(file):
        with decimal.localcontext(prec=3):
            file.write(b"ab")

    with pipe(write, isolate=True) as file:
        assert (file.read(1), decimal.getcontext().prec) == (b"a", 28)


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
