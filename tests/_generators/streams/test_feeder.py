import csv
import decimal
import gzip
import io
import pickle
import random
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from stackful import CoroutineError, Feeder, Generator, no_yield, tasks, yield_, yield_from
from tests.support import on_thread, run_script, unix_only


def lines(file):
    for line in file:
        yield_(line)


def feed_randomly(feeder, data, seed, largest):
    rng, items, at = random.Random(seed), [], 0
    while at < len(data):
        step = rng.randint(0, largest)
        items += feeder.feed(data[at : at + step])
        at += step
    return items + feeder.finish()


def test_feed_returns_what_was_yielded_meanwhile():
    feeder = Feeder(lambda file: lines(file) or "result")
    assert [feeder.feed(b"a\nb\nc"), feeder.feed(bytearray(b"d"))] == [[b"a\n", b"b\n"], []]
    assert (feeder.unused, feeder.done) == (b"cd", False)
    assert (feeder.finish(), feeder.finish(), feeder.result()) == ([b"cd"], [], "result")
    with pytest.raises(CoroutineError, match="finish"):
        feeder.feed(b"late")


def test_unused_holds_the_rest_after_the_end():
    feeder = Feeder(lambda file: file.read(2))
    assert feeder.feed(b"abc") == feeder.feed(b"d") == feeder.finish() == []
    assert (feeder.result(), feeder.unused) == (b"ab", b"cd")
    idle = Feeder(lambda file: None)
    assert (idle.feed(b"ab"), idle.unused) == ([], b"ab")


def test_a_read_in_a_nested_generator_suspends_the_feeder():
    feeder = Feeder(lambda file: [yield_(line.upper()) for line in Generator(lines, file)])
    assert [feeder.feed(b"a"), feeder.feed(b"\nb"), feeder.finish()] == [[], [b"A\n"], [b"B"]]


def fail_after_two(file):
    yield_(file.read(1))
    yield_(file.read(1))
    raise KeyError


@pytest.mark.parametrize("then", ["finish", "result", "close", "feed"])
def test_items_before_a_failure_are_returned_and_the_next_call_raises(then):
    feeder = Feeder(fail_after_two)
    assert feeder.feed(b"ab") == [b"a", b"b"]
    with pytest.raises(KeyError):
        feeder.feed(b"c") if then == "feed" else getattr(feeder, then)()
    for again in (lambda: feeder.feed(b""), feeder.finish):
        with pytest.raises(CoroutineError, match="has failed"):
            again()


def test_a_failure_with_no_items_is_raised_at_once():
    with pytest.raises(ZeroDivisionError):
        Feeder(lambda file: file.read(1)[0] / 0).feed(b"a")


def test_an_exit_is_not_held_back():
    def read(file):
        yield_(1)
        raise SystemExit

    with pytest.raises(SystemExit):
        Feeder(read).feed(b"")


def test_a_failure_that_nobody_takes_is_reported(unraisable):
    Feeder(fail_after_two).feed(b"ab")
    assert [report.exc_type for report in unraisable] == [KeyError]


def test_closing_unwinds_the_reader_with_no_end_of_file_and_is_sticky():
    log = []

    def read(file):
        for _ in range(2):
            try:
                log.append(file.read())
            except GeneratorExit:
                log.append("refused")

    with Feeder(read) as feeder:
        feeder.feed(b"a")
    assert (log, feeder.unused) == (["refused"] * 2, b"a")
    with pytest.raises(CoroutineError, match="closed"):
        feeder.feed(b"b")


def test_a_drop_closes_it(no_gc):
    log = []

    def read(file):
        try:
            log.append(file)
            file.read()
        finally:
            log.append("closed")

    Feeder(read).feed(b"")
    assert log[1] == "closed"
    with pytest.raises(CoroutineError, match="has returned"):
        log[0].read()


def test_a_refused_feed_changes_nothing():
    def read(file):
        with pytest.raises(CoroutineError, match="already on a chain"):
            feeder.feed(b"\xc3")
        lines(file)

    feeder = Feeder(read, encoding="utf-8")
    feeder.feed(b"a")
    with pytest.raises(CoroutineError, match="from that thread"):
        on_thread(feeder.feed, b"\xc3")
    with pytest.raises(TypeError, match="text=True"):
        feeder.feed("b")
    with pytest.raises(TypeError):
        feeder.feed(3)
    with pytest.raises(TypeError, match="encoding="):
        Feeder(lines, text=True).feed(b"b")
    with pytest.raises(ValueError, match="min_read"):
        Feeder(lines, min_read=0)
    assert feeder.feed(b"\n") == ["a\n"]
    feeder.close()  # its reader refers to it


