"""Turn functions that take a callback into ones that wait, and count what passes through."""

import weakref

from stackful.lua import Values, assert_, coroutine, error, pcall, tostring, type_

queue, owners = [], weakref.WeakKeyDictionary()


def report(label, *values):
    print(*map(tostring, (label, len(values), *values)), sep="\t")


def spawn(name, fn, done, *args):
    co = coroutine.create(fn)
    owners[co] = name

    def settle(ok, *values):
        if not ok:
            text = coroutine.traceback(co, *values)
            return done(False, text.splitlines()[0], "give_up" in text)
        if coroutine.status(co) == "dead":
            return done(True, *values)
        operation = values[0]
        return operation(step, *values[1:])

    def step(*args):
        result = coroutine.resume(co, *args)
        settle(result.ok, *result.values)

    step(*args)


def waiting(operation):
    return lambda *args: coroutine.yield_all(operation, *args)


@waiting
def echo(callback, *args):
    queue.append(lambda: callback(*args))


@waiting
def all_(callback, *jobs):
    firsts = {}
    for i, job in enumerate(jobs, 1):

        def done(*values, i=i):
            firsts[i] = values[1]
            if len(firsts) == len(jobs):
                callback(*(firsts[k] for k in sorted(firsts)))

        spawn(f"job {i}", job, done)


def give_up(why):
    error(why, 0)


def main(first, missing):
    def slow():
        echo()
        return owners[coroutine.running()[0]]

    report("arguments", first, missing)
    report("nothing", *echo())
    report("nil", *echo(None))
    report("holes", *echo(None, 2.0, None))
    result = pcall(echo, 1, None)
    report("protected", result.ok, *result.values)
    result = pcall(assert_, echo(None, "timed out"))
    report("assert", result.ok, *result.values)
    report("all", *all_(slow, lambda: echo("quick")))
    return Values(*echo("last", None))


owners[coroutine.running()[0]] = "main"
report(owners[coroutine.running()[0]], type_(*coroutine.running()))
spawn("first", main, lambda *values: report("done", *values), "one")
spawn("second", lambda: give_up(*echo("no route")), lambda *values: report("failed", *values))
while queue:
    queue.pop(0)()
