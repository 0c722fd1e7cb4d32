"""See what coroutines and tasks are doing. Python's own tools stop at a greenlet's edge."""

from __future__ import annotations

import linecache
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from types import FrameType
from typing import Any

from ._base import check_body
from ._core import Fiber, Relay, homes, live_fibers
from .tasks import Task
from .tasks._engine import listeners
from .tasks._strand import Strand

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
    roots = [home.main_fiber() for home in list(homes)]
    roots += [fiber.parent for fiber in fibers if fiber.parent and not fiber.parent.kind]
    strands = [fiber.task for fiber in [*roots, *fibers] if fiber and fiber.task]
    nodes = list(dict.fromkeys(filter(None, [*roots, *fibers])))
    owners = {scope._group: fiber for fiber in nodes for scope in _scopes(fiber)}
    under: dict[Fiber | None, list[Any]] = defaultdict(list)
    for fiber in nodes:
        if fiber.isolated and fiber.task:
            under[owners.get(fiber.task.group)].append(fiber)
        else:
            under[fiber.resumer if isinstance(fiber, Relay) else fiber.parent].append(fiber)
    for engine in {strand.engine for strand in strands}:
        for task in list(engine.tasks):
            if task._strand is None:
                under[owners.get(task._group)].append(task)
    lines: list[str] = []
    busy = (n for n in under[None] if isinstance(n, Task) or n.kind or n.task or n in under)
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
    listeners.append(listener)
    subscription = ExitStack()
    subscription.callback(listeners.remove, listener)
    return subscription


def _public(fiber: Fiber) -> Any:
    # A task on another thread may have ended a moment before its fiber.
    return getattr(fiber.task, "task", None) if fiber.isolated else fiber.handle()


def _scopes(fiber: Fiber) -> Iterator[Any]:
    scope = fiber.scope
    while scope is not None:
        yield scope
        scope = scope._outer


def _is_the_loops(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in ("asyncio", "selectors")


def _describe(fiber: Fiber | Task[Any]) -> Iterator[str]:
    if isinstance(fiber, Task):  # it has not begun
        yield f"Task {fiber.name}: ready to run"
        return
    strand: Strand | None = fiber.task
    state = fiber.status().value
    if strand is not None and strand.waiter is not None and not strand.waiter.claimed:
        state = f"waits for {strand.waiter}"
    elif strand is not None and state == "suspended":
        state = "ready to run"
    if strand is not None and not strand.plain:
        yield f"Task {strand.task.name}: {state}"
    elif fiber.kind is None:
        yield f"Plain code on thread {fiber.home.name!r}: {state}"
    else:
        yield f"{fiber.kind.__name__} {fiber.name}: {state}"
    frames = fiber.frames()
    while strand is not None and strand.plain and frames and _is_the_loops(frames[-1]):
        frames.pop()
    for frame in frames:
        code, line = frame.f_code, frame.f_lineno
        yield f'  File "{code.co_filename}", line {line}, in {code.co_name}'
        if source := linecache.getline(code.co_filename, line or 0).strip():
            yield f"    {source}"
