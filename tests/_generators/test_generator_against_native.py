"""The same random bodies and the same random calls, on a native generator and on ours."""

import random
import sys
import textwrap
from functools import partial

import pytest

from stackful import Generator, yield_, yield_from
from tests.support import SEES_STACKS

ERRORS = ["KeyError", "ValueError", "StopIteration", "GeneratorExit", "KeyboardInterrupt"]
BODIES = 3


def block(rng, depth, body):
    return "\n".join(statement(rng, depth, body) for _ in range(rng.randint(1, 3)))


def statement(rng, depth, body):
    def inner():
        return textwrap.indent(block(rng, depth - 1, body), "    ")

    n = rng.randrange(100)
    kinds = ["yield"] * 5 + ["return", "raise", "re-enter", "list", "look"]
    kinds += ["delegate"] * 3 * (body + 1 < BODIES) + ["except", "finally", "loop"] * 3 * (
        depth > 0
    )
    match rng.choice(kinds):
        case "yield":
            return f"log((YIELD({n})))"
        case "return":
            return f"return {rng.choice([None, n, (n, n)])}"
        case "raise":
            return f"raise {rng.choice(ERRORS)}({n})"
        case "re-enter":
            return f"log(attempt({rng.choice(['me().close', 'me().__next__'])})[:2])"
        case "look":
            return "log(history(sys.exception()))"
        case "list":
            return f"log((FROM(iter([{n}, {n + 1}]))))"
        case "delegate":
            return f"log((FROM(make({rng.randrange(body + 1, BODIES)}))))"
        case "except":
            caught = rng.choice([*ERRORS, "Exception", "BaseException"])
            return (
                f"try:\n{inner()}\nexcept {caught} as e:\n    log((repr(e), history(e)))\n{inner()}"
            )
        case "finally":
            return f"try:\n{inner()}\nfinally:\n    log('finally {n}')\n{inner()}"
        case _:
            return f"for _ in range(2):\n{inner()}"


def history(error):
    """An error and its contexts. Without the C twin they lack what the resumer is handling."""
    found = []
    while error is not None and SEES_STACKS:
        found.append(repr(error))
        error = error.__context__
    return found


def while_handling(error, fn, *args):
    if error is None:
        return fn(*args)
    try:
        raise error
    except LookupError:
        return fn(*args)


def context_of_a_native_return():
    def native():
        return (yield) or "a value"

    next(g := native())
    try:
        next(g)
    except StopIteration as stop:
        return stop.__context__


# That changed in a patch release of 3.13.
RETURN_HAS_CONTEXT = while_handling(KeyError(), context_of_a_native_return) is not None


def attempt(fn, *args):
    try:
        return "gave", fn(*args)
    except BaseException as error:
        if not RETURN_HAS_CONTEXT and isinstance(error, StopIteration) and error.args:
            error.__context__ = None  # there a native generator's has none, and ours always has
        return "raised", repr(error), repr(error.__cause__), history(error)


def run(seed, flavour):
    """Return all that can be seen of one program. `flavour()` says what to make each body with."""
    rng, log, made = random.Random(seed), [], []

    def make(i):
        options = flavour()
        if options is None:
            made.append(names[f"native{i}"]())
        else:
            made.append(Generator(names[f"plain{i}"], **options))
        return made[-1]

    names = {"log": log.append, "attempt": attempt, "me": lambda: made[0], "make": make}
    names.update(YIELD=yield_, FROM=yield_from, history=history, sys=sys)
    for i in range(BODIES):
        body = textwrap.indent(block(rng, 3, i), "    ")
        native = body.replace("YIELD", "yield ").replace("FROM", "yield from ")
        exec(f"def plain{i}():\n{body}\ndef native{i}():\n{native}\n    return\n    yield", names)
    make(0)
    for n in range(12):
        verb = rng.choice(["next"] * 5 + ["send"] * 2 + ["throw"] * 2 + ["close"])
        # Now and then a generator that another is delegating to.
        g = rng.choice(made) if rng.random() < 0.15 else made[0]
        call = partial(while_handling, rng.choice([None, IndexError(n)]), attempt)
        if verb == "close":
            outcome = call(g.close)
            if sys.version_info < (3, 13) and outcome[0] == "gave":
                outcome = "closed"  # ours returns the body's value on every version
        elif verb == "throw":
            outcome = call(g.throw, eval(rng.choice(ERRORS))(n))
        else:
            outcome = call(g.send, n) if verb == "send" else call(next, g)
        log.append((verb, outcome))
        for each in made:
            delegate = made.index(each.gi_yieldfrom) if each.gi_yieldfrom in made else None
            log.append((each.gi_suspended, each.gi_frame is None, not each.gi_yieldfrom, delegate))
    seen = log[:]
    for each in made:
        while each.gi_frame is not None:
            attempt(each.throw, SystemExit)
    return seen


@pytest.mark.filterwarnings("ignore:.* in a .finally. block:SyntaxWarning")
@pytest.mark.parametrize("share", [0.1, pytest.param(1, marks=pytest.mark.stress)])
@pytest.mark.parametrize(
    ("flavours", "seeds"),
    [([{}], 1200), ([{}, None], 500), ([{"thread": True}], 200)],
    ids=["stackful", "mixed with native", "thread"],
)
def test_no_difference_from_a_native_generator(flavours, seeds, share):
    for seed in range(int(seeds * share)):
        choices = random.Random(seed)
        ours = run(seed, lambda choices=choices: choices.choice(flavours))
        assert ours == run(seed, lambda: None), f"seed {seed}"
