"""A private name that asyncio has lost costs one feature, and never the import."""

import asyncio
import threading

from stackful import tasks
from tests.support import run_script


def test_the_running_loop_is_found_without_the_private_getter():
    assert run_script("""
        import asyncio
        del asyncio._get_running_loop
        from stackful import CoroutineError, aio, tasks
        async def main():
            try: tasks.gather(int)
            except CoroutineError: print(await aio.call(tasks.gather, int))
        asyncio.run(main())
        print(tasks.gather(int))
    """) == ["[0]", "[0]"]


def test_a_loop_whose_fields_are_unknown_is_never_called_deadlocked():
    class Future(asyncio.SelectorEventLoop):
        def __getattribute__(self, name):
            if name == "_signal_handlers" and hidden:
                raise AttributeError(name)
            return super().__getattribute__(name)

    def main():
        event, loop = tasks.Event(), asyncio.get_running_loop()
        threading.Timer(0.02, loop.call_soon_threadsafe, [event.set]).start()
        hidden.append(True)
        event.wait()
        return hidden.pop()

    hidden = []
    assert tasks.run(main, loop_factory=Future)
