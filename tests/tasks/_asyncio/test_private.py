"""A loop that lacks the private fields of asyncio's own costs one feature."""

import asyncio
import threading

from stackful import tasks
from tests.support import WINDOWS


def test_a_loop_whose_fields_are_unknown_is_never_called_deadlocked():
    class Future(asyncio.SelectorEventLoop):
        def __getattribute__(self, name):
            if name == field and hidden:
                raise AttributeError(name)
            return super().__getattribute__(name)

    def main():
        event, loop = tasks.Event(), asyncio.get_running_loop()
        threading.Timer(0.02, loop.call_soon_threadsafe, [event.set]).start()
        hidden.append(True)
        event.wait()
        return hidden.pop()

    hidden, field = [], "_read_from_self" if WINDOWS else "_signal_handlers"
    assert tasks.run(main, loop_factory=Future)
