"""What rests on CPython's private layout: parked frames, deallocation and handled exceptions."""

import gc
import sys
import weakref

import greenlet
import pytest

from stackful import Coroutine, Generator, accelerated, pull, tasks, transfer, yield_
from tests.support import ROOT, SEES_STACKS, in_task, run_python, run_script, started

needs_layout = pytest.mark.skipif(not SEES_STACKS, reason="needs the C twin's view of a stack")


@pytest.mark.parametrize("rounds", [500, pytest.param(4000, marks=pytest.mark.stress)])
def test_frames_of_parked_stacks_can_be_walked(rounds):
    process = run_python("-X", "dev", ROOT / "tests/_core/c/stress_frames.py", rounds)
    assert (process.returncode, process.stderr, process.stdout) == (0, "", "walked True\n")


def test_greenlets_own_tracer_may_run_generators_and_the_parked_frame_cannot_be_cleared():
    def tracer(event, stacks):
        greenlet.settrace(None)
        seen.extend(Generator(yield_, event))
        with pytest.raises(RuntimeError, match="executing"):
            stacks[0].gr_frame.clear()

    seen, g = [], started(Generator(lambda: sorted("ab", key=lambda x: yield_(x) or x)))
    greenlet.settrace(tracer)
    assert (next(g), seen, g.gi_frame.f_code.co_name) == ("b", ["switch"], "<lambda>")
    g.close()


# From 3.14 a deallocation goes on until the C stack is nearly full, so that is made small.
STACK = 512 * 1024 if sys.version_info >= (3, 14) else 0
LINKED_LIST = """
    import threading
    from stackful import *
    closed = []
    def body():
        try:
            yield_(1)
        finally:
            closed.extend(Generator(yield_, 1))
    class Node:
        def __init__(self, rest):
            {fields}
            next(self.g)
        {finaliser}
    def main():
        head = None
        for _ in range(12_000):
            head = Node(head)
        del head
        list(Generator(int))
        print(len(closed))
    threading.stack_size({stack})
    worker = threading.Thread(target=main)
    worker.start(), worker.join()
"""


@pytest.mark.parametrize(
    "fields",
    [
        "self.rest, self.g = rest, Generator(body)",
        "self.g, self.rest = Generator(body), [rest, [[]]]",
    ],
)
def test_a_drop_deep_in_a_deallocation(fields):
    assert run_script(LINKED_LIST.format(fields=fields, finaliser="", stack=STACK)) == ["12000"]


@pytest.mark.skipif(sys.version_info >= (3, 13) and not SEES_STACKS, reason="needs the C twin")
def test_a_finalisers_resume_deep_in_a_deallocation():
    fields = "self.spare, self.rest, self.g = [[]], [[[]], rest], Generator(body)"
    finaliser = "def __del__(self): next(self.g, None)"
    assert run_script(LINKED_LIST.format(fields=fields, finaliser=finaliser, stack=STACK)) == [
        "12000"
    ]


def handling(error, fn, *args):
    try:
        raise error
    except type(error):
        return fn(*args)


def watch(emit=yield_):
    while True:
        emit(sys.exception())


@needs_layout
def test_a_held_chain_sees_what_its_present_resumer_handles():
    own, first, second = KeyError(), IndexError(), ValueError()
    with pull(lambda emit: next(Generator(watch, emit))) as g:
        assert [handling(first, next, g), next(g), handling(second, next, g)] == [
            first,
            None,
            second,
        ]
    with pull(lambda emit: handling(own, next, Generator(watch, emit))) as g:
        assert [handling(first, next, g), next(g), handling(second, next, g)] == [own] * 3


@needs_layout
def test_the_target_of_a_transfer_sees_the_resumers_exception_and_not_the_callers():
    def body():
        while True:
            handling(KeyError(), transfer, target)

    error = IndexError()
    with Coroutine(watch) as target, Coroutine(body) as co:
        assert [handling(error, co.resume), co.resume(), handling(error, co.resume)] == [
            error,
            None,
            error,
        ]


def test_a_task_does_not_see_what_its_scheduler_handles():
    def task():
        tasks.checkpoint()
        return sys.exception(), next(Generator(watch))

    assert handling(KeyError(), tasks.gather, task, task) == [(None, None)] * 2


@needs_layout
@in_task
def test_a_generator_that_waits_goes_on_seeing_what_its_task_handles():
    def task(error):
        return handling(error, next, Generator(lambda: (tasks.sleep(1), watch())))

    errors = KeyError(), IndexError()
    assert tuple(tasks.gather(*(lambda e=e: task(e) for e in errors))) == errors


def test_a_suspended_body_does_not_keep_the_exception_that_it_saw(thread):
    class Error(Exception):
        pass

    with Generator(lambda: [yield_() for _ in "ab"], thread=thread) as g:
        reference = weakref.ref(error := Error())
        handling(error, next, g)
        del error
        gc.collect()
        assert reference() is None


@pytest.mark.skipif(not accelerated, reason="the C twin is off")
def test_a_deep_frame_still_reports_its_lines_to_a_tracer():
    def descend(n):
        if n:
            return descend(n - 1)
        return yield_(sys._getframe())

    with Generator(descend, 40) as g:
        frame, flags = next(g), []
        while frame is not None:
            flags.append(frame.f_trace_lines)
            frame = frame.f_back
        assert set(flags) == {True}
