"""Streams: a gibibyte in linear time and little memory."""

import time

import pytest

from benchmarks.workloads import in_new_process, resident_bytes
from stackful import Feeder, chunks, pipe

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