def test_undecodable_text_is_refused_whole_and_the_feeder_goes_on():
    feeder = Feeder(lines, encoding="utf-8")
    feeder.feed(b"a\xc3")
    with pytest.raises(UnicodeDecodeError, match="real encoding="):
        feeder.feed(b"\xa9\n\xff")
    with pytest.raises(UnicodeDecodeError, match="feed the rest"):
        feeder.finish()
    assert (feeder.unused, feeder.feed(b"\xa9\n")) == (b"a\xc3", ["aé\n"])
    with pytest.raises(UnicodeError):
        Feeder(lines, encoding="utf-16").feed(b"a\0")


@pytest.mark.parametrize("largest", [20, 1000, 100_000])
def test_pickles_at_random_boundaries(largest):
    def read(file):
        while file.peek(1):
            yield_(pickle.load(file))

    values = [{"é": i, "blob": bytes(i * 9000)} for i in range(12)]
    data = b"".join(pickle.dumps(value, i % 6) for i, value in enumerate(values))
    assert feed_randomly(Feeder(read), data, 0, largest) == values


@pytest.mark.parametrize("largest", [3, 700, 50_000])
def test_gzip_at_random_boundaries(largest):
    text = [b"%d\n" % i for i in range(5000)]
    feeder = Feeder(lambda file: lines(gzip.GzipFile(fileobj=file)), min_read=512)
    assert feed_randomly(feeder, gzip.compress(b"".join(text)), 0, largest) == text


