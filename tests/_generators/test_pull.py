import ast
import contextvars
import copy
import dataclasses
import inspect
import itertools
import sqlite3
import traceback
import weakref
import xml.sax
from contextlib import closing, suppress
from functools import partial

import pytest

import stackful
from stackful import CoroutineError, Generator, no_yield, tasks, yield_, yield_from
from tests.support import HAS_GIL, in_task, items_before, need, on_thread, started


@pytest.fixture
def pull(thread):
    return partial(stackful.pull, thread=thread)


def test_nothing_runs_before_next_and_there_is_no_read_ahead(pull):
    log = []
    g = pull(lambda emit: [(log.append(i), emit(i)) for i in range(3)])
    assert log == []
    assert (next(g), log) == (0, [0])


def test_the_item_is_the_argument_or_none_or_a_tuple(pull):
    g = pull(lambda emit: (emit(1), emit(), emit(1, 2), emit((3,)), yield_(4)) and "result")
    assert (list(g), g.result()) == ([1, None, (1, 2), (3,), 4], "result")


def test_item_runs_inside_the_callback(pull):
    def push(emit):
        buffer = [1]
        emit(buffer)
        buffer[0] = 2
        yield_(buffer)

    assert list(pull(push, item=list)) == [[1], [2]]


def test_keywords_need_item(pull):
    with pytest.raises(TypeError, match="item=dict"):
        next(pull(lambda emit: emit(size=1)))
    assert list(pull(lambda emit: emit(fiber=1, item=2), item=dict)) == [{"fiber": 1, "item": 2}]


def test_emit_returns_the_reply_unless_a_value_is_sent(pull):
    g = started(pull(lambda emit: [emit(), emit(), yield_(), emit()], reply="reply"))
    with suppress(StopIteration):
        next(g), g.send(0), g.send(None), g.send(False)
    assert g.result() == ["reply", 0, "reply", False]


def test_emit_names_its_own_pull_through_nested_generators(pull):
    def push(emit):
        for value in Generator(lambda: yield_(emit("inner") + 1)):
            emit(value)

    g = pull(push)
    assert (next(g), g.send(1)) == ("inner", 2)


def test_closing_is_sticky_and_leaves_no_result(pull):
    refused = []

    def push(emit):
        for call in (emit, emit, yield_):
            try:
                call(1)
            except GeneratorExit:
                refused.append(call)
        return "as if whole"

    g = started(pull(push, item=str))
    assert (g.close(), len(refused)) == (None, 3)
    with pytest.raises(CoroutineError, match="no result"):
        g.result()


def test_another_error_comes_out_of_close_with_a_note(pull):
    def push(emit):
        try:
            emit()
        finally:
            raise KeyError

    with pytest.raises(KeyError) as caught:
        started(pull(push)).close()
    assert "pull was closing" in caught.value.__notes__[0]


def test_a_soft_stop_is_returned_and_the_result_is_kept(pull):
    def push(emit):
        count = 0
        while emit(count):
            count += 1
        return count, emit("again")

    g = started(pull(push, reply=True, stop=False))
    assert (next(g), g.close(), g.result()) == (1, (1, False), (1, False))
    assert started(pull(lambda emit: [emit()], stop=None)).close() == [None]


@pytest.mark.parametrize("stop", [KeyError, KeyError("instance")])
def test_a_stop_that_is_an_exception_is_raised_and_absorbed(pull, stop):
    def careful(emit):
        try:
            emit()
        except KeyError:
            return "partial"

    assert started(pull(lambda emit: emit(), stop=stop)).close() is None
    assert started(pull(careful, stop=stop)).close() == "partial"


def test_emit_is_refused_outside_its_producer(pull):
    g = pull(lambda emit: (emit(emit), emit(2)))
    emit = next(g)
    with pytest.raises(CoroutineError, match="not running this code"):
        emit(1)
    assert list(g) == [2]
    with pytest.raises(CoroutineError, match="has finished"):
        emit(3)


@pytest.mark.parametrize(
    ("options", "kind"),
    [({"item": 1}, TypeError), ({"prefetch": -1}, ValueError), ({"prefetch": 1.5}, TypeError)],
)
def test_bad_options_are_refused(options, kind):
    with pytest.raises(kind, match=next(iter(options))):
        stackful.pull(print, **options)


def test_a_sax_handler(pull):
    def parse(emit):
        handler = xml.sax.ContentHandler()
        handler.startElement = emit
        xml.sax.parseString(b"<a><b x='1'/><c/></a>", handler)

    first, second = (pull(parse, item=lambda name, attrs: (name, dict(attrs))) for _ in range(2))
    assert list(zip(first, second, strict=True))[1] == (("b", {"x": "1"}),) * 2
    started(pull(parse)).close()


