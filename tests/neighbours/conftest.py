"""A real library may crash or hang, so each test runs it in a process of its own."""

import importlib.util
import os
import textwrap

import pytest

from tests.support import run_script

PRELUDE = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from stackful import *
from tests.neighbours.runs import *
"""


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch):
    """Leave the clients no proxy, account or metadata service to contact."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG":
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


@pytest.fixture
def program():
    """Run a program that needs a package, with the names of `runs.py`. Return its lines."""

    def run(package, source):
        if importlib.util.find_spec(package) is None:
            pytest.skip(f"needs {package}; install the `neighbours` extra")
        return run_script(PRELUDE + textwrap.dedent(source))

    return run
