"""A refused seek is an error exactly when a library goes on as if it had moved."""

import io
import subprocess
from contextlib import suppress

import pytest

from stackful import Feeder, chunks, pipe
from tests.support import items_before


def careless_seek(file, *where):
    with suppress(OSError):
        file.seek(*where)


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("where", [(0,), (9,), (-1, io.SEEK_CUR), (-1, io.SEEK_END)])
def test_a_write_after_a_swallowed_seek_is_no_clean_end(text, where):
    def write(file):
        file.writelines([unit, unit])
        careless_seek(file, *where)
        careless_seek(file, 0, io.SEEK_CUR)
        file.write(unit)

    unit = "a" if text else b"a"
    assert items_before(io.UnsupportedOperation, "BytesIO", chunks(write, text=text)) == [unit * 3]


@pytest.mark.parametrize("probes", [[(1,)], [(0, io.SEEK_END)], [(0, io.SEEK_CUR)], [(0,), (1,)]])
def test_a_probe_or_a_seek_that_no_write_follows_changes_nothing(probes):
    def write(file):
        file.write(b"a")
        for where in probes:
            careless_seek(file, *where)
        with suppress(OSError):
            file.fileno()
        file.write(b"b")
        careless_seek(file, 0)

    assert list(chunks(write)) == [b"ab"]


def test_an_error_that_replaces_the_refusal_has_it_as_its_cause():
    def write(file):
        careless_seek(file, 5)
        raise KeyError

    with pytest.raises(KeyError) as caught:
        list(chunks(write))
    assert "cannot seek" in str(caught.value.__cause__)


def sniff(file, *where):
    careless_seek(file, 0)
    head = file.read(1)
    careless_seek(file, *where)
    return head + file.read(1)


def fed(read):
    feeder = Feeder(read)
    feeder.feed(b"abc")
    return feeder.result()


def piped(read):
    with pipe(lambda file: file.write(b"abc")) as file:
        return read(file)


@pytest.mark.parametrize("through", [fed, piped])
def test_a_reader_may_fail_to_skip_ahead_but_not_to_go_back(through):
    assert through(lambda file: sniff(file, 2)) == b"ab"
    assert through(lambda file: sniff(file, 0, io.SEEK_END)) == b"ab"
    with pytest.raises(io.UnsupportedOperation, match="cannot seek"):
        through(lambda file: sniff(file, 0))


def test_a_descriptor_is_refused_with_a_remedy():
    with pytest.raises(io.UnsupportedOperation, match="TemporaryFile"):
        list(chunks(lambda file: subprocess.run(["true"], stdout=file, check=True)))


@pytest.mark.parametrize("through", [fed, piped])
def test_a_library_that_falls_back_as_it_handles_the_refusal_is_trusted(through):
    def read(file):
        head = file.read(1)
        try:
            file.seek(0)
        except OSError:
            return head + file.read(2)

    assert through(read) == b"abc"


def test_a_refused_seek_does_not_keep_a_dropped_pipe_open(no_gc):
    def write(file):
        try:
            file.writelines([b"a", b"b"])
        finally:
            log.append("closed")

    log, file = [], pipe(write)
    file.read(1)
    careless_seek(file, 0)
    del file
    assert log == ["closed"]
