import array
import csv
import decimal
import io
import json
import logging
import operator
import random
import tarfile
import zipfile
from contextlib import suppress
from functools import partial

import pytest

import stackful
from stackful import CoroutineError, Generator, no_yield, tasks, yield_
from tests.support import items_before, on_thread, started

DATA = random.Random(0).randbytes(200_000)


@pytest.fixture
def chunks(thread):
    return partial(stackful.chunks, thread=thread)


def test_a_chunk_leaves_at_size_on_flush_and_at_the_end(chunks):
    def write(file):
        file.write(b"ab")
        file.write(b"cdefghi")
        file.flush()
        file.flush()
        file.write(b"")
        file.writelines([b"j", b"k"])
        return file.tell()

    g = chunks(write, size=4)
    assert (list(g), g.result()) == ([b"abcd", b"efgh", b"i", b"jk"], 11)
    assert list(chunks(lambda file: None)) == []


def test_the_file_is_a_real_one_that_cannot_seek(chunks):
    def write(file):
        assert (file.writable(), file.readable(), file.seekable()) == (True, False, False)
        with pytest.raises(io.UnsupportedOperation):
            file.seek(0)
        return file

    for options, kind in [({}, io.BufferedIOBase), ({"text": True}, io.TextIOBase)]:
        g = chunks(write, **options)
        assert (list(g), isinstance(g.result(), kind), g.result().closed) == ([], True, True)
        with pytest.raises(ValueError, match="closed file"):
            g.result().write("late")


def test_any_buffer_is_copied_as_it_is_written(chunks):
    def write(file):
        reused = bytearray(b"ab")
        file.write(reused)
        reused[:] = b"changed"
        return file.write(array.array("H", [257])), file.write(memoryview(b"c-d")[::2])

    g = chunks(write)
    assert (list(g), g.result()) == ([b"ab\1\1cd"], (2, 2))


def test_text_is_not_translated(chunks):
    def write(file):
        csv.writer(file).writerow(["é", "a\nb"])

    assert list(chunks(write, text=True, size=6)) == ['é,"a\nb', '"\r\n']


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-8-sig", "iso2022_jp"])
def test_an_encoding_gives_the_bytes_of_the_whole_text(chunks, encoding):
    pieces = list(chunks(lambda file: file.writelines("a日本"), encoding=encoding, size=3))
    assert (b"".join(pieces), max(map(len, pieces))) == ("a日本".encode(encoding), 3)


def test_a_wrapper_may_close_the_file(chunks):
    def write(file):
        with io.TextIOWrapper(file, "utf-8") as text:
            json.dump({"a": [1, 2]}, text)

    assert b"".join(chunks(write, size=3)) == b'{"a": [1, 2]}'


def test_what_was_written_before_an_error_arrives_first_and_the_error_is_never_lost(chunks):
    for then in (next, Generator.close):
        g = chunks(lambda file: file.write(b"partial") / 0)
        assert next(g) == b"partial"
        with pytest.raises(ZeroDivisionError):
            then(g)


def test_a_throw_comes_straight_out(chunks):
    with pytest.raises(KeyError):
        started(chunks(lambda file: file.write(DATA), size=7)).throw(KeyError)


