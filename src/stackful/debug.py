"""See what coroutines and tasks are doing. Python's own tools stop at a greenlet's edge."""

import linecache
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from ._base import check_body
from ._core import Fiber, frames_of, live_fibers, root_fibers
from .tasks._asyncio.call_graph import is_the_loops
from .tasks._kernel import Runner, Task, add_listener, groups_of, tasks_of

__all__ = ["dump", "listen", "live"]


def live() -> list[Any]:
    """Return the coroutines that have started and are not done, oldest first, on all threads.

    Each is the user's own object: a `Coroutine`, a `Generator`, a `Feeder` or a `Task`.
    """
    return [public for public in map(_public, live_fibers()) if public is not None]


def dump() -> str:
    """Return the tree of tasks and coroutines as text, with stacks and what each waits for.

    A task stands under the owner of its nursery, and a coroutine under its resumer. A signal
    handler or another thread may call this to look into a program that is stuck.
    """
    fibers = live_fibers()
    roots = root_fibers()
    # Each field is read just once, as the fiber's own thread may be changing it.
    roots += [parent for fiber in fibers if (parent := fiber.parent) and not parent.handle_type]
    nodes = list(dict.fromkeys([*roots, *fibers]))
    runners: dict[Fiber, Runner] = {fiber: runner for fiber in nodes if (runner := fiber.runner)}
    owners: dict[object, Fiber] = {g: fiber for fiber in nodes for g in groups_of(fiber)}
    under: dict[Fiber | None, list[Any]] = defaultdict(list)  # the children of each node
    for fiber in nodes:
        if fiber.scheduled and fiber in runners:
            under[owners.get(runners[fiber].group)].append(fiber)
        else:
            under[fiber.resumer()].append(fiber)
    for engine in {runner.engine for runner in runners.values()}:
        for task in tasks_of(engine):
            if task._runner is None:  # it has yet to begin
                under[owners.get(task._group)].append(task)
    lines: list[str] = []
    # Leave out the threads whose plain code has nothing to do with a coroutine or a task.
    top = [n for n in under[None] if isinstance(n, Task) or n.handle_type or n.runner or n in under]
    work = [(node, 0) for node in reversed(top)]
    while work:
        fiber, depth = work.pop()
        lines += ["    " * min(depth, 20) + line for line in _describe(fiber)]
        work += [(child, depth + 1) for child in reversed(under.get(fiber, ()))]
    return "\n".join(lines) or "no coroutines or tasks"


def listen(listener: Callable[[str, Task[Any]], object], /) -> ExitStack:
    """Call `listener(event, task)` at each `"start"`, `"suspend"`, `"resume"` and `"finish"`.

    That goes on, for every loop, until the result is closed; it also serves as a `with` block.
    The listener must not wait. Its errors go to `sys.unraisablehook`.
    """
    check_body(listener)
    subscription = ExitStack()
    subscription.callback(add_listener(listener))
    return subscription


def _public(fiber: Fiber) -> Any:
    """Return the object by which the user knows this fiber, or None if that is gone."""
    # A task on another thread may have ended a moment before its fiber.
    return getattr(fiber.runner, "task", None) if fiber.scheduled else fiber.handle()


def _describe(fiber: Fiber | Task[Any]) -> Iterator[str]:
    """Give the lines for one node of the tree: a heading, and then its stack."""
    if isinstance(fiber, Task):  # it has not begun
        yield f"Task {fiber.name}: ready to run"
        return
    runner: Runner | None = fiber.runner
    state = fiber.status().value
    if runner is not None and (waiter := runner.waiter) is not None and not waiter.claimed:
        state = f"waits for {waiter}"
    elif runner is not None and state == "suspended":
        state = "ready to run"
    if runner is not None and fiber.scheduled:
        yield f"Task {runner.task.name}: {state}"
    elif fiber.handle_type is None:
        yield f"Plain code on thread {fiber.thread.name!r}: {state}"
    else:
        yield f"{fiber.handle_type.__name__} {fiber.name}: {state}"
    frames = list(frames_of(fiber))
    # Plain code that waits runs the event loop on top of its own stack. Hide the loop's frames.
    while runner is not None and fiber.is_plain_code and frames and is_the_loops(frames[-1]):
        frames.pop()
    for frame in frames:
        code, line = frame.f_code, frame.f_lineno
        yield f'  File "{code.co_filename}", line {line}, in {code.co_name}'
        if source := linecache.getline(code.co_filename, line or 0).strip():
            yield f"    {source}"
