"""A task inside a Tk callback. A wait there would crash the interpreter if it were let through."""

import gc
import math

import pytest

from stackful import CoroutineError, Generator, tasks, yield_
from stackful.tasks import Scheduler, TkHost
from tests.support import after_sleep, kept

tkinter = pytest.importorskip("tkinter")
ttk = pytest.importorskip("tkinter.ttk")
simpledialog = pytest.importorskip("tkinter.simpledialog")


@pytest.fixture(scope="module")
def tcl(tcl_without_streams):
    """An interpreter with no window, which needs no display."""
    root = kept(tkinter.Tcl())
    root.eval("proc bind args {}")
    host = TkHost(root)
    yield root, host
    host._on_destroy(type("Event", (), {"widget": root}))
    for name in root._tclCommands[:]:
        root.deletecommand(name)


@pytest.fixture
def window(display):
    root = kept(tkinter.Tk())
    yield root, TkHost(root)
    root.destroy()


def run(tk, fn):
    """Run `fn` as a task in Tk's main loop, and return its result."""
    root, host = tk

    def main():
        try:
            return fn()
        finally:
            root.quit()

    gc.collect()  # an earlier test's variable, freed on another thread, would wait for this one
    with Scheduler(host) as scheduler:
        future = scheduler.submit(main)
        root.mainloop(-1)
    return future.result(0)


def check_refused(tk, trigger, wait=tasks.checkpoint):
    errors = []

    def callback(*_):
        try:
            wait()
        except CoroutineError as error:
            errors.append(str(error))

    assert run(tk, lambda: (trigger(tk[0], callback), after_sleep(0.001, "on"))[1]) == "on"
    [error] = errors
    assert "Tk callback" in error and "start_soon" in error


def by_a_trace(root, callback):
    variable = tkinter.StringVar(root)
    variable.trace_add("write", callback)
    variable.set("x")


def by_update(root, callback):
    root.after(0, callback)
    root.update()


def by_idle_tasks(root, callback):
    root.after_idle(callback)
    root.update_idletasks()


def by_a_modal_wait(root, callback):
    root.after(1, lambda: (callback(), root.setvar("flag", 1)))
    root.call("vwait", "flag")


def by_a_registered_command(root, callback):
    root.call(root.register(callback))


def by_a_script(root, callback):
    root.createcommand("bare", callback)
    root.eval("bare; rename bare {}")


def by_a_bare_timer(root, callback):
    root.createtimerhandler(0, callback)
    root.update()


def from_a_generator(root, callback):
    list(Generator(by_a_registered_command, root, callback))


def into_a_generator(root, callback):
    by_a_registered_command(root, lambda: list(Generator(callback)))


@pytest.mark.parametrize(
    "trigger",
    [
        by_a_trace,
        by_update,
        by_idle_tasks,
        by_a_modal_wait,
        by_a_registered_command,
        by_a_script,
        by_a_bare_timer,
        from_a_generator,
        into_a_generator,
    ],
)
def test_a_wait_is_refused_however_tcl_came_to_call_back(tcl, trigger):
    check_refused(tcl, trigger)


def by_invoke(root, callback):
    tkinter.Button(root, command=callback).invoke()


def by_themed_invoke(root, callback):
    ttk.Button(root, command=callback).invoke()


def by_an_event(root, callback):
    root.bind("<<Ping>>", callback)
    root.update()
    root.event_generate("<<Ping>>")


def by_validation(root, callback):
    ttk.Entry(root, validate="key", validatecommand=lambda: callback() or True).validate()


def by_a_dialog(root, callback):
    class Dialog(simpledialog.Dialog):
        def wait_window(self, window):
            self.after(1, lambda: (callback(), self.cancel()))
            super().wait_window(window)

    Dialog(root)


@pytest.mark.parametrize(
    "trigger", [by_invoke, by_themed_invoke, by_an_event, by_validation, by_a_dialog]
)
def test_a_wait_is_refused_however_a_widget_came_to_call_back(window, trigger):
    check_refused(window, trigger)


@pytest.mark.parametrize(
    "wait",
    [
        lambda: tasks.sleep(math.inf),
        lambda: tasks.Channel().receive(),
        lambda: tasks.select(tasks.Event(), timeout=60),
        lambda: tasks.to_thread(pytest.fail),
        lambda: tasks.suspend(pytest.fail),
        lambda: tasks.gather(pytest.fail),
    ],
    ids=["sleep", "receive", "select", "to_thread", "suspend", "gather"],
)
def test_every_kind_of_wait_is_refused_before_it_has_any_effect(tcl, wait):
    check_refused(tcl, by_a_trace, wait)


def test_a_wait_is_refused_under_a_scheduler_that_tk_steps(tcl, monkeypatch):
    root, errors = tcl[0], []
    monkeypatch.setattr(root, "report_callback_exception", lambda *info: errors.append(info[1]))
    with Scheduler() as game:
        task = game.start_soon(by_a_trace, root, lambda *_: tasks.sleep(1))
        root.after(0, game.step, 1)
        root.update()
        assert task.done
    assert ["Tk callback" in str(error) for error in errors] == [True]


def test_a_callback_may_do_whatever_need_not_suspend_the_task(tcl):
    def callback(*_):
        for i in range(200):  # more than a task may do before it gives the others a turn
            channel.send(i)
        channel.send(next(Generator(yield_, "threaded", thread=True)))
        nursery.start_soon(lambda: (tasks.sleep(0.001), channel.send("later"), channel.close()))

    def main():
        with nursery:
            by_a_trace(tcl[0], callback)
            return list(channel)

    channel, nursery = tasks.Channel(math.inf), tasks.nursery()
    assert run(tcl, main) == [*range(200), "threaded", "later"]


def test_the_other_tasks_go_on_once_a_task_leaves_a_modal_call(tcl):
    def modal():
        by_a_modal_wait(tcl[0], lambda: tcl[0].after(20) or tcl[0].update())

    assert run(tcl, lambda: tasks.gather(lambda: after_sleep(0.01, "woke"), modal))[0] == "woke"


def test_tasks_run_and_wait_under_a_modal_call_that_tks_own_loop_made(tcl):
    root, log = tcl[0], []

    def show(cont):
        log.append("opened")
        root.call("vwait", "answer")
        cont.resume(root.getvar("answer"))

    def answer():
        while not log:
            tasks.sleep(0.001)
        root.after(0, root.setvar, "answer", tasks.to_thread(str, "yes"))

    def ask():
        return tasks.suspend(lambda cont: root.after(0, show, cont))

    assert run(tcl, lambda: tasks.gather(ask, answer))[0] == "yes"


def test_a_clean_up_may_wait_when_a_callback_closes_the_scheduler(tcl):
    def job():
        try:
            root.after(0, lambda: (scheduler.close(), root.quit()))
            tasks.sleep(60)
        finally:
            with tasks.CancelScope(shield=True):
                log.append(after_sleep(0.001, "unwound"))

    (root, host), log = tcl, []
    scheduler = Scheduler(host)
    scheduler.start_soon(job)
    root.mainloop(-1)
    assert log == ["unwound"]
