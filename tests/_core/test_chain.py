"""Context variables along the chain, and the chain against a model."""

import contextlib
import contextvars
import decimal
import itertools
import random

import pytest

from stackful import (
    Coroutine,
    CoroutineError,
    Generator,
    State,
    no_yield,
    pull,
    tasks,
    transfer,
    yield_,
    yield_from,
)
from stackful._core import running
from tests.support import HAS_GIL, on_thread, started

var = contextvars.ContextVar("var", default="unset")


def watch(emit=yield_):
    while True:
        emit(var.get())


def in_context(value, fn, *args):
    context = contextvars.Context()
    context.run(var.set, value)
    return context.run(fn, *args)


def test_a_body_sees_its_present_resumers_variables(thread):
    g = Generator(watch, thread=thread)
    assert [in_context(1, next, g), in_context(2, next, g), next(g)] == [1, 2, "unset"]


def test_what_a_body_sets_reaches_its_resumer_even_on_a_new_thread(thread):
    def program():
        list(Generator(var.set, "inside", thread=thread))
        return var.get()

    assert on_thread(program) == "inside"


def test_decimal_settings_carry_in(thread):
    with decimal.localcontext(prec=3):
        assert (
            str(next(Generator(lambda: yield_(decimal.Decimal(1) / 3), thread=thread))) == "0.333"
        )


def test_a_held_chain_follows_the_resumer_too(thread):
    g = pull(lambda emit: next(Generator(watch, emit)), isolate=False, thread=thread)
    assert [in_context(1, next, g), in_context(2, next, g)] == [1, 2]


def test_a_body_that_yields_inside_context_run_keeps_that_context(thread):
    def body():
        in_context("own", lambda: (yield_(var.get()), yield_(var.get())))
        yield_()
        watch()

    g = Generator(body, thread=thread)
    assert [in_context(i, next, g) for i in range(4)] == ["own", "own", None, 3]


def test_a_threaded_body_shares_a_tasks_variables_only_with_the_gil():
    def body():
        yield_()
        var.set(f"{var.get()} and body")
        yield_()
        yield_(var.get())

    def task():
        var.set("task")
        return next(g), next(g), var.get()

    with started(Generator(body, thread=True)) as g:
        assert tasks.run(task) == (None, "task and body", "task and body" if HAS_GIL else "task")


def test_a_transfer_passes_on_the_resumers_variables():
    watcher = in_context("old", started, Coroutine(watch))
    with watcher, Coroutine(transfer, watcher) as co:
        assert in_context("new", co.resume) == "new"


def behind(then):
    """Return a generator that got its latest resumer inside `Context.run`, and then calls this."""
    return in_context("old", started, Generator(lambda: (in_context("own", yield_), then())))


def test_a_transfer_from_inside_context_run_passes_on_the_present_resumers_variables():
    def body():
        transfer(watcher)
        in_context("own", lambda: (yield_(), transfer(watcher)))

    watcher = Coroutine(lambda: (transfer(co), watch()))
    with watcher, Coroutine(body) as co:
        in_context("old", co.resume)
        assert in_context("new", co.resume) == "new"


def test_a_held_body_that_has_left_context_run_catches_up_with_an_isolated_holder():
    inner = behind(lambda: (holder.yield_(), watch()))
    with inner, Coroutine(lambda: (var.set("holder"), next(inner))[1], isolate=True) as holder:
        holder.resume()
        assert holder.resume() == "holder"


def test_so_does_one_in_the_middle_of_a_delegation():
    for _ in range(3):  # the C twin leaves the first to Python after an import
        with Generator(yield_from, behind(lambda: yield_from(Generator(watch)))) as outer:
            assert in_context("new", list, itertools.islice(outer, 2))[1] == "new"


class Model:
    """The rules of the chain, on lists. Each coroutine obeys whatever order wakes it."""

    def __init__(self):
        self.chain = []
        self.held = {}  # a suspended coroutine: the links that it holds, itself first
        self.done = set()
        self.peers = {}  # a coroutine that has peers: all of them, and itself
        self.cleanups = []

    def state(self, i):
        if i in self.done:
            return State.DONE
        if i in self.held:
            return State.SUSPENDED
        return State.RUNNING if self.chain[-1:] == [i] else State.WAITING

    def holder_of(self, i):
        holders = [j for j, links in self.held.items() if links[-1] == i and j in self.peers]
        return holders[0] if holders else i

    def join(self, i, j):
        group = self.peers.get(i, {i}) | self.peers.get(j, {j})
        self.peers.update(dict.fromkeys(group, group))

    def suspend(self, i):
        place = self.chain.index(i)
        self.held[i], self.chain[place:] = self.chain[place:], []

    def unwind(self, links):
        self.cleanups += reversed(links)
        self.done.update(links)


