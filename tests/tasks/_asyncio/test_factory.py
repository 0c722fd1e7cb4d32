"""A loop's task factory applies to each task."""

import asyncio
import contextvars
import time

import pytest

from stackful import aio, tasks
from tests.support import after_sleep, need, run_script, sleeper

scope = contextvars.ContextVar("scope", default=None)


def run_with_factory(log, *call):
    def factory(loop, steps, **options):
        async def wrapper():
            scope.set([*(scope.get() or []), steps.__name__])
            try:
                log.append(await steps)
            except BaseException as error:
                log.append(type(error))
                raise

        return asyncio.Task(wrapper(), loop=loop, **options)

    async def main():
        asyncio.get_running_loop().set_task_factory(factory)
        try:
            return await aio.call(*call)
        finally:
            asyncio.get_running_loop().set_task_factory(None)
            await asyncio.sleep(0.001)  # for the wrappers to end
            await asyncio.gather(
                *asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True
            )

    return asyncio.run(main())


def test_each_task_has_the_context_that_its_wrapper_set():
    def parent():
        with tasks.nursery() as n:
            children = [n.start_soon(scope.get, name=name) for name in "ab"]
        return [child.result()[1:] for child in children], len(scope.get())

    assert run_with_factory([], parent) == ([["a"], ["b"]], 1)


def test_the_wrapper_sees_how_the_task_ended(caplog):
    def parent():
        with pytest.raises(ExceptionGroup):
            tasks.gather(lambda: 1, lambda: after_sleep(0.01, KeyError()), tasks.Event().wait)
        return "parent"

    run_with_factory(log := [], parent)
    assert (log, caplog.text) == ([1, KeyError, asyncio.CancelledError, "parent"], "")


@pytest.mark.neighbour
def test_sentry_gives_each_task_its_own_user():
    need("sentry_sdk")
    assert run_script("""
        import asyncio, functools, sentry_sdk
        from sentry_sdk.integrations.asyncio import AsyncioIntegration
        from stackful import aio, tasks
        def show(event, hint):  # and drop it, so that nothing is sent
            print(event["message"], event["user"]["id"])
        class Nowhere(sentry_sdk.Transport):
            def capture_envelope(self, envelope): pass
        def request(user):
            sentry_sdk.set_user({"id": user})
            tasks.checkpoint()
            sentry_sdk.capture_message(user)
        async def main():
            sentry_sdk.init(transport=Nowhere, before_send=show, default_integrations=False,
                            integrations=[AsyncioIntegration()])
            sentry_sdk.set_user({"id": "parent"})
            await aio.call(tasks.gather, *[functools.partial(request, user) for user in "xy"])
        asyncio.run(main())
    """) == ["x x", "y y"]


def test_a_task_does_not_find_its_own_stand_in_among_all_tasks():
    def others():
        tasks.await_(asyncio.sleep(0))
        return len(asyncio.all_tasks() - {asyncio.current_task()})

    assert run_with_factory([], others) == 1  # the caller


def test_a_close_does_not_wait_for_the_factory():
    def close_at_once():
        with tasks.Scheduler(asyncio.get_running_loop()) as scheduler:
            scheduler.start_soon(sleeper, log)
        return log[:]

    async def main():
        loop = asyncio.get_running_loop()
        loop.set_task_factory(lambda loop, steps, **more: asyncio.Task(steps, loop=loop, **more))
        return close_at_once()

    log = []
    assert asyncio.run(main()) == ["unwound"]


def test_tasks_begin_in_order_though_the_loops_turn_falls_between_them():
    def use_up_the_turn():
        go.wait()
        time.sleep(0.05)

    def parent():
        with tasks.nursery() as n:
            n.start_soon(use_up_the_turn)
            tasks.sleep(0.01)
            n.start_soon(began.append, "first")
            go.set()
            n.start_soon(began.append, "second")

    began, go = [], tasks.Event()
    run_with_factory([], parent)
    assert began == ["first", "second"]
