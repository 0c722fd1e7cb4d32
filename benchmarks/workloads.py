"""Work that several benchmarks share. Each function does `count` operations and returns that."""

import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path

import greenlet

from stackful import Generator, tasks, yield_


def bare_greenlet(count):
    back = greenlet.getcurrent().switch

    def body():
        for i in range(count):
            back(i)

    forth = greenlet.greenlet(body).switch
    for _ in range(count):
        last = forth()
    forth()
    return last + 1


def counting(count):
    for i in range(count):
        yield_(i)


def drain(values):
    for last in values:  # noqa: B007
        pass
    return last + 1


def through_generator(count):
    return drain(Generator(counting, count))


def after_an_await(work):
    """Make `work(count)` run as the main task of a program that uses asyncio."""

    def main(count):
        tasks.await_(asyncio.sleep(0))
        return work(count)

    return lambda count: tasks.run(main, count)


def resident_bytes(field="VmRSS"):
    [line] = (s for s in Path("/proc/self/status").read_text().splitlines() if s.startswith(field))
    return int(line.split()[1]) * 1024


def in_new_process(fn, *args, **environment):
    """Return `fn(*args)` as a fresh interpreter computes it."""
    module = Path(fn.__code__.co_filename).stem
    script = f"from benchmarks.{module} import {fn.__name__} as f; import json"
    output = subprocess.check_output(
        [sys.executable, "-c", f"{script}; print(json.dumps(f(*{args!r})))"],
        cwd=Path(__file__).parent.parent,
        env={**os.environ, **environment},
    )
    return json.loads(output)
