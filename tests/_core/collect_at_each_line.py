"""Run a program under a tracer, with a collection at one line of the library, for each in turn.

Usage: STRIDE
"""

import faulthandler
import gc
import os
import sys
import threading

import stackful
from stackful import Coroutine, Generator, pull, transfer, yield_, yield_from
from stackful.lua import coroutine

PACKAGE = os.path.dirname(stackful.__file__)


def two():
    yield_(1)
    yield_(2)


def tidy(log, name):
    try:
        while True:
            yield_(name)
    finally:
        log.append((name, *Generator(two)))


class Garbage:
    """A cycle that drops one generator, closes another, and runs a third as it is finalised."""

    def __init__(self, log, victim):
        self.cycle, self.log, self.victim = self, log, victim
        self.own = Generator(tidy, log, "own")
        next(self.own)

    def __del__(self):
        self.victim.close()
        self.log.append(("finaliser", *Generator(lambda: yield_from(Generator(two)))))


def program():
    log = []
    assert list(Generator(two)) == [1, 2]
    assert list(pull(lambda emit: list(Generator(lambda: [emit(1), emit(2)])))) == [1, 2]
    assert list(pull(lambda emit: two(), prefetch=2)) == [1, 2]
    with Generator(lambda: yield_from(Generator(tidy, log, "inner"))) as outer:
        assert [next(outer), next(outer)] == ["inner"] * 2
    next(Generator(tidy, log, "dropped"))
    with Coroutine(lambda: transfer(second)) as first, Coroutine(two) as second:
        assert (first.resume(), second.resume(), first.resume(3)) == (1, 2, 3)
    assert coroutine.resume(coroutine.create(coroutine.yield_), 1, 2) == (True, (1, 2))
    try:
        Coroutine(lambda: 1 / 0).resume()
    except ZeroDivisionError:
        log.append("failed")
    assert list(Generator(yield_, "a resume, for what had to wait")) and len(log) == 3, log


def trial(wanted):
    """Collect at the given line, and return whether the program has that many."""
    log, lines = [], 0
    victim = Generator(tidy, log, "victim")
    next(victim)
    Garbage(log, victim)

    def tracer(frame, event, arg):
        nonlocal lines
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        lines += 1
        if lines == wanted:
            gc.collect()
        return tracer

    sys.settrace(tracer)
    try:
        program()
    finally:
        sys.settrace(None)
    gc.collect()
    assert list(Generator(two)) == [1, 2]
    assert sorted(log) == [("finaliser", 1, 2), ("own", 1, 2), ("victim", 1, 2)], (wanted, log)
    assert not stackful._core.live_fibers(), wanted
    return lines >= wanted


def main(stride):
    gc.disable()
    gc.freeze()
    wanted, outcomes = 1, [True]
    while outcomes.pop():
        faulthandler.dump_traceback_later(30, exit=True)
        # On a new thread each time, so that the pool is filled under the tracer too.
        worker = threading.Thread(target=lambda n=wanted: outcomes.append(trial(n)))
        worker.start()
        worker.join()
        wanted += stride
    print(wanted > 500)


if __name__ == "__main__":
    main(int(sys.argv[1]))
