"""A real library may crash or hang, so each test runs it in a process of its own."""

import importlib.util
import textwrap

import pytest

from tests.support import run_script

PRELUDE = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from stackful import *
from tests.neighbours.runs import *
"""


@pytest.fixture
def program():
    """Run a program that needs a package, with the names of `runs.py`. Return its lines."""

    def run(package, source):
        if importlib.util.find_spec(package) is None:
            pytest.skip(f"needs {package}; install the `neighbours` extra")
        return run_script(PRELUDE + textwrap.dedent(source))

    return run