def test_an_ast_visitor(pull):
    class Names(ast.NodeVisitor):
        def visit_Name(self, node):
            yield_(node.id)

    tree = ast.parse("a + f(b, [c for c in d])")
    assert "".join(pull(lambda emit: Names().visit(tree))) == "afbccd"


@pytest.mark.neighbour
def test_scipy_minimize_as_ask_and_tell(pull):
    minimize, rosen = need("scipy.optimize").minimize, need("scipy.optimize").rosen

    g = pull(lambda f: minimize(f, [0.0, 0.0]), item=lambda x: x.copy())
    with suppress(StopIteration):
        x = next(g)
        while True:
            x = g.send(rosen(x))
    assert list(g.result().x) == list(minimize(rosen, [0.0, 0.0]).x)


def test_sqlite_swallowing_the_close(pull):
    def query(hook, emit):
        with closing(sqlite3.connect(":memory:")) as db:
            db.create_function("f", 1, emit if hook == "function" else str)
            db.set_trace_callback(emit if hook == "trace" else None)
            for _ in range(3):
                db.execute("select f(1)").fetchall()
        return "as if whole"

    swallowed = started(pull(partial(query, "trace")))
    assert (swallowed.close(), swallowed.done) == (None, True)
    with pytest.raises(sqlite3.OperationalError) as replaced:
        started(pull(partial(query, "function"))).close()
    assert "closing" in replaced.value.__notes__[0]


def test_yield_from_takes_the_reply_for_next_and_ends_at_a_soft_stop(pull):
    g = pull(lambda emit: yield_from(itertools.count()) or "stopped", reply=True, stop=False)
    assert (next(g), next(g), g.close()) == (0, 1, "stopped")


def test_frozen_exceptions_serve_as_a_stop_and_as_an_error(pull):
    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception):
        pass

    def push(emit):
        emit()
        raise Frozen

    assert started(pull(push, stop=Frozen())).close() is None
    with pytest.raises(Frozen):
        started(pull(push, stop=None)).close()


def swallowing(emit):
    for n in range(3):
        with suppress(Exception):
            emit(n)
    return "as if whole"


