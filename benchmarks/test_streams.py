"""Streams: small calls beside io's buffers, and a gibibyte in linear time and little memory."""

import io
import os
import threading
import time

import pytest

from benchmarks.workloads import in_new_process, resident_bytes
from stackful import Feeder, chunks, pipe, yield_

MIB = 2**20


def through_chunks(mebibytes):
    block = bytes(MIB // 32)
    return sum(map(len, chunks(lambda file: file.writelines([block] * (mebibytes * 32)))))


def through_feeder(mebibytes):
    block = bytes(MIB // 16)
    feeder = Feeder(lambda file: sum(map(len, iter(lambda: file.read(50_000), b""))))
    for _ in range(mebibytes * 16):
        feeder.feed(block)
    feeder.finish()
    return feeder.result()


def through_pipe(mebibytes):
    block = bytes(MIB // 32)
    with pipe(lambda file: file.writelines([block] * (mebibytes * 32))) as file:
        return sum(map(len, iter(lambda: file.read(50_000), b"")))


def measure(name):
    stream, before, times = globals()[name], resident_bytes(), []
    for mebibytes in [1024, 128] * 3:
        began = time.perf_counter()
        assert stream(mebibytes) == mebibytes * MIB
        times.append((time.perf_counter() - began) / mebibytes * 1e6)
    return min(times[::2]), min(times[1::2]), (resident_bytes("VmHWM") - before) / 1024


@pytest.mark.parametrize("label", ["chunks", "Feeder", "pipe"])
def test_a_gibibyte(record, label):
    large, small, extra = in_new_process(measure, f"through_{label.lower()}")
    record(f"a MiB of 1 GiB through {label}", "a MiB of 128 MiB", large, small, 1.5, unit="us")
    record(f"extra memory for 1 GiB through {label}", "10 MiB", extra, 10 * 1024, 1, unit="KiB")
    assert extra < 10 * 1024


HEAD, BODY, CALLS = bytes(4), bytes(12), 100_000


class Discard(io.RawIOBase):
    total = 0

    def writable(self):
        return True

    def write(self, data):
        self.total += len(data)
        return len(data)


def write_messages(file, count, head=HEAD, body=BODY):
    for _ in range(count // 2):
        file.write(head)
        file.write(body)


def read_messages(file, deliver):
    while file.read(4):
        deliver(file.read(12))


def test_small_writes(compare):
    def ours(count):
        return sum(map(len, chunks(lambda file: write_messages(file, count)))) // 8

    def theirs(count):
        with io.BufferedWriter(raw := Discard(), 65536) as file:
            write_messages(file, count)
        return raw.total // 8

    compare("a write of 4 or 12 bytes to chunks", ours, {"io.BufferedWriter": theirs}, CALLS, 3)


def test_small_text_writes(compare):
    def write(file, count):
        write_messages(file, count, "h" * 4, "b" * 12)

    def ours(count):
        return sum(map(len, chunks(lambda file: write(file, count), encoding="utf-8"))) // 8

    def theirs(count):
        with io.TextIOWrapper(io.BufferedWriter(raw := Discard(), 65536), "utf-8") as file:
            write(file, count)
        return raw.total // 8

    compare("a write of 4 or 12 characters to chunks", ours, {"io.TextIOWrapper": theirs}, CALLS)


def test_small_reads(compare):
    data = (HEAD + BODY) * (CALLS // 2)
    pieces = [data[at : at + 65536] for at in range(0, len(data), 65536)]

    def ours(count):
        feeder = Feeder(lambda file: read_messages(file, yield_))
        return 2 * (sum(len(feeder.feed(piece)) for piece in pieces) + len(feeder.finish()))

    def theirs(count):
        read_messages(io.BufferedReader(io.BytesIO(data)), (messages := []).append)
        return 2 * len(messages)

    compare("a read of 4 or 12 bytes in a Feeder", ours, {"io.BufferedReader": theirs}, CALLS, 3)


@pytest.mark.parametrize("size", [100, 100_000])
def test_a_pipe_beside_a_thread_and_the_systems(compare, size):
    def write(count, file):
        block = bytes(size)
        for _ in range(count):
            file.write(block)

    def read(file):
        return sum(map(len, iter(lambda: file.read(65536), b""))) // size

    def ours(count):
        with pipe(lambda file: write(count, file)) as file:
            return read(file)

    def with_a_thread(count):
        def work():
            with open(writer, "wb") as file:
                write(count, file)

        reader, writer = os.pipe()
        threading.Thread(target=work).start()
        with open(reader, "rb") as file:
            return read(file)

    peers = {"a thread and os.pipe": with_a_thread}
    compare(f"a write of {size:,} bytes through pipe", ours, peers, min(20_000, 50_000_000 // size))
