"""The rows of docs/c-libraries.md for PyO3, pyarrow and PyAV, and for the pace of boto3."""

import textwrap

import pytest

from tests.neighbours.test_streams import RECORDING

pytestmark = pytest.mark.neighbour

PYO3 = {
    "pydantic_core": """
        from pydantic_core import SchemaValidator, core_schema as schema

        def run(callback, k):
            each = schema.no_info_plain_validator_function(tapped(callback, lambda n: n * k))
            return SchemaValidator(schema.list_schema(each)).validate_json("[1, 2, 3, 4, 5, 6]")
    """,
    "rustworkx": """
        import rustworkx

        def run(callback, k):
            graph, cost = rustworkx.generators.path_graph(7), tapped(callback, lambda edge: k)
            return dict(rustworkx.dijkstra_shortest_path_lengths(graph, 0, cost))
    """,
}


@pytest.mark.parametrize("package", PYO3)
def test_pyo3_interleaves_and_closes_early(program, package):
    source = """
        for use in in_step, nested, closed_early, waits_in_step:
            use(run)
        print("done")
    """
    assert program(package, PYO3[package] + source) == ["done"]


def test_pyarrow_writes_in_step_and_reads_csv_only_with_a_thread(program):
    source = """
        import gc, pyarrow, time, weakref
        from pyarrow import csv, orc, parquet
        table = pyarrow.table({"n": [n * n % 9973 for n in range(50_000)]})

        for write, read in [
            (parquet.write_table, parquet.read_table),
            (csv.write_csv, csv.read_csv),
            (orc.write_table, orc.read_table),
        ]:
            start = lambda: chunks(lambda file: write(table, file), size=999)
            copies = zip(*zip(start(), start(), strict=True))
            print([read(pyarrow.BufferReader(b"".join(copy))) == table for copy in copies])
            if write is not orc.write_table:  # which would abort
                with start() as early:
                    next(early)

        def read_csv(file, *options):
            files.add(file)
            return csv.read_csv(file, *options)

        def rows(**options):
            read = lambda file: read_csv(file, csv.ReadOptions(use_threads=False))
            with Feeder(read, **options) as feeder:
                feeder.feed(b"n\\n1\\n"), feeder.feed(b"2\\n"), feeder.finish()
                return feeder.result().num_rows

        files = weakref.WeakSet()
        with raises(CoroutineError, "thread=True"):
            rows()
        print(rows(thread=True))
        with Feeder(read_csv, thread=True) as early:
            early.feed(b"n\\n1\\n")
        del early
        while files:  # pyarrow aborts if Python exits as its threads let go of a file, of any kind
            gc.collect(), time.sleep(0.001)
    """
    assert program("pyarrow", source) == ["[True, True]"] * 3 + ["2"]


def test_pyav_interleaves_and_its_writer_replaces_the_close(program):
    source = """
        data, samples = buffer.getvalue(), [0, 0]
        feeders = [Feeder(lambda file: decode(file, yield_), min_read=1) for _ in samples]
        for at in range(0, len(data), 5000):
            for which, feeder in enumerate(feeders):
                samples[which] += sum(feeder.feed(data[at : at + 5000]))
        print([count + sum(feeder.finish()) for count, feeder in zip(samples, feeders)])

        def encode(file):
            with av.open(file, "w", format="matroska") as out:
                track = out.add_stream("pcm_s16le", rate=8000, layout="mono")
                for n in range(2000):
                    frame.pts = n * 800
                    out.mux(track.encode(frame))

        for options in {}, {"stop": OSError}:
            with raises(av.error.PyAVCallbackError, "callback"):
                with chunks(encode, **options) as early:
                    next(early)
    """
    assert program("av", RECORDING + textwrap.dedent(source)) == ["[160000, 160000]"]


def test_boto3_runs_ahead_of_the_consumer_unless_it_has_no_workers(program):
    source = """
        import boto3, threading, warnings
        from boto3.s3.transfer import TransferConfig
        from tests.neighbours.servers import *

        warnings.filterwarnings("ignore", "unclosed <socket", ResourceWarning)
        PART, asked, all_asked = len(DATA) // 16, [], threading.Event()

        class Ranges(Http):
            def do_GET(self):
                asked.append(start := int(self.headers["Range"][6:].partition("-")[0]))
                if len(asked) == 16:
                    all_asked.set()
                self.answer(PART)
                self.wfile.write(DATA[start : start + PART])

        def download(use_threads):
            config = TransferConfig(PART, multipart_chunksize=PART, use_threads=use_threads)
            write = lambda file: s3.download_fileobj("bucket", "key", file, Config=config)
            return chunks(write, size=PART, thread=use_threads)

        with serving(Ranges) as port:
            s3 = s3_client(port)
            for use_threads, patience in (True, 60), (False, 0.3):
                asked.clear(), all_asked.clear()
                with download(use_threads) as pieces:
                    first = next(pieces)
                    print(all_asked.wait(patience), first + b"".join(pieces) == DATA)
            s3.close()
    """
    assert program("boto3", source) == ["True True", "False True"]
