"""The rows of docs/c-libraries.md that need no server."""

import sys

import pytest

from stackful import accelerated

neighbour = pytest.mark.neighbour
guarded = pytest.mark.skipif(
    not accelerated or sys.platform != "linux", reason="with no guard this would crash"
)


@pytest.mark.parametrize(
    ("package", "runs"),
    [
        ("xml", "sax, syntax"),
        pytest.param("lxml", "lxml,", marks=neighbour),
        pytest.param("scipy", "brentq, minimize", marks=neighbour),
    ],
)
def test_re_entrant_libraries_are_never_refused(program, package, runs):
    source = f"""
        for run in {runs}:
            for use in in_step, nested, closed_early, waits_in_step:
                use(run)
        print("done")
    """
    assert program(package, source) == ["done"]


def test_archives_and_data_formats_interleave_and_close_early(program):
    source = """
        import csv, gzip, json, pickle, tarfile, zipfile
        ROWS = [[str(n * n)] * 9 for n in range(900)]
        DATA = pickle.dumps(ROWS)

        def write_tar(file):
            with tarfile.open(fileobj=file, mode="w|gz") as archive:
                entry = tarfile.TarInfo("a")
                entry.size = len(DATA)
                archive.addfile(entry, io.BytesIO(DATA))

        def write_zip(file):
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("a", DATA)

        def write_gzip(file):
            with gzip.open(file, "wb") as packed:
                packed.write(DATA)

        def read_tar(file):
            return pickle.load(tarfile.open(fileobj=file).extractfile("a"))

        for write, encoding, read in [
            (write_tar, None, read_tar),
            (write_zip, None, lambda file: pickle.loads(zipfile.ZipFile(file).read("a"))),
            (write_gzip, None, lambda file: pickle.loads(gzip.decompress(file.read()))),
            (lambda file: pickle.dump(ROWS, file), None, pickle.load),
            (lambda file: json.dump(ROWS, file), "ascii", json.load),
            (
                lambda file: csv.writer(file).writerows(ROWS),
                "ascii",
                lambda file: list(csv.reader(file.read().decode().splitlines())),
            ),
        ]:
            one, two, early = (chunks(write, size=500, encoding=encoding) for _ in "abc")
            next(early), next(early)
            copies = zip(*zip(one, two, strict=True))
            early.close()
            print([read(io.BytesIO(b"".join(copy))) == ROWS for copy in copies])
    """
    assert program("json", source) == ["[True, True]"] * 6


NESTING = [("osmium", "pybind11,"), ("h5py", "hdf5,"), ("scipy", "quad, fsolve, leastsq")]


@neighbour
@guarded
@pytest.mark.parametrize(("package", "runs"), NESTING)
def test_the_guard_keeps_runs_in_order_to_the_very_exit(program, package, runs):
    source = f"""
        def logged(run, name):
            def body(callback, k):
                try:
                    run(callback, k)
                finally:
                    print(name)

            return inside(body, 1)

        for run in {runs}:
            for use in refused_out_of_turn, dropped_out_of_turn, second_wait_refused:
                use(run)
            wait_in_a_newer_loop_refused(run)
        left_open = [logged(run, "older"), logged(run, "newer")]
    """
    assert program(package, source) == ["newer", "older"]


@neighbour
@pytest.mark.parametrize(("package", "runs"), NESTING)
def test_guarded_libraries_nest_and_close_early_and_the_remedies_work(program, package, runs):
    source = f"""
        for run in {runs}:
            for use in nested, closed_early, waits_under_a_lock:
                use(run)
            if run is not hdf5:
                in_step_on_threads(run)
        print("done")
    """
    assert program(package, source) == ["done"]


@neighbour
def test_scipys_ode_solvers_need_a_thread_each(program):
    source = """
        for use in in_step_on_threads, waits_under_a_lock, closed_early:
            use(odeint)
        in_step_on_threads(dopri5)
        print("done")
    """
    assert program("scipy", source) == ["done"]


@neighbour
@guarded
def test_a_second_run_of_odepack_is_refused_and_the_first_cannot_go_on(program):
    source = """
        with inside(odeint, 1) as first:
            with raises(CoroutineError, "thread=True"):
                inside(odeint, 2)
            with raises(CoroutineError, "spoilt"):
                next(first)
        print(round(odeint(int, 1), 4))
    """
    assert program("scipy", source) == ["0.3679"]


@neighbour
@guarded
@pytest.mark.parametrize(
    ("package", "run", "name"),
    [("wasmtime", "wasm", "wasmtime"), ("PySide6", "qt", "Qt"), ("_tkinter", "tcl", "Tcl")],
)
def test_a_suspension_that_can_crash_is_refused_every_time(program, package, run, name):
    source = f"""
        from stackful import transfer
        def refused(suspend, remedy):
            def callback():  # the library might pass on no error
                with raises(CoroutineError, "callback of {name}, which points into the stack"):
                    suspend()
                with raises(CoroutineError, remedy):
                    suspend()
                calls.append(None)
            calls = []
            {run}(callback, 1)
            return len(calls)
        Coroutine({run}, lambda: list(Generator(yield_)), 1).resume()  # a resume suspends nothing
        for suspend in yield_, lambda: transfer(Coroutine(int)):
            print(Coroutine(refused, suspend, "pass thread=True").resume())
        print(tasks.run(refused, tasks.checkpoint, "callback"))
        with redirect_stderr(io.StringIO()):
            try:
                list(pull(lambda emit: {run}(emit, 1)))
            except Exception as error:  # Tcl raises one of its own, with ours as the cause
                shown = "".join(traceback.format_exception(error))
        assert "callback of {name}" in shown
        in_step_on_threads({run})
    """
    imports = "import io, traceback; from contextlib import redirect_stderr"
    assert program(package, f"\n        {imports}{source}") == ["5"] * 3