@pytest.mark.parametrize("mode", ["", "gz"])
def test_tar_at_random_boundaries_streams_before_the_end(mode):
    def read(file):
        with tarfile.open(fileobj=file, mode="r|*") as archive:
            for member in archive:
                yield_(archive.extractfile(member).read())

    members, packed = [random.Random(i).randbytes(3000) for i in range(6)], io.BytesIO()
    with tarfile.open(fileobj=packed, mode=f"w:{mode}") as archive:
        for member in members:
            info = tarfile.TarInfo("name")
            info.size = len(member)
            archive.addfile(info, io.BytesIO(member))
    assert feed_randomly(Feeder(read, min_read=512), packed.getvalue(), 1, 900) == members
    assert Feeder(read, min_read=512).feed(packed.getvalue()[:5000]) == members[:1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32-be", "gb18030"])
def test_csv_split_inside_characters(encoding):
    rows = [["é€", "two\r\nlines"], ["\u0a0a😀", 'a "quote"']] * 20
    text = io.StringIO(newline="")
    csv.writer(text).writerows(rows)
    feeder = Feeder(lambda file: lines(csv.reader(file)), encoding=encoding)
    assert feed_randomly(feeder, text.getvalue().encode(encoding), 0, 3) == rows


def test_a_failure_behind_the_last_items_comes_before_any_refusal():
    feeder = Feeder(fail_after_two)
    assert feeder.finish() == [b"", b""]
    with pytest.raises(KeyError):
        feeder.feed(b"")


def test_a_refused_close_leaves_it_open():
    with Feeder(lambda file: file.read()) as feeder:
        feeder.feed(b"a")
        with pytest.raises(CoroutineError, match="feed it from that thread"):
            on_thread(feeder.close)
        feeder.feed(b"b"), feeder.finish()
    assert feeder.result() == b"ab"


def test_a_large_piece_is_refused_whole_and_the_error_has_its_place():
    data = "é".encode() * 50_000 + b"\xff"
    with Feeder(lines, encoding="utf-8") as feeder:
        feeder.feed(b"a" + data[:1])
        with pytest.raises(UnicodeDecodeError, match="byte 0xff in position 100000"):
            feeder.feed(data[1:])
        assert (feeder.unused, feeder.feed(b"\xa9\n")) == (b"a\xc3", ["aé\n"])


def test_a_swallowed_refusal_is_no_end_of_file_and_its_remedy_works():
    def read(file):
        with suppress(CoroutineError):
            return on_thread(file.read)

    with pytest.raises(CoroutineError, match="thread=True"):
        Feeder(read).feed(b"a")
    feeder = Feeder(read, thread=True)
    assert (feeder.feed(b"a"), feeder.finish(), feeder.result()) == ([], [], b"a")


@pytest.mark.parametrize("encoding", [None, "ascii"])
def test_a_refused_read_consumes_nothing_and_may_be_tried_again(thread, encoding):
    def read(file):
        file.read(1)
        with no_yield(), pytest.raises(CoroutineError):
            file.readline()
        return file.readline()

    feeder = Feeder(read, encoding=encoding, thread=thread)
    feeder.feed(b"ab"), feeder.feed(b"c\nd")
    assert (feeder.result(), feeder.unused) == ("bc\n" if encoding else b"bc\n", b"d")


def test_isolate_keeps_the_readers_settings_inside(thread):
    def read(file):
        with decimal.localcontext(prec=3):
            file.read()

    with Feeder(read, isolate=True, thread=thread) as feeder:
        feeder.feed(b"a")
        assert decimal.getcontext().prec == 28


def test_with_a_thread_any_thread_may_feed_it_and_nothing_is_lost():
    sent = [f"{n}é\n" for n in range(300)]
    with Feeder(lines, encoding="utf-8", thread=True) as feeder, ThreadPoolExecutor(4) as pool:
        batches = list(pool.map(feeder.feed, map(str.encode, sent)))
        assert sorted(line for batch in batches for line in batch) == sorted(sent)
        assert on_thread(feeder.finish) == []


def test_with_a_thread_items_errors_and_refusals_keep_their_order():
    def read(file):
        with pytest.raises(CoroutineError, match="already on a chain"):
            feeder.feed(b"x")
        fail_after_two(file)

    feeder = Feeder(read, thread=True)
    assert (feeder.feed(b"abc"), feeder.unused) == ([b"a", b"b"], b"c")
    with pytest.raises(KeyError):
        feeder.result()


def test_a_feed_that_is_cancelled_while_its_thread_works_has_been_fed():
    go_on = threading.Event()

    def read(file):
        go_on.wait()
        lines(file)

    def main():
        with Feeder(read, thread=True) as feeder:
            for data in b"a\n", b"b\n":
                with tasks.move_on_after(0.001) as scope:
                    feeder.feed(data)
                assert scope.cancelled_caught
            go_on.set()
            return feeder.feed(b"c") + feeder.finish()

    assert tasks.run(main) == [b"a\n", b"b\n", b"c"]


@pytest.mark.parametrize("options", [{}, {"encoding": "utf-8"}, {"text": True}])
def test_input_that_waits_beyond_the_limit_closes_the_reader(thread, options):
    def feed(text):
        return feeder.feed(text if "text" in options else text.encode())

    feeder = Feeder(lines, limit=10, thread=thread, **options)
    assert len(feed("é\n" * 5000)) == 5000
    assert [feed("x") for _ in range(10)] == [[]] * 10
    with pytest.raises(ValueError, match="limit of 10"):
        feed("x")
    assert feeder.done
    with pytest.raises(CoroutineError, match="make a new Feeder"):
        feed("\n")


def test_the_items_before_an_excess_are_not_lost():
    feeder = Feeder(lines, limit=3)
    assert (feeder.feed(b"whole\nendless"), feeder.done) == ([b"whole\n"], True)
    with pytest.raises(ValueError, match="limit of 3"):
        feeder.close()


def test_by_default_a_gibibyte_may_wait_and_none_is_no_limit():
    piece = bytes(2**20)  # the same object each time, so this takes little memory
    with Feeder(lines) as limited, Feeder(lines, limit=None) as unlimited:
        for _ in range(1024):
            assert limited.feed(piece) == unlimited.feed(piece) == []
        assert unlimited.feed(b"x") == []
        with pytest.raises(ValueError, match=r"1073741825 bytes wait unread.*limit="):
            limited.feed(b"x")


def test_with_text_the_limit_counts_characters():
    feeder = Feeder(lines, text=True, limit=4)
    assert feeder.feed("é\udc00😀a") == []
    with pytest.raises(ValueError, match="5 characters"):
        feeder.feed("é")


def test_the_reader_may_delegate_where_it_could_not_be_suspended():
    def read(file):
        with no_yield():
            yield_from([1, 2])

    assert Feeder(read).finish() == [1, 2]


@unix_only("fork")
def test_a_forked_child_can_neither_read_what_is_buffered_nor_yield():
    assert run_script("""
        import os
        from stackful import CoroutineError, Feeder, yield_
        def read(file):
            file.read(1)
            if os.fork():
                return os.wait() and file.read(1)
            for call in file.read, yield_:
                try: call(1)
                except CoroutineError as error: print("forked child" in str(error))
        feeder = Feeder(read)
        print(feeder.feed(b"abc"), feeder.result())
    """) == ["True", "True", "[] b'b'"]
