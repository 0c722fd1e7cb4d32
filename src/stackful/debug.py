"""See what coroutines and tasks are doing. Python's own tools stop at a greenlet's edge."""

from __future__ import annotations

import linecache
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from types import FrameType
from typing import Any

from ._base import check_body
from ._core import Fiber, live_fibers, root_fibers
from .tasks._kernel import Group, Task, add_listener, groups_of, unstarted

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
    roots += [fiber.parent for fiber in fibers if fiber.parent and not fiber.parent.kind]
    runners = [fiber.runner for fiber in [*roots, *fibers] if fiber and fiber.runner]
    nodes = list(dict.fromkeys(filter(None, [*roots, *fibers])))
    owners: dict[Group | None, Fiber] = {g: fiber for fiber in nodes for g in groups_of(fiber)}
    under: dict[Fiber | None, list[Any]] = defaultdict(list)
    for fiber in nodes:
        if fiber.is_task and fiber.runner:
            under[owners.get(fiber.runner.group)].append(fiber)
        else:
            under[fiber.resumer()].append(fiber)
    for engine in {runner.engine for runner in runners}:
        for task, group in unstarted(engine):
            under[owners.get(group)].append(task)
    lines: list[str] = []
    busy = (n for n in under[None] if isinstance(n, Task) or n.kind or n.runner or n in under)
    work = [(node, 0) for node in busy][::-1]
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
    # A task on another thread may have ended a moment before its fiber.
    return getattr(fiber.runner, "task", None) if fiber.is_task else fiber.handle()


def _is_the_loops(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in ("asyncio", "selectors")


def _describe(fiber: Fiber | Task[Any]) -> Iterator[str]:
    if isinstance(fiber, Task):  # it has not begun
        yield f"Task {fiber.name}: ready to run"
        return
    runner = fiber.runner
    state = fiber.status().value
    if runner is not None and runner.waiter is not None and not runner.waiter.claimed:
        state = f"waits for {runner.waiter}"
    elif runner is not None and state == "suspended":
        state = "ready to run"
    if runner is not None and not runner.plain:
        yield f"Task {runner.task.name}: {state}"
    elif fiber.kind is None:
        yield f"Plain code on thread {fiber.thread.name!r}: {state}"
    else:
        yield f"{fiber.kind.__name__} {fiber.name}: {state}"
    frames = fiber.frames()
    while runner is not None and runner.plain and frames and _is_the_loops(frames[-1]):
        frames.pop()
    for frame in frames:
        code, line = frame.f_code, frame.f_lineno
        yield f'  File "{code.co_filename}", line {line}, in {code.co_name}'
        if source := linecache.getline(code.co_filename, line or 0).strip():
            yield f"    {source}"
