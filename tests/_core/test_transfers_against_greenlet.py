"""Random simulations, run on coroutines and on bare greenlets, must log the same.

Each process passes control from under helpers of every kind: to a scheduler, or to another.
"""

import random
from collections import deque
from functools import partial

import greenlet
import pytest

from stackful import Coroutine, Generator, current, pull, transfer, yield_, yield_from

END = object()


class OnCoroutines:
    def __init__(self):
        self.made = []

    def process(self, body):
        self.made.append(Coroutine(body))
        return self.made[-1]

    def run(self, process):
        try:
            return process.resume()
        finally:
            for each in self.made:
                each.close()

    def name_for(self, process):
        """The process itself, or the innermost coroutine that it holds: either will do."""
        return current() or process

    def switch(self, me, target, value=None, error=None, is_new=False):
        if error is not None:
            return transfer(target, throw=error, leaving=me if is_new else None)
        return transfer(target, value, leaving=me) if is_new else transfer(target, value)

    def items(self, kind, body):
        if kind == "Coroutine":
            with Coroutine(lambda: body(yield_) or END) as helper:
                yield from iter(helper.resume, END)
        elif kind == "pull":
            with pull(body) as items:
                yield from items
        else:
            inner = Generator(body, yield_)
            with inner if kind == "Generator" else Generator(yield_from, inner) as items:
                yield from items


class OnGreenlets:
    """A process is a list of one greenlet: the innermost, as it last passed control."""

    def __init__(self):
        self.host = greenlet.getcurrent()

    def process(self, body):
        return [greenlet.greenlet(lambda *first: body(*filter(None, first)), self.host)]

    def run(self, process):
        return process[0].switch()

    def name_for(self, process):
        return process

    def switch(self, me, target, value=None, error=None, is_new=False):
        me[0] = greenlet.getcurrent()
        return target[0].switch(value) if error is None else target[0].throw(error)

    def items(self, kind, body):
        helper = greenlet.greenlet(lambda: body(greenlet.getcurrent().parent.switch) or END)
        yield from iter(helper.switch, END)


def simulate(world, seed):
    rng, log, ready, names = random.Random(seed), [], deque(), iter(range(1, 99))

    def spawn():
        name = next(names)
        ready.append((process := world.process(lambda first: live(name, process, first)), True))

    def pass_to(me, entry):
        (target, is_new), value = entry, rng.randrange(1, 1000)
        if rng.random() < (0.02 if is_new else 0.2):
            return world.switch(me, target, error=TimeoutError(value), is_new=is_new)
        return world.switch(me, target, value, is_new=is_new)

    def act(name, me, depth, emit):
        for _ in range(rng.randint(1, 4)):
            match rng.choice(["hold", "pass", "loop", "loop", "emit", "spawn"]):
                case "hold" | "pass" as how:
                    ready.append((world.name_for(me) if rng.random() < 0.5 else me, False))
                    try:
                        if how == "hold":
                            log.append((name, world.switch(me, scheduler, name)))
                        else:
                            log.append((name, pass_to(me, ready.popleft())))
                    except TimeoutError as error:
                        log.append((name, "interrupted", *error.args))
                case "loop" if depth:
                    kind = rng.choice(["Coroutine", "Generator", "yield_from", "pull"])
                    for item in world.items(kind, partial(act, name, me, depth - 1)):
                        log.append((name, "took", item))
                case "emit" if emit:
                    emit(f"for {name} at {depth}")
                case "spawn" if len(log) < 30 and len(ready) < 6:
                    spawn()

    def live(name, me, first):
        log.append((name, "began", first))
        act(name, me, 3, None)
        world.switch(me, scheduler, f"{name} ended")

    def schedule():
        while ready:
            log.append(("scheduler", pass_to(scheduler, ready.popleft())))
        return "all done"

    for _ in range(rng.randint(1, 4)):
        spawn()
    scheduler = world.process(schedule)
    try:
        log.append(world.run(scheduler))
    except TimeoutError as error:  # thrown at one that had not begun
        log.append(("the host", *error.args))
    return log[:]


@pytest.mark.parametrize(
    "seeds",
    [range(300), pytest.param(range(300, 10_000), marks=pytest.mark.stress)],
    ids=["few", "many"],
)
def test_no_difference_from_bare_greenlets(seeds):
    words = set()
    for seed in seeds:
        log = simulate(OnCoroutines(), seed)
        assert log == simulate(OnGreenlets(), seed), f"seed {seed}"
        words.update(word for entry in log if type(entry) is tuple for word in entry)
    assert {"took", "interrupted", "the host"} <= words
