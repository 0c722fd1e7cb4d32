"""One short run of each real library, for the programs that the tests start.

Each is `run(callback, k)`. It calls back at least four times, and its result depends on `k`.
"""

import io
from contextlib import contextmanager

from stackful import CoroutineError, debug, pull, tasks
from stackful.testing import VirtualClock


@contextmanager
def raises(kind, words):
    """Like pytest's, whose import would take longer than most of these programs."""
    try:
        yield
    except kind as error:
        assert words in str(error), error
    else:
        raise AssertionError(f"no {kind.__name__} was raised")


def tapped(callback, fn):
    def both(*args):
        callback()
        return fn(*args)

    return both


def hdf5(callback, k):
    import h5py

    with h5py.File(io.BytesIO(), "w") as file:
        file["g/a"] = file["g/b"] = file["h/a"] = file["z" * k] = 1
        names = []
        file.visit(tapped(callback, names.append))
        return names


def pybind11(callback, k):
    import osmium

    ids, nodes = [], b"".join(b"n%d x1 y1\n" % (n * k) for n in range(1, 7))
    handler = osmium.make_simple_handler(node=tapped(callback, lambda node: ids.append(node.id)))
    handler.apply_buffer(nodes, "opl")
    return ids


def quad(callback, k):
    from scipy import integrate

    return integrate.quad(tapped(callback, lambda x: k * x), 0, 1)[0]


def odeint(callback, k):
    from scipy import integrate

    return integrate.odeint(tapped(callback, lambda y, t: -k * y), 1, [0, 1])[1, 0]


def dopri5(callback, k):
    from scipy import integrate

    solver = integrate.ode(tapped(callback, lambda t, y: -k * y)).set_integrator("dopri5")
    return solver.set_initial_value([1.0]).integrate(1)[0]


def fsolve(callback, k):
    from scipy import optimize

    return optimize.fsolve(tapped(callback, lambda x: x**3 - k - 1), 1)[0]


def leastsq(callback, k):
    from scipy import optimize

    return optimize.leastsq(tapped(callback, lambda x: x**3 - k - 1), 1)[0][0]


def brentq(callback, k):
    from scipy import optimize

    return optimize.brentq(tapped(callback, lambda x: x**3 - k - 1), 0, 3)


def minimize(callback, k, method="L-BFGS-B"):
    from scipy import optimize

    return optimize.minimize(tapped(callback, lambda x: (x[0] - k) ** 2), [9], method=method).x[0]


def lxml(callback, k):
    from lxml import etree

    class Target:
        start = staticmethod(lambda tag, attributes: (callback(), tags.append(tag)))
        close = staticmethod(lambda: tags)

    tags = []
    return etree.fromstring(f"<a>{'<b/>' * 5 * k}</a>", etree.XMLParser(target=Target()))


def sax(callback, k):
    import xml.sax

    handler, tags = xml.sax.ContentHandler(), []
    handler.startElement = tapped(callback, lambda tag, attributes: tags.append(tag))
    xml.sax.parseString(f"<a>{'<b/>' * 5 * k}</a>", handler)
    return tags


def syntax(callback, k):
    import ast

    visitor, values = ast.NodeVisitor(), []
    visitor.visit_Constant = tapped(callback, lambda node: values.append(node.value))
    visitor.visit(ast.parse(repr([k] * 6)))
    return values


def sqlite(callback, k):
    import sqlite3

    database = sqlite3.connect(":memory:")
    try:
        database.create_function("tap", 1, tapped(callback, lambda x: k * x))
        return database.execute("select tap(1), tap(2), tap(3), tap(4), tap(5)").fetchall()
    finally:
        database.close()


def wasm(callback, k):
    import wasmtime

    calls = " ".join(f"(call $tell (i32.const {k * n}))" for n in range(5))
    text = f'(module (import "" "tell" (func $tell (param i32))) (func (export "run") {calls}))'
    store, told = wasmtime.Store(), []
    kind = wasmtime.FuncType([wasmtime.ValType.i32()], [])
    tell = wasmtime.Func(store, kind, tapped(callback, told.append))
    module = wasmtime.Module(store.engine, text)
    wasmtime.Instance(store, module, [tell]).exports(store)["run"](store)
    return told


