"""A built twin checks which CPython and greenlet it has met, and is never lost in silence."""

import importlib.metadata
import subprocess
import sys

import pytest

from tests.support import SEES_STACKS, need, run_script

pytestmark = pytest.mark.skipif(not SEES_STACKS, reason="needs the C twin's view of a stack")

INTERCEPT = """
from importlib.machinery import ExtensionFileLoader
def load(loader, module, real=ExtensionFileLoader.exec_module):
    real(loader, module)
    if module.__name__.endswith("_speedups"):
        {}
ExtensionFileLoader.exec_module = load
"""
NOT_BUILT = """
from importlib.machinery import FileFinder
def find(finder, name, target=None, real=FileFinder.find_spec):
    return None if name.endswith("_speedups") else real(finder, name, target)
FileFinder.find_spec = find
"""


@pytest.mark.parametrize(
    ("change", "accelerated", "reason"),
    [
        ("sys.hexversion += 0x100", True, None),
        ("greenlet.__version__ = '3.5.99'", True, None),
        ("sys.hexversion = sys.hexversion & ~0xFF | 0xB1", False, "another CPython"),
        ("sys.hexversion += 0x10000", False, "another CPython"),
        ("greenlet.__version__ = '3.50.0'", False, "greenlet 3.50.0"),
        (INTERCEPT.format("module.knows_layout = 0"), False, "another CPython"),
        (INTERCEPT.format("raise ImportError('undefined symbol')"), False, "undefined symbol"),
        (NOT_BUILT, False, None),
        ("greenlet.__version__ = '4'; os.environ['STACKFUL_PURE'] = '1'", False, None),
    ],
    ids=["patch", "its patch", "beta", "minor", "greenlet", "layout", "broken", "absent", "asked"],
)
def test_it_falls_back_on_what_it_does_not_know_and_says_why(change, accelerated, reason):
    use = """
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    import stackful, stackful.tasks
print(stackful.accelerated, list(stackful.Generator(stackful.yield_, 1)))
for each in seen:
    print(each.category.__name__, each.message)
"""
    first, *warned = run_script(f"import greenlet, os, sys, warnings\n{change}\n{use}")
    assert first == f"{accelerated} [1]"
    assert [reason in each and "RuntimeWarning" in each for each in warned] == [True] * bool(reason)


def test_only_the_greenlets_that_it_knows_are_allowed():
    [greenlet] = [each for each in importlib.metadata.requires("stackful") if "greenlet<" in each]
    assert "<3.6" in greenlet


@pytest.mark.neighbour
@pytest.mark.timeout(600)
def test_a_frozen_application_keeps_it(tmp_path):
    need("PyInstaller")
    (tmp_path / "app.py").write_text("import stackful; print(stackful.accelerated)")
    freeze = [sys.executable, "-m", "PyInstaller", "app.py"]
    subprocess.run(freeze, cwd=tmp_path, capture_output=True, check=True)
    assert subprocess.check_output([tmp_path / "dist/app/app"], text=True).strip() == "True"
