"""Every snippet of the README and the manual runs, and prints what the page says."""

import codeop
import doctest
import importlib.util
import re
import sys

import pytest

import stackful
from tests.support import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LIGHT = {"httpx", "lupa", "pytest", "uvloop"}  # in the `test` extra


def blocks(page):
    """The language and text of each fenced block."""
    return re.findall(r"^```(\S*)\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def snippets(page):
    return "\n".join(text for language, text in blocks(page) if language == "pycon")


def programs():
    """A page's snippets are one program, but each recipe stands alone, as does the Qt host."""
    for page in filter(snippets, PAGES):
        texts = {page.stem: snippets(page)}
        if page.stem == "recipes":
            titles = re.findall(r"^## (.*)", page.read_text("utf-8"), re.MULTILINE)
            texts = dict(zip(titles, (text for _, text in blocks(page)), strict=True))
        elif page.stem == "hosts":  # so that the rest of the page needs no heavy library
            [qt] = [text for _, text in blocks(page) if "PySide6" in text]
            texts = {"hosts": snippets(page).replace(qt, ""), "hosts on Qt": qt}
        for name, text in texts.items():
            lines = re.findall(r"^>>> (?:from (\w+)|import (.*))", text, re.MULTILINE)
            imported = {m.partition(".")[0] for a, b in lines for m in (a or b).split(", ")}
            packages = imported - {"stackful", *sys.stdlib_module_names}
            marks = [pytest.mark.neighbour] if packages - LIGHT else []
            yield pytest.param(text, packages, id=name, marks=marks)


@pytest.mark.parametrize(("text", "packages"), list(programs()))
def test_the_snippets_run(text, packages, request, tmp_path, monkeypatch):
    if missing := [name for name in packages if not importlib.util.find_spec(name)]:
        pytest.skip(f"needs {missing}, from the neighbours extra")
    if "tkinter" in text:
        request.getfixturevalue("display")
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    script = tmp_path / "snippets.txt"
    script.write_text(text, "utf-8")
    process = run_python("-X", "utf8", "-m", "doctest", "-o", "ELLIPSIS", script)
    assert (process.stdout, process.stderr, process.returncode) == ("", "", 0), process.stdout


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.stem)
def test_the_snippets_can_be_typed_at_the_prompt(page):
    """Unlike doctest, the prompt ends a block at a blank line, and nowhere else."""
    for statement in re.findall(r"^>>> .*(?:\n\.\.\.(?: .*)?$)*", snippets(page), re.MULTILINE):
        lines = [line[4:] for line in statement.splitlines()]
        typed = ["\n".join(lines[: count + 1]) for count in range(len(lines))]
        assert [text for text in typed if codeop.compile_command(text)] == typed[-1:]


def test_no_python_block_escapes_being_run():
    assert {language for page in PAGES for language, _ in blocks(page)} == {
        "bat",
        "pycon",
        "sh",
        "{toctree}",
    }
    for page in PAGES:
        examples = doctest.DocTestParser().get_examples(snippets(page))
        assert len(examples) == page.read_text("utf-8").count("\n>>> ")


def test_the_readme_links_to_every_page():
    links = set(re.findall(r"\]\((docs/.*?)\)", PAGES[0].read_text("utf-8")))
    pages = [*ROOT.glob("docs/*.md"), *ROOT.glob("docs/*.rst")]
    assert links == {f"docs/{page.name}" for page in pages if page.stem != "index"}


def test_the_manual_links_to_every_example():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    links = set(re.findall(r"\]\(\.\./(examples/.*?)\)", text))
    assert links == {f"examples/{path.name}" for path in ROOT.glob("examples/*.*")}


def test_the_reference_has_every_top_level_name():
    entries = re.findall(
        r"^\.\. (?:auto\w+|data):: (\w+)$", (ROOT / "docs/api.rst").read_text(), re.M
    )
    assert set(stackful.__all__) <= set(entries)