def qt(callback, k):
    from PySide6.QtCore import QObject, Signal

    class Sender(QObject):
        changed = Signal(int)

    sender, heard = Sender(), []
    sender.changed.connect(lambda n: (callback(), heard.append(n)))
    for n in range(5):
        sender.changed.emit(k * n)
    return heard


def tcl(callback, k):
    import tkinter

    interpreter = tkinter.Tcl()
    interpreter.createcommand("tap", tapped(callback, str))
    return interpreter.eval(f"list [tap 1] [tap 2] [tap 3] [tap 4] [tap {k}]")


def qsort(callback, k):
    import ctypes

    pointer, numbers = ctypes.POINTER(ctypes.c_int), (ctypes.c_int * 6)(5, k, 9, 3, 8, 7)
    compare = ctypes.CFUNCTYPE(ctypes.c_int, pointer, pointer)
    ctypes.CDLL(None).qsort(numbers, 6, 4, compare(tapped(callback, lambda a, b: a[0] - b[0])))
    return list(numbers)


# What users do with such runs. Each fails unless the results are those of plain calls.


def inside(run, k, **options):
    """Return a pull that is suspended in the library: SciPy makes its first calls from Python."""
    items = pull(lambda emit: run(emit, k), **options)
    next(items), next(items), next(items)
    return items


def finish(run, *pulls):
    """Run each `(pull, k)` to its end, in this order."""
    results = [(list(items), items.result())[1] for items, _ in pulls]
    assert results == [run(int, k) for _, k in pulls]


def in_step(run, **options):
    older, newer = inside(run, 1, **options), inside(run, 2, **options)
    list(zip(older, newer, strict=False))
    finish(run, (older, 1), (newer, 2))


def in_step_on_threads(run):
    in_step(run, thread=True)


def nested(run):
    older = inside(run, 1)
    finish(run, (inside(run, 2), 2))
    next(older)
    finish(run, (older, 1))


def closed_early(run):
    expected = run(int, 1)
    inside(run, 1).close()
    assert run(int, 1) == expected


def refused_out_of_turn(run):
    older, newer = inside(run, 1), inside(run, 2)
    for misuse in older.close, lambda: list(zip(older, newer, strict=False)):
        with raises(CoroutineError, "not re-entrant"):
            misuse()
    finish(run, (newer, 2), (older, 1))


def dropped_out_of_turn(run):
    older, newer = inside(run, 1), inside(run, 2)
    del older
    assert len(debug.live()) == 2
    finish(run, (newer, 2))
    assert not debug.live()


def waits(run, k):
    return run(tasks.checkpoint, k)


def waits_in_step(run):
    results = tasks.run(tasks.gather, lambda: waits(run, 1), lambda: waits(run, 2))
    assert results == [run(int, 1), run(int, 2)]


def second_wait_refused(run):
    def second():
        with raises(CoroutineError, "Lock"):
            waits(run, 2)

    assert tasks.run(tasks.gather, lambda: waits(run, 1), second)[0] == run(int, 1)


def loops(run, k):
    with inside(run, k) as items:
        for _ in items:
            tasks.checkpoint()
    return items.result()


def wait_in_a_newer_loop_refused(run):
    def first():
        return run(lambda: tasks.sleep(1), 1)

    def later():
        tasks.sleep(3.5)  # SciPy makes its first calls from Python
        with raises(CoroutineError, "Lock"):
            loops(run, 2)

    assert tasks.run(tasks.gather, first, later, clock=VirtualClock())[0] == run(int, 1)


def waits_under_a_lock(run):
    def locked(use, k):
        with lock:
            return use(run, k)

    lock = tasks.Lock()
    results = tasks.run(tasks.gather, lambda: locked(waits, 1), lambda: locked(loops, 2))
    assert results == [run(int, 1), run(int, 2)]