@neighbour
@guarded
def test_a_task_can_wait_for_a_callback_of_wasmtime_as_the_refusal_says(program):
    source = """
        print(tasks.run(tasks.to_thread, wasm, lambda: tasks.from_thread(tasks.checkpoint), 1))
    """
    assert program("wasmtime", source) == ["[0, 1, 2, 3, 4]"]


# A call that waits for ever can be seen only from another thread.
BLOCKS = """
        import threading

        def blocks(fn):
            worker = threading.Thread(target=fn, daemon=True)
            worker.start()
            worker.join(0.5)
            return worker.is_alive()
"""


@neighbour
def test_h5py_holds_its_lock_while_a_thread_is_suspended_in_it(program):
    source = """
        with inside(hdf5, 1, thread=True):
            ended = threading.Event()
            print(blocks(lambda: (hdf5(int, 2), ended.set())))
        print(ended.wait(60))
    """
    assert program("h5py", BLOCKS + source) == ["True", "True"]


@neighbour
def test_lxml_locks_a_parser_so_each_run_needs_its_own_or_a_thread(program):
    source = """
        from lxml import etree

        def two_uploads(read, **options):
            with Feeder(read, **options) as one, Feeder(read, **options) as two:
                one.feed(b"<a>"), two.feed(b"<b>")
                one.feed(b"</a>"), two.feed(b"</b>")
                one.finish(), two.finish()
                print(one.result().getroot().tag, two.result().getroot().tag)

        two_uploads(lambda file: etree.parse(file, etree.XMLParser()))
        two_uploads(etree.parse, thread=True)
        print(blocks(lambda: two_uploads(etree.parse)), flush=True)
        os._exit(0)
    """
    assert program("lxml", BLOCKS + source) == ["a b", "a b", "True"]


def test_sqlite_interleaves_and_replaces_the_close(program):
    source = """
        import sqlite3

        for use in in_step, nested, waits_in_step:
            use(sqlite)
        with raises(sqlite3.OperationalError, "function raised"):
            inside(sqlite, 1).close()
        with inside(sqlite, 1, stop=None) as stopped:
            pass
        print(stopped.result())
    """
    assert program("sqlite3", source) == ["[(1, 2, 3, 4, 5)]"]


@pytest.mark.skipif(sys.platform != "linux", reason="uses the C library of Linux")
def test_ctypes_interleaves_swallows_the_close_and_needs_stack_pointers_copied(program, tmp_path):
    (tmp_path / "owl").touch()
    source = f"""
        import ctypes, sys

        in_step(qsort)
        swallowed = []
        sys.unraisablehook = lambda report: swallowed.append(report.exc_type)
        inside(qsort, 1).close()
        print(set(swallowed))

        def walk(emit):
            stat = ctypes.POINTER(ctypes.c_uint64)  # the inode is its second word
            visit = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, stat, ctypes.c_int)
            ctypes.CDLL(None).ftw({bytes(tmp_path)!r}, visit(emit), 4)

        copied = pull(walk, item=lambda path, stat, kind: (path, stat[1]), reply=0)
        print([inode == os.stat(path).st_ino for path, inode in copied])
        threaded = pull(walk, reply=0, thread=True)
        print([stat[1] == os.stat(path).st_ino for path, stat, kind in threaded])
    """
    assert program("ctypes", source) == ["{<class 'GeneratorExit'>}"] + ["[True, True]"] * 2


@neighbour
def test_the_remedies_for_what_no_guard_catches_work(program):
    source = """
        begun = []
        pybind11(lambda: begun or begun.append(inside(pybind11, 2, thread=True)), 1)
        pybind11(lambda: next(begun[0], None), 1)
        finish(pybind11, (begun[0], 2))
        print("done")
    """
    assert program("osmium", source) == ["done"]


@pytest.mark.parametrize("thread", [False, True])
def test_control_c_reaches_a_loop_over_cp_sat_that_leaves_the_signal_alone(program, thread):
    source = f"""
        import signal
        from ortools.sat.python import cp_model

        def solve(emit):
            class Solutions(cp_model.CpSolverSolutionCallback):
                def on_solution_callback(self):
                    emit(self.value(x))

            model, solver = cp_model.CpModel(), cp_model.CpSolver()
            x = model.new_int_var(0, 99, "x")
            solver.parameters.enumerate_all_solutions = True
            solver.parameters.num_workers = 1
            solver.parameters.catch_sigint_signal = False
            solver.solve(model, Solutions())

        with pull(solve, thread={thread}) as solutions:
            first = next(solutions)
            with raises(KeyboardInterrupt, ""):
                signal.raise_signal(signal.SIGINT)
            print(len({{first, *solutions}}))
    """
    assert program("ortools", source) == ["100"]


def test_a_logging_handler_keeps_its_lock_in_emit_so_a_queue_must_stand_between(program):
    source = """
        import logging.handlers, queue
        log, inbox = logging.getLogger("zoo"), queue.SimpleQueue()

        def directly(emit):
            log.handlers = [logging.Handler()]
            log.handlers[0].emit = emit
            log.warning("hoot")

        with pull(directly, thread=True, stop=None) as records:
            next(records)
            print(log.handlers[0].lock.acquire(blocking=False))

        def relay(emit):
            for record in iter(inbox.get, None):
                emit(record.message)

        log.handlers = [logging.handlers.QueueHandler(inbox)]
        with pull(relay, thread=True, prefetch=4, on_close=lambda: inbox.put(None)) as messages:
            for word in "owl", "cat":
                log.warning(word)
                print(next(messages))
    """
    assert program("logging", source) == ["False", "owl", "cat"]
