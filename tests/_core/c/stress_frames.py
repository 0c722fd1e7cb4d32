"""Hold frames of parked stacks, and walk them while the stacks change. Usage: ROUNDS"""

import gc
import random
import sys
import traceback

import greenlet

from stackful import Generator, debug, tasks, yield_

rng = random.Random(18)
held = []  # frames, each with the levels that must lie under it while its call lasts


def through_c(go):
    sorted([0], key=lambda _: go())


def through_a_generator(go):
    def native():
        yield go()

    for _ in native():
        pass


def through_a_moved_generator(go):
    def native():
        yield
        yield go()

    moved = native()
    next(moved)
    next(moved)


class ThroughInit:
    def __init__(self, go):
        go()


def through_an_error(go):
    try:
        raise KeyError
    except KeyError as error:
        go()
        assert traceback.format_tb(error.__traceback__)


def through_another_library(go):
    greenlet.greenlet(int).switch()
    go()


DETOURS = [
    through_c,
    through_a_generator,
    through_a_moved_generator,
    ThroughInit,
    through_an_error,
    through_another_library,
]


def levels_under(frame):
    return [f.f_locals["n"] for f, _ in traceback.walk_stack(frame) if f.f_code is level.__code__]


def forget(frame):
    held[:] = [entry for entry in held if entry[0] is not frame]


def level(n, left, pause):
    """Descend `left` more levels, mostly by plain calls, and pause on the way down and up."""
    entry = sys._getframe(), list(range(n, 0, -1))
    if noted := rng.random() < 0.1:
        held.append(entry)
    del entry
    try:
        for _ in range(1 + (rng.random() < 0.02)):  # again, with new frames at the old addresses
            if left and rng.random() < 0.07:
                rng.choice(DETOURS)(lambda: level(n + 1, left - 1, pause))
            elif left:
                level(n + 1, left - 1, pause)
            if not left or rng.random() < 0.05:
                pause()
    finally:
        if noted:
            forget(sys._getframe())


def wander(pause):
    while True:
        level(1, rng.choice([0, 3, 9, 20, 70]), pause)


def inspect_all():
    for frame, levels in held:
        assert levels_under(frame) == levels
    if rng.random() < 0.05:
        assert "wander" in debug.dump()
        gc.collect()


def consume(depth):
    """Be a deep consumer, whose own stack is parked while a body looks at it."""
    values = Generator(wander, lambda: (inspect_all(), yield_()))
    while True:
        level(1, depth, lambda: (next(values), yield_()))


def main(rounds):
    def new():
        return Generator(wander, yield_) if rng.random() < 0.6 else Generator(consume, 30)

    generators = [new() for _ in range(5)]
    for each in generators:
        next(each)
    with tasks.nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(wander, tasks.checkpoint)
        for _ in range(rounds):
            level(1, rng.choice([0, 12]), lambda: next(rng.choice(generators)))
            inspect_all()
            if rng.random() < 0.1:
                tasks.checkpoint()
            if rng.random() < 0.02:
                generators[rng.randrange(5)] = new()
        nursery.cancel()
    for each in debug.live():  # with those that were dropped in a cycle that cannot be seen
        each.close()
    print("walked", not held)


if __name__ == "__main__":
    gc.freeze()
    main(int(sys.argv[1]))
