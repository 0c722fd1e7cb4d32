"""`Scheduler`: tasks on someone else's loop, or on a game's frames."""

import asyncio
import math
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Any

from ..._base import CoroutineError, T, Ts, check_body, reraise, thread_ident, uninterruptible
from ..._base.closing import Closing
from .._asyncio.concurrent import TaskFuture, fulfil
from .._asyncio.private import may_switch_here, running_loop
from .._kernel import Failures, Group, Host, Task, combine, without_cancelled, wrong_thread
from .._supervisor import OnError, supervise
from .._system.interrupts import protect, unprotect
from .._system.threads import works_for
from .deadlock import break_deadlock
from .engines import Guest, OwnHost
from .game import StepClock, check_step
from .tk import refuse_inside_tk


@uninterruptible
class Scheduler(Closing):
    """A root supervisor whose tasks run on `host`, or, with none, during calls of `step`.

    A task's failure spares the rest. It goes to the future from `submit`, else to `on_error`,
    else out of `step` or to the host. `close`, or a `with` block, unwinds what is left.
    """

    def __init__(self, host: Host | None = None, *, on_error: OnError | None = None) -> None:
        if host is not None and not isinstance(host, Host):
            raise TypeError(
                f"{host!r} is not a host: it needs call_soon_threadsafe() and call_later(); "
                "for a Tk window pass TkHost(root)"
            )
        if on_error is not None:
            check_body(on_error)
        self._engine = Guest(host)
        if self._engine.loop is None and "tkinter" in sys.modules:  # Tk may be what steps it
            self._engine.refuse_wait = refuse_inside_tk
        if isinstance(host, OwnHost):
            self._engine.thread = host._thread_ident
            host._adopt(self)
        self._group = Group(self._engine, self._on_done)
        self._supervise = partial(supervise, 0, on_error, self._report)
        self._on_error = on_error
        self._failures = Failures()  # not yet passed on
        self._lock = threading.RLock()  # so that no submit slips in behind close
        self._closing = False
        self._closer_waits = False  # `close` is waiting, and will raise the failures itself
        self._emptied = threading.Event()
        self._submitted: set[Future[Any]] = set()  # posted, and not yet tasks

    def start_soon(self, fn: Callable[[*Ts], T], /, *args: *Ts, name: object = None) -> Task[T]:
        """Make a task of `fn(*args)`. Call this on the host's thread."""
        self._check_open()
        if not self._on_own_thread():
            raise wrong_thread("call start_soon() on this Scheduler")
        wrapper = None if self._on_error is None else self._supervise
        return self._group.spawn(fn, args, name, wrapper)

    def submit(self, fn: Callable[[*Ts], T], /, *args: *Ts) -> Future[T]:
        """Make a task of `fn(*args)` from any thread. Cancelling the future cancels the task."""
        check_body(fn)
        future: TaskFuture[T] = TaskFuture()
        self._check_open()  # first without the lock, which a fork may have left held
        with self._lock:
            self._check_open()
            self._submitted.add(future)
        self._engine.post(partial(copy_context().run, self._start_for, future, fn, args))
        return future

    def step(self, dt: float) -> None:
        """Advance the clock by `dt` seconds, and run the tasks until they all wait."""
        engine = self._engine
        check_step(dt)
        clock = engine.clock
        if not isinstance(clock, StepClock):
            raise CoroutineError("this Scheduler's host runs it; only Scheduler() takes step()")
        self._check_open()
        engine.check_thread("step this Scheduler")
        if engine.phase == "running":
            raise CoroutineError("a task cannot call step(); let it call next_step()")
        self._run_protected(partial(clock.advance, dt), engine.run)

    def close(self) -> None:
        """Cancel the tasks and wait for them to unwind, then raise any error not passed on.

        It cannot wait when called for one of the tasks, or on a running asyncio loop. There a
        clean-up that itself waits finishes later: on the host, or in a further `close`.
        """
        engine, here = self._engine, self._on_own_thread()
        if engine.inherited:
            return
        if not here and engine.host is None and engine.tasks:
            raise wrong_thread("close this Scheduler")
        self._stop_taking()
        # It cannot wait if no turn will come, or if one of the tasks is waiting for this call.
        if engine.closed or (here and engine.phase == "running") or works_for(engine):
            if here:
                self._group.cancel()
            else:
                engine.post(self._cancel)
            if (engine.closed or here) and engine.phase != "running":
                self._raise_failures()  # the host may never run again
            return
        self._closer_waits = True
        try:
            if here:
                self._run_protected(self._unwind, self._note_if_empty)
            else:
                engine.post(self._cancel)
                while self._host_is_alive() and not self._emptied.wait(0.1):
                    pass
                self._raise_failures()
        finally:
            self._closer_waits = False

    def _stop_taking(self) -> None:
        """Refuse new work, and cancel what has been submitted and not begun."""
        with self._lock:
            self._closing = True
            futures, self._submitted = self._submitted, set()
        for future in futures:
            future.cancel()
            future.set_running_or_notify_cancel()

    def _lose_host(self) -> None:
        """Unwind as far as one last turn allows. The host calls this on its thread, as it ends."""
        self._stop_taking()
        self._cancel()
        self._engine.run()

    def _check_open(self) -> None:
        if self._engine.inherited:
            raise CoroutineError("this Scheduler belongs to the parent process; make a new one")
        if self._closing or (self._engine.loop is not None and self._engine.loop.is_closed()):
            raise CoroutineError("this Scheduler or its host has closed; make a new one")

    def _on_own_thread(self) -> bool:
        engine = self._engine
        if engine.thread is None and engine.loop is not None and engine.loop.is_running():
            return running_loop() is engine.loop
        return engine.thread in (None, thread_ident())

    def _host_is_alive(self) -> bool:
        engine = self._engine
        if engine.loop is not None:
            return not engine.loop.is_closed()
        if engine.host is None or (isinstance(engine.host, OwnHost) and engine.host._closed):
            return False
        return engine.thread in {t.ident for t in threading.enumerate()}

    def _run_protected(self, *work: Callable[[], object]) -> None:
        """Do the work with signal handlers put off, and then raise the tasks' failures."""
        try:
            protect(self._engine)
            try:
                for part in work:
                    part()
            finally:
                unprotect(self._engine)
                self._engine.raise_interrupt()
        except (KeyboardInterrupt, SystemExit) as interrupt:
            self._failures.add(interrupt)
        self._raise_failures()

    def _cancel(self) -> None:
        self._group.cancel()
        self._note_if_empty()

    def _unwind(self) -> None:
        """Run the cancelled tasks to their end, without the host's help where possible."""
        engine, loop = self._engine, self._engine.loop
        self._group.cancel()
        if loop is not None and not may_switch_here(loop):
            return engine.request_turn()
        engine.run()
        if loop is not None and running_loop() is not None:
            return engine.request_turn()  # the host's loop cannot be run under a running one
        # Another thread, or a signal handler, ends a doze by putting an item in this.
        rings: queue.SimpleQueue[None] = queue.SimpleQueue()  # safe in a signal handler

        def doze(seconds: float) -> None:
            with suppress(queue.Empty):
                rings.get(timeout=seconds)

        engine.on_wake_host = partial(rings.put, None)
        while engine.tasks and engine.interrupt is None:
            if not engine.has_work:
                self._let_time_pass(doze)
            engine.run()
        engine.on_wake_host = None

    def _let_time_pass(self, doze: Callable[[float], None]) -> None:
        """Stand in for the host for a moment, while every task waits."""
        engine = self._engine
        clock, when = engine.clock, engine.timers.earliest()
        if isinstance(clock, StepClock) and (clock.waiters or when < math.inf):
            # No more steps will come, so make them up: a frame, or a jump to the next timer.
            frame = 1 / 60 if clock.waiters or engine.waits_outside else math.inf
            doze(frame if engine.waits_outside else 0)
            clock.advance(min(frame, max(when - clock.time, 0)))
        elif break_deadlock(engine):
            return
        elif engine.loop is not None and not engine.loop.is_closed():
            engine.loop.run_until_complete(asyncio.sleep(0.005))
        else:
            doze(min(max(when - clock.now(), 0), 0.05))

    def _note_if_empty(self) -> None:
        if self._group.cancelled and not self._group.children:
            self._engine.close()
            self._emptied.set()

    def _start_for(self, future: TaskFuture[Any], fn: Any, args: tuple[Any, ...]) -> None:
        with self._lock:
            if future not in self._submitted:
                return
            self._submitted.remove(future)
        task = self._group.spawn(fn, args, None, partial(self._supervise, fulfil, future))

        def on_done(future: Future[Any]) -> None:
            if future.cancelled():
                self._engine.post(task.cancel)

        future.add_done_callback(on_done)

    def _on_done(self, task: Task[Any], error: BaseException | None, was_cancelled: bool) -> None:
        if error is not None:
            self._report(error, task)
        self._note_if_empty()

    def _report(self, error: BaseException, task: Task[Any] | None = None) -> None:
        real, host = without_cancelled(error), self._engine.host
        if real is None or not self._failures.add(real, task):
            return
        if host is not None and not self._closer_waits:
            with suppress(RuntimeError):  # the host has closed
                host.call_soon_threadsafe(partial(self._raise_to_host, host))

    def _raise_to_host(self, host: Host) -> None:
        """Raise the failures in a callback of the host, once no waiting task could take one."""
        if self._failures.may_yet_be_taken():
            host.call_soon_threadsafe(partial(self._raise_to_host, host))
        else:
            self._raise_failures()

    def _raise_failures(self) -> None:
        if (error := combine(self._failures.drain(), unwrap=True)) is not None:
            reraise(error)
