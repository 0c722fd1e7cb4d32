"""Tagged coroutines: a yield goes to the nearest coroutine with its tag, through any others."""

import weakref

from stackful.lua import Values, coroutine, error, pcall, tostring, type_, unpack

tags = weakref.WeakKeyDictionary()
passing = weakref.WeakSet()


def report(label, *values):
    print(*map(tostring, (label, len(values), *values)), sep="\t")


def create(tag, fn):
    co = coroutine.create(lambda _, *args: fn(*args))
    tags[co] = tag
    return co


def status(co):
    return "passing" if co in passing else coroutine.status(co)


def route(co, result):
    passing.discard(co)
    if not result.ok or coroutine.status(co) == "dead":
        return Values(result.ok, *result.values)
    tag = result.values[0]
    if tag == tags[co]:
        return Values(True, *result.values[1:])
    if not coroutine.isyieldable():
        return route(co, coroutine.resume(co, False, "nobody handles " + tostring(tag)))
    passing.add(co)
    return route(co, coroutine.resume(co, *coroutine.yield_all(*result.values)))


def resume(co, *args):
    if co in passing:
        return False, "cannot resume a coroutine that passes a yield on"
    if co not in tags:
        return False, "not tagged: " + type_(co)
    return route(co, coroutine.resume(co, True, *args))


def delivered(ok, *values):
    if not ok:
        error(values[0], 0)
    return Values(*values)


def yield_(tag, *values):
    return delivered(*coroutine.yield_all(tag, *values))


def count(*args):
    [limit] = unpack(args, 1)
    for i in range(1, limit + 1):
        report("answer", *yield_("ask", i, None))
        yield_("item", i / 2)
    report("unknown", *pcall(yield_, "log"))
    return Values(None)


def read(*args):
    while True:
        report("item", *resume(numbers, *args))
        if status(numbers) == "dead":
            return resume(numbers)


numbers, reader = create("item", count), create("ask", read)
report("ask", *resume(reader, 2, "spare"))
report("status", status(reader), status(numbers), *resume(numbers))
report("ask", *resume(reader))
report("end", *resume(reader, None, False, None))
report("main", *resume(*coroutine.running()))
