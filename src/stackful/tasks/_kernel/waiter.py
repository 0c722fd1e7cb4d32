"""The one way in which a task waits."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

from ..._base import reraise, uninterruptible
from .engine import Engine, Ready
from .errors import cancelled


class WaitingTask(Ready, Protocol):
    """What a waiter needs of a `Runner`, which is built on it."""

    engine: Engine
    waiter: Waiter | None
    interrupt: BaseException | None

    def pause(self, requeue: bool) -> None: ...
    def cancellation(self) -> int: ...
    def interrupt_wait(self, waiter: Waiter | None) -> None: ...


@uninterruptible
class Waiter:
    """One wait of one task. Whoever claims it first decides the outcome; later claims fail.

    It may stand in any number of queues, and leaves them all when claimed.
    """

    __slots__ = (
        "claimed", "error", "on_claim", "queue", "queues", "runner", "shielded", "source",
        "subject", "value", "verb", "withdraw",
    )  # fmt: skip

    endless: ClassVar[bool] = False  # only a cancellation is meant to end it
    for_children: ClassVar[bool] = False  # it is the wait at a nursery's exit

    value: Any  # these two are set when it is claimed
    source: object

    def __init__(self, runner: WaitingTask, verb: str, subject: object = None) -> None:
        self.runner = runner
        self.verb = verb  # with the subject, says what it waits for
        self.subject = subject
        self.claimed = False
        self.shielded = False  # cancellation leaves it alone, though control-C does not
        # Asked, at most once, to call the operation off. False means "keep waiting".
        self.withdraw: Callable[[], bool] | None = None
        self.error: BaseException | None = None
        self.queues: list[Queue] = []  # those of `join`
        self.on_claim: tuple[Callable[[], object], ...] = ()  # called once it has left them
        self.queue: Queue | None = None  # given to `park`; a waker must pop the waiter from it

    def __str__(self) -> str:
        return self.verb if self.subject is None else f"{self.verb} {self.subject!r}"

    def has_heard(self, error: BaseException) -> bool:
        """Tell whether the task is already stopping for an error of this type."""
        return False

    def join(self, queue: Queue, source: object, item: object = None) -> None:
        """Stand in `queue` on behalf of `source`, with an `item` to hand over."""
        if self not in queue:
            queue[self] = source, item
            self.queues.append(queue)

    def wake_after(self, seconds: float) -> None:
        """Have it woken, with no value and no source, unless it is claimed within `seconds`."""
        engine = self.runner.engine
        timer = engine.timers.add(engine.now() + seconds, self.wake)
        self.on_claim += (timer.cancel,)

    def expect_callback(self) -> None:
        """Keep this wait from counting as a deadlock, since something outside may end it."""
        waits = self.runner.engine.outside_callback
        waits.begin()
        self.on_claim += (waits.end,)

    def wake(self, value: Any = None, source: object = None) -> bool:
        """Claim it, so that the wait returns `value`."""
        if self.claimed:
            return False
        self.claimed = True
        self.value = value
        self.source = source
        if self.queues or self.on_claim:  # most have none, and this is quicker than empty loops
            for queue in self.queues:
                queue.pop(self, None)
            for hook in self.on_claim:
                hook()
        runner = self.runner
        if runner.waiter is self:  # or else it has yet to park, and will not need to
            runner.engine.ready.append(runner)
            if runner.engine.phase == "idle":
                runner.engine.request_turn()
        return True

    def fail(self, error: BaseException) -> bool:
        """Claim it, so that the wait raises `error`."""
        if not self.claimed:
            self.error = error
            if self.queue is not None:
                del self.queue[self]
        return self.wake()

    def abort(self, error: BaseException) -> bool:
        """Fail it, if the operation can still be called off."""
        if self.claimed:
            return False
        if self.withdraw is not None:
            withdraw, self.withdraw = self.withdraw, lambda: False
            if not withdraw():
                return False
        return self.fail(error)

    def cancel(self, epoch: int) -> None:
        """End the wait with `Cancelled`, if it allows that. A subclass may use the `epoch`."""
        if not self.shielded:
            self.abort(cancelled())

    def park(
        self,
        queue: Queue | None = None,
        verb: str = "",
        subject: object = None,
        item: object = None,
    ) -> Any:
        """Suspend the task until this is claimed. It must just have checked for cancellation.

        With a `queue`, first reset the waiter and put it in that queue, with an `item` to hand
        over. Nothing else refers to such a waiter, so a task can reuse one for all these waits.
        """
        runner = self.runner
        if queue is not None:
            self.claimed = False
            self.verb = verb
            self.subject = subject
            self.queue = queue
            queue[self] = None, item
        if not self.claimed:
            runner.waiter = self
            try:
                runner.pause(False)
            except BaseException as refusal:  # or the task is being closed at exit
                runner.waiter = None
                self.fail(refusal)
                self.error = None
                raise
            runner.waiter = None
        if self.error is None:
            value, self.value = self.value, None
            return value
        try:
            reraise(self.error)
        finally:
            self.error = None

    def park_unchecked(self) -> Any:
        """Like `park`, where the task may already be cancelled or interrupted."""
        runner = self.runner
        if latest := runner.cancellation():
            self.cancel(latest)
        if runner.interrupt is not None:
            runner.interrupt_wait(self)
        try:
            return self.park()
        finally:
            self.withdraw = None  # it usually refers back to this waiter


class Queue(OrderedDict[Waiter, tuple[Any, Any]]):
    """Waiters in order of arrival, each with its source and its item.

    Unlike a plain dict, this finds its first entry in constant time however many have left.
    """

    __slots__ = ()

    def wake_first(self, value: Any = None) -> Any:
        """Wake the waiter that came first, and return its item."""
        waiter, (source, item) = self.popitem(False)
        waiter.wake(value, source)
        return item

    def wake_all(self, value: Any = None) -> None:
        """Wake every waiter, in order."""
        while self:
            self.wake_first(value)