@pytest.mark.parametrize("prefetch", [0, 2])
def test_an_item_that_was_not_made_ends_the_pull_with_its_error(pull, prefetch):
    g = pull(swallowing, item=lambda n: 2 // (n - 1), prefetch=prefetch)
    assert items_before(ZeroDivisionError, "by zero", g) == [-2, 2]
    with pytest.raises(CoroutineError, match="no result"):
        g.result()


def test_an_early_close_raises_the_error_that_was_swallowed(pull):
    with pytest.raises(ZeroDivisionError):
        started(pull(swallowing, item=lambda n: 1 // n)).close()


def test_a_refusal_that_a_worker_swallowed_reaches_the_consumer():
    with pytest.raises(CoroutineError, match="thread=True"):
        list(stackful.pull(lambda emit: on_thread(swallowing, emit)))


def test_a_refusal_between_two_items_reaches_the_consumer():
    g = stackful.pull(lambda emit: emit(emit))
    on_thread(swallowing, next(g))
    with pytest.raises(CoroutineError, match="thread=True"):
        next(g)


def select_through(emit):
    with closing(sqlite3.connect(":memory:")) as db:
        db.create_function("f", 1, emit)
        db.execute("select f(1)").fetchall()


def test_an_error_that_c_code_replaced_is_the_cause(pull):
    with pytest.raises(sqlite3.OperationalError) as replaced:
        list(pull(select_through, item=lambda n: n / 0))
    assert type(replaced.value.__cause__) is ZeroDivisionError


@pytest.mark.parametrize("manager", [closing, lambda g: g])
def test_the_blocks_error_stays_in_the_traceback_when_closing_fails_too(pull, manager):
    with pytest.raises(sqlite3.OperationalError) as caught, manager(pull(select_through)) as g:
        raise KeyError(next(g), "of the " + "block")
    assert "of the block" in "".join(traceback.format_exception(caught.value))


def test_an_isolated_producer_keeps_its_settings_and_resets_them_anywhere(pull):
    def push(emit):
        token = var.set(var.get() + " and inside")
        try:
            while True:
                emit(var.get())
        finally:
            var.reset(token)

    var = contextvars.ContextVar("var", default="unset")
    g, first = pull(push), contextvars.Context()
    first.run(var.set, "first")
    assert (first.run(next, g), first[var]) == ("first and inside", "first")
    assert (next(g), var.get()) == ("first and inside", "unset")
    assert contextvars.Context().run(g.close) is None


def test_a_replaced_error_is_not_pinned_on_what_the_consumer_is_handling(pull):
    def push(emit):
        swallowing(emit)
        raise OSError("replaced")

    try:
        raise KeyError("the consumer's")
    except KeyError as handled:
        with pytest.raises(OSError, match="replaced") as caught:
            list(pull(push, item=lambda n: 1 / 0))
        assert (type(caught.value.__cause__), handled.__cause__) == (ZeroDivisionError, None)


def test_emit_serves_as_a_function_does_but_binds_to_no_instance(pull):
    def push(emit):
        assert (emit.__name__, str(inspect.signature(emit)).count("*")) == ("emit", 3)
        assert (inspect.isroutine(emit), inspect.getfullargspec(emit).varargs) == (True, "args")
        assert copy.deepcopy([emit])[0] is emit
        emit.order, emit.__name__ = 7, "renamed"
        weakref.ref(emit)()(vars(emit)["order"], emit.__name__)
        type("Handler", (), {"on_event": emit})().on_event("unbound")

    assert list(pull(push)) == [(7, "renamed"), "unbound"]


def test_isolate_false_shares_the_consumers_variables(pull):
    var = contextvars.ContextVar("var", default="unset")
    with pull(lambda emit: (var.set("inside"), emit()), isolate=False) as g:
        assert (next(g), var.get()) == (None, "inside")


def test_a_value_that_equals_the_reply_still_reaches_a_delegate(pull):
    def ask():
        yield (yield "go on?")
        yield (yield "again?")

    with pull(lambda emit: (yield_from(ask()), emit(emit())), reply=True) as g:
        assert [next(g), g.send(True), next(g), next(g)] == ["go on?", True, "again?", None]
        assert [next(g), next(g)] == [None, True]


def test_a_refused_yield_from_counts_as_a_loss(pull):
    def push(emit):
        with no_yield(), suppress(CoroutineError):
            yield_from([1, 2])

    assert items_before(CoroutineError, "no_yield", pull(push)) == []


def test_a_refusal_that_the_consumer_saw_does_not_hide_one_that_it_did_not(pull):
    g = pull(lambda emit: (emit(emit), emit(2)))
    emit = next(g)
    for _ in range(50):
        with pytest.raises(CoroutineError):
            emit("seen")
    swallowing(emit)
    with pytest.raises(CoroutineError, match="not running this code"):
        list(g)


def test_a_drop_reports_a_refusal_that_was_swallowed(pull, unraisable, no_gc):
    started(pull(swallowing, item=lambda n: 1 // n))
    assert [report.exc_type for report in unraisable] == [ZeroDivisionError]


def test_a_control_c_in_item_that_is_swallowed_still_stops_the_program(pull):
    def interrupt(n):
        raise KeyboardInterrupt

    def push(emit):
        with suppress(BaseException):
            emit(1)

    with pytest.raises(KeyboardInterrupt):
        list(pull(push, item=interrupt))


@pytest.mark.parametrize("whose", ["the producer's", "the consumer's"])
@in_task
def test_a_time_out_in_item_counts_unless_it_is_the_producers_own(whose):
    def push(emit):
        with tasks.move_on_after(1 if whose == "the producer's" else 9), suppress(tasks.Cancelled):
            emit(60)
        emit(-1)

    g = stackful.pull(push, item=lambda seconds: seconds > 0 and tasks.sleep(seconds))
    with tasks.move_on_after(5):
        assert next(g) is False
    if whose == "the producer's":
        assert list(g) == []
    else:
        assert items_before(CoroutineError, "cut off by Cancelled", g) == []


def test_the_finaliser_of_the_producers_object_may_emit_a_last_item(pull, thread):
    if thread and not HAS_GIL:
        pytest.skip("without the GIL, an object is freed on the thread that made it")

    class Batcher:
        def run(self, emit):
            self.emit = emit

        def __del__(self):
            self.emit("the tail")

    g = pull(Batcher().run)
    assert list(g) == ["the tail"]


@pytest.mark.parametrize("prefetch", [0, 4])
def test_a_stop_iteration_that_costs_an_item_does_not_pass_for_the_end(pull, prefetch):
    def push(emit):
        list(map(emit, [[1], [], [3]]))

    items = pull(push, item=lambda row: next(iter(row)), prefetch=prefetch)
    assert items_before(RuntimeError, "StopIteration cost the pull an item", items) == [1]
