"""Collecting suspended coroutines that are caught in a reference cycle."""

import contextlib
import functools
import gc
import os
import sys
import weakref
import zipfile

import pytest

from stackful import (
    Coroutine,
    Feeder,
    Generator,
    current,
    generator,
    pull,
    transfer,
    yield_,
    yield_from,
)
from stackful._core.c import speedups
from stackful.lua import coroutine, pcall
from tests.support import HAS_GIL, ROOT, SEES_STACKS, run_python, started

collects = pytest.mark.skipif(not SEES_STACKS, reason="needs the C twin's view of a stack")


def lua_started(body, *args):
    co = coroutine.create(body)
    coroutine.resume(co, *args)
    return co


KINDS = {
    "Coroutine": lambda body, *args: started(Coroutine(body, *args)),
    "Generator": lambda body, *args: started(Generator(body, *args)),
    "pull": lambda body, *args: started(pull(functools.partial(body, *args) if args else body)),
    "lua": lua_started,
}


class Entity:
    def __init__(self, log):
        self.log = log

    def update(self, emit=None):
        try:
            while True:
                yield_("alive")
        finally:
            self.log.append(id(self))


BODIES = {
    "bound method": lambda self: (self.update,),
    "argument": lambda self: (Entity.update, self),
    "lambda": lambda self: (lambda emit=None: self.update(),),
    "partial": lambda self: (functools.partial(Entity.update, self),),
}


def test_the_view_is_built_on_the_tested_versions():
    known = HAS_GIL and (3, 11, 1) <= sys.version_info < (3, 16)
    known = known and "STACKFUL_NO_LAYOUT" not in os.environ.get("CFLAGS", "")
    assert (speedups is not None and known) == SEES_STACKS


@collects
@pytest.mark.parametrize("count", [2000, pytest.param(20_000, marks=pytest.mark.stress)])
def test_dropped_entities_are_closed_once_and_the_kept_ones_run_on(count):
    log, dropped, kept = [], [], []
    shapes = [(kind, body) for kind in KINDS.values() for body in BODIES.values()]
    for i in range(count + 160):
        kind, body = shapes[i % len(shapes)]
        entity = Entity(log)
        entity.co = kind(*body(entity))
        (kept if i < 160 else dropped).append(entity)
    expected, references = sorted(map(id, dropped)), list(map(weakref.ref, dropped))
    del entity, dropped
    gc.collect()
    assert sorted(log) == expected
    assert not any(reference() for reference in references)
    assert all(started(entity.co) and not entity.co.done for entity in kept)


def is_collected(body, make=Coroutine):
    """Suspend `body(entity)`, drop the entity that owns it, and see whether it is closed."""
    entity = Entity([])
    entity.co = make(body, entity)
    started(entity.co)
    fiber = entity.co._fiber
    del entity
    gc.collect()
    collected = fiber.status().value == "done"
    fiber.handle().close()
    return collected


def native(entity=None):
    yield 1


def yields_under_native():
    yield yield_()


class Guard:
    def __init__(self, entity):
        self.entity = entity

    def __enter__(self):
        pass

    def __exit__(self, *exc_info):
        pass


def in_a_loop_over_a_native_generator(self):
    for value in native(self):
        yield_(value)


def under_a_running_native_generator(self):
    running = yields_under_native()
    for _ in running:
        pass


def in_a_with_block(self):
    with Guard(self):
        yield_()


def after_locals(self):
    locals()
    yield_()


def holding_an_inner_generator(self):
    for _ in Generator(lambda: self.co.yield_()):
        pass


@collects
@pytest.mark.parametrize(
    "body",
    [
        in_a_loop_over_a_native_generator,
        under_a_running_native_generator,
        in_a_with_block,
        after_locals,
        lambda self: yield_from(Generator(self.update)),
        holding_an_inner_generator,
        lambda self: yield_(self),
        lambda self: (lambda me: yield_())(current()),
    ],
)
def test_shapes_that_are_collected(body):
    assert is_collected(body)


@collects
def test_options_and_keywords_that_lead_back_to_the_owner_are_seen():
    assert is_collected(Entity.update, lambda body, self: generator(body)(self=self))
    assert is_collected(Entity.update, lambda f, self: Coroutine(functools.partial(f, self=self)))
    assert is_collected(None, lambda _, self: pull(lambda emit: emit(self, self)))
    assert is_collected(None, lambda _, self: pull(lambda emit: emit(self), reply=self))
    assert is_collected(None, lambda _, self: pull(lambda emit: emit(), item=lambda: id(self)))


