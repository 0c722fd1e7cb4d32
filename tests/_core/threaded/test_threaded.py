"""What is special to thread=True. The `thread` fixture runs the shared contract on it."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from stackful import CoroutineError, Generator, chunks, no_yield, pull, tasks, yield_
from tests.signalling import send_to_main
from tests.support import counting, need, on_thread, run_script, started


def test_any_thread_may_resume_it_and_the_body_stays_on_its_own():
    def body():
        while True:
            yield_(threading.current_thread())

    with Generator(body, thread=True) as g:
        [own] = {next(g), on_thread(next, g), on_thread(next, g)}
    assert (own.daemon, own is threading.current_thread()) == (True, False)


@pytest.mark.parametrize("end", ["exhaust", "close", "drop", "fail"])
def test_no_thread_outlives_its_generator(end):
    g = Generator(lambda: yield_(threading.current_thread()), thread=True)
    own = next(g)
    if end == "exhaust":
        list(g)
    elif end == "close":
        g.close()
    elif end == "fail":
        with pytest.raises(KeyError):
            g.throw(KeyError)
    del g
    assert not own.is_alive()


def test_simultaneous_calls_of_next_are_serialised():
    g = Generator(lambda: [yield_(i) for i in range(2000)], thread=True)
    with ThreadPoolExecutor(6) as pool:
        shares = list(pool.map(list, [g] * 6))
    assert sorted(value for share in shares for value in share) == list(range(2000))


def fan_out(emit):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(emit, range(1000)))


@pytest.mark.parametrize("prefetch", [0, 7])
def test_callbacks_from_a_pools_workers_all_arrive_exactly_once(prefetch):
    assert sorted(pull(fan_out, prefetch=prefetch, thread=True)) == list(range(1000))


def test_writes_from_a_pools_workers_all_arrive_whole():
    pieces = chunks(lambda file: fan_out(lambda i: file.write(b"%04d" % i)), size=7, thread=True)
    data = b"".join(pieces)
    assert sorted(int(data[i : i + 4]) for i in range(0, len(data), 4)) == list(range(1000))


@pytest.mark.parametrize("prefetch", [0, 7])
def test_closing_releases_every_parked_worker(prefetch):
    before = threading.active_count()
    started(pull(fan_out, prefetch=prefetch, thread=True)).close()
    assert threading.active_count() == before


def test_a_worker_without_the_option_gets_an_error_that_names_it():
    with pytest.raises(CoroutineError, match="thread=True"):
        list(pull(fan_out))


def test_no_yield_crosses_the_thread():
    with pytest.raises(CoroutineError, match="runs on thread"):
        list(pull(lambda emit: list(Generator(emit, 1, thread=True))))


def test_re_entry_through_another_threaded_generator_is_refused():
    g = Generator(lambda: next(Generator(next, g, thread=True)), thread=True)
    with pytest.raises(ValueError, match="already executing"):
        next(g)


@pytest.mark.neighbour
def test_two_fsolve_runs_interleave():
    fsolve = need("scipy.optimize").fsolve

    def solver():
        return pull(lambda f: fsolve(f, 1.0), item=lambda x: x[0], thread=True)

    runs = {2: solver(), 7: solver()}
    asked = {square: next(run) for square, run in runs.items()}
    while asked:
        for square, x in list(asked.items()):
            try:
                asked[square] = runs[square].send(x * x - square)
            except StopIteration:
                del asked[square]
    assert [run.result()[0] for run in runs.values()] == pytest.approx([2**0.5, 7**0.5])


def interrupted_turn(rest):
    """A generator whose resumer was interrupted while the body was in mid-turn."""
    go_on = threading.Event()

    def body():
        yield_()
        send_to_main(signal.SIGINT)
        go_on.wait()
        rest()

    g = started(Generator(body, thread=True))
    with pytest.raises(KeyboardInterrupt):
        next(g)
    go_on.set()
    return g


def test_the_item_of_an_interrupted_turn_goes_to_the_next_resumer():
    g = interrupted_turn(lambda: counting([]))
    assert [next(g), next(g)] == [0, 1]


def test_close_waits_out_an_interrupted_turn():
    log = []
    interrupted_turn(lambda: counting(log)).close()
    assert log == ["closed"]
    assert interrupted_turn(int).close() is None


def test_the_error_of_an_interrupted_turn_is_not_lost(unraisable):
    with pytest.raises(ZeroDivisionError):
        interrupted_turn(lambda: 1 / 0).close()
    interrupted_turn(lambda: 1 / 0)
    assert [report.exc_type for report in unraisable] == [ZeroDivisionError]


def test_exit_releases_pool_workers_that_are_parked_in_emit():
    assert run_script("""
        import threading
        from concurrent.futures import ThreadPoolExecutor
        from stackful import pull
        def push(emit):
            try:
                with ThreadPoolExecutor(4) as pool:
                    results = pool.map(emit, range(100))
                    submitted.set()
                    list(results)
            finally:
                print("unwound")
        g, submitted = pull(push, thread=True), threading.Event()
        next(g), submitted.wait()
    """) == ["unwound"]


@pytest.mark.stress
def test_exit_spares_one_that_another_thread_is_still_reading():
    assert run_script("""
        import threading, time
        from stackful import pull
        def push(emit):
            worker = threading.Thread(target=lambda: [emit(1), emit(2)], daemon=False)
            worker.start()
            worker.join()
        def read():
            first = next(g)
            started.set()
            time.sleep(1)
            print(first, *g)
        g, started = pull(push, thread=True), threading.Event()
        threading.Thread(target=read).start()
        started.wait()
    """) == ["1 2"]


def serve_eight(make_body):
    import asyncio

    import httpx
    from starlette.responses import StreamingResponse

    async def app(scope, receive, send):
        await StreamingResponse(make_body(scope["path"]))(scope, receive, send)

    async def main():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
            requests = (client.get(f"http://app/{i}") for i in range(8))
            return await asyncio.gather(*requests, return_exceptions=True)

    return asyncio.run(main())


def test_starlette_streams_eight_responses_at_once():
    all_open = threading.Barrier(8)

    def make_body(path):
        def write(file):
            all_open.wait(30)
            for _ in range(50):
                file.write(path.encode())

        return chunks(write, size=4, thread=True)

    assert [response.text for response in serve_eight(make_body)] == [
        f"/{i}" * 50 for i in range(8)
    ]


def test_starlette_without_the_option_gets_an_error_that_names_it():
    body = started(chunks(lambda file: file.write(b"abc"), size=1))
    assert all("thread=True" in str(error) for error in serve_eight(lambda path: body))
    assert list(body) == [b"b", b"c"]


def test_one_that_exit_has_closed_says_so_to_a_late_reader():
    assert run_script("""
        import threading
        from stackful import CoroutineError, pull
        def push(emit):
            worker = threading.Thread(target=lambda: emit(1) and emit(2), daemon=False)
            worker.start()
            worker.join()
            ended.set()
        def read():
            ended.wait()
            try: print(list(g))
            except CoroutineError as error: print("began to exit" in str(error))
        g, ended = pull(push, reply=True, stop=False, thread=True), threading.Event()
        next(g)
        threading.Thread(target=read).start()
    """) == ["True"]


def test_one_kept_in_a_thread_local_is_closed_as_that_thread_ends():
    local, log, before = threading.local(), [], threading.active_count()
    on_thread(lambda: setattr(local, "g", started(Generator(counting, log, thread=True))))
    assert (log, threading.active_count()) == (["closed"], before)


def test_a_body_that_ignores_its_drop_is_reported_once_and_told_again(unraisable):
    def stubborn():
        for attempt in range(4):
            try:
                yield_()
            except GeneratorExit:
                log.append(attempt)

    log = []
    started(Generator(stubborn, thread=True))
    assert log == [0, 1, 2, 3]
    assert [str(report.exc_value) for report in unraisable] == ["generator ignored GeneratorExit"]


def test_a_body_ends_without_a_traceback_from_its_thread(monkeypatch):
    errors = []
    monkeypatch.setattr(threading, "excepthook", errors.append)
    assert (list(Generator(yield_, 1, thread=True)), errors) == ([1], [])


def test_a_yield_on_a_worker_is_told_to_use_emit():
    with pytest.raises(CoroutineError, match=r"emit of a pull.*thread=True"):
        list(Generator(fan_out, yield_, thread=True))


def test_the_body_cannot_resume_itself_while_a_worker_has_yielded():
    def push(emit):
        worker = threading.Thread(target=emit, args=("from the worker",))
        worker.start()
        while not g.gi_suspended:
            time.sleep(0.001)
        with pytest.raises(ValueError, match="already executing"):
            next(g)
        tried.set()
        worker.join()

    g, tried = pull(push, thread=True), threading.Event()
    assert (next(g), tried.wait(30), list(g)) == ("from the worker", True, [])


def test_code_that_cannot_wait_is_refused_behind_a_task_of_its_own_thread():
    def close_without_waiting():
        with no_yield(), pytest.raises(CoroutineError, match=r"task next .* task that may wait"):
            g.close()
        refused.set()

    refused = threading.Event()
    with Generator(lambda: yield_(refused.wait(30)), thread=True) as g, tasks.nursery() as nursery:
        first = nursery.start_soon(next, g)
        nursery.start_soon(close_without_waiting)
    assert first.result() is True
