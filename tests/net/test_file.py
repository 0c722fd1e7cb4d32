"""What is written to a stream's file is sent, or someone hears why not."""

import gc

import pytest

from stackful import CoroutineError, tasks
from tests.net.peers import read_all, reset, sees_resets, stream_pair


@pytest.mark.parametrize("mode", ["wb", "rwb", "w", "rw"])
@pytest.mark.parametrize("size", [5, 3_000_000])
def test_a_clean_close_sends_what_the_file_holds(run, contexts, mode, size):
    def write(stream):
        with stream:
            file = stream.makefile(mode, **{} if "b" in mode else {"encoding": "ascii"})
            for piece in "x" * size, "end":
                file.write(piece.encode() if "b" in mode else piece)
        file.close()

    def main():
        with stream_pair(contexts) as (near, far):
            return tasks.gather(lambda: write(near), lambda: read_all(far.receive))[1]

    assert run(main) == b"x" * size + b"end"


def test_send_eof_does_too_and_minds_no_closed_or_detached_file(run):
    def main():
        with stream_pair() as (near, far):
            closed, text = near.makefile("wb"), near.makefile("w", encoding="ascii")
            closed.close()
            binary = text.detach()
            binary.write(b"question")
            near.send_eof()
            return read_all(far.receive)

    assert run(main) == b"question"


@sees_resets
def test_the_close_raises_if_they_cannot_be_sent_and_still_closes(run):
    def main():
        with stream_pair() as (near, far):
            file = near.makefile("wb")
            file.write(b"lost")
            reset(far.socket)
            with pytest.raises(ConnectionError):
                near.receive()
            with pytest.raises(ConnectionError):
                near.close()
            with pytest.raises(CoroutineError, match="closed"):
                file.close()
            return near.socket.fileno()

    assert run(main) == -1


def test_a_close_by_an_error_sends_nothing(run):
    def main():
        with stream_pair() as (near, far):
            with pytest.raises(KeyError), near:
                file = near.makefile("wb")
                file.write(b"half")
                raise KeyError
            with pytest.raises(CoroutineError, match="closed"):
                file.close()
            return read_all(far.receive)

    assert run(main) == b""


def test_a_file_that_only_a_cycle_holds_is_sent_too(run, no_gc):
    def main():
        with stream_pair() as (near, far):
            cycle = [near.makefile("wb")]
            cycle.append(cycle)
            cycle[0].write(b"kept")
            del cycle
            near.close()
            gc.collect()
            return read_all(far.receive)

    assert run(main) == b"kept"


@pytest.mark.parametrize("mode", ["wb", "rwb", "w", "rw"])
@pytest.mark.parametrize("when", ["it may wait", "cancelled", "collected"])
def test_a_file_that_is_dropped_loses_nothing(run, contexts, mode, when):
    def write(stream):
        with stream, tasks.CancelScope() as scope:
            held = [stream.makefile(mode, **{} if "b" in mode else {"encoding": "ascii"})]
            held[0].write(b"kept" if "b" in mode else "kept")
            if when == "cancelled":
                scope.cancel()
            elif when == "collected":
                held.append(held)
            del held
            gc.collect()

    def main():
        with stream_pair(contexts) as (near, far):
            return tasks.gather(lambda: write(near), lambda: read_all(far.receive))[1]

    assert run(main) == b"kept"


def test_one_that_is_dropped_where_it_may_wait_is_sent_at_once(run):
    def main():
        with stream_pair() as (near, far):
            near.makefile("wb").write(b"question")
            return far.receive()

    assert run(main) == b"question"


def test_a_write_of_text_keeps_the_lines_that_were_read_ahead(run):
    def main():
        with stream_pair() as (near, far):
            far.send_all(b"one\ntwo\nthree\n")
            far.send_eof()
            with near.makefile("rw", encoding="ascii") as file:
                for line in file:
                    file.write(line.upper())
            with pytest.raises(ValueError, match="closed"):
                file.read()
            near.close()
            return read_all(far.receive).split()

    assert run(main) == [b"ONE", b"TWO", b"THREE"]
