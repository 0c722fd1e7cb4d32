"""Peers: whom a transfer suspends, and where it goes on."""

import contextvars
import sys
import weakref

import pytest

from stackful import (
    Coroutine,
    CoroutineError,
    Generator,
    State,
    current,
    no_yield,
    tasks,
    transfer,
    yield_,
    yield_from,
)
from tests.support import SEES_STACKS


def with_worker(work):
    """Return a boss and its peer, which has begun `work(boss)`. The boss yields what it gets."""

    def direct():
        value = transfer(worker)
        while True:
            value = transfer(worker, yield_(value))

    boss, worker = Coroutine(direct), Coroutine(lambda: work(boss))
    return boss, worker


def under_helpers(fn):
    """Call `fn` under a generator under a coroutine."""
    return Coroutine(lambda: next(Generator(lambda: yield_(fn())))).resume()


def test_a_helper_passes_control_for_its_process_and_then_yields_to_it():
    boss, worker = with_worker(lambda boss: ("took", under_helpers(lambda: transfer(boss, "up"))))
    with boss, worker:
        assert (boss.resume(), worker.state) == ("up", State.SUSPENDED)
        assert boss.resume("down") == ("took", "down")


def test_the_innermost_that_a_peer_holds_stands_for_it_and_no_other_does():
    def outer(boss):
        helpers.append(current())
        return Coroutine(inner, boss).resume()

    def inner(boss):
        helpers.append(current())
        return transfer(boss)

    helpers = []
    boss, worker = with_worker(lambda boss: Coroutine(outer, boss).resume())
    with boss, worker:
        boss.resume()
        with pytest.raises(CoroutineError, match="already on a chain"):
            Coroutine(transfer, helpers[0]).resume()
        assert transfer(helpers[1], "from plain code") == "from plain code"
        assert worker.done


def test_peers_of_peers_are_peers():
    def first():
        transfer(b)
        transfer(c)  # this joins two pairs

    def fourth():
        transfer(c)
        return under_helpers(lambda: transfer(b, "from d"))

    a, b = Coroutine(first), Coroutine(lambda: yield_(transfer(a)))
    c, d = Coroutine(lambda: (yield_(), transfer(d))), Coroutine(fourth)
    with a, b, c, d:
        d.resume()
        assert (a.resume(), d.state, a.last_peer) == ("from d", State.SUSPENDED, b)


def test_a_transfer_to_the_running_process_goes_on_at_once():
    def work(boss):
        with pytest.raises(KeyError):
            under_helpers(lambda: transfer(worker, throw=KeyError))
        return under_helpers(lambda: transfer(worker, "itself"))

    boss, worker = with_worker(work)
    with boss:
        assert boss.resume() == "itself"


@pytest.mark.parametrize(("block", "word"), [(no_yield, "no_yield"), (tasks.nursery, "nursery")])
def test_what_refuses_a_named_yield_refuses_it_too(block, word):
    def work(boss):
        with block(), pytest.raises(CoroutineError, match=f"cannot transfer.*{word}"):
            under_helpers(lambda: transfer(boss))
        return "unharmed"

    boss, _ = with_worker(work)
    with boss:
        assert boss.resume() == "unharmed"


@pytest.mark.parametrize("end", ["close", "drop"])
def test_the_end_of_the_holder_unwinds_all_that_it_holds(end, no_gc):
    def level(depth):
        try:
            list(Generator(level, depth - 1)) if depth else transfer(boss)
        finally:
            log.append(depth)

    log, held = [], [Coroutine(level, 2)]
    with Coroutine(lambda: yield_(transfer(held[0]))) as boss:
        boss.resume()
        held[0].close() if end == "close" else held.clear()
        assert (log, boss.last_peer) == ([0, 1, 2], boss)


def test_a_helper_that_is_being_closed_may_pass_control_but_a_process_may_not():
    def helper(boss):
        try:
            yield_()
        finally:
            log.append(transfer(boss, "closing"))

    def work(boss):
        with Generator(helper, boss) as first:
            next(first)
        with Generator(helper, boss) as second:
            next(second), transfer(boss)

    log = []
    boss, worker = with_worker(work)
    with boss:
        assert (boss.resume(), boss.resume("go on"), log) == ("closing", None, ["go on"])
        with pytest.raises(CoroutineError, match="being closed"):
            worker.close()


