import io
import random
import tracemalloc

import pytest

from stackful import Feeder, yield_


def bytes_needed(read, data, **options):
    """Feed a byte at a time. Return how many the reader waited for, and its result."""
    feeder = Feeder(read, **options)
    feeder.feed(b"")
    for count in range(len(data) + 1):
        if feeder.done:
            return count, feeder.result()
        feeder.feed(data[count : count + 1])
    feeder.finish()
    return "end", feeder.result()


@pytest.mark.parametrize(
    ("read", "options", "expected"),
    [
        (lambda f: f.read(0), {}, (0, b"")),
        (lambda f: f.read(3), {}, (3, b"ab\n")),
        (lambda f: f.read(3), {"min_read": 2}, (2, b"ab")),
        (lambda f: f.read(1), {"min_read": 2}, (1, b"a")),
        (lambda f: f.read(), {"min_read": 2}, ("end", b"ab\ncd")),
        (lambda f: f.read(9), {}, ("end", b"ab\ncd")),
        (lambda f: f.read1(3), {}, (1, b"a")),
        (lambda f: f.read1(0), {}, (0, b"")),
        (lambda f: f.peek(3) + f.read(1), {}, (1, b"aa")),
        (lambda f: f.readline(), {}, (3, b"ab\n")),
        (lambda f: f.readline(2), {}, (2, b"ab")),
        (lambda f: f.readinto(bytearray(4)), {}, (4, 4)),
        (lambda f: f.read(3), {"min_read": 2, "encoding": "ascii"}, (2, "ab")),
        (lambda f: f.read(0) + f.readline(0), {"encoding": "ascii"}, (0, "")),
    ],
)
def test_a_read_waits_for_no_more_than_it_needs(read, options, expected):
    assert bytes_needed(read, b"ab\ncd", **options) == expected


ENCODINGS = ["utf-8", "utf-16", "utf-16-be", "utf-32", "gb18030", "cp037", "shift_jis"]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_text_is_not_read_ahead(encoding):
    first = "é\r\n" if encoding == "cp037" else "日\r\n"
    data, size = (first + "rest").encode(encoding), len(first.encode(encoding))
    for read in (lambda f: f.readline(), lambda f: f.read(3)):
        assert bytes_needed(read, data, encoding=encoding) == (size, first)
        feeder = Feeder(read, encoding=encoding)
        feeder.feed(data)
        assert feeder.unused == data[size:]


def test_half_a_character_stays_unused():
    feeder = Feeder(lambda f: f.read(5), encoding="utf-8", min_read=1)
    feeder.feed("aé".encode()[:2])
    assert (feeder.result(), feeder.unused) == ("a", b"\xc3")


def test_text_mode_takes_any_str():
    feeder = Feeder(lambda f: f.read(2), text=True)
    feeder.feed("\ud83d😀é\udc00")
    assert (feeder.result(), feeder.unused) == ("\ud83d😀", "é\udc00")


@pytest.mark.parametrize("encoding", [None, "utf-8", "utf-16", "utf-7", "iso2022_jp"])
def test_random_reads_match_an_in_memory_file(encoding):
    for seed in range(100):
        rng = random.Random(seed)
        text = "".join(rng.choices("ab\n\r日本", k=60))
        calls = [(rng.choice(["read", "readline"]), rng.randint(0, 9)) for _ in range(12)]
        calls += [("readline", -1), ("read", None), ("read", 1)]
        model = io.StringIO(text) if encoding else io.BytesIO(text.encode())
        data = text.encode(encoding or "utf-8")

        def read(file, calls=calls):
            for name, size in calls:
                yield_(getattr(file, name)(size))

        feeder, step = Feeder(read, encoding=encoding), rng.randint(1, 20)
        got = [x for at in range(0, len(data), step) for x in feeder.feed(data[at : at + step])]
        assert got + feeder.finish() == [getattr(model, name)(size) for name, size in calls]


