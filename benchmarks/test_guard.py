"""What the guard of C libraries costs code that is in none of them, once one has been imported."""

import timeit
from importlib.util import find_spec
from xml.parsers import expat

import pytest

from benchmarks.workloads import in_new_process, through_generator
from stackful import pull

COUNT = 5000
DOCUMENT = b"<table>" + b'<row id="1">text</row>' * COUNT + b"</table>"


def from_python():
    through_generator(COUNT)


def from_expat():
    def parse(emit):
        parser = expat.ParserCreate()
        parser.StartElementHandler = parser.EndElementHandler = emit
        parser.CharacterDataHandler = emit
        parser.Parse(DOCUMENT, True)

    for _ in pull(parse):
        pass


def best_time(name, module):
    """Nanoseconds for one of `COUNT`, once `module` has been imported."""
    __import__(module)
    return min(timeit.repeat(globals()[name], number=1, repeat=40)) / COUNT * 1e9


@pytest.mark.parametrize(
    ("name", "work", "yields"),
    [("from_python", "a yield from Python", 1), ("from_expat", "a yield from expat", 3)],
)
def test_once_scipy_is_imported(record, name, work, yields):
    if find_spec("scipy") is None:  # an import here would slow every later benchmark
        pytest.skip("needs SciPy, from the neighbours extra")
    rounds = [[in_new_process(best_time, name, m) for m in ("scipy", "sys")] for _ in range(5)]
    guarded, plain = (min(times) / yields for times in zip(*rounds, strict=True))
    assert plain > 0
    record(f"{work}, with SciPy imported", "the same without", guarded, plain, 1.5)
