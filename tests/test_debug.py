import re

from stackful import Coroutine, Generator, debug, tasks, yield_
from tests.support import counting, in_task, on_thread, started


def outline(text):
    """The dump, with each frame cut down to its function and addresses left out."""
    lines = [line for line in text.splitlines() if re.match(r" *([A-Z]\w+ .*: |File )", line)]
    return [re.sub(r'File ".*, in| at 0x\w+|\w+\.<locals>\.', "", line) for line in lines]


def test_live_lists_what_has_started_and_is_not_done_oldest_first():
    assert (debug.live(), debug.dump()) == ([], "no coroutines or tasks")
    unstarted, done = Generator(int), started(Coroutine(int))
    with started(Generator(yield_, thread=True)) as a, started(Coroutine(yield_)) as b:
        assert debug.live() == [a, b]
        listed, task = tasks.run(lambda: (debug.live(), tasks.current_task()))
    assert (listed, unstarted.done, done.done) == ([a, b, task], False, True)


def test_dump_shows_the_tree_with_stacks_and_waits():
    def values(channel):
        yield_(channel.receive())

    def reader():
        list(Generator(values, tasks.Channel()))

    def main():
        with tasks.nursery() as n:
            n.start_soon(reader)
            tasks.checkpoint()
            n.start_soon(int, name="unborn")
            text = debug.dump()
            n.cancel()
        return text

    with started(Generator(counting, [])):
        text = on_thread(tasks.run, main)
    lines = outline(text)
    assert lines[0] == "Plain code on thread 'other': waits for the tasks of <Nursery with 1 task>"
    assert lines[lines.index("    Task main: running") :] == [
        "    Task main: running",
        "       main",
        "        Task reader: waits for a receive from <Channel 0/0>",
        "           reader",
        "            Generator values: waiting",
        "               values",
        "        Task unborn: ready to run",
        "Generator counting: suspended",
        "   counting",
    ]
    assert "yield_(channel.receive())" in text
    assert lines[lines.index("    Task main: running") - 1] == "   work"  # not the loop's frames


def test_another_thread_can_dump_a_stuck_program():
    def look():
        while "main: waits for a thread" not in (text := debug.dump()):
            pass
        return text

    def main():
        return tasks.to_thread(look)

    assert "return tasks.to_thread(look)" in tasks.run(main)


def test_a_threaded_body_stands_under_its_resumer():
    lines = outline(next(Generator(lambda: yield_(debug.dump()), thread=True)))
    assert lines[0] == "Plain code on thread 'MainThread': running"
    assert lines[-2:] == ["    Generator <lambda>: running", "       <lambda>"]


@in_task
def test_a_listener_hears_each_event_until_it_is_closed(unraisable):
    events = []
    failing = debug.listen(lambda *event: 1 / 0)
    with debug.listen(lambda *event: events.append(event)), tasks.nursery() as n:
        child = n.start_soon(tasks.sleep, 1)
    failing.close()
    tasks.gather(int)
    heard = [event for event, task in events if task is child]
    assert (heard, len(events)) == (["start", "suspend", "resume", "finish"], 5)
    assert [report.exc_type for report in unraisable] == [ZeroDivisionError] * 5


@in_task
def test_a_task_that_has_been_woken_is_shown_as_ready():
    event = tasks.Event()
    with tasks.nursery() as n:
        n.start_soon(event.wait, name="woken")
        tasks.checkpoint()
        event.set()
        assert "Task woken: ready to run" in debug.dump()


@in_task
def test_a_listener_that_waits_is_refused_and_the_task_is_unharmed(unraisable):
    channel, never = tasks.Channel(), tasks.Event()
    with debug.listen(lambda *event: never.wait()):
        assert tasks.gather(channel.receive, lambda: channel.send("item")) == ["item", None]
    assert {"send_nowait" in str(report.exc_value) for report in unraisable} == {True}
