"""A private name that asyncio has lost costs one feature, and never the import."""

import asyncio
import threading

from stackful import tasks
from tests.support import WINDOWS, run_script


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


def test_without_the_means_to_enter_a_task_awaiting_still_works():
    assert run_script("""
        import asyncio
        del asyncio._enter_task, asyncio._leave_task, asyncio._register_task
        from stackful import tasks
        print(tasks.run(lambda: (tasks.await_(asyncio.sleep(0.001, 1)), asyncio.current_task())))
    """) == ["(1, None)"]