@collects
def test_a_feeder_is_collected():
    entity = Entity([])
    entity.feeder = Feeder(lambda file, entity=entity: file.read())
    entity.feeder.feed(b"")
    reference = weakref.ref(entity)
    del entity
    gc.collect()
    assert reference() is None


def test_a_reference_held_only_by_c_code_leaks_safely():
    assert not is_collected(lambda self: sorted([self], key=yield_))


@pytest.mark.skipif(SEES_STACKS, reason="the C twin collects it")
def test_without_the_view_a_cycle_stays_suspended():
    assert not is_collected(Entity.update)


@collects
@pytest.mark.parametrize("by_transfer", [False, True])
def test_two_that_refer_to_each_other(by_transfer):
    log = []

    def body(name):
        other = yield_()
        try:
            transfer(other, current()) if by_transfer and name == "a" else yield_()
        finally:
            log.append(name)

    a, b = started(Coroutine(body, "a")), started(Coroutine(body, "b"))
    a.resume(b)
    if not by_transfer:
        b.resume(a)
    del a, b
    gc.collect()
    assert sorted(log) == ["a", "b"]


def test_one_that_runs_or_waits_is_never_collected():
    def inner(me):
        gc.collect()
        return "ran on"

    def outer():
        me = current()
        return Coroutine(lambda: inner((me, current()))).resume()

    assert Coroutine(outer).resume() == "ran on"


def test_one_held_inside_a_reachable_one_is_never_collected():
    def inner():
        me = current()
        return outer.yield_(), me.done

    outer = Coroutine(lambda: Coroutine(inner).resume())
    outer.resume()
    gc.collect()
    assert outer.resume(1) == (1, False)


@collects
def test_nothing_on_the_stack_is_finalised_before_its_finally(tmp_path):
    log = []

    @contextlib.contextmanager
    def transaction():
        try:
            yield
        finally:
            log.append("transaction ended")

    def body(self):
        inner = started(Generator(lambda: [yield_(word) for word in ("first", "second")]))
        with zipfile.ZipFile(tmp_path / "log.zip", "w") as self.archive, transaction():
            try:
                yield_()
            finally:
                self.archive.writestr("word", next(inner))
                log.append("finally")

    assert is_collected(body)
    with zipfile.ZipFile(tmp_path / "log.zip") as archive:
        assert (archive.read("word"), log) == (b"second", ["finally", "transaction ended"])


@collects
def test_a_stored_emit_or_frame_of_a_collected_one_is_safe_to_touch():
    kept = []

    def push(entity, emit):
        kept.extend([emit, sys._getframe()])
        emit()

    assert is_collected(push, lambda body, self: pull(functools.partial(body, self)))
    emit, frame = kept
    with pytest.raises(GeneratorExit):
        emit()
    assert (frame.f_locals["entity"].log, frame.f_code.co_name) == ([], "push")


@collects
def test_an_owner_whose_finaliser_closes_it():
    class Tidy(Entity):
        def __del__(self):
            self.co.close()

    log = []
    for _ in range(100):
        entity = Tidy(log)
        entity.co = started(Coroutine(entity.update))
    del entity
    gc.collect()
    assert len(log) == 100


@collects
@pytest.mark.stress
def test_under_stress():
    process = run_python("-X", "dev", ROOT / "tests" / "_core" / "c" / "stress_cycles.py", 1500)
    assert (process.returncode, process.stderr, process.stdout) == (0, "", "closed 6000 once\n")


@collects
def test_a_body_that_yields_under_pcall_is_collected():
    assert is_collected(lambda self: pcall(self.update))


@collects
@pytest.mark.parametrize("reaches_its_handle", [True, False])
def test_what_a_finaliser_starts_is_closed_with_its_objects_whole(reaches_its_handle):
    class Late(Entity):
        def __del__(self):
            next(self.g)

    log = []
    late = Late(log)
    late.cycle = late
    subject = late if reaches_its_handle else Entity(log)
    late.g, expected = Generator(subject.update), id(subject)
    del late, subject
    gc.collect()
    gc.collect()
    assert log == [expected]


@collects
@pytest.mark.parametrize("pause", [yield_, lambda: yield_from(Generator(yield_))])
def test_a_cycle_through_the_context_of_a_handled_error_is_collected(pause):
    def body():
        try:
            raise KeyError  # its context is the consumer's, whose frame holds the generator
        except KeyError:
            pause()
        finally:
            log.append(repr(sys.exception().__context__))

    def consume():
        try:
            raise OSError
        except OSError:
            g = Generator(body)
            next(g)

    log = []
    consume()
    gc.collect()
    assert log == ["KeyError()"]