class Machine:
    """Applies random operations to real coroutines and to the model, from whichever one runs."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.model = Model()
        self.handles = {}
        self.pinned = set()  # named in a call that may be still under way
        self.cleanups = []
        self.made = 0
        self.steps = 300
        self.token = None  # what the next wake-up must bring

    def body(self, i):
        try:
            self.expect(yield_())
            self.drive(i)
            self.model.unwind([self.model.chain.pop()])
            return self.fresh()
        finally:
            self.cleanups.append(i)

    def fresh(self):
        self.token = object()
        return self.token

    def expect(self, value):
        assert value is self.token

    def drive(self, me):
        model = self.model
        while self.steps > 0:
            self.steps -= 1
            assert model.chain[-1:] == ([] if me is None else [me])
            assert self.cleanups == model.cleanups
            assert all(self.handles[i].state is model.state(i) for i in self.handles)
            verb = self.random.choice(
                [
                    "new",
                    "resume",
                    "resume",
                    "resume",
                    "yield",
                    "yield",
                    "transfer",
                    "throw",
                    "close",
                    "drop",
                    "return",
                ]
            )
            if verb == "return" and me is not None:
                return
            if verb == "new" or not self.handles:
                self.made += 1
                self.handles[self.made] = started(Coroutine(self.body, self.made))
                model.held[self.made] = [self.made]
            elif verb == "yield":
                self.named_yield(self.random.choice(model.chain or list(self.handles)))
            elif verb != "return":
                likely = [i for i in model.held if self.random.random() < 0.9]
                self.apply(verb, me, self.random.choice(likely or list(self.handles)))

    def named_yield(self, i):
        if i not in self.model.chain:
            with pytest.raises(CoroutineError):
                self.handles[i].yield_()
            return
        self.model.suspend(i)
        self.expect(self.handles[i].yield_(self.fresh()))

    def transfer(self, me, named):
        model = self.model
        i = model.holder_of(named)
        leaving = [me, *(j for j in model.chain if j in model.peers.get(i, ()))][-1]
        if i in model.held:
            self.pinned.update((named, i))
            if leaving is not None:
                model.suspend(leaving)
                model.join(leaving, i)
            model.chain += model.held.pop(i)
        elif i not in (me, leaving):
            with pytest.raises(CoroutineError):
                transfer(self.handles[i])
            return
        self.expect(transfer(self.handles[named], self.fresh()))

    def apply(self, verb, me, i):
        model = self.model
        if verb == "transfer":
            self.transfer(me, i)
        elif i not in model.held:
            if i != me and verb == "resume":
                with pytest.raises(CoroutineError):
                    self.handles[i].resume()
        elif verb == "resume":
            self.pinned.add(i)
            model.chain += model.held.pop(i)
            self.expect(self.handles[i].resume(self.fresh()))
        elif verb == "throw":
            model.unwind(model.held.pop(i))
            with pytest.raises(KeyError):
                self.handles[i].throw(KeyError)
        elif verb == "close":
            model.unwind(model.held.pop(i))
            self.handles[i].close()
        elif i not in self.pinned:
            model.unwind(model.held.pop(i))
            del self.handles[i]


@pytest.mark.parametrize("seeds", [40, pytest.param(200, marks=pytest.mark.stress)])
def test_random_operations_match_the_model_and_every_finally_runs_once(no_gc, seeds):
    for seed in range(seeds):
        machine = Machine(seed)
        machine.drive(None)
        for i in list(machine.model.held):
            machine.apply("close", None, i)
        assert machine.cleanups == machine.model.cleanups
        assert sorted(machine.cleanups) == list(range(1, machine.made + 1))


def test_nested_blocks_of_no_yield_take_no_more_room_than_one():
    def body():
        with contextlib.ExitStack() as blocks:
            for _ in range(1000):
                blocks.enter_context(no_yield())
            listed = len(running().no_yields)
            with no_yield():
                pass
            with pytest.raises(CoroutineError, match="no_yield"):
                yield_()
        yield_(listed)

    assert list(Generator(body)) == [1]
