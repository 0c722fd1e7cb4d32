"""Select between two time sources, on a clock that skips the waiting."""

from stackful import tasks
from stackful.testing import VirtualClock


def main():
    tick, boom = tasks.tick(60), tasks.after(200)
    while True:
        source, due = tasks.select(tick, boom)
        print("tick" if source is tick else "BOOM", due)
        if source is boom:
            return


tasks.run(main, clock=VirtualClock())
