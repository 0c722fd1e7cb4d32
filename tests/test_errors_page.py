"""docs/errors.md has every message of the source, and no other.

A message is any string in the source with a space and a word in it, unless it is set aside below.
Its variable parts are written `…`. The page may keep such a gap, or fill it with another string of
the source, as "cannot yield: …" is filled with each reason.
"""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

import stackful
from tests.support import ROOT

GAP = "…"
# The strings inside these calls and functions are types, assertions, or descriptions of a wait.
CALLS_SET_ASIDE = {"AssertionError", "Waiter", "Joiner", "cast", "park", "wait_for_any", "wait_in"}
FUNCTIONS_SET_ASIDE = {"__repr__", "__str__"}
NOT_MESSAGES = {
    # Source code, types and names.
    "def _(…): …",
    "lambda fn, args: fn(…)",
    "(*args, **kwargs)",
    "($self, /, value=None)",
    "($self, value, /)",
    "Coroutine[Any, Any, Any]",
    "Go item",
    "Lua resume",
    "Lua status",
    "Lua yield",
    "Lua yield_all",
    "tuple[Loop | None, asyncio.Task[Any] | None]",
    "h5py tables netCDF4",
    "PySide2 PySide6 PyQt5 PyQt6",
    "plain code",
    "thread …",
    " (ident …)",
    "stackful: …",
    "stackful: level of from_thread",
    "stackful: selector",
    "stackful: clean-up",
    "stackful: ThreadHost",
    "stackful: to_thread",
    # The output of `debug.dump` and of Lua's `traceback`.
    "no coroutines or tasks",
    "Task …: ready to run",
    "Task …: …",
    "Plain code on thread …: …",
    "ready to run",
    "data from",
    "room to send on",
    "waits for …",
    "the result of",
    '  File "…", line …, in …',
    "stack traceback:",
    "\t…:…: in function '…'",
    # AnyIO's messages, which are only recognised.
    "Cancelled by cancel",
    "Cancelled via cancel",
    # An event whose error is never raised, and an assertion in C.
    "the process forked",
    "… is not a slot",
}


def template(node):
    """The text of an expression, with a gap for each part that is not a literal."""
    match node:
        case ast.Constant(str(text)):
            return text
        case ast.JoinedStr(parts):
            return "".join(map(template, parts))
        case ast.BinOp(left, ast.Add(), right):
            return template(left) + template(right)
    return GAP


def python_strings(node, is_part=False):
    match node:
        case ast.Expr(ast.Constant()) | ast.Assert():
            return
        case ast.FunctionDef(name) if name in FUNCTIONS_SET_ASIDE:
            return
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)) if name in CALLS_SET_ASIDE:
            return
    if not is_part:
        yield template(node)
    joins = isinstance(node, ast.JoinedStr | ast.BinOp) and template(node) != GAP
    for child in ast.iter_child_nodes(node):
        yield from python_strings(child, joins)


def c_strings(source):
    calls = r'PyErr_\w+\(\s*PyExc_\w+,\s*(?:\d+,\s*)?((?:"(?:[^"\\]|\\.)*"\s*)+)'
    for literals in re.findall(calls, source):
        yield re.sub(r"%[\d.]*[zl]*[a-zA-Z]", GAP, ast.literal_eval(f"({literals})"))


def strings_in(package):
    found = set()
    for path in [*package.rglob("*"), *package.parent.glob("_stackful_*")]:
        if path.suffix == ".py":
            found.update(python_strings(ast.parse(path.read_text(encoding="utf-8"))))
        elif path.suffix in {".c", ".h"}:
            found.update(c_strings(path.read_text(encoding="utf-8")))
    found = {re.sub(f"{GAP}+", GAP, re.sub(r"^\n *|\n$", "", text)) for text in found}
    # What still has several lines is source code.
    return {text for text in found if re.search("[a-zA-Z]", text) and "\n" not in text}


def entries(page):
    """The code spans in the first column of each table."""
    cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    return [text.strip() for cell in cells for _, text in re.findall(r"(`+)(.+?)\1", cell)]


def compare(strings, page):
    """Return the messages that the page lacks, and its entries that the source cannot print."""
    strings = strings - NOT_MESSAGES
    messages = {text for text in strings if " " in text}

    @cache
    def sources(text):
        """The strings that go to make `text`, or None if there are no such."""
        if text in ("", GAP):
            return frozenset()
        ways = [{text}] if text in strings else []
        for message in messages:
            first, *rest = message.split(GAP)
            if rest and text.startswith(first) and text.endswith(rest[-1]):
                ways += [used | {message} for used in fillings(text[len(first) :], rest)]
        return frozenset().union(*ways) if ways else None

    def fillings(text, pieces):
        """Each way to read `text` as a gap before each of `pieces`."""
        if not pieces:
            yield from [] if text else [frozenset()]
            return
        for at in range(len(text) + 1):
            if text.startswith(pieces[0], at):
                for later in fillings(text[at + len(pieces[0]) :], pieces[1:]):
                    if (used := sources(text[:at])) is not None:
                        yield used | later

    listed = set().union(*(sources(entry) or () for entry in entries(page)))
    return sorted(messages - listed), [entry for entry in entries(page) if not sources(entry)]


@pytest.fixture(scope="module")
def strings():
    return strings_in(Path(stackful.__file__).parent)


@pytest.fixture(scope="module")
def page():
    return (ROOT / "docs/errors.md").read_text(encoding="utf-8")


def test_the_page_has_every_message(strings, page):
    missing, _ = compare(strings, page)
    assert not missing, "add each to docs/errors.md, or to NOT_MESSAGES:\n" + "\n".join(missing)


def test_the_page_has_no_message_that_is_gone(strings, page):
    _, gone = compare(strings, page)
    assert not gone, "correct or remove each in docs/errors.md:\n" + "\n".join(gone)


def test_nothing_is_set_aside_that_is_gone(strings):
    assert NOT_MESSAGES - strings == set()


def test_every_entry_is_explained(page):
    rows = re.findall(r"^\| `.*", page, re.MULTILINE)
    assert [row for row in rows if not re.fullmatch(r"\| [^|]+ \| [^|]+\. \|", row)] == []


def test_a_new_reworded_or_removed_message_is_noticed(tmp_path):
    python, c = tmp_path / "a.py", tmp_path / "b.c"
    page = "| `cannot yield: … is asleep`<br>`` no `…` here `` | Wake it. |"

    def check(reason, complaint):
        source = f'"""A docstring."""\nwhy = {reason}\nraise E(f"cannot yield: {{why}}")'
        python.write_text(source, encoding="utf-8")
        c.write_text(f"PyErr_Format(PyExc_TypeError,\n {complaint}, x);", encoding="utf-8")
        return compare(strings_in(tmp_path), page)

    asleep, not_here = 'f"{it!r} is" + " asleep"', '"no `%R` " "here"'
    assert check(asleep, not_here) == ([], [])
    assert check(f'{asleep} if x else "it is out"', not_here) == (["it is out"], [])
    assert check(asleep, '"no `%R` there"') == (["no `…` there"], ["no `…` here"])
    assert check("None", not_here)[1] == ["cannot yield: … is asleep"]
