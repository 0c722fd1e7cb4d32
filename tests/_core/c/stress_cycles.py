"""Make and drop cycles on several threads, collecting at every chance. Usage: ROUNDS"""

import collections
import functools
import gc
import random
import sys
import threading

from stackful import Coroutine, Generator, current, pull, transfer, yield_, yield_from

THREADS = 4
closed, resurrected, reports = [], collections.deque(maxlen=20), []


class Entity:
    def __init__(self, name, rng):
        self.name, self.payload = name, [name]
        self.shape, self.end = rng.randrange(7), rng.choice(["plain", "fail", "resurrect"])
        body = rng.choice([self.update, functools.partial(Entity.update, self)])
        kind = rng.choice([Coroutine, Generator, pull])
        self.co = kind(body)
        self.step = self.co.resume if kind is Coroutine else self.co.__next__
        self.step()

    def native(self):
        while True:
            yield self

    def update(self, emit=None):
        me, own = current(), [self.name]
        try:
            while True:
                self.pause(emit or (me and me.yield_), me)
                assert own == self.payload == [self.name]
        finally:
            closed.append(own[0])
            if self.end == "resurrect":
                resurrected.append(self)
            elif self.end == "fail":
                raise KeyError

    def pause(self, named, me):
        if self.shape == 0:
            for value in self.native():
                yield_(value)
        elif self.shape == 1:
            yield_from([self, locals()])
        elif self.shape == 2 and named:
            list(Generator(lambda: named(self)))
        elif self.shape == 3:
            sorted([self], key=yield_)
        elif self.shape == 4:
            next(yield_() for _ in "x")
        elif self.shape == 5 and me:
            transfer(Coroutine(yield_, self))
        else:
            functools.partial(yield_, self)()


class Undead(Entity):
    def __del__(self):
        resurrected.append(self)


def work(seed, rounds):
    rng, kept = random.Random(seed), []
    for i in range(rounds):
        kept.append(rng.choice([Entity, Entity, Undead])((seed, i), rng))
        rng.choice(kept).step()
        if len(kept) > 8:
            del kept[rng.randrange(8)]
        assert all(entity.payload == [entity.name] for entity in resurrected.copy())
        if i % 100 == 0:
            gc.collect()


def main(rounds):
    sys.unraisablehook = lambda report: reports.append(report.exc_type)
    sys.setswitchinterval(1e-4)
    gc.freeze()
    gc.set_threshold(1, 1, 1)
    threads = [threading.Thread(target=work, args=(seed, rounds)) for seed in range(THREADS)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert set(reports) == {KeyError}, set(reports)
    assert len(set(closed)) == len(closed)
    print("closed", len(closed), "once")


if __name__ == "__main__":
    main(int(sys.argv[1]))
