"""However a library treats the errors of its file, the first cause arrives and a close ends."""

import asyncio
import mmap
from contextlib import suppress

import pytest

from stackful import Feeder, Generator, aio, chunks, pipe, tasks, yield_
from tests.support import in_task, items_before, started


def stubbornly(call, *args):
    """Retry after anything but an `Exception`, as a binding that keeps only those does."""
    for _ in range(99):
        try:
            return call(*args)
        except Exception:
            raise
        except BaseException:
            continue
    pytest.fail("it would go on for ever")


def test_a_file_that_is_used_again_after_the_close_raises_what_a_closed_file_does(thread):
    def use(call, *args):
        with pytest.raises(ValueError, match="closed file") as caught:
            stubbornly(call, *args)
        log.append("ended")
        raise OSError from caught.value

    log = []
    started(chunks(lambda file: use(file.write, b"a"), size=1, thread=thread)).close()
    with Feeder(lambda file: use(file.read), thread=thread) as feeder:
        feeder.feed(b"a")
    assert log == ["ended"] * 2


def translating(file):
    try:
        file.write(bytes(100_000))
    except BaseException as error:
        raise OSError(repr(error)) from None


@pytest.mark.parametrize("stream", [chunks, pipe])
def test_stop_names_the_error_that_counts_as_a_clean_close(stream, thread):
    def leave_early(**options):
        with stream(translating, thread=thread, **options) as opened:
            return len(next(opened) if stream is chunks else opened.read(65536))

    with pytest.raises(OSError, match="GeneratorExit"):
        leave_early()
    assert leave_early(stop=OSError) == 65536
    with pytest.raises(TypeError, match="exception"):
        stream(translating, stop=False)


def test_stop_does_not_hide_an_error_from_before_the_close():
    with pytest.raises(ZeroDivisionError):
        started(chunks(lambda file: file.write(b"a") / 0, stop=OSError)).close()


def test_a_swallowed_throw_is_no_clean_end():
    def write(file):
        with suppress(KeyError):
            file.write(b"ab")
        file.write(b"c")

    stream = started(chunks(write, size=1))
    assert stream.throw(KeyError("thrown")) == b"c"
    assert items_before(KeyError, "thrown", stream) == []


def test_a_write_that_raises_lets_go_of_its_buffer():
    def write(file):
        with mmap.mmap(-1, 100) as data:
            maps.append(data)
            file.write(data)

    maps = []
    started(chunks(write, size=10)).close()
    assert maps[0].closed


def swallow(file):
    with suppress(Exception):
        file.read()


def replace(file):
    swallow(file)
    raise OSError


def retry(file):
    swallow(file)
    file.read()


@pytest.mark.parametrize("library", [swallow, replace, retry])
def test_the_error_of_a_pipes_writer_reaches_the_caller(library, thread):
    with (
        pytest.raises(Exception, match=r".?") as caught,
        pipe(lambda file: 1 / 0, thread=thread) as file,
    ):
        library(file)
    assert type(caught.value.__cause__ or caught.value) is ZeroDivisionError


def drop_everything(read):
    with suppress(BaseException):
        read()


@pytest.mark.parametrize("library", [stubbornly, drop_everything])
def test_a_time_out_of_a_pipes_writer_reaches_its_scope(library):
    def read():
        with pipe(lambda file: tasks.sleep(3600)) as file:
            library(file.read)

    async def in_asyncio():
        async with asyncio.timeout(0.01):
            await aio.call(read)

    with pytest.raises(TimeoutError), tasks.fail_after(0.01):
        read()
    with pytest.raises(TimeoutError):
        asyncio.run(in_asyncio())


@in_task
def test_a_time_out_that_has_been_dealt_with_is_not_raised_again():
    with pipe(lambda file: tasks.sleep(3600)) as file:
        with tasks.move_on_after(1):
            file.read()
        with pytest.raises(Exception, match="not whole") as caught:
            file.read()
    assert not isinstance(caught.value, tasks.Cancelled)
    assert isinstance(caught.value.__cause__, tasks.Cancelled)


def records(file):
    while record := file.read(2):
        yield record


@pytest.mark.parametrize(
    "function",
    [records, lambda file: file.read(1) and records(file), lambda file: Generator(yield_, file)],
)
def test_work_that_is_returned_as_a_generator_is_no_silence(function):
    with pytest.warns(RuntimeWarning, match="nothing will run"):
        Feeder(lambda file: function(file)).feed(b"abc")


def test_a_result_may_be_a_generator_over_what_was_read():
    feeder = Feeder(lambda file: (byte for byte in file.read(2)))
    assert (feeder.feed(b"ab"), list(feeder.result())) == ([], [97, 98])


def test_a_close_ends_a_writer_that_retries_after_any_exception():
    def write(file):
        try:
            file.write(b"a")
        finally:
            for attempt in range(99):
                attempts.append(attempt)
                with suppress(Exception):
                    file.write(b"trailer")

    attempts = []
    started(chunks(write, size=1)).close()
    assert 1 < len(attempts) < 99
