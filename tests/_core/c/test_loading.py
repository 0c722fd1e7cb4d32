"""A built twin checks which CPython and greenlet it has met."""

import pytest

from tests.support import SEES_STACKS, run_script

pytestmark = pytest.mark.skipif(not SEES_STACKS, reason="needs the C twin's view of a stack")

OTHER_LAYOUT = """
import importlib
def other_layout(name, real=importlib.import_module):
    module = real(name)
    vars(module).update({"knows_layout": 0} if name.endswith("_speedups") else {})
    return module
importlib.import_module = other_layout
"""


@pytest.mark.parametrize(
    ("change", "accelerated"),
    [
        ("sys.hexversion += 0x100", True),
        ("greenlet.__version__ = '3.5.99'", True),
        ("sys.hexversion = sys.hexversion & ~0xFF | 0xB1", False),
        ("sys.hexversion += 0x10000", False),
        ("greenlet.__version__ = '3.50.0'", False),
        (OTHER_LAYOUT, False),
    ],
    ids=["patch", "greenlet's patch", "beta", "minor", "greenlet", "layout"],
)
def test_it_falls_back_on_what_it_does_not_know(change, accelerated):
    use = "print(stackful.accelerated, list(stackful.Generator(stackful.yield_, 1)))"
    script = f"import greenlet, sys\n{change}\nimport stackful\n{use}"
    assert run_script(script) == [f"{accelerated} [1]"]
