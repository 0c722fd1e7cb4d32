"""Libraries that swallow, replace or retry what a file raises, and one that marks its callback."""

import textwrap

import pytest

pytestmark = pytest.mark.neighbour

RECORDING = """
import av, io, os, sys
from stackful import tasks
sys.unraisablehook = lambda report: None
os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # PyAV prints each error that it drops
with av.open(buffer := io.BytesIO(), "w", format="matroska") as out:
    track = out.add_stream("pcm_s16le", rate=8000, layout="mono")
    for n in range(200):
        frame = av.AudioFrame(format="s16", layout="mono", samples=800)
        frame.planes[0].update(bytes(frame.planes[0].buffer_size))
        frame.sample_rate, frame.pts = 8000, n * 800
        out.mux(track.encode(frame))
half = buffer.getvalue()[:160_000]

def decode(file, each=id):
    with av.open(file, "r") as source:
        for frame in source.decode(audio=0):
            each(frame.samples)
"""


def test_pyav_can_be_closed_and_loses_no_cause(program):
    source = """
        with Feeder(lambda file: decode(file, yield_), min_read=1) as feeder:
            print(len(feeder.feed(half)) > 0)
        try:
            with pipe(lambda file: file.write(half) / 0) as file:
                decode(file)
        except Exception as error:
            print(type(error.__cause__ or error).__name__)
        with tasks.move_on_after(0.2) as scope:
            with pipe(lambda file: (file.write(half), tasks.sleep(3600))) as file:
                decode(file)
        print(scope.cancelled_caught)
    """
    lines = program("av", RECORDING + textwrap.dedent(source))
    assert lines == ["True", "ZeroDivisionError", "True"]


def test_soundfile_gives_right_bytes_or_an_error(program):
    assert program("soundfile", """
        import io, numpy, soundfile, sys
        sys.unraisablehook = lambda report: None  # cffi reports each refusal that it swallows
        for kind in "WAV", "FLAC", "OGG":
            write = lambda file: soundfile.write(file, numpy.zeros(9000), 8000, format=kind)
            try:
                print(len(soundfile.read(io.BytesIO(b"".join(chunks(write))))[0]))
            except io.UnsupportedOperation as error:
                print("BytesIO" in str(error))
    """) == ["True", "True", "9000"]  # fmt: skip


def test_a_polars_sink_closes_quietly_with_stop(program):
    assert program("polars", """
        import polars
        table = polars.LazyFrame({"n": range(400_000)})
        with chunks(table.sink_csv, size=4, stop=OSError, thread=True) as stream:
            print(next(stream).split())
    """) == ["[b'n', b'0']"]  # fmt: skip


def test_lightgbm_takes_emit_as_a_callback(program):
    assert program("lightgbm", """
        import lightgbm, numpy
        data = lightgbm.Dataset(numpy.arange(200.0).reshape(100, 2), numpy.arange(100.0))
        train = lambda emit: lightgbm.train({"verbose": -1}, data, 3, callbacks=[emit])
        print(*pull(train, item=lambda state: state.iteration))
    """) == ["0 1 2"]  # fmt: skip