def test_an_error_arrives_where_the_target_is_suspended():
    def hold():
        try:
            yield_("forwarded")
        except KeyError as error:
            yield_(error)

    failure = KeyError()
    with Coroutine(lambda: yield_from(Generator(hold))) as target:
        assert target.resume() == "forwarded"
        with Coroutine(lambda: transfer(target, throw=failure)) as thrower:
            assert (thrower.resume(), thrower.state) == (failure, State.SUSPENDED)


def test_one_that_has_not_begun_ends_with_the_error_which_goes_to_the_resumer():
    target = Coroutine(pytest.fail, "it ran")
    with Coroutine(lambda: transfer(target, throw=KeyError)) as thrower:
        with pytest.raises(KeyError):
            thrower.resume()
        assert (target.done, thrower.resume("later")) == (True, "later")


def test_from_plain_code_it_is_a_throw():
    with Coroutine(yield_) as target, pytest.raises(KeyError):
        target.resume()
        transfer(target, throw=KeyError())
    assert target.done


def test_misuse_changes_nothing():
    def work():
        for kind, match, options in [
            (TypeError, "either a value", {"value": 1, "throw": KeyError}),
            (TypeError, "must be classes", {"throw": 1}),
            (TypeError, "takes a Coroutine", {"leaving": 1}),
            (CoroutineError, "leaving=", {"leaving": other}),
            (TypeError, "just-started", {"value": 1}),
        ]:
            with pytest.raises(kind, match=match):
                transfer(other, **options)
        return other.resume()

    other, worker = Coroutine(lambda: "fresh"), Coroutine(work)
    assert (worker.resume(), worker.last_peer, other.last_peer) == ("fresh", worker, other)


def test_a_helper_names_whose_place_a_new_process_takes():
    second = Coroutine(lambda: transfer(first, "back"))
    with second, Coroutine(under_helpers, lambda: transfer(second, leaving=first)) as first:
        assert (first.resume(), second.state) == ("back", State.SUSPENDED)


def test_a_host_goes_on_with_the_last_peer():
    def state(name, event, other):
        while True:
            if yield_(name) == event:
                transfer(gates[other])

    gates = [Coroutine(state, "locked", "coin", 1), Coroutine(state, "open", "push", 0)]
    with gates[0] as gate, gates[1]:
        assert (gate.last_peer, gate.resume()) == (gate, "locked")
        seen = [gate.last_peer.resume(event) for event in ["push", "coin", "coin", "push", "coin"]]
        assert seen == ["locked", "open", "open", "locked", "open"]
        assert (gate.resume(), gates[1].last_peer) == ("locked", gate)


def test_a_peer_that_has_resumed_another_ran_last_once_that_has_yielded():
    a = Coroutine(lambda: (transfer(b), b.resume(), yield_()))
    b = Coroutine(lambda: (transfer(a), yield_()))
    with a, b:
        a.resume()
        assert b.last_peer is a


def test_peers_keep_none_of_one_another_alive(no_gc):
    held = [Coroutine(yield_)]
    with Coroutine(lambda: (transfer(held[0]), yield_())) as first:
        first.resume(), first.resume(), held[0].last_peer
        witness = weakref.ref(held[0])
        held.clear()
        assert witness() is None


def test_each_sees_the_context_and_the_handled_error_of_their_one_resumer():
    def work(boss):
        try:
            raise KeyError
        except KeyError:
            under_helpers(lambda: transfer(boss))

    def direct():
        transfer(worker)
        return var.get(), type(sys.exception())

    var, boss = contextvars.ContextVar("var"), Coroutine(direct)
    var.set("the host's")
    with Coroutine(work, boss) as worker:
        try:
            raise OSError
        except OSError:
            assert boss.resume() == ("the host's", OSError if SEES_STACKS else type(None))