@pytest.mark.parametrize(
    ("options", "kind"), [({}, io.BufferedIOBase), ({"encoding": "utf-8"}, io.TextIOBase)]
)
def test_the_file_is_a_real_one(options, kind):
    def read(file):
        with file:
            assert (isinstance(file, kind), file.readable(), file.seekable()) == (True, True, False)
            assert getattr(file, "encoding", None) == options.get("encoding")
        file.read()

    with pytest.raises(ValueError, match="closed file"):
        Feeder(read, **options).finish()


NEWLINES = [None, "", "\n", "\r", "\r\n"]


@pytest.mark.parametrize("newline", NEWLINES)
@pytest.mark.parametrize("errors", ["strict", "replace", "ignore", "surrogateescape"])
def test_errors_and_newline_are_those_of_open(errors, newline):
    options = {"encoding": "utf-8", "errors": errors, "newline": newline}
    atoms = [b"a", b"\r", b"\n", b"\r\n", "日".encode()]
    atoms += [] if errors == "strict" else [b"\xff", b"\xe6\x97"]
    for seed in range(40):
        rng = random.Random(seed)
        data = b"".join(rng.choices(atoms, k=50))
        calls = [(rng.choice(["read", "readline"]), rng.randint(0, 9)) for _ in range(8)]

        def read(file, calls=calls):
            return [getattr(file, name)(size) for name, size in calls], list(file), file.errors

        feeder, step = Feeder(read, **options), rng.randint(1, 20)
        for at in range(0, len(data), step):
            feeder.feed(data[at : at + step])
        feeder.finish()
        assert (feeder.result(), feeder.unused) == (
            read(io.TextIOWrapper(io.BytesIO(data), **options)),
            b"",
        )


@pytest.mark.parametrize(
    ("first", "rest", "options", "line"),
    [
        (b"a\r\n", b"\r\nb", {"newline": None}, "a\n"),
        (b"a\r", b"\xc3\xa9", {"newline": None}, "a\n"),
        (b"a\r", b"\rb", {"newline": ""}, "a\r"),
        (b"a\r", b"", {"newline": ""}, "a\r"),
        (b"\n\r\r\n", b"b", {"newline": "\r\n"}, "\n\r\r\n"),
        (b"\xff\xc3\n", b"\xffb", {"errors": "replace"}, "\ufffd\ufffd\n"),
        (b"\xff\n", b"\xffb", {"errors": "ignore"}, "\n"),
        (b"\xff\n", b"b", {"errors": "backslashreplace"}, "\\xff\n"),
    ],
)
def test_unused_is_exact_whatever_was_translated(first, rest, options, line):
    data = first + rest
    for cut in range(len(data) + 1):
        for read in (lambda f: f.readline(), lambda f: f.read(len(line))):
            feeder = Feeder(read, encoding="utf-8", **options)
            feeder.feed(data[:cut]), feeder.feed(data[cut:]), feeder.finish()
            assert (feeder.result(), feeder.unused) == (line, rest)


def test_unused_is_exact_deep_in_a_large_piece_and_after_the_file_is_closed():
    def read(file):
        with file:
            return [next(file) for _ in range(30_000)][-1]

    rows = [f"{n}é\n".encode() for n in range(50_000)]
    feeder = Feeder(read, encoding="utf-8")
    feeder.feed(b"".join(rows))
    assert (feeder.result(), feeder.unused) == ("29999é\n", b"".join(rows[30_000:]))


@pytest.mark.parametrize("encoding", [None, "utf-8"])
def test_a_line_that_trickles_in_takes_a_few_bytes_a_character(encoding):
    def trickle():
        for _ in range(20_000):
            feeder.feed(b"x")

    with Feeder(lambda file: file.readline(), encoding=encoding) as feeder:
        trickle()  # so that the JIT has made its code
        tracemalloc.start()
        try:
            trickle()
            held = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
        assert (held < 5 * 20_000, feeder.unused) == (True, b"x" * 40_000)


@pytest.mark.parametrize("newline", [None, ""])
def test_unused_text_may_begin_with_the_character_that_ended_a_lone_return(newline):
    feeder = Feeder(lambda file: file.readline(), text=True, newline=newline)
    assert (feeder.feed("a\ré"), feeder.unused) == ([], "é")