def write_zip(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "abc":
            archive.writestr(name, DATA)


def write_tar(file):
    with tarfile.open(fileobj=file, mode="w|gz") as archive:
        for name in "abc":
            info = tarfile.TarInfo(name)
            info.size = len(DATA)
            archive.addfile(info, io.BytesIO(DATA))


def test_a_zip_and_a_tar_stream_out(chunks):
    with zipfile.ZipFile(io.BytesIO(b"".join(chunks(write_zip)))) as archive:
        assert [archive.read(name) for name in "abc"] == [DATA] * 3
    with tarfile.open(fileobj=io.BytesIO(b"".join(chunks(write_tar)))) as archive:
        assert [archive.extractfile(name).read() for name in "abc"] == [DATA] * 3


@pytest.mark.parametrize("write", [write_zip, write_tar])
@pytest.mark.parametrize("taken", [1, 4, 9])
def test_an_archive_abandoned_halfway_unwinds_quietly(chunks, write, taken):
    with chunks(write) as g:
        assert all(len(next(g)) > 0 for _ in range(taken))
    assert g.done
    with pytest.raises(CoroutineError, match="no result"):
        g.result()


def test_misuse_in_the_body_writes_nothing(chunks):
    def write(file, good, bad):
        with pytest.raises(TypeError, match="text="):
            file.write(bad)
        with no_yield(), pytest.raises(CoroutineError):
            file.write(good)
        with pytest.raises(CoroutineError, match=r"file\.write"):
            yield_(good)
        file.write(good)

    assert list(chunks(lambda file: write(file, b"ok", "no"))) == [b"ok"]
    assert list(chunks(lambda file: write(file, "ok", b"no"), text=True)) == ["ok"]


@pytest.mark.parametrize(
    ("options", "kind", "fix"),
    [
        ({"size": 0}, ValueError, "1 or more"),
        ({"size": 1.5}, TypeError, "whole number"),
        ({"size": True}, TypeError, "whole number"),
        ({"text": True, "encoding": "utf-8"}, ValueError, "not both"),
        ({"encoding": "nonesuch"}, LookupError, "unknown encoding"),
        ({"encoding": "base64"}, LookupError, "not a text encoding"),
        ({"errors": "replace"}, ValueError, "pass encoding="),
        ({"text": True, "errors": "replace"}, ValueError, "pass encoding="),
        ({"encoding": "utf-8", "errors": "nonesuch"}, LookupError, "error handler"),
        ({"newline": ""}, ValueError, "text=True"),
        ({"text": True, "newline": "x"}, ValueError, "newline must be"),
    ],
)
def test_bad_options_fail_at_the_call(options, kind, fix):
    with pytest.raises(kind, match=fix):
        stackful.chunks(print, **options)


TEXT_MODES = [{"text": True}, {"encoding": "utf-8"}, {"encoding": "utf-16"}]


@pytest.mark.parametrize("options", TEXT_MODES)
def test_small_writes_are_cut_and_counted_exactly_and_no_later_than_is_due(chunks, options):
    def write(file, rng, size, seen):
        text = ""
        for _ in range(40):
            part = "".join(rng.choices("a\né😀", k=rng.choice([0, 1, 2, 3, 30])))
            assert file.write(part) == len(part)
            text += part or file.write("b") * "b"
            whole = text.encode(options["encoding"]) if "encoding" in options else text
            assert 0 <= len(whole) - sum(map(len, seen)) < size
            if rng.random() < 0.2:
                assert file.tell() == len(whole)
            if rng.random() < 0.1:
                file.flush()
                assert sum(map(len, seen)) == len(whole)
        return whole

    for seed in range(10):
        rng, seen = random.Random(seed), []
        size = rng.randint(1, 25)
        g = chunks(partial(write, rng=rng, size=size, seen=seen), size=size, **options)
        for chunk in g:
            seen.append(chunk)
        assert (seen[0][:0].join(seen), max(map(len, seen))) == (g.result(), size)


@pytest.mark.parametrize("newline", [None, "", "\n", "\r", "\r\n"])
@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_errors_and_newline_are_those_of_open(chunks, tmp_path, encoding, newline):
    text, options = "a\r\n日\n\r", {"encoding": encoding, "errors": "namereplace"}
    (tmp_path / "file").write_text(text, newline=newline, **options)
    expected = (tmp_path / "file").read_bytes()
    g = chunks(lambda file: (file.write(text), file.errors), newline=newline, **options)
    assert (b"".join(g), g.result()) == (expected, (len(text), "namereplace"))
    as_text = "".join(chunks(lambda file: file.write(text), text=True, newline=newline))
    assert as_text.encode(**options) == expected


@pytest.mark.parametrize("options", TEXT_MODES)
def test_a_small_write_is_refused_wherever_a_large_one_is(chunks, options):
    files = []

    def write(file):
        files.append(file)
        file.write("a")
        with pytest.raises(TypeError, match="text="):
            file.write(b"b")
        with no_yield(), pytest.raises(CoroutineError):
            file.write("b")
        file.write("b")
        try:
            file.write("c" * 99)
        finally:
            with pytest.raises(GeneratorExit):
                file.write("d")

    with chunks(write, size=20, **options) as g:
        first = next(g)
        assert (first if "text" in options else first.decode(options["encoding"]))[:4] == "abcc"
        with pytest.raises(CoroutineError, match="not running this code"):
            files[0].write("e")


def test_text_that_cannot_be_encoded_fails_at_its_own_write(chunks):
    def write(file):
        file.write("a")
        with pytest.raises(UnicodeEncodeError):
            file.write("bé")
        file.write("c")

    assert list(chunks(write, encoding="ascii")) == [b"ac"]
    assert list(chunks(lambda file: file.write("\udc00"), text=True)) == ["\udc00"]


@pytest.mark.parametrize("options", [{"text": True}, {"encoding": "utf-8"}])
def test_a_swallowed_refusal_comes_after_the_data_and_its_remedy_works(options):
    def write(file):
        logger = logging.Logger("export")
        logger.addHandler(handler := logging.StreamHandler(file))
        handler.handleError = lambda record: None
        logger.error("same")
        on_thread(logger.error, "same")
        logger.error("same")

    assert len(items_before(CoroutineError, "thread=True", stackful.chunks(write, **options))) == 2
    assert len(list(stackful.chunks(write, thread=True, **options))) == 3


@pytest.mark.parametrize("refused", [[b"a"], [b"a", b"b"]])
def test_a_refused_write_is_made_good_only_by_the_same_write(chunks, refused):
    def write(file):
        for data in refused:
            with no_yield(), suppress(CoroutineError):
                file.write(data)
        file.write(b"b")

    assert items_before(CoroutineError, "cannot write", chunks(write)) == [b"b"]


def test_a_refused_flush_or_close_loses_nothing(chunks):
    def write(file):
        file.write("a")
        with no_yield(), pytest.raises(CoroutineError):
            file.close()

    assert list(chunks(write, encoding="utf-8")) == [b"a"]


def test_isolate_keeps_the_writers_settings_inside(chunks):
    def write(file):
        with decimal.localcontext(prec=3):
            file.write(b"ab")

    seen = [decimal.getcontext().prec for _ in chunks(write, size=1, isolate=True)]
    assert seen == [28, 28]


@pytest.mark.parametrize("from_a_task", [False, True])
def test_a_write_under_a_nursery_names_a_remedy_that_works(from_a_task):
    def write(file, call):
        with tasks.nursery() as nursery:
            nursery.start_soon(call, file.write, b"ab") if from_a_task else call(file.write, b"ab")

    with pytest.raises(ExceptionGroup) as caught:
        list(stackful.chunks(partial(write, call=operator.call)))
    assert caught.group_contains(CoroutineError, match=r"thread=True.*to_thread")
    remedied = stackful.chunks(partial(write, call=tasks.to_thread), size=1, thread=True)
    assert list(remedied) == [b"a", b"b"]


def test_a_character_that_the_encoder_holds_back_comes_at_the_end(chunks):
    stream = chunks(lambda file: file.write("か"), encoding="euc_jis_2004")
    assert list(stream) == ["か".encode("euc_jis_2004")]


@pytest.mark.parametrize("stream", [stackful.chunks, stackful.pipe])
def test_a_wrapper_that_the_writers_object_owns_gives_its_last_bytes(stream, thread):
    class Export:
        def write(self, file):
            self.text = io.TextIOWrapper(file, "utf-8")
            self.text.write("all of it")

    with stream(Export().write, thread=thread) as opened:
        assert b"".join(opened) == b"all of it"


@pytest.mark.parametrize("between", [lambda file: file, io.BufferedWriter])
def test_so_does_one_that_outlives_the_writer(between, thread):
    def write(file):
        kept.append(io.TextIOWrapper(between(file), "utf-8"))
        kept[0].write("all of it")

    kept = []
    assert b"".join(stackful.chunks(write, thread=thread)) == b"all of it"


def test_what_was_written_before_an_exit_arrives_before_it(thread):
    def write(file):
        file.write(b"usage")
        raise SystemExit("done")

    assert items_before(SystemExit, "done", stackful.chunks(write, thread=thread)) == [b"usage"]


def test_the_consumer_may_flush_a_file_that_holds_nothing(thread):
    files = []

    def write(file):
        files.append(file)
        for line in "ab":
            print(line, file=file, flush=True)

    with stackful.chunks(write, text=True, thread=thread) as lines:
        assert next(lines) == "a\n"
        files[0].flush()  # as the end of a program does to a redirected sys.stdout
        assert list(lines) == ["b\n"]
