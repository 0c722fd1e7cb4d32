"""A generator that sleeps between values suspends only the task that iterates it."""

from stackful import generator, tasks, yield_
from stackful.testing import VirtualClock


@generator
def countdown(start, pause):
    for n in range(start, 0, -1):
        tasks.sleep(pause)
        yield_(n)


def show(name, pause):
    for n in countdown(2, pause):
        print(f"{tasks.current_time():.0f}s {name} {n}")


tasks.run(tasks.gather, lambda: show("fast", 2), lambda: show("slow", 3), clock=VirtualClock())
