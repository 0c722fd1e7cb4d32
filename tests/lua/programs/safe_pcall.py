"""A pcall made of a coroutine, which passes every yield on to its own resumer."""

import weakref

from stackful.lua import Values, coroutine, error, pcall, tostring, type_, xpcall

callers = weakref.WeakKeyDictionary()


def report(label, *values):
    print(*map(tostring, (label, len(values), *values)), sep="\t")


def relay(co, handler, result):
    while result.ok and coroutine.status(co) != "dead":
        result = coroutine.resume(co, *coroutine.yield_all(*result.values))
    return Values(True, *result.values) if result.ok else Values(False, *handler(co, result.value))


def safe_xpcall(fn, handler, *args):
    co = coroutine.create(fn)
    callers[co] = coroutine.running()[0]
    return relay(co, handler, coroutine.resume(co, *args))


def safe_pcall(fn, *args):
    return safe_xpcall(fn, lambda _, problem: Values(problem), *args)


def outermost():
    co = coroutine.running()[0]
    while co in callers:
        co = callers[co]
    return co


def stumble(value):
    error(value, 0)


def blame(co, problem):
    text = coroutine.traceback(co, problem)
    return type_(text) == "string" and "stumble" in text, type_(text)


@coroutine.create
def script():
    report("nothing", *safe_pcall(lambda: None))
    report("padded", *safe_pcall(lambda a, b: (a, b), 1))
    report("yields", *safe_pcall(lambda *args: coroutine.yield_all(*args), None, None))
    report("nested", *safe_pcall(safe_pcall, pcall, lambda: stumble(coroutine.yield_())))
    report("identity", *safe_pcall(lambda: outermost() is script))
    report("nil error", *safe_pcall(stumble))
    report("string", *safe_xpcall(stumble, blame, "ouch"))
    report("table", *safe_xpcall(stumble, blame, {}))
    _, text = xpcall(stumble, coroutine.traceback, "built in", "spare")
    return "\n".join(text.splitlines()[:2]), "stumble" in text


for sent in (), ("a", None), (7,):
    result = coroutine.resume(script, *sent)
    report("resume", result.ok, *result.values)
report("main", *safe_pcall(lambda: coroutine.running()[1]))
