"""Every snippet of the README and the manual runs, and prints what the page says."""

import codeop
import doctest
import re

import pytest

from tests.support import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """The language and text of each fenced block."""
    return re.findall(r"^```(\S*)\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def snippets(page):
    return "\n".join(text for language, text in blocks(page) if language == "pycon")


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.stem)
def test_the_snippets_run(page, request, tmp_path):
    if "tkinter" in snippets(page):
        request.getfixturevalue("display")
    script = tmp_path / f"{page.stem}.txt"
    script.write_text(snippets(page), "utf-8")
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
