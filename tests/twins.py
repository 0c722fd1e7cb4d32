"""Print how each public callable looks from outside, as JSON. `test_twins.py` runs this."""

import importlib
import inspect
import json

import stackful
from stackful import go, lua

MODULES = (
    "",
    ".aio",
    ".debug",
    ".go",
    ".lua",
    ".lua.coroutine",
    ".net",
    ".steps",
    ".tasks",
    ".testing",
)
PROTOCOL = "__call__", "__next__", "__iter__", "__enter__", "__exit__"


def public_callables():
    for name in MODULES:
        module = importlib.import_module(f"stackful{name}")
        for key in module.__all__:
            yield f"{name}.{key}", (value := getattr(module, key))
            if isinstance(value, type):
                for method in dir(value):
                    if not method.startswith("_") or method in PROTOCOL:
                        yield f"{name}.{key}.{method}", getattr(value, method, None)
    # Those that calls give out.
    yield "co.yield_", stackful.Coroutine(print).yield_
    yield "co.resume", stackful.Coroutine(print).resume
    yield "g.send", stackful.Generator(print).send
    yield "a @generator function", stackful.generator(lambda n=1: None)
    yield "emit", next(stackful.pull(lambda emit: emit(emit)))
    yield "wrap", lua.coroutine.wrap(print)
    yield "coro_new's yield_", go.coro_new(lambda first, yield_: yield_)[0]()[0]
    yield from zip(["next_", "stop"], go.iter_pull(print), strict=True)
    yield from zip(["resume", "cancel"], go.coro_new(print), strict=True)


def describe(fn):
    try:
        parameters = inspect.signature(fn).parameters.values()
    except ValueError:  # such as a method of Exception's
        parameters = []
    shown = [[p.name, p.kind.name, repr(p.default).split(" at ")[0]] for p in parameters]
    if shown and shown[0][0] == "self":
        shown[0][1] = "POSITIONAL_ONLY"  # nobody passes that by keyword
    holder = type("Holder", (), {"fn": fn})()
    try:
        binds = getattr(holder.fn, "__self__", None) is holder
    except TypeError:  # a built-in method, which would bind to its own class alone
        binds = True
    return {"parameters": shown, "binds": binds}


found = {name: describe(fn) for name, fn in public_callables() if callable(fn)}
print(json.dumps({"accelerated": stackful.accelerated, "callables": found}))
