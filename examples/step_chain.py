"""A chain of steps. Conditions, loops and delays are plain Python inside a step."""

from functools import partial

from stackful import steps, tasks
from stackful.testing import VirtualClock


def at_least_one(count):  # a condition
    return count if count > 0 else 1


def make_parts(count):  # a loop, a delay and a channel
    def machine():
        for part in range(count):
            tasks.sleep(1)
            belt.send(part)
        belt.close()

    belt = tasks.Channel()
    return tasks.gather(machine, partial(list, belt))[1]


def takes(seconds, result):
    tasks.sleep(seconds)
    return result


def paint(parts):  # all of
    return tasks.gather(*(partial(takes, 5, f"red {part}") for part in parts))


def ship(parts):  # first of
    return tasks.race(partial(takes, 30, f"by sea: {parts}"), partial(takes, 2, f"by air: {parts}"))


order = steps.first(int).then(at_least_one).then(make_parts).then(paint).then(ship)
for text in ("3", "0"):
    clock = VirtualClock()
    print(tasks.run(order, text, clock=clock), "after", clock.now())
